"""The one table from what was found at x to a status and a reason. The manual prints it."""

import functools
import operator
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtr.core.arrays import count
from jaxtr.core.status import Reason, Status

Flag = Array | bool


class Findings(NamedTuple):
    """A question that a stage does not ask has the answer False."""

    empty_box: Flag = False
    infeasible: Flag = False  # the violation of the constraints has a minimum above zero
    unsettled: Flag = False  # more outer iterations would not meet the optimality conditions
    kinked: Flag = False  # the last ended at a kink, or at the edge of a domain
    goes_on: Flag = False  # another is to come
    non_finite: Flag = False  # f or g is, at x
    diverged: Flag = False
    out_of_iterations: Flag = False
    out_of_products: Flag = False
    crawled: Flag = False  # the solve has had far more iterations than one that goes well
    saddle: Flag = False  # negative curvature, along which no step has yet been tried
    lower: Flag = False  # a probe has found a lower point
    meets_gtol: Flag = False
    regular: Flag = False  # H is definite, and the Newton step and the error in x are small
    ran_off: Flag = False  # x is far down a slope that is as steep as the way there
    tail: Flag = False  # f is flat one way and rises the other, or a variable has lost its hold
    blocked: Flag = False  # every way down left the domain
    valley: Flag = False  # x has grown along a curved, flat direction until its terms cancel
    unconfirmed: Flag = False  # a run of CG did not end, or the plain stage is in doubt
    imprecise: Flag = False  # rounding leaves both x and f undetermined
    noisy: Flag = False  # the model promises a decrease, from a slope that may be rounding
    descends: Flag = False  # it promises one from a real slope or curvature, and f gave none
    stationary: Flag = False  # it promises no more than rounding


class Row(NamedTuple):
    findings: tuple[str, ...]
    status: Status
    reason: Reason = Reason.NONE
    with_gtol: Status | None = None  # the status instead, if a `gtol` was given and not met


TABLE = (
    Row(("empty_box",), Status.EMPTY_BOX),
    Row(("infeasible",), Status.INFEASIBLE),
    Row(("unsettled", "kinked"), Status.STALLED, Reason.NO_DESCENT),
    Row(("unsettled",), Status.STALLED, Reason.CONSTRAINTS),
    Row(("goes_on",), Status.RUNNING),
    Row(("non_finite",), Status.NON_FINITE),
    Row(("diverged",), Status.UNBOUNDED),
    Row(("out_of_iterations", "crawled", "ran_off"), Status.UNBOUNDED),
    Row(("out_of_iterations", "tail"), Status.MAX_ITERATIONS, Reason.PLATEAU),
    Row(("out_of_iterations", "valley"), Status.MAX_ITERATIONS, Reason.VALLEY),
    Row(("out_of_iterations",), Status.MAX_ITERATIONS),
    Row(("out_of_products",), Status.MAX_PRODUCTS),
    Row(("lower",), Status.RUNNING),
    Row(("saddle",), Status.RUNNING),
    Row(("meets_gtol",), Status.CONVERGED),
    Row(("regular",), Status.CONVERGED, with_gtol=Status.PRECISION_LIMIT),
    Row(("ran_off",), Status.UNBOUNDED),
    Row(("tail",), Status.STALLED, Reason.PLATEAU),
    Row(("blocked",), Status.NON_FINITE),
    Row(("valley",), Status.STALLED, Reason.VALLEY),
    Row(("unconfirmed",), Status.STALLED, Reason.UNCONFIRMED),
    Row(("noisy",), Status.STALLED, Reason.PRECISION),
    Row(("descends",), Status.STALLED, Reason.NO_DESCENT),
    Row(("imprecise",), Status.STALLED, Reason.PRECISION, with_gtol=Status.PRECISION_LIMIT),
    Row(("stationary",), Status.CONVERGED, with_gtol=Status.PRECISION_LIMIT),
    Row((), Status.STALLED),
)
_REASONS = len(Reason)


def verdict(
    found: Findings, has_gtol: Array, inner: tuple[Array, Array] | None = None
) -> tuple[Array, Array]:
    """The status and the reason of the first row whose findings all hold.

    An outer iteration gives the verdict on its `inner` problem, in place of the last row.
    """

    def code(status: Status | Array, reason: Reason | Array) -> Array:
        """One number, so that XLA makes one kernel."""
        return count((status - Status.RUNNING.value) * _REASONS + reason)

    chosen = code(*(inner or (TABLE[-1].status, TABLE[-1].reason)))
    for row in reversed(TABLE[:-1]):
        flags = [getattr(found, name) for name in row.findings]
        if any(flag is False for flag in flags):
            continue
        own = code(row.status, row.reason)
        if row.with_gtol is not None:
            own = jnp.where(has_gtol, code(row.with_gtol, row.reason), own)
        holds = functools.reduce(operator.and_, flags, True)
        chosen = own if holds is True else jnp.where(holds, own, chosen)
    status, reason = (f(chosen, count(_REASONS)) for f in (lax.div, lax.rem))
    return status + Status.RUNNING.value, reason
