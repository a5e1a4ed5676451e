"""What the benchmarks share: the command line, resumable runs, timing and tables."""

import argparse
import concurrent.futures
import json
import multiprocessing
import pathlib
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from tqdm import tqdm

RESULTS = pathlib.Path(__file__).parent / "results"
ALLOWANCE = 0.05  # seconds in which a solve is repeated, to take its best time


class Case(NamedTuple):
    fun: Callable
    x0: Any
    args: tuple = ()
    bounds: Any = None
    constraint: Callable | None = None  # 0 <= constraint(x) <= upper
    upper: Any = None


def configure(float32: bool = False) -> None:
    jax.config.update("jax_enable_x64", not float32)
    # Handing each call to another thread takes longer than a small solve, and most harms SciPy.
    jax.config.update("jax_cpu_enable_async_dispatch", False)


def parser(description: str, solvers: Sequence[str]) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    options.add_argument("--only", nargs="+", metavar="NAME", help="run just these problems")
    options.add_argument("--solvers", nargs="+", default=list(solvers), choices=list(solvers))
    options.add_argument("--fresh", action="store_true", help="discard saved results first")
    options.add_argument("--out", type=pathlib.Path, default=RESULTS, help="folder for results")
    return options


def run(
    suite: str,
    options: argparse.Namespace,
    names: Iterable[str],
    measure: Callable[[str, str], dict],
) -> dict[str, dict[str, dict]]:
    """`measure(problem, solver)` for each pair not yet saved. Returns rows by solver, problem."""
    names = list(names)
    if unknown := set(options.only or ()) - set(names):
        raise SystemExit(f"Unknown problems {sorted(unknown)}. Choose from {names}.")
    names = options.only or names
    options.out.mkdir(parents=True, exist_ok=True)
    path = options.out / f"{suite}.jsonl"
    text = path.read_text() if path.exists() and not options.fresh else ""
    lines = text.split("\n")[:-1]  # an interruption may have left the last one unfinished
    path.write_text("".join(line + "\n" for line in lines))
    saved = {(row["problem"], row["solver"]): row for row in map(json.loads, lines)}
    for name in (bar := tqdm(names, desc=suite)):
        for solver in options.solvers:
            if (name, solver) not in saved:
                bar.set_postfix_str(f"{name}, {solver}")
                saved[name, solver] = {"problem": name, "solver": solver, **measure(name, solver)}
                with path.open("a") as file:
                    print(json.dumps(saved[name, solver]), file=file)
    return {solver: {name: saved[name, solver] for name in names} for solver in options.solvers}


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    output = jax.block_until_ready(call())
    return output, time.perf_counter() - start


def best_time(call: Callable[[], Any], first: float = 0.0, allowance: float = ALLOWANCE) -> float:
    """The least time of as many calls as fit in an allowance. `first` is one already taken."""
    least = spent = first or timed(call)[1]
    while spent < allowance:
        seconds = timed(call)[1]
        least, spent = min(least, seconds), spent + seconds
    return least


def in_fresh_process(function: Callable, *arguments: Any) -> Any:
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
        return pool.submit(function, *arguments).result()


def moved(x0: Any, times: int) -> list:
    """Starts with each entry moved at random by up to 5%."""
    moves = np.random.default_rng(0).uniform(0.95, 1.05, (times, len(x0)))
    return [jax.numpy.asarray(np.asarray(x0) * move, x0.dtype) for move in moves]


def geometric_mean(values: Iterable[float]) -> float:
    logs = np.log(list(values))
    return float(np.exp(logs.mean())) if logs.size else float("nan")


def speedup(rows: dict, peer_rows: dict, key: str = "seconds") -> tuple[float, int]:
    """The peer's cost over ours, on the problems that both solve, and how many those are."""
    both = [name for name, row in rows.items() if row["solved"] and peer_rows[name]["solved"]]
    return geometric_mean(
        (peer_rows[name][key] or 1) / (rows[name][key] or 1) for name in both
    ), len(both)


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    print()
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in row), "|")
