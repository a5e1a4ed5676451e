"""`minimize_batch`: many solves at once."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax.sharding import Mesh

from jaxtr import batch_engine
from jaxtr import progress as host
from jaxtr.core.lanes import Queue
from jaxtr.core.method import Method
from jaxtr.core.status import Status
from jaxtr.problem.batching import axes_of, batched
from jaxtr.problem.bounds import Bounds, check_order, split_bounds
from jaxtr.problem.objective import split_args, split_functions
from jaxtr.problem.options import limits_from, options_from
from jaxtr.problem.parameters import as_floats
from jaxtr.problem.trees import is_traced, split
from jaxtr.result import Result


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
    has_aux: bool = False,
    derivatives: str = "auto",
    hessp: Callable[..., Any] | None = None,
    preconditioner: Callable[..., Any] | None = None,
    history: bool | int = False,
    progress: bool = False,
    callback: Callable[[Result], Any] | None = None,
) -> Result:
    """Solve from many starts, for many data sets, or both.

    Each member ends as it would under `minimize`, up to rounding, with its own status and counts.
    It is faster than `jax.vmap(minimize)`, and its working memory does not grow with the batch.
    It can be jitted and differentiated. The keywords not listed here are those of `minimize`.

    Args:
        fun: `(x, *args) -> scalar`, for one member.
        x0: The starts, stacked along `x0_axis`.
        args: Further arguments of `fun`.
        in_axes: The batch axis of each entry of `args`, or `None` for one that is shared.
        x0_axis: The batch axis of `x0`, or `None` for one start that all members share.
        bounds_axis: The batch axis of the arrays in `bounds`, or a `Bounds` of one for each side.
        mesh: Split the batch over all the devices of this mesh.
        progress: Show how many members have finished. Not under a transformation or with `mesh`.
        callback: Called with the results so far, about ten times a second. It ends the batch by
            returning `True` or raising `StopIteration`. Not under a transformation or with `mesh`.

    Returns:
        A `Result` whose arrays have a leading batch axis.

    Example:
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
    if isinstance(in_axes, list):
        in_axes = tuple(in_axes)
    parts = (
        split(as_floats(x0)),
        split_functions(fun, hessp, preconditioner),
        split_args(args),
        split_bounds(bounds),
    )
    names, prefixes = (
        ("x0_axis", "", "in_axes", "bounds_axis"),
        (x0_axis, None, in_axes, bounds_axis),
    )
    given = batched(
        parts, [a for entry in zip(names, prefixes, parts, strict=True) for a in axes_of(*entry)]
    )

    if mesh is not None:
        if not isinstance(mesh, Mesh):
            raise TypeError(f"`mesh` must be a `jax.sharding.Mesh`, not {mesh!r}.")
        if progress or callback is not None:
            raise ValueError("`progress` and `callback` do not work with `mesh`: drop one of them.")
        return batch_engine.run_on_mesh(given, limits, options, mesh)

    theta, starts = batch_engine.prepare(given, options)
    objective, inputs = theta.tree
    if bounds_axis is None:
        check_order(parts[3], inputs.layout)
    if is_traced((theta, starts, limits)):
        host.refuse_when_traced(progress, callback)
        return batch_engine.run_to_end(theta, starts, limits, options)

    def run(queue: Queue, passes: np.int32) -> tuple[Queue, None, Any]:
        return batch_engine.run_slice(theta, starts, limits, queue, passes, options)

    def results(queue: Queue, reason: Status) -> Result:
        return batch_engine.results_so_far(theta, starts, limits, queue, np.int32(reason), options)

    with host.bar(progress, given.size, "solve") as display:
        watchers: list[Any] = [lambda queue: host.show_queue(display, queue)] if progress else []
        if callback is not None:
            watchers.append(lambda now: host.asks_to_stop(callback, results(now, Status.RUNNING)))
        queue = batch_engine.start(theta, starts, limits, options)
        passes = host.first_slice(objective.output.program, 10 * len(queue.members))
        queue, _, stopped = host.drive(run, queue, passes, watchers)
    return results(queue, stopped or Status.RUNNING)
