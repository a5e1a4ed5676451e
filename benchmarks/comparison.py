"""Runs jaxtr and its peers on a set of problems, and prints how they compare."""

import functools
from collections.abc import Callable, Iterable

import jax

from benchmarks import harness, profiles, solvers
from benchmarks.harness import Case


def run(
    suite: str,
    options,
    names: Iterable[str],
    load: Callable[[str], Case],
    measure: Callable[[str, Case], dict] = solvers.measure,
) -> dict:
    @functools.lru_cache(maxsize=1)
    def case(name: str) -> Case:
        jax.clear_caches()  # a process can hold only so many compiled kernels
        return load(name)

    # The first compilation in a process pays for imports, which no solver should be charged.
    solvers.measure("jaxtr", Case(lambda x: (x**2).sum(), jax.numpy.ones(2)))
    return harness.run(suite, options, names, lambda name, solver: measure(solver, case(name)))


def report(suite: str, options, results: dict) -> None:
    ours = results.get("jaxtr")
    rows = []
    for solver, own in results.items():
        speed, both = harness.speedup(ours, own) if ours else ("", "")
        compiled = [name for name, row in own.items() if ours and "first_call" in row]
        first = harness.geometric_mean(
            ours[n]["first_call"] / own[n]["first_call"] for n in compiled
        )
        tried = [name for name, row in own.items() if "skipped" not in row]
        solved = f"{sum(own[name]['solved'] for name in tried)} of {len(tried)}"
        if ours and len(tried) < len(own):
            solved += f" (jaxtr {sum(ours[name]['solved'] for name in tried)})"
        rows.append([solver, solved, both, speed, first if compiled else ""])
    harness.table(["solver", "solved", "both solve", "jaxtr's speed", "jaxtr's first call"], rows)
    if ours:
        failed = [name for name, row in ours.items() if not row["solved"]]
        lost = [name for name in failed if any(own[name]["solved"] for own in results.values())]
        print("\nSolved by a peer and not by jaxtr:", ", ".join(lost) or "none")
        print("Solved by none:", ", ".join(name for name in failed if name not in lost) or "none")
    whole = {s: own for s, own in results.items() if all("skipped" not in r for r in own.values())}
    profiles.draw(options.out / f"{suite}.png", whole, {"seconds": "time to solve"})
