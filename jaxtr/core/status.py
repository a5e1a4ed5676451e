"""The ways a solve can end."""

import enum

from jax import Array


class Status(enum.IntEnum):
    """Why a solve ended. The numbers never change.

    Attributes:
        RUNNING: Not finished.
        CONVERGED: The stopping test holds and no way down was found. The only success.
        PRECISION_LIMIT: As accurate as the dtype allows, but short of `gtol`.
        MAX_ITERATIONS: `maxiter` was reached.
        MAX_PRODUCTS: `maxhev` was reached.
        STALLED: No step makes progress, yet the gradient is not small.
        UNBOUNDED: The objective seems to fall without limit.
        NON_FINITE: The value or gradient is NaN or infinite at the start, or at every way on.
        STOPPED: The callback asked to stop.
        INTERRUPTED: Ctrl-C ended a solve that had `progress` or a callback.
        EMPTY_BOX: Traced bounds turned out to have a lower above an upper, or a NaN.

    Example:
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


def is_minimum(status: Array) -> Array:
    """Whether a solve ended at a minimiser, be it short of `gtol`."""
    return (status == Status.CONVERGED.value) | (status == Status.PRECISION_LIMIT.value)
