"""The host's side of an eager batch: threads that each take a run of members, or one queue."""

import concurrent.futures
import contextlib
import numbers
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxtr.core.status import Status
from jaxtr.problem import compiling
from jaxtr.problem.tracing import Program
from jaxtr.running.progress import first_slice
from jaxtr.running.queue import Queue

Advance = Callable[[Queue, np.int32], tuple[Queue, Any, Any]]  # see `queue.run`
Round = Callable[[None, np.int32], tuple[None, None, bool]]  # see `progress.drive`


def count_workers(workers: Any) -> int:
    """The cores that this process may use, or fewer."""
    known = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if known else os.cpu_count() or 1
    if workers is None:
        return cores
    if isinstance(workers, bool) or not isinstance(workers, numbers.Integral) or int(workers) < 1:
        raise ValueError(f"`workers` must be 1 or more, or None for all cores, not {workers!r}.")
    return min(int(workers), cores)


def shareable(
    program: Any, objective: Program, given: tuple[Any, ...], rest: tuple[Any, ...], static: Any
) -> tuple[Callable[..., Any], bool]:
    """`program(*given, *rest, static)` as a function of `rest`, and if threads may share it."""
    arrays = [leaf for leaf in jax.tree.leaves(given) if isinstance(leaf, jax.Array)]
    # Collectives could deadlock, and a callback need not be safe in threads.
    unsafe = any(len(array.devices()) > 1 for array in arrays) or objective.uses("callback")
    if unsafe or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return lambda *rest: program(*given, *rest, static), False
    compiled = compiling.ahead_of_time(program, given, rest, static)
    wide = jax.dtypes.canonicalize_dtype(np.float64) == np.float64

    def call(*rest: Any) -> Any:
        with jax.enable_x64(wide):
            return compiled(*given, *rest)

    return call, True


def in_runs(program: Any, objective: Program, chosen: np.ndarray, static: Any, *args: Any) -> Any:
    """`program(*args, members, static)` for the chosen members, a run at a time on every core."""
    members, rows = np.flatnonzero(chosen), min(len(chosen), 1 + first_slice(objective) // 10)
    size = len(members)
    runs = np.resize(members, size + -size % rows).astype(np.int32).reshape(-1, rows)
    call, safe = shareable(program, objective, jax.device_put(args), (runs[0],), static)

    def fetch(members: np.ndarray) -> Any:
        return jax.device_get(call(members))

    with concurrent.futures.ThreadPoolExecutor(count_workers(None), "jaxtr") as pool:
        parts = list((pool.map if safe else map)(fetch, runs))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:size], *parts)


def _finished(nfev: Any, status: Any) -> Any:
    return ((nfev > 0) & (status != Status.RUNNING.value)).sum()


_finished_on_device = jax.jit(_finished)


class OneQueue:
    """For the whole batch, which stays on its device. The host reads only whether it is done."""

    def __init__(self, advance: Advance, queue: Queue, work: int) -> None:
        self._advance, self._queue, self.first_work = advance, queue, work

    @property
    def outcomes(self) -> Any:
        return self._queue.outcomes

    def snapshot(self) -> Any:
        return self.outcomes

    @property
    def finished(self) -> int:
        return int(_finished_on_device(self.outcomes.nfev, self.outcomes.status))

    @contextlib.contextmanager
    def rounds(self) -> Iterator[Round]:
        def run(_: None, work: np.int32) -> tuple[None, None, bool]:
            queue, _, busy = self._advance(self._queue, work)
            done, self._queue = not busy, queue
            return None, None, done

        yield run


class Workers:
    """Their queues, and the outcomes of the whole batch: all zero for a member not begun.

    They solve the given members, or else all.
    """

    def __init__(
        self,
        advance: Advance,
        idle: Queue,
        outcomes: Any,
        members: np.ndarray | None,
        shortest: int,
        most: int,
        work: int,
    ) -> None:
        self._advance, self.outcomes, self._members = advance, outcomes, members
        self._size = len(outcomes.status if members is None else members)
        self._shortest, self._longest = shortest, len(idle.outcomes.status)
        self._queues = [idle] * min(most, -(-self._size // shortest))
        self._busy = [False] * len(self._queues)
        self._taken, self._lock, self._halted = 0, threading.Lock(), False
        self.first_work = work

    @property
    def finished(self) -> int:
        return int(_finished(self.outcomes.nfev, self.outcomes.status))

    def snapshot(self) -> Any:
        """A copy, since JAX may keep a NumPy buffer that the workers go on writing to."""
        return jax.tree.map(np.copy, self.outcomes)

    def _claim(self) -> tuple[int, int]:
        """Runs get shorter towards the end, so that all workers finish together."""
        with self._lock:
            first, shares = self._taken, 2 * len(self._queues) - 1
            length = min(max((self._size - first) // shares, self._shortest), self._longest)
            self._taken = min(first + length, self._size)
            return first, self._taken

    def _work(self, index: int, work: np.int32) -> None:
        while work > 0 and not self._halted:
            queue = self._queues[index]
            if not self._busy[index]:
                first, end = map(np.int32, self._claim())
                if first == end:
                    return
                queue = queue._replace(first=first, taken=first, end=end)
            queue, left, busy = self._advance(queue, work)
            work, first, taken = (np.int32(np.asarray(a)) for a in (left, queue.first, queue.taken))
            places = slice(first, taken) if self._members is None else self._members[first:taken]
            for whole, rows in zip(
                *map(jax.tree.leaves, (self.outcomes, queue.outcomes)), strict=True
            ):
                whole[places] = np.asarray(rows)[: taken - first]
            self._queues[index], self._busy[index] = queue, bool(busy)

    @contextlib.contextmanager
    def rounds(self) -> Iterator[Round]:
        """Each worker does so much work. The caller is the first."""
        others = range(1, len(self._queues))
        with concurrent.futures.ThreadPoolExecutor(len(self._queues), "jaxtr") as pool:

            def run(_: None, work: np.int32) -> tuple[None, None, bool]:
                futures = [pool.submit(self._work, index, work) for index in others]
                self._work(0, work)
                for future in futures:
                    future.result()
                return None, None, self._taken == self._size and not any(self._busy)

            try:
                yield run
            finally:
                self._halted = True


Team = Workers | OneQueue
