"""`minimize_batch`: many solves at once."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxtr.core.method import Limits, Method
from jaxtr.core.status import Status
from jaxtr.problem import devices
from jaxtr.problem.batching import Batched, axes_of, batched
from jaxtr.problem.bounds import Bounds, check_order, split_bounds
from jaxtr.problem.constraints import split_constraints
from jaxtr.problem.inputs import split_args, split_functions
from jaxtr.problem.options import Options, limits_from, options_from
from jaxtr.problem.parameters import as_floats
from jaxtr.problem.trees import is_traced, split
from jaxtr.results.data import with_data_checked
from jaxtr.results.result import Result
from jaxtr.running import batch_engine
from jaxtr.running import progress as host
from jaxtr.running.mesh import run as run_on_mesh
from jaxtr.running.workers import Workers, count_workers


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
    Outside `jit` it uses all the cores of a CPU, and its working memory does not grow with the
    batch. It can be jitted and differentiated. Keywords not listed here are those of `minimize`.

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
        return run_on_mesh(given, limits, options, mesh)

    theta, starts = batch_engine.prepare(given, options)
    if bounds_axis is None:
        check_order(given.tree[3], theta.tree[1].layout)
    first_args = given.apply(lambda leaf: leaf[0] if isinstance(leaf, np.ndarray) else 0).tree[2]
    runs = solve(theta, starts, limits, options, most, progress, callback)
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


def solve(
    theta: Batched,
    starts: jax.Array,
    limits: Limits,
    options: Options,
    most: int,
    progress: bool = False,
    callback: Callable[[Result], Any] | None = None,
) -> Result:
    """With at most so many threads."""
    objective, size = theta.tree[0], len(starts)

    def results(team: Workers, reason: Status) -> Result:
        # A copy, since JAX may keep a NumPy buffer that the workers go on writing to.
        stored = jax.tree.map(np.copy, team.outcomes) if callback is not None else team.outcomes
        return batch_engine.results_so_far(theta, starts, stored, np.int32(reason), options)

    def drive(team: Workers) -> Status | None:
        watchers: list[Any] = (
            [lambda _: host.show_count(display, team.finished)] if progress else []
        )
        if callback is not None:
            watchers.append(lambda _: host.asks_to_stop(callback, results(team, Status.RUNNING)))
        with team.rounds() as run:
            return host.drive(run, team, host.first_slice(objective.output.program), watchers)[2]

    with devices.working_on(devices.holding((theta, starts))):
        if is_traced((theta, starts, limits)):
            host.refuse_when_traced(progress, callback)
            return batch_engine.run_to_end(theta, starts, limits, options)
        team = batch_engine.workers_for(theta, starts, limits, options, most)
        with host.bar(progress, size, "solve") as display:
            stopped = drive(team)
            if stopped is None and team.finished < size:
                team = batch_engine.workers_for(theta, starts, limits, options, most, team.outcomes)
                stopped = drive(team)
        return results(team, stopped or Status.RUNNING)
