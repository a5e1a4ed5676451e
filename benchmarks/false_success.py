"""How often each solver is right, fails honestly, or calls a wrong answer a success."""

import collections
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
from jax import lax

import jaxtr
from benchmarks import fit_problems, harness

ROUNDS, STEPS = 8, 10_000
OUTCOMES = ("right", "honest failure", "false success")


def _value(residuals):
    return lambda x, *data: jnp.sum(residuals(x, *data) ** 2) / 2


def _jaxtr(objective, residuals):
    def solve(x0, *data):
        result = jaxtr.minimize(objective(residuals), x0, data)
        return result.x, result.success

    return jax.jit(solve)


def lbfgs(objective):
    """optax has no test of its own. This one is a gradient a millionth of the first."""
    optimizer = optax.lbfgs()

    def solve(x0, *data):
        def fun(x):
            return objective(x, *data)

        def step(carry):
            x, state, _, steps = carry
            value, grad = optax.value_and_grad_from_state(fun)(x, state=state)
            updates, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=fun)
            return x + updates, state, optax.tree.norm(optax.tree.get(state, "grad")), steps + 1

        first = optax.tree.norm(jax.grad(fun)(x0))
        x, _, norm, _ = lax.while_loop(
            lambda carry: (carry[2] > 1e-6 * first) & (carry[3] < STEPS),
            step,
            (x0, optimizer.init(x0), first, 0),
        )
        return x, norm <= 1e-6 * first

    return jax.jit(solve)


def _optimistix(name, residuals):
    import optimistix

    def solve(x0, *data):
        tolerance = float(jnp.finfo(x0.dtype).eps) ** 0.5
        solution = optimistix.least_squares(
            lambda x, data: residuals(x, *data),
            getattr(optimistix, name)(rtol=tolerance, atol=tolerance**2),
            x0,
            data,
            max_steps=STEPS,
            throw=False,
        )
        return solution.value, solution.result == optimistix.RESULTS.successful

    return jax.jit(solve)


def _scipy(squares, residuals):
    """SciPy gets exact derivatives, and computes in float64 whatever the data's dtype."""
    value_and_grad = jax.jit(jax.value_and_grad(_value(residuals)))
    function, jacobian = jax.jit(residuals), jax.jit(jax.jacfwd(residuals))

    def solve(*arrays):
        x0, *data = (np.asarray(array, float) for array in arrays)
        with jax.enable_x64(True), np.errstate(all="ignore"):
            if squares:
                result = scipy.optimize.least_squares(
                    function, x0, jacobian, x_scale="jac", max_nfev=STEPS, args=data
                )
            else:
                result = scipy.optimize.minimize(value_and_grad, x0, tuple(data), "BFGS", True)
        return result.x, result.success

    return solve


SOLVERS = {
    "jaxtr, sum_of_squares": functools.partial(_jaxtr, jaxtr.sum_of_squares),
    "jaxtr, plain objective": functools.partial(_jaxtr, _value),
    "SciPy least_squares": functools.partial(_scipy, True),
    "SciPy BFGS": functools.partial(_scipy, False),
    "optax.lbfgs": lambda residuals: lbfgs(_value(residuals)),
    "Optimistix LM": functools.partial(_optimistix, "LevenbergMarquardt"),
    "Optimistix BFGS": functools.partial(_optimistix, "BFGS"),
}


@functools.cache
def _solver(name, model):
    return SOLVERS[name](lambda x, t, y: model(jnp, x, t) - y)


def outcome(name: str, fit: fit_problems.Fit, dtype) -> str:
    x, success = _solver(name, fit.model)(*(a.astype(dtype) for a in (fit.start, fit.t, fit.y)))
    if not success:
        return "honest failure"
    return "right" if fit_problems.is_right(fit, np.asarray(x), dtype) else "false success"


def main() -> None:
    parser = harness.parser(__doc__, list(SOLVERS))
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    fits = fit_problems.generate(ROUNDS, options.seed)
    fits = {f"{index} {fit.name}": fit for index, fit in enumerate(fits)}
    rows = {name: [name] for name in options.solvers}
    for dtype in ("float64", "float32"):

        def measure(problem, solver, dtype=dtype):
            return {"outcome": outcome(solver, fits[problem], dtype)}

        with jax.enable_x64(dtype == "float64"):
            results = harness.run(f"false-success-{dtype}-{options.seed}", options, fits, measure)
        jax.clear_caches()
        for name, own in results.items():
            counts = collections.Counter(row["outcome"] for row in own.values())
            rows[name] += [counts[kind] for kind in OUTCOMES]
    columns = [f"{kind}, float{bits}" for bits in (64, 32) for kind in OUTCOMES]
    harness.table(["solver", *columns], rows.values())


if __name__ == "__main__":
    main()
