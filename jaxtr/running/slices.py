"""A solve outside `jit`: a program for each stage, run in slices so that Python can look up.

For a small problem, the time of a call is that of passing arrays in and out. So the scalars of the
plain stage's state come out packed, and are unpacked only if the solve goes on.
"""

import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxtr.core import iteration, stages
from jaxtr.core.certificate import examination
from jaxtr.core.certificate.examination import Examination
from jaxtr.core.iterate import Iterate
from jaxtr.core.iteration import Ending
from jaxtr.core.method import Limits, Method
from jaxtr.core.preconditioners import reserves
from jaxtr.core.status import first_of
from jaxtr.problem import compiling
from jaxtr.problem.options import Options
from jaxtr.results.result import Result, outcome_of
from jaxtr.running import engine, packing
from jaxtr.running.sensitivity import Theta

NOTHING, MORE, SECOND_STAGE, RESERVES, EXAMINATION = range(5)  # what a slice asks for next

storable = jax.jit(engine.storable, static_argnames="method")


@functools.lru_cache(maxsize=64)
def _on_device(limits: Limits, work: int, x64: bool) -> tuple[Limits, Array]:
    return jax.device_put((limits, np.int32(work)))


def on_device(limits: Limits, work: int = 0) -> tuple[Limits, Array]:
    """Each transfer takes as long as a small solve."""
    return _on_device(limits, work, jax.config.jax_enable_x64)  # type: ignore[attr-defined]


def _plain_slice(
    theta: Theta, limits: Limits, work: Array, iterate: Iterate, method: Method
) -> tuple[Array, Result, Iterate]:
    iterate = engine.plain(theta, limits, iterate, method, work)
    asked = first_of(
        (stages.is_waiting(iterate), SECOND_STAGE), (iterate.running, MORE), otherwise=NOTHING
    )
    return asked, engine.result_for(theta, outcome_of(iterate, method)), iterate


@compiling.jit("method")
def _plain(
    theta: Theta, limits: Limits, work: Array, iterate: Iterate, method: Method
) -> tuple[packing.Packed, Result]:
    asked, result, iterate = _plain_slice(theta, limits, work, iterate, method)
    return packing.pack(asked, iterate, iterate.start.dtype), result


@compiling.jit("method")
def _plain_for_host(
    theta: Theta, limits: Limits, work: Array, iterate: Iterate, method: Method
) -> packing.Parcel:
    return packing.parcel_of(*_plain_slice(theta, limits, work, iterate, method))


Pause = tuple[Ending, Examination]


@compiling.jit("method")
def _no_pause(theta: Theta, limits: Limits, iterate: Iterate, method: Method) -> Pause:
    ending = iteration.not_ended(engine.task(theta, limits, method, iterate.start, second=True))
    return ending, examination.nothing(iterate.start, ending.test)


@compiling.jit("method", "lean")
def _second(
    theta: Theta,
    limits: Limits,
    work: Array,
    iterate: Iterate,
    pause: Pause,
    method: Method,
    lean: bool,
) -> tuple[Iterate, Ending, Result, Array]:
    task = engine.task(theta, limits, method, iterate.start, second=True)
    chosen = task.rules.preconditioners
    chosen = tuple(map(reserves.withheld, chosen)) if lean else chosen
    task = task._replace(rules=task.rules._replace(preconditioners=chosen))
    own, ending = stages.until_examined(task, engine.for_second_stage(task, iterate), work, *pause)
    iterate = engine.rejoined(own, iterate)
    wanted = iterate.cache is not None and reserves.were_wanted(chosen, iterate.cache)
    cases = (wanted, RESERVES), (ending.ended, EXAMINATION), (iterate.running, MORE)
    result = engine.result_for(theta, outcome_of(iterate, method))
    return iterate, ending, result, first_of(*cases, otherwise=NOTHING)


@compiling.jit("method")
def _examine(
    theta: Theta, limits: Limits, iterate: Iterate, ending: Ending, method: Method
) -> Examination:
    return stages.examine(engine.task(theta, limits, method, iterate.start, True), iterate, ending)


class Slices:
    """Runs one solve. Each part beyond the plain stage is compiled only on demand."""

    def __init__(self, theta: Theta, limits: Limits, options: Options, watched: bool) -> None:
        self._theta, self._limits, self._watched = theta, limits, watched
        self._method, self._for_host = options.method, options.for_host
        self._plain, self._lean = not engine.is_constrained(theta), True

    def _in_plain_stage(self, given: Any, iterate: Iterate) -> tuple[Any, Result, Iterate]:
        if self._for_host:
            trees = _plain_for_host(*given, iterate, self._method).opened()
            asked, result = next(trees), next(trees)
            return asked, result, next(trees) if asked != NOTHING or self._watched else iterate
        packed, result = _plain(*given, iterate, self._method)
        codes = np.asarray(packed.codes)
        if codes[0] != NOTHING or self._watched:
            on_host = packed._replace(codes=codes, reals=np.asarray(packed.reals))
            iterate = packing.unpack(on_host, iterate)
        return codes[0], result, iterate

    def __call__(self, iterate: Iterate, work: np.int32) -> tuple[Iterate, Result, bool]:
        """The state that comes back from the last slice is stale, unless the solve is watched."""
        given = self._theta, *on_device(self._limits, int(work))
        if self._plain:
            asked, result, iterate = self._in_plain_stage(given, iterate)
            if asked != SECOND_STAGE:
                return iterate, result, asked == NOTHING
            iterate, self._plain = storable(iterate, self._method), False
        pause = _no_pause(*given[:2], iterate, self._method)
        while True:
            after, ending, result, asked = _second(*given, iterate, pause, self._method, self._lean)
            if (asked := np.asarray(asked)) == RESERVES:
                self._lean = False
            elif asked == EXAMINATION:
                iterate, pause = after, (ending, _examine(*given[:2], after, ending, self._method))
            else:
                return after, result, asked == NOTHING
