"""`minimize_batch`: many solves at once."""

import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxtr.core.method import Limits, Method
from jaxtr.core.status import Status
from jaxtr.problem import devices, memory
from jaxtr.problem.batching import Batched, axes_of, batched
from jaxtr.problem.bounds import Bounds, check_order, split_bounds
from jaxtr.problem.constraints import split_constraints
from jaxtr.problem.inputs import split_args, split_functions
from jaxtr.problem.options import Options, limits_from, options_from
from jaxtr.problem.parameters import as_floats
from jaxtr.problem.trees import is_traced, split
from jaxtr.results.data import with_data_checked
from jaxtr.results.result import Result
from jaxtr.running import batch_engine, slices, strategy, transformed
from jaxtr.running import progress as host
from jaxtr.running.mesh import run as run_on_mesh
from jaxtr.running.workers import Team, count_workers

FIRST_WATCHED = 16  # evaluations and products, before a watcher's first look


def minimize_batch(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    in_axes: Any = None,
    x0_axis: Any = 0,
    bounds_axis: Any = None,
    mesh: Mesh | None = None,
    *,
    method: str | Method = "default",
    gtol: Any = None,
    maxiter: Any = None,
    maxhev: Any = None,
    bounds: Bounds | None = None,
    constraints: Any = None,
    has_aux: bool = False,
    derivatives: str = "auto",
    hessp: Callable[..., Any] | None = None,
    preconditioner: Callable[..., Any] | None = None,
    history: bool | int = False,
    progress: bool = False,
    callback: Callable[[Result], Any] | None = None,
    workers: int | None = None,
) -> Result:
    """Solve from many starts, for many data sets, or both.

    Each member ends as it would under `minimize`, up to rounding, with its own status and counts.
    Outside `jit` it uses all the cores of a CPU. Its working memory does not grow with the batch.
    It can be jitted and differentiated. The other keywords are as for `minimize`.

    Args:
        fun: `(x, *args) -> scalar`, for one member.
        x0: The starts, stacked along `x0_axis`.
        args: Further arguments of `fun`.
        in_axes: The batch axis of each entry of `args`, or `None` for one that is shared.
        x0_axis: The batch axis of `x0`, or `None` for one start that all members share.
        bounds_axis: The batch axis of the arrays in `bounds`, or a `Bounds` of one for each side.
        mesh: Split the batch over all the devices of this mesh.
        constraints: As for `minimize`. All members share the sides, so put a limit that differs
            between them in `args`, and subtract it in the constraint's function.
        progress: Show how many members have finished. Not under a transformation or with `mesh`.
        callback: Called with the results so far, about ten times a second. It ends the batch by
            returning `True` or raising `StopIteration`. Not under a transformation or with `mesh`.
        workers: The most threads that solve members, outside `jit` on a CPU. `None` is one for each
            core. The results do not depend on it.

    Returns:
        A `Result` whose arrays have a leading batch axis.

    Examples:
        >>> import jax.numpy as jnp, jaxtr
        >>> runs = jaxtr.minimize_batch(lambda x: x**4 - 2 * x**2 + x / 2, jnp.linspace(-2, 2, 10))
        >>> runs.message
        '10 solves: 10 CONVERGED.'
        >>> round(float(runs.best().x), 3)
        -1.057
    """
    options = options_from(method, has_aux, derivatives, history)
    limits = limits_from(options.method, gtol, maxiter, maxhev)
    host.check_callback(callback)
    most = count_workers(workers)
    axes = x0_axis, tuple(in_axes) if isinstance(in_axes, list) else in_axes, bounds_axis
    given = members(x0, (fun, hessp, preconditioner), args, bounds, constraints, axes)
    if mesh is not None:
        if not isinstance(mesh, Mesh):
            raise TypeError(f"`mesh` must be a `jax.sharding.Mesh`, not {mesh!r}.")
        if progress or callback is not None:
            raise ValueError("`progress` and `callback` do not work with `mesh`: drop one of them.")
        runs = run_on_mesh(given, limits, options, mesh)
    else:
        runs = solve(given, limits, options, most, progress, callback)
    first_args = given.apply(lambda leaf: leaf[0] if isinstance(leaf, np.ndarray) else 0).tree[2]
    return with_data_checked(runs, first_args)


def members(
    x0: Any,
    functions: tuple[Any, Any, Any],
    args: Any,
    bounds: Bounds | None,
    constraints: Any,
    axes: tuple[Any, Any, Any],
) -> Batched:
    """(x0, functions, args, bounds, sides), with the axes of the first, third and fourth."""
    conditions, sides = split_constraints(constraints)
    parts = (
        split(as_floats(x0)),
        split_functions(*functions, conditions),
        split_args(args),
        split_bounds(bounds),
        sides,
    )
    names = "x0_axis", "", "in_axes", "bounds_axis", ""
    entries = zip(names, (axes[0], None, *axes[1:], None), parts, strict=True)
    return batched(parts, [axis for entry in entries for axis in axes_of(*entry)])


class _Watch:
    """What Python does between compiled calls, through all the parts and stages of a batch."""

    def __init__(self, display: Any, callback: Callable[[Result], Any] | None) -> None:
        self._display, self._callback = display, callback
        self.is_on = display is not None or callback is not None
        self.stopped: Status | None = None
        self.earlier = 0  # members, in the parts before this one

    def drive(self, team: Team, results: Callable[[Any], Result]) -> None:
        def look(_: None) -> bool:
            if self._display is not None:
                host.show_count(self._display, self.earlier + team.finished)
            callback = self._callback
            if callback is not None and host.asks_to_stop(callback, results(team.snapshot())):
                self.stopped = Status.STOPPED  # this team may be done, but there are others
            return self.stopped is not None

        if self.stopped is None:
            work = FIRST_WATCHED if self.is_on else team.first_work
            rounds: Any = team.rounds()
            with rounds as run:
                self.stopped = host.drive(run, None, work, [look] * self.is_on)[2] or self.stopped


def _solve_part(
    part: Batched, limits: Limits, options: Options, most: int, watch: _Watch
) -> Result:
    theta, starts = batch_engine.prepare(part, options)
    if not any(jax.tree.leaves(part.apply(lambda _: True, lambda _: False).tree[3])):
        check_order(part.tree[3], theta.tree[1].layout)

    if is_traced((theta, starts, limits)):
        host.refuse_when_traced(watch.is_on, None)
        with devices.working_on(devices.holding((theta, starts))):
            return transformed.solve_batch(theta, limits, starts, options)
    given = batch_engine.posed(theta, slices.on_device(limits)[0], starts)

    def results(outcomes: Any) -> Result:
        reason = np.int32(Status.RUNNING if watch.stopped is None else watch.stopped)
        return batch_engine.results_so_far(given, outcomes, reason, options)

    with devices.working_on(devices.holding(given)):
        if not watch.is_on and (brief := batch_engine.at_once(given, options)):
            runs, outcomes, is_handed_on = brief
            if not is_handed_on:
                return runs
        else:
            watch.drive(team := batch_engine.team_for(given, options, most), results)
            outcomes, is_handed_on = team.outcomes, team.finished < part.size
        if is_handed_on and watch.stopped is None:
            watch.drive(team := batch_engine.team_for(given, options, most, outcomes), results)
            outcomes = team.outcomes
        return results(outcomes)


def solve(
    given: Batched,
    limits: Limits,
    options: Options,
    most: int,
    progress: bool = False,
    callback: Callable[[Result], Any] | None = None,
) -> Result:
    """For what `members` gives, with at most so many threads."""
    size = length = given.size
    if is_traced((given, memory.probe())):
        host.refuse_when_traced(progress, callback)
    else:
        with devices.working_on(devices.holding(given)):
            length = math.ceil(size / math.ceil(size / strategy.members_that_fit(given, options)))
    with host.bar(progress, size, "solve") as display:
        watch, parts = _Watch(display, callback), []
        if length == size:
            return _solve_part(given, limits, options, most, watch)
        # The device cannot hold it all. The last part overlaps, so that one program serves.
        for first in range(0, size, length):
            watch.earlier = start = min(first, size - length)
            part = given.apply(operator.itemgetter(slice(start, start + length)))
            runs = _solve_part(part, limits, options, most, watch)
            parts.append(jax.device_put(runs, jax.local_devices(backend="cpu")[0])[first - start :])
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)
