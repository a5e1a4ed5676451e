"""Large batches and large losses on an accelerator, beside optax and Optimistix, in both dtypes.

Each row compiles in a process of its own, `--jobs` at a time. They are then timed one by one, on an
idle device. Every answer is judged here, in float64. `--shrink 512` rehearses it on a CPU.
"""

import functools
import json
import multiprocessing
import os
import time
import traceback

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

import jaxtr
from benchmarks import batch, gpu_problems, harness, solvers
from benchmarks.gpu_problems import BATCHES, LOSSES, PIXELS, spot_residuals
from benchmarks.harness import Case

DTYPES = "float32", "float64"
GTOL = {"float32": 1e-3, "float64": 1e-6}  # of a batch's members
FALL = {"float32": 1e-3, "float64": 1e-7}  # of a large loss's gradient, from its start
NEAR = 0.05  # standard errors, within which a spot counts as fitted
JUDGED = 20_000  # members, spread over the batch
# A peer is credited with the first cap on its steps at which it solves enough of the members.
CAPS = [round(4 * 2 ** (k / 2)) for k in range(17)]

OURS = ["minimize_batch", "vmap(minimize)", "curve_fit", "minimize"]
PEERS = ["optax.lbfgs", "Optimistix BFGS", "Optimistix LM"]


def _in_float64(function, *arrays):
    with jax.enable_x64(True), jax.default_matmul_precision("highest"):
        return np.asarray(function(*(jnp.asarray(np.asarray(a, float)) for a in arrays)))


def _distance(p, y):
    """From the least squares, in standard errors, by one Gauss-Newton step."""
    jacobian = jax.jacfwd(spot_residuals)(p, y)
    slope = spot_residuals(p, y) @ jacobian
    return jnp.sqrt(slope @ jnp.linalg.solve(jacobian.T @ jacobian, slope)) / gpu_problems.NOISE


def _levenberg_marquardt(x0, args, cap):
    import lineax
    import optimistix

    class Capped(optimistix.LevenbergMarquardt):
        def terminate(self, fn, y, args, options, state, tags):
            return state.num_accepted_steps >= cap, state.result

    solver = Capped(0.0, 0.0, linear_solver=lineax.Normal(lineax.Cholesky()))
    fit = optimistix.least_squares(spot_residuals, solver, x0, *args, max_steps=64, throw=False)
    return [fit.value]


def _batch_row(name: str, solver: str, dtype: str, shrink: int):
    """The call for a cap, and the judge of what it returns."""
    case, fits = BATCHES[name](shrink), name == "spots"
    # Spots are fitted with no option set. A peer has no such test, and stops at its cap.
    gtol = None if fits else GTOL[dtype]
    fun = jaxtr.sum_of_squares(spot_residuals) if fits else case.fun
    chosen = slice(None, None, max(len(case.x0) // JUDGED, 1))
    measure = _distance if fits else lambda x: jnp.linalg.norm(jax.grad(case.fun)(x))
    measure = jax.jit(jax.vmap(measure))

    def judge(output):
        found = _in_float64(measure, output[0][chosen], *(a[chosen] for a in case.args))
        good = found <= (NEAR if fits else 1.1 * gtol)
        row = {"solved": bool(good.mean() >= batch.ENOUGH), "share": float(good.mean())}
        if len(output) > 1:
            claimed = np.asarray(output[1])[chosen]
            row |= {"claimed": float(claimed.mean()), "false": int(np.sum(claimed & ~good))}
        return row | {"members": len(case.x0)}

    def answer(result):
        return result.x, result.success

    if solver == "minimize_batch":
        return lambda _: answer(jaxtr.minimize_batch(fun, case.x0, case.args, 0, gtol=gtol)), judge
    if solver == "curve_fit":
        data = jnp.asarray(PIXELS, dtype), *case.args, case.x0
        return lambda _: answer(jaxtr.curve_fit(gpu_problems.spot, *data, batch_axis=0)), judge
    if solver == "vmap(minimize)":
        single = lambda x0, args, _: answer(jaxtr.minimize(fun, x0, args, gtol=gtol))  # noqa: E731
    elif solver == "Optimistix LM":
        single = _levenberg_marquardt
    else:
        single = batch.SINGLE[solver](case, gtol or 0.0)
    keep = 2 if solver in OURS else 1
    mapped = jax.jit(jax.vmap(lambda *member: single(*member)[:keep], (0, 0, None)))
    return functools.partial(mapped, case.x0, case.args), judge


def _bare_derivatives(case: Case):
    """(gradients, products) -> the seconds that so many take, in loops of a fixed length."""

    @functools.partial(jax.jit, static_argnums=2)
    def repeat(x, args, of_products):
        slope = jax.value_and_grad(lambda x: case.fun(x, *args))
        derivative = jax.linearize(slope, x)[1] if of_products else slope

        def turn(_, carry):
            value, gradient = derivative(carry[1])
            return carry[0] + value * (not of_products), carry[1] - 1e-12 * gradient

        return lax.fori_loop(0, 50, turn, (jnp.zeros(()), x + 1e-3))

    @jax.default_matmul_precision("highest")
    def seconds(gradients: int, products: int) -> float:
        calls = (functools.partial(repeat, case.x0, case.args, kind) for kind in (False, True))
        each = [harness.best_time(call) / 50 for call in calls]
        return gradients * each[0] + products * each[1]

    seconds(0, 0)  # to compile
    return seconds


def _loss_row(name: str, solver: str, dtype: str, shrink: int):
    case = LOSSES[name](shrink)
    slope = jax.jit(lambda x, *args: jnp.linalg.norm(jax.grad(case.fun)(x, *args)))
    gtol = FALL[dtype] * float(_in_float64(slope, case.x0, *case.args))

    def judge(output):
        norm = float(_in_float64(slope, output[0], *case.args))
        row = {"solved": norm <= 1.1 * gtol, "over gtol": norm / gtol}
        if solver != "minimize":
            return row | {"nit": int(output[1][1])}
        nfev, nhev, success = map(int, output[1])
        row |= {"false": int(success and not row["solved"]), "nfev": nfev, "nhev": nhev}
        return row | {"bare": bare(nfev, nhev)}

    if solver == "minimize":

        def solve(_):
            result = jaxtr.minimize(case.fun, case.x0, case.args, gtol=gtol, maxhev=100_000)
            return result.x, (result.nfev, result.nhev, result.success)

        bare = _bare_derivatives(case)
        return solve, judge
    peer = jax.jit(solvers.optax_loop(optax.lbfgs(), case, gtol))

    def solve_with_peer(precision):
        with jax.default_matmul_precision(precision):
            return peer(case.x0, case.args, 10_000)

    return solve_with_peer, judge


def _settings(name: str, solver: str, dtype: str) -> list:
    """What a row tries in turn, until it solves: caps, or JAX's precision and then the full one."""
    if solver in OURS:
        return [None]
    if name in BATCHES:
        return CAPS
    return [None, "highest"] if dtype == "float32" else [None]


def _measure(key: tuple, shrink: int, compiled, device, rows) -> None:
    name, solver, dtype = key
    harness.configure(dtype == "float32")
    try:
        solve, judge = (_batch_row if name in BATCHES else _loss_row)(*key, shrink)
        first = None
        for setting in _settings(*key):
            output, seconds = harness.timed(functools.partial(solve, setting))
            first = first or seconds
            if judge(output)["solved"]:
                break
    except Exception:
        traceback.print_exc()
        return
    finally:
        compiled.release()
    with device:
        call = functools.partial(solve, setting)
        output, seconds = harness.timed(call)
        row = {"problem": name, "solver": solver, "dtype": dtype, "first": first}
        row |= {"seconds": harness.best_time(call, seconds, 0.3), "setting": setting}
        with rows.open("a") as file:
            print(line := json.dumps(row | judge(output)), file=file)
        print(line, flush=True)


def _applies(name: str, solver: str) -> bool:
    if name in LOSSES:
        return solver in ("minimize", "optax.lbfgs")
    return solver != "minimize" and (
        name == "spots" or solver not in ("curve_fit", "Optimistix LM")
    )


def _wave(keys: list, options, path) -> None:
    """A row that is still compiling at the limit, or is slower than that, is left unmeasured."""
    context = multiprocessing.get_context("spawn")
    compiled, device = context.Semaphore(0), context.Lock()
    jobs = [
        context.Process(target=_measure, args=(key, options.shrink, compiled, device, path))
        for key in keys
    ]
    began = time.monotonic()

    def left(share: float) -> float:
        return max(began + share * options.limit - time.monotonic(), 0)

    with device:
        for job in jobs:
            job.start()
        for _ in jobs:
            compiled.acquire(timeout=left(0.7))
    for job in jobs:
        job.join(left(1))
        job.kill()


def _report(rows: dict, names: list, dtypes: list) -> None:
    def milliseconds(*key):
        row = rows.get(key)
        return 1e3 * row["seconds"] if row and row["solved"] else np.inf

    for group, ours in ((BATCHES, "minimize_batch"), (LOSSES, "minimize")):
        columns = [s for s in (*OURS, *PEERS) if any(_applies(name, s) for name in group)]
        table = []
        for name, dtype in ((name, dtype) for name in names if name in group for dtype in dtypes):
            times = {solver: milliseconds(name, solver, dtype) for solver in columns}
            own, best = rows.get((name, ours, dtype), {}), min(times.get(s, np.inf) for s in PEERS)
            cells = [t if t < np.inf else "–" for t in times.values()]
            ratio = best / times[ours] if max(best, times[ours]) < np.inf else "–"
            other = own.get("members", 0) / 1e3 / times[ours]
            other = times[ours] / 1e3 / own["bare"] if "bare" in own else other
            firsts = (rows[k]["first"] for s in columns if (k := (name, s, dtype)) in rows)
            table.append([name, dtype, *cells, ratio, other, ", ".join(f"{s:.0f}" for s in firsts)])
        last = "millions a second" if group is BATCHES else "over its bare derivatives"
        harness.table(["ms", "dtype", *columns, "lead", last, "first calls, s"], table)
    print(f"\nFalse successes: {sum(row.get('false', 0) for row in rows.values())}")


def main() -> None:
    parser = harness.parser(__doc__, [*OURS, *PEERS])
    parser.add_argument("--dtypes", nargs="+", default=list(DTYPES), choices=DTYPES)
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="rows compiled at once")
    parser.add_argument("--limit", type=float, default=600, help="seconds for so many rows")
    parser.add_argument("--shrink", type=int, default=1, help="divide the sizes by this")
    options = parser.parse_args()
    names = options.only or [*BATCHES, *LOSSES]
    if unknown := set(names) - {*BATCHES, *LOSSES}:
        parser.error(f"Unknown problems {sorted(unknown)}. Choose from {[*BATCHES, *LOSSES]}.")
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # the processes share the device
    options.out.mkdir(parents=True, exist_ok=True)
    path = options.out / f"gpu-{options.shrink}.jsonl"
    path.write_text("" if options.fresh or not path.exists() else path.read_text())

    def saved() -> dict:
        rows = map(json.loads, path.read_text().splitlines())
        return {(row["problem"], row["solver"], row["dtype"]): row for row in rows}

    keys = [(n, s, d) for n in names for s in options.solvers for d in options.dtypes]
    keys = [key for key in keys if _applies(*key[:2]) and key not in saved()]
    for first in range(0, len(keys), options.jobs):
        _wave(keys[first : first + options.jobs], options, path)
    _report(saved(), names, options.dtypes)


if __name__ == "__main__":
    main()
