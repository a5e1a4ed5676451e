"""The ways a solve can end."""

import enum
import functools
import operator

import jax.numpy as jnp
from jax import Array

from jaxtr.core.arrays import count


class Status(enum.IntEnum):
    """Why a solve ended. The numbers never change.

    Attributes:
        RUNNING: Not finished.
        CONVERGED: The stopping test holds and no way down was found. The only success.
        PRECISION_LIMIT: As accurate as the dtype allows, but short of `gtol`.
        MAX_ITERATIONS: `maxiter` was reached.
        MAX_PRODUCTS: `maxhev` was reached.
        STALLED: Progress has ended where no minimum could be confirmed. See `Reason`.
        UNBOUNDED: The objective seems to fall without limit.
        NON_FINITE: The value or gradient is NaN or infinite at the start, or at every way on.
        STOPPED: The callback asked to stop.
        INTERRUPTED: Ctrl-C ended a solve that had `progress` or a callback.
        EMPTY_BOX: Traced bounds or sides turned out to have a lower above an upper, or a NaN.
        INFEASIBLE: The constraints are violated, and no point nearby violates them less.

    Examples:
        >>> import jaxtr
        >>> result = jaxtr.minimize(lambda x: x**3, -1.0)
        >>> jaxtr.Status(int(result.status)).name
        'UNBOUNDED'
    """

    RUNNING = -1
    CONVERGED = 0
    PRECISION_LIMIT = 1
    MAX_ITERATIONS = 2
    MAX_PRODUCTS = 3
    STALLED = 4
    UNBOUNDED = 5
    NON_FINITE = 6
    STOPPED = 7
    INTERRUPTED = 8
    EMPTY_BOX = 9
    INFEASIBLE = 10


class Reason(enum.IntEnum):
    """What stood in the way of success: `result.reason`. The numbers never change.

    Attributes:
        NONE: Nothing more is known than the status says.
        PRECISION: The dtype has too few digits to tell the parameters apart.
        VALLEY: x is sliding along a valley that seems to have no lowest point.
        PLATEAU: A parameter lies where it no longer affects f.
        NO_DESCENT: The derivatives promise a decrease that f does not give.
        UNCONFIRMED: CG did not find the Newton step within its budget.
        CONSTRAINTS: The multipliers did not settle, as when the constraints' gradients vanish.

    Examples:
        >>> import jax.numpy as jnp, jaxtr
        >>> result = jaxtr.minimize(lambda x: 1 + jnp.exp(-x), 0.0)
        >>> jaxtr.Reason(int(result.reason)).name
        'PLATEAU'
    """

    NONE = 0
    PRECISION = 1
    VALLEY = 2
    PLATEAU = 3
    NO_DESCENT = 4
    UNCONFIRMED = 5
    CONSTRAINTS = 6


def first_of(*cases: tuple[Array | bool, int | Array], otherwise: int | Array) -> Array:
    """The code of the first case that holds."""
    chosen = count(otherwise)
    for condition, code in reversed(cases):
        chosen = jnp.where(condition, count(code), chosen)
    return chosen


def is_among(status: Array, *those: Status) -> Array:
    return functools.reduce(operator.or_, (status == one.value for one in those))


def is_minimum(status: Array) -> Array:
    """Whether a solve ended at a minimiser, be it short of `gtol`."""
    return is_among(status, Status.CONVERGED, Status.PRECISION_LIMIT)
