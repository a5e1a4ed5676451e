"""The host's side of an eager solve: short compiled runs, with a look up between them."""

import contextlib
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from jaxtr.core import platform
from jaxtr.core.iterate import Iterate
from jaxtr.core.status import Status
from jaxtr.problem.tracing import Program

SLICE_SECONDS = 0.1
MOST_WORK = 2**28

Carry = TypeVar("Carry")


def refuse_when_traced(progress: bool, callback: Any) -> None:
    if progress or callback is not None:
        raise ValueError(
            "`progress` and `callback` run in Python, so they do not work under `jit`, `vmap` or "
            "`grad`. Call from outside (the solve is compiled anyway), use `minimize_batch` in "
            "place of `vmap`, or record with `history=True`."
        )


def check_callback(callback: Any) -> None:
    if callback is not None and not callable(callback):
        raise TypeError(f"`callback` must be a function of the state, not {callback!r}.")


def first_slice(program: Program, lanes: int = 1) -> int:
    """A cautious guess at the evaluations that fit in a slice, before any has been timed."""
    suited = platform.current()
    return 1 + program.is_ordinary * suited.slice_work // (lanes * program.work + suited.pass_work)


def asks_to_stop(callback: Callable[[Any], Any], state: Any) -> bool:
    try:
        answer = callback(state)
    except StopIteration:
        return True
    # Only a boolean counts: a logging call may happen to return something else.
    return (
        np.ndim(answer) == 0 and getattr(answer, "dtype", type(answer)) in (bool,) and bool(answer)
    )


def drive(
    run: Callable[[Carry, np.int32], tuple[Carry, Any, Any]],
    carry: Carry,
    work: int | None,
    watchers: Sequence[Callable[[Carry], bool | None]],
) -> tuple[Carry, Any, Status | None]:
    """Call `run(carry, work) -> (carry, output, done)` until it is done or is stopped.

    Python sees Ctrl-C only between compiled calls, so each is sized to last about a slice; `work`
    is the size of the first, or None to pause at every chance. Returns the last carry and output,
    and the reason if the run was stopped.
    """
    output = None
    try:
        while True:
            began = time.perf_counter()
            # The carry is replaced only once it is ready, so that an interrupt leaves a whole one.
            following = run(carry, np.int32(work or 1))
            done = bool(following[2])
            carry, output, seconds = following[0], following[1], time.perf_counter() - began
            stop = [watch(carry) for watch in watchers]
            if done or any(stop):
                return carry, output, None if done else Status.STOPPED
            if work is not None:
                work = min(1 + int(work * min(8, SLICE_SECONDS / seconds)), MOST_WORK)
    except KeyboardInterrupt:
        if not watchers:
            raise
        return carry, output, Status.INTERRUPTED


@contextlib.contextmanager
def bar(shown: bool, total: int | None, unit: str) -> Iterator[Any]:
    if not shown:
        yield None
        return
    from tqdm.auto import tqdm  # slow to import in a notebook

    with tqdm(total=total, unit=unit, desc="jaxtr") as display:
        yield display


def show_count(display: Any, count: int) -> None:
    display.update(count - display.n)


def show_iterate(display: Any, state: Iterate) -> None:
    nit, fun, violation, norm, region = jax.device_get(
        (state.nit, state.point.objective, state.point.violation, state.gradient_norm, state.region)
    )
    mode = "newton" if region.newton else "region"
    text = f"f={fun:.6g}, |g|={norm:.2e}, radius={region.radius:.2e}, mode={mode}"
    if violation is not None:
        text += f", violation={violation:.2e}"
    display.set_postfix_str(text, refresh=False)
    show_count(display, int(nit))
