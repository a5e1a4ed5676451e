"""Real losses: `minimize` beside a loop of `trust_region`, its peers, and its bare derivatives."""

import jax
import jax.numpy as jnp
from jax import lax

from benchmarks import comparison, harness, judge, solvers
from benchmarks.losses import LOSSES

OTHERS = ["trust_region", "optax.lbfgs", "Optimistix", "trust-ncg", "L-BFGS-B"]
ALLOWANCE = 1.0  # with so few problems, noise in one time would not average out


def bare_seconds(case: harness.Case, row: dict) -> float:
    """The time of as many linearised gradients and products as the solve took, and nothing else."""

    @jax.jit
    def work(x, args):
        def outer(k, x):
            gradient, product = jax.linearize(lambda x: jax.grad(case.fun)(x, *args), x)
            products = (row["nhev"] + k) // row["nfev"]
            # Each result feeds the next, so that none can be dropped or hoisted.
            v = lax.fori_loop(0, products, lambda _, v: gradient + 1e-9 * product(v), gradient)
            return x + 1e-9 * v

        return lax.fori_loop(0, row["nfev"], outer, x)

    work(case.x0, case.args)
    return harness.best_time(lambda: work(jnp.asarray(case.x0), case.args), allowance=ALLOWANCE)


def main() -> None:
    parser = harness.parser(__doc__, ["jaxtr", *OTHERS])
    parser.add_argument("--float32", action="store_true", help="to 1e-3 of the first gradient")
    options = parser.parse_args()
    harness.configure(options.float32)
    suite = "real-float32" if options.float32 else "real"

    def measure(solver: str, case: harness.Case) -> dict:
        gtol = judge.tolerance(case, options.float32)
        return solvers.measure(solver, case, ALLOWANCE, gtol)

    results = comparison.run(suite, options, LOSSES, lambda name: LOSSES[name](), measure)
    names = list(next(iter(results.values())))

    def cell(row):
        return f"{1e3 * row['seconds']:.3g} ms" if row["solved"] else "not solved"

    harness.table(
        ["loss", *results], [[n, *(cell(own[n]) for own in results.values())] for n in names]
    )
    comparison.report(suite, options, results)
    if ours := results.get("jaxtr"):
        digits = [name for name in ("softmax", "tanh network") if name in ours]
        ratios = [[n, ours[n]["seconds"] / bare_seconds(LOSSES[n](), ours[n])] for n in digits]
        harness.table(["loss", "solve time over bare time"], ratios)


if __name__ == "__main__":
    main()
