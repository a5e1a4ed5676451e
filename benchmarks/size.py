"""Time for each product, and peak memory, from 100,000 to 10 million variables."""

import resource

import jax
import jax.numpy as jnp
import numpy as np

import jaxtr
from benchmarks import harness, optimality


def chain(x):
    return jnp.sum((x**2 - 1) ** 2) + 5 * jnp.sum(jnp.diff(x) ** 2)


def distance(x):
    index = jnp.arange(x.size, dtype=float)
    return jnp.sum((x - 2 * jnp.sin(0.3 * index) - jnp.sin(index**2)) ** 2)


def room(x):
    """Each pair of neighbours must lie in a disc."""
    return 2 - x**2 - jnp.roll(x, 1) ** 2


def _peak_bytes() -> int:
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # Linux's unit


def _measure(fun, n: int, **keywords) -> tuple[jaxtr.Result, dict]:
    jax.config.update("jax_enable_x64", True)
    shape = jax.ShapeDtypeStruct((n,), float)
    solve = jax.jit(lambda x0: jaxtr.minimize(fun, x0, **keywords)).lower(shape).compile()
    before = _peak_bytes()
    x0 = 1.5 + jnp.sin(jnp.arange(n, dtype=float) ** 2) / 2
    result, first = harness.timed(lambda: solve(x0))
    seconds = harness.best_time(lambda: solve(x0), first, allowance=2)
    memory = solve.memory_analysis()
    planned = (
        memory.temp_size_in_bytes + memory.output_size_in_bytes + memory.argument_size_in_bytes
    )
    return result, {
        "seconds": seconds,
        "ns a product, over n": 1e9 * seconds / int(result.nhev) / n,
        "bytes that XLA plans, over n": round(planned / n),
        "peak resident bytes, over n": round((_peak_bytes() - before) / n),
    }


def five_iterations(n: int) -> dict:
    return _measure(chain, n, maxiter=5)[1]


def with_constraints(n: int) -> dict:
    """A whole solve. The problem is convex, so the optimality conditions prove the answer."""
    discs = jaxtr.Constraint(room, lower=0)
    result, row = _measure(distance, n, constraints=discs, gtol=optimality.TOLERANCE)
    x, forces = result.x, np.maximum(result.multipliers, 0)
    errors = (
        jax.grad(lambda x: distance(x) - forces @ room(x))(x),
        np.minimum(room(x), 0),
        forces * room(x),
    )
    return row | {"error in the optimality conditions": float(np.max(np.abs(np.stack(errors))))}


def main() -> None:
    parser = harness.parser(__doc__, ["jaxtr"])
    parser.add_argument("--constrained", action="store_true", help="with n constraints")
    options = parser.parse_args()
    suite, measure, sizes = (
        ("size-constrained", with_constraints, ["1e4", "1e5"])
        if options.constrained
        else ("size", five_iterations, ["1e5", "1e6", "1e7"])
    )
    # A process's peak memory never falls, so each size needs its own.
    rows = harness.run(
        suite, options, sizes, lambda n, _: harness.in_fresh_process(measure, int(float(n)))
    )["jaxtr"]
    columns = [key for key in next(iter(rows.values())) if key not in ("problem", "solver")]
    harness.table(["n", *columns], [[n, *map(row.get, columns)] for n, row in rows.items()])


if __name__ == "__main__":
    main()
