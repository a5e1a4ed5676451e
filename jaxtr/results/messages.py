"""Each status in words: what happened, the numbers, and what to try next."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtr.core.status import Reason, Status
from jaxtr.problem.intake import X64
from jaxtr.problem.trees import entry_name


class Remarks(NamedTuple):
    """What a message may need to add."""

    plateau: Any  # for each flat variable
    differenced: Any
    singular: Any
    plain_only: Any = None  # true if the method left out the preconditioned stage
    isolated: Any = None


_MESSAGES = {
    Status.RUNNING: "Still running {where}.",
    Status.CONVERGED: "Converged {where}.",
    Status.PRECISION_LIMIT: (
        "Reached the limit of precision {where}. x is as accurate as rounding allows, but the "
        "gradient is still above `gtol`. Leave `gtol` unset, raise it, or {precision}."
    ),
    Status.MAX_ITERATIONS: (
        "Ran out of iterations {where}. Raise `maxiter`, or start again from this x."
    ),
    Status.MAX_PRODUCTS: (
        "Ran out of Hessian products ({nhev} used) {where}. Raise `maxhev`, or give a "
        "`preconditioner`."
    ),
    Status.STALLED: "Stalled {where}.",
    Status.UNBOUNDED: (
        "The objective seems unbounded below; stopped {where}. Check its sign, or add `bounds` or "
        "a penalty."
    ),
    Status.NON_FINITE: (
        "Every way down led to a non-finite value or gradient; stopped {where}. If x is at the "
        "edge of the objective's domain, set `bounds` a little inside it, or change variables."
    ),
    Status.STOPPED: "Stopped by the callback {where}. Start again from this x to go on.",
    Status.INTERRUPTED: "Interrupted {where}. Start again from this x to go on.",
    Status.EMPTY_BOX: (
        "The bounds hold no point: a lower bound is above its upper bound, or one is NaN. The "
        "order is `Bounds(lower, upper)`."
    ),
    Status.INFEASIBLE: (
        "The constraints could not be met; stopped {where}. x has the least violation found, and "
        "the search ended where no small move lessens it. That is a local finding: look for a "
        "contradiction, among the bounds too, or start nearer to a point that meets them."
    ),
}

_REASONS = {
    Reason.PRECISION: (
        "Precision ran out: rounding hides the difference between some of the parameters. Centre "
        "and scale the data, as with t - t.mean(), or {precision}."
    ),
    Reason.VALLEY: (
        "x is sliding along a valley: its entries grow and cancel while f hardly falls, and there "
        "may be no minimum that way. Start elsewhere, add `bounds`, or use a simpler model."
    ),
    Reason.PLATEAU: (
        "On a plateau, f no longer responds to {plateau}. There may be a lower minimum elsewhere, "
        "or none at all. Start nearer to the answer, or add `bounds`."
    ),
    Reason.NO_DESCENT: (
        "No step lowers f, yet the gradient is not small. If you wrote a derivative, check it with "
        "`jax.test_util.check_grads`. If f or a constraint has a kink or noise here, smooth it; x "
        "may already be the minimiser. If f falls without end here, as where a variance "
        "collapses, add `bounds`."
    ),
    Reason.UNCONFIRMED: (
        "CG could not find the Newton step within its budget, or too many parameters have no slope "
        "for each to be tried, so no minimum is confirmed. Centre and scale the data, or "
        "{precision}."
    ),
    Reason.CONSTRAINTS: (
        "The multipliers did not settle, and may not exist: the gradients of the active "
        "constraints may vanish or become dependent here, as that of x² = 0 does. x may still be "
        "near the minimiser. Restate them, start elsewhere, or {precision}."
    ),
}
_EMPTY_SIDES = "The same holds for the sides of `Constraint(fun, lower, upper)`."
_DIFFERENCED = (
    "Autodiff gave NaN where f is finite, as a power or root of zero can, so differences were "
    "used for those derivatives."
)
_SINGULAR = (
    "The Hessian is singular here, so the minimum may not be isolated: with a symmetry or a "
    "redundant parameter, other points fit as well."
)
_UNCERTIFIED = "No minimum could be certified here."
_PLAIN_ONLY = (
    "`Method(precondition=False)` left out the preconditioned stage, which finishes problems that "
    "are badly scaled or singular, and explains those that it cannot: try without that option."
)
MOST_NAMED = 8


def _names(chosen: np.ndarray, gradient: Any) -> str:
    """Those of the chosen flat variables. The gradient has the shape of the parameters."""
    names, start = [], 0
    for path, leaf in jax.tree.leaves_with_path(gradient):
        parts = 2 if np.iscomplexobj(leaf) else 1
        own = chosen.ravel()[start : start + parts * leaf.size].reshape(parts, -1).any(axis=0)
        names += [
            entry_name("x", path, leaf.shape, i) for i in np.flatnonzero(own)[: MOST_NAMED + 1]
        ]
        start += parts * leaf.size
    return ", ".join(names[:MOST_NAMED]) + " and others" * (len(names) > MOST_NAMED)


def _worst(gaps: Any) -> tuple[str, float]:
    """The constraint that is violated most, and by how much. NaN is worst of all."""
    named = [(path, np.abs(leaf)) for path, leaf in jax.tree.leaves_with_path(gaps) if leaf.size]
    if not named:
        return "constraints", 0
    path, leaf = named[np.argmax([leaf.max() for _, leaf in named])]
    return entry_name("constraints", path, leaf.shape, int(leaf.argmax())), float(leaf.max())


def _non_finite_start(fun: np.ndarray, gradient: Any, gaps: Any) -> str:
    if not np.isfinite(fun):
        return (
            f"The value of the objective is {fun} at the start. Check the data for NaN, and start "
            "inside its domain; `jax.debug_nans(True)` around a plain call finds the operation."
        )
    name, violation = _worst(gaps)
    if not np.isfinite(violation):
        return f"The value of {name} is not finite at the start. Start inside its domain."
    leaves = [
        f"x{jax.tree_util.keystr(path)}"
        for path, leaf in jax.tree.leaves_with_path(gradient)
        if not np.all(np.isfinite(np.asarray(leaf)))
    ]
    place = ", ".join(leaves) or "a constraint"
    return (
        f"The gradient is not finite at the start, in {place}, where f = {fun:.6g}. "
        "A norm or square root at zero does this: start elsewhere, or add a small constant in it."
    )


def explain(
    status: Status,
    reason: Reason,
    remarks: Remarks,
    data_faults: tuple[str, ...],
    *,
    fun: np.ndarray,
    gradient: Any,
    gaps: Any,
    gradient_norm: float,
    nit: int,
    nhev: int,
) -> str:
    worst, violation = _worst(gaps)
    if status == Status.NON_FINITE and not np.isfinite(np.r_[fun, gradient_norm, violation]).all():
        mendable = [_PLAIN_ONLY] * bool(remarks.plain_only and np.isfinite(fun))
        return " ".join([*data_faults, _non_finite_start(fun, gradient, gaps), *mendable])
    parts = [_MESSAGES[status]]
    if status == Status.STALLED and remarks.plain_only:
        parts.append(_UNCERTIFIED)
    elif status == Status.STALLED:
        parts.append(_REASONS.get(reason, _REASONS[Reason.NO_DESCENT]))
    elif status == Status.MAX_ITERATIONS and reason in (Reason.VALLEY, Reason.PLATEAU):
        parts.append(_REASONS[reason])
    elif status == Status.CONVERGED and remarks.singular:
        parts.append(_SINGULAR)
    elif status == Status.EMPTY_BOX and gaps is not None:
        parts.append(_EMPTY_SIDES)
    if violation > 0 and status != Status.EMPTY_BOX:
        parts.append("The largest violation is {violation:.3g}, in {worst}.")
    if remarks.plain_only and Status.MAX_ITERATIONS <= status <= Status.NON_FINITE:
        parts.append(_PLAIN_ONLY)
    if remarks.differenced:
        parts.append(_DIFFERENCED)
    iterations = f"{nit} iteration{'' if nit == 1 else 's'}"
    text = " ".join(parts).format(
        where=f"after {iterations}, with f = {fun:.6g} and |g| = {gradient_norm:.3g}",
        nhev=nhev,
        violation=violation,
        worst=worst,
        precision="rescale f (x64 is already on)" if fun.dtype == np.float64 else X64,
        plateau=_names(remarks.plateau, gradient),
    )
    return " ".join([text, *data_faults])


def _lower_failure(statuses: np.ndarray, values: np.ndarray) -> str:
    """Words for a member that `best()` passes over, if it is lower by more than rounding."""
    succeeded = statuses == Status.CONVERGED.value
    if not succeeded.any():
        return ""
    values = np.where(np.isfinite(values), values, np.inf)
    best, place = values[succeeded].min(), np.unravel_index(values.argmin(), values.shape)
    if values[place] >= best - abs(best) * float(jnp.finfo(values.dtype).eps) ** (2 / 3):
        return ""
    return (
        f" Member {', '.join(map(str, place))} ended as {Status(statuses[place]).name}, but with "
        f"f = {values[place]:.6g} it is lower than the best success, at {best:.6g}: see "
        "`best(successful=False)`."
    )


def tally(statuses: np.ndarray, values: Any = None) -> str:
    """Give the `values` if the members can be compared by them."""
    codes, counts = np.unique(statuses, return_counts=True)
    parts = (f"{n} {Status(code).name}" for code, n in zip(codes, counts, strict=True))
    lower = "" if values is None else _lower_failure(statuses, np.asarray(values))
    return f"{statuses.size} solves: {', '.join(parts)}.{lower}"
