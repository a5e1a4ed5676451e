"""Time for each product, and peak memory, from 100,000 to 10 million variables."""

import concurrent.futures
import multiprocessing
import resource

import jax
import jax.numpy as jnp

import jaxtr
from benchmarks import harness


def chain(x):
    return jnp.sum((x**2 - 1) ** 2) + 5 * jnp.sum(jnp.diff(x) ** 2)


def measure(n: int) -> dict:
    jax.config.update("jax_enable_x64", True)
    shape = jax.ShapeDtypeStruct((n,), float)
    solve = jax.jit(lambda x0: jaxtr.minimize(chain, x0, maxiter=5)).lower(shape).compile()
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    x0 = 1.5 + jnp.sin(jnp.arange(n, dtype=float) ** 2) / 2
    products = int(solve(x0).nhev)
    seconds = harness.best_time(lambda: solve(x0), allowance=2)
    memory = solve.memory_analysis()
    planned = (
        memory.temp_size_in_bytes + memory.output_size_in_bytes + memory.argument_size_in_bytes
    )
    resident = 1024 * (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before)  # Linux's unit
    return {"ns": 1e9 * seconds / products / n, "planned": planned / n, "resident": resident / n}


def in_fresh_process(name: str, _: str) -> dict:
    """A process's peak memory never falls, so each size needs its own."""
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
        return pool.submit(measure, int(float(name))).result()


def main() -> None:
    options = harness.parser(__doc__, ["jaxtr"]).parse_args()
    rows = harness.run("size", options, ["1e5", "1e6", "1e7"], in_fresh_process)["jaxtr"]
    harness.table(
        [
            "n",
            "ns a product, over n",
            "bytes that XLA plans, over n",
            "peak resident bytes, over n",
        ],
        [[n, row["ns"], round(row["planned"]), round(row["resident"])] for n, row in rows.items()],
    )


if __name__ == "__main__":
    main()
