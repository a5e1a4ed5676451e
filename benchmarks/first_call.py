"""The first call on each loss, in a fresh process: tracing, compiling and solving to 1e-6.

With --warm, the time that a later call of `minimize` spends outside its compiled solve.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxtr
from benchmarks import harness, judge, solvers
from benchmarks.harness import Case
from benchmarks.losses import LOSSES, rosenbrock

PLAIN = jaxtr.Method(precondition=False)


def _step(method: str | jaxtr.Method, case: Case, gtol: float):
    return solvers.optax_loop(jaxtr.trust_region(gtol=gtol, method=method), case, gtol)


JITTED = {
    "jit, plain stage": functools.partial(solvers.jaxtr_solver, method=PLAIN),
    "trust_region, plain stage": functools.partial(_step, PLAIN),
    "jit": solvers.jaxtr_solver,
    "trust_region": functools.partial(_step, "default"),
    "optax.lbfgs": solvers.JITTED["optax.lbfgs"],
}
TWO_STAGES = "a badly scaled sum, which needs both stages"


def _badly_scaled(n: int = 200) -> Case:
    return Case(lambda x: jnp.sum(jnp.logspace(0, 5, n) * jnp.cosh(x - 1)), jnp.zeros(n))


PROBLEMS = LOSSES | {TWO_STAGES: _badly_scaled}


def measure(name: str, solver: str) -> dict:
    harness.configure()
    case = jax.block_until_ready(PROBLEMS[name]())

    def call():
        if solver == "minimize":
            return jaxtr.minimize(case.fun, case.x0, case.args, gtol=judge.GTOL).x
        solve = jax.jit(JITTED[solver](case, judge.GTOL))
        return solve(case.x0, case.args, np.int32(judge.ITERATIONS))[0]

    x, seconds = harness.timed(call)
    return judge.judged(case, x, 0, judge.GTOL) | {"seconds": seconds}


def constrained() -> float:
    """Rosenbrock's function in the unit disc."""
    harness.configure()
    disc, x0 = jaxtr.Constraint(lambda x: x @ x, upper=1), jnp.array([-1.2, 1.0])
    return harness.timed(lambda: jaxtr.minimize(rosenbrock, x0, constraints=disc).x)[1]


def warm(repeats: int = 1000) -> None:
    harness.configure()
    x0 = jnp.array([-1.2, 1.0])
    starts, empty = jnp.tile(x0, (repeats, 1)), jax.jit(lambda x: x + 1)
    solves = jax.jit(functools.partial(lax.map, lambda x: jaxtr.minimize(rosenbrock, x).x))

    def microseconds(call):
        call()
        return 1e6 * harness.best_time(call, allowance=1)

    solve = microseconds(lambda: solves(starts)) / repeats
    eager = microseconds(lambda: jaxtr.minimize(rosenbrock, x0).x)
    harness.table(
        ["microseconds: the solve", "the rest of the call", "a call of any jitted function"],
        [[solve, eager - solve, microseconds(lambda: empty(x0))]],
    )


def main() -> None:
    parser = harness.parser(__doc__, ["minimize", *JITTED])
    parser.add_argument("--warm", action="store_true", help="time a later call")
    options = parser.parse_args()
    if options.warm:
        return warm()
    results = harness.run(
        "first-call", options, PROBLEMS, lambda *pair: harness.in_fresh_process(measure, *pair)
    )
    table = [
        [name, *(own[name]["seconds"] if own[name]["solved"] else "–" for own in results.values())]
        for name in next(iter(results.values()))
    ]
    if peer := results.get("optax.lbfgs"):
        losses = {name: row for name, row in peer.items() if name in LOSSES}
        ratios = (harness.speedup(losses, own)[0] for own in results.values())
        table.append(["the losses, over optax.lbfgs", *ratios])
    harness.table(["seconds", *results], table)
    print(f"\nWith a constraint, `minimize` takes {harness.in_fresh_process(constrained):.3g} s.")


if __name__ == "__main__":
    main()
