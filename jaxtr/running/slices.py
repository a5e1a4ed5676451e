"""A solve outside `jit`: a program for each stage, run in slices so that Python can look up.

For a small problem, the time of a call is that of passing arrays in and out. So the scalars of the
plain stage's state come out packed, and are unpacked only if the solve goes on.
"""

import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxtr.core import factors, stages
from jaxtr.core.iterate import Held, Iterate
from jaxtr.core.method import Limits, Method
from jaxtr.core.status import first_of
from jaxtr.problem import compiling
from jaxtr.results.result import Result, outcome_of
from jaxtr.running import engine, packing, sparsity
from jaxtr.running.sensitivity import Theta

NOTHING, MORE, SECOND_STAGE = range(3)  # what a slice asks for next

storable = jax.jit(engine.storable, static_argnames="method")


@functools.lru_cache(maxsize=64)
def _on_device(limits: Limits, work: int, x64: bool) -> tuple[Limits, Array]:
    return jax.device_put((limits, np.int32(work)))


def on_device(limits: Limits, work: int = 0) -> tuple[Limits, Array]:
    """Each transfer takes as long as a small solve."""
    return _on_device(limits, work, jax.config.jax_enable_x64)  # type: ignore[attr-defined]


@compiling.jit("method")
def _plain(
    theta: Theta, limits: Limits, work: Array, iterate: Iterate, method: Method
) -> tuple[packing.Packed, Result]:
    iterate = engine.plain(theta, limits, iterate, method, work)
    cases = (stages.is_waiting(iterate), SECOND_STAGE), (iterate.running, MORE)
    packed = packing.pack(first_of(*cases, otherwise=NOTHING), iterate, iterate.start.dtype)
    return packed, engine.result_for(theta, outcome_of(iterate, method))


@compiling.jit("method")
def _room_for_a_factor(theta: Theta, limits: Limits, x: Array, method: Method) -> Held | None:
    factor = engine.task(theta, limits, method, x, second=True).factor
    return factor and factors.nothing(factor, x)


@compiling.jit("method", donated="held")
def _second(
    theta: Theta, limits: Limits, work: Array, iterate: Iterate, held: Held | None, method: Method
) -> tuple[Iterate, Held | None, Result, Array]:
    task = engine.task(theta, limits, method, iterate.start, second=True)._replace(eager=True)
    own = stages.run(task, engine.for_second_stage(task, iterate, held), work)
    result = engine.result_for(theta, outcome_of(own, method))
    return engine.rejoined(own, iterate), own.cache and own.cache.held, result, ~own.running


class SecondStage:
    """Runs that of one solve, and holds its factor from one slice to the next."""

    def __init__(self, theta: Theta, limits: Limits, iterate: Iterate, method: Method) -> None:
        self._host = sparsity.host_for(theta, iterate.point.x) if method.safeguards else None
        self._limits, self._method = limits, method
        given = sparsity.attached(theta, self._host), on_device(limits)[0], iterate.start
        self._held = _room_for_a_factor(*given, method)

    def __call__(self, theta: Theta, iterate: Iterate, work: int) -> tuple[Iterate, Result, bool]:
        given = sparsity.attached(theta, self._host), *on_device(self._limits, work), iterate
        try:
            iterate, self._held, result, done = _second(*given, self._held, self._method)
            return iterate, result, bool(done)
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if "KeyboardInterrupt" in str(error):  # it came while the host's factor was at work
                raise KeyboardInterrupt from None
            raise


class Slices:
    """Runs one solve. The second stage is compiled only if it is reached."""

    def __init__(self, theta: Theta, limits: Limits, method: Method, watched: bool) -> None:
        self._theta, self._limits, self._method, self._watched = theta, limits, method, watched
        self._second: SecondStage | None = None

    def __call__(self, iterate: Iterate, work: np.int32) -> tuple[Iterate, Result, Any]:
        """The state that comes back from the last slice is stale, unless the solve is watched."""
        if self._second is None and not engine.is_constrained(self._theta):
            given = self._theta, *on_device(self._limits, int(work))
            packed, result = _plain(*given, iterate, self._method)
            if (asked := (codes := np.asarray(packed.codes))[0]) != NOTHING or self._watched:
                on_host = packed._replace(codes=codes, reals=np.asarray(packed.reals))
                iterate = packing.unpack(on_host, iterate)
            if asked != SECOND_STAGE:
                return iterate, result, asked == NOTHING
            iterate = storable(iterate, self._method)
        self._second = self._second or SecondStage(self._theta, self._limits, iterate, self._method)
        return self._second(self._theta, iterate, int(work))
