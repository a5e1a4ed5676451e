"""What the iteration carries. Users save these fields: read docs/checkpoints.md to change one."""

from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr.core.arrays import count, eps_of, every, length, select
from jaxtr.core.method import Method
from jaxtr.core.problem import ConstraintValues, Factorised, Point
from jaxtr.core.status import Status
from jaxtr.core.tolerances import value_error

FORMAT_VERSION = 4
MOST_VARIABLES_RECORDED = 32

# Where a solve is: in the plain stage; handed on by it; in the preconditioned stage; in that stage
# for the last time, which is from the start if it failed from where the plain one ended.
PLAIN, HANDED_ON, SECOND, LAST = range(4)
TOO_SOFT = -1  # in place of `Progress.excess`: CG met a direction too soft for the plain stage
UNEXAMINED, DEFINITE, SINGULAR = range(3)  # what the certificate found of H


class Step(NamedTuple):
    """The trial step s."""

    direction: Array  # s
    length: Array  # in the region's norm
    model: Array  # q(s)
    outcome: Array  # why CG stopped
    cg_steps: Array
    escape: Array  # s follows negative curvature from a stationary point
    conclusive: Array  # s is the full Newton step, so the stopping test may rest on it
    scale: Array | None = None  # of the region, where the history records it


class Search(NamedTuple):
    """The search along s. The next point to be evaluated is x + step_length * s."""

    step_length: Array  # zero asks for x itself, from which a new step is then found
    tries: Array  # since the full step
    extrapolating: Array  # the full step was taken, and the search is extrapolating
    alpha: Array  # the paper's backtracking factor
    rho: Array  # of the full step

    @property
    def is_trial(self) -> Array:
        return self.step_length != 0

    @property
    def is_full(self) -> Array:
        return self.is_trial & (self.tries == 0)


class Region(NamedTuple):
    radius: Array  # zero asks the default method to choose one
    newton: Array  # the mode: the paper's TR flag, negated
    streak: Array  # very accurate steps in a row, in region mode: the paper's btime


class Progress(NamedTuple):
    """What tells the loop that it has settled or run out. Infinities mark a solve not yet begun."""

    first_norm: Array  # of the gradient
    last_fun: Array  # f when it last fell by more than its rounding
    last_norm: Array  # the gradient's norm at the last sufficient progress of either
    stall_count: Array  # iterations since then
    level: Array  # the last iteration did not lower f by more than its rounding
    change: Array  # the most that the last full step changed a variable by, for its size
    stride: Array  # the length of the last full step that made progress
    blocked: Array  # a value or gradient has not been finite since f last fell
    saddle: Array  # f where the last negative-curvature step began
    excess: Array  # CG steps beyond what a preconditioner would have cost
    largest_eigenvalue: Array  # the largest curvature in the last CG run

    @property
    def is_fresh(self) -> Array:
        return self.first_norm == jnp.inf


class Secant(NamedTuple):
    """The BFGS model of a costly objective."""

    matrix: Array  # zero before the first step
    formed_at: Array  # where the matrix is the true Hessian; infinite once it has been updated


class History(NamedTuple):
    """Row k holds the point that iteration k started from, and the step that it tried.

    Rows from `nit` on are zero. Iterations past the last row are not recorded.

    Attributes:
        fun: The value.
        gradient_norm: The Euclidean norm of the gradient, projected if there are bounds.
        radius: The region was `norm(s / scale) <= radius` or, under a full metric, a tilted
            ellipsoid inside that.
        rho: The actual over the predicted decrease, for the full step.
        kind: 0 unused, 1 Newton, 2 region, 3 backtracked, 4 rejected, 5 escape from a saddle.
        cg_steps: The CG steps spent on the trial step.
        x: The point, flattened unless it is one array, for up to 32 variables; otherwise `None`.
        scale: The region's scale for each variable, likewise.
        violation: The largest violation of a constraint; `None` without constraints.

    Examples:
        >>> import jaxtr
        >>> history = jaxtr.minimize(lambda x: (x - 3) ** 2, 0.0, history=4).history
        >>> float(history.fun[0]), int(history.kind[0])
        (9.0, 1)
    """

    fun: Array
    gradient_norm: Array
    radius: Array
    rho: Array
    kind: Array
    cg_steps: Array
    x: Array | None
    scale: Array | None
    violation: Array | None = None


class Basis(NamedTuple):
    """What the dense preconditioner keeps."""

    basis: Array  # the columns of T, as rows
    curvature: Array  # along each, when it was made
    doubts: Array  # looks in a row at which that was within rounding, and was not found again


class Schedule(NamedTuple):
    """What the diagonal one keeps."""

    spent: Array  # products
    due: Array  # the count of them at which the scale is next measured
    fun: Array  # f at the last progress before it was measured


class Held(NamedTuple):
    """The factor in hand. It is never stored."""

    factor: Factorised
    scale: Array  # of the variables that it was made in
    free: Array  # its face
    wear: Array  # CG steps under it since then, but for each that solved the model


class Cache(NamedTuple):
    """What the preconditioners know of H. All of it can be measured again."""

    scale: Array  # the region lies within norm(s / scale) <= radius; zero asks for a fresh start
    sensitivity: Array  # about the root of H's diagonal
    reach: Array  # the largest |x| so far, elementwise
    magnitude: Array  # the length of x, with each variable weighted by its sensitivity
    significance: Array  # the slope along the step, over what rounding could explain
    dense: Basis | None
    diagonal: Schedule
    failures: Array  # of the factor, in a row; see `factors`
    held: Held | None = None

    @property
    def is_blank(self) -> Array:
        return every(self.scale == 0)

    def extent(self, eps: float, x: Array) -> Array:
        """A variable that ends at zero keeps a trace of its reach, or it would never be still."""
        return jnp.abs(x) + eps**0.75 * self.reach


class Attempt(NamedTuple):
    """One of the preconditioned stage's two, at most."""

    began: Array  # the iteration
    plateau: Array  # the variables that `Reason.PLATEAU` is about
    # How the one before it failed; the status is RUNNING if there was none.
    last_status: Array
    last_reason: Array
    last_plateau: Array


class Lagrangian(NamedTuple):
    """What stays fixed through one outer iteration of a solve with constraints."""

    multipliers: Array
    weights: Array
    shares: Array  # of the penalty, that each constraint bears
    penalty: Array  # the weights without their units; zero until those have been measured
    sizes: Array  # of the constraints, as the outer iteration began
    allowance: Array  # the violation that does not count against the best point
    residual: Array  # at the end of the last one; infinite if there is none to compare with
    raised: Array  # the factor by which the weights have changed since the residual last fell
    began: Array  # the iteration
    in_full: Array  # it goes on until the certificate ends it
    eased: Array  # one has been repeated with a light penalty
    returns: Array  # to the best point, from a local minimum of the violation
    fruitless: Array  # outer iterations in a row that were feasible or rough, yet not the last
    stall_count: Array  # outer iterations in a row that took no step
    restoring: Array  # f is set aside, and only the violation is minimised


Known = TypeVar("Known", bound=Cache | None, covariant=True)


class Standpoint(NamedTuple, Generic[Known]):
    """What the rules and the preconditioners see of the point that the iteration has reached."""

    x: Array
    fun: Array
    gradient_norm: Array
    step: Step  # the last
    search: Search
    region: Region
    progress: Progress
    nit: Array
    cache: Known

    def rounding(self, eps: float, fun: Array) -> Array:
        """Of a value of f near here: its own and, where H is known, what rounding x adds."""
        if self.cache is None:
            return value_error(eps, fun)
        return value_error(eps, fun) + (eps_of(fun) * length(self.cache.sensitivity * self.x)) ** 2


class Iterate(NamedTuple):
    """The state as it is stored. The loop of each stage carries only the parts that it uses."""

    point: Point
    best: Point
    gradient_norm: Array  # projected, with bounds
    best_norm: Array
    start: Array
    step: Step
    search: Search
    region: Region
    progress: Progress
    stage: Array
    status: Array
    reason: Array
    hessian: Array  # UNEXAMINED, DEFINITE or SINGULAR
    differenced: Array
    nit: Array
    nfev: Array
    nhev: Array
    history: History | None
    secant: Secant | None = None
    cache: Cache | None = None
    attempt: Attempt | None = None
    lagrangian: Lagrangian | None = None
    normal_matrix: Array | None = None  # the plain stage's last J'J, for a fit's errors

    @property
    def running(self) -> Array:
        return self.status == Status.RUNNING.value

    @property
    def standpoint(self) -> Standpoint[Any]:
        (x, fun, *_), moving = self.point, (self.step, self.search, self.region, self.progress)
        return Standpoint(x, fun, self.gradient_norm, *moving, self.nit, self.cache)


class Preconditioned(Iterate):
    """The state in the preconditioned stage."""

    secant: None
    cache: Cache
    attempt: Attempt


def no_progress(dtype: Any) -> Progress:
    inf, zero, no = jnp.full((), jnp.inf, dtype), jnp.zeros((), dtype), jnp.asarray(False)
    return Progress(
        inf, inf, inf, count(0), no, inf, inf, no, inf, count(0), largest_eigenvalue=zero
    )


def initial(
    x: Array, method: Method, aux: tuple[jax.ShapeDtypeStruct, ...] = (), rows: int = 0
) -> Iterate:
    """The state before the objective has been evaluated."""
    zero, one, inf = (jnp.full((), value, x.dtype) for value in (0, 1, jnp.inf))
    zeros, none, no = jnp.zeros_like(x), count(0), jnp.asarray(False)
    point = Point(x, inf, zeros, tuple(jnp.zeros(a.shape, a.dtype) for a in aux))
    reals, codes = jnp.zeros(rows, x.dtype), jnp.zeros(rows, jnp.int32)
    with_points = rows > 0 and x.size <= MOST_VARIABLES_RECORDED
    points = jnp.zeros((rows, *x.shape), x.dtype) if with_points else None
    return Iterate(
        point=point,
        best=point,
        gradient_norm=inf,
        best_norm=inf,
        start=x,
        step=Step(zeros, zero, zero, none, none, no, no, scale=zeros if with_points else None),
        search=Search(step_length=zero, tries=none, extrapolating=no, alpha=zero, rho=zero),
        region=Region(zero if method.safeguards else one, jnp.asarray(method.newton_mode), none),
        progress=no_progress(x.dtype),
        stage=count(PLAIN),
        status=count(Status.RUNNING.value),
        reason=none,
        hessian=count(UNEXAMINED),
        differenced=no,
        nit=none,
        nfev=none,
        nhev=none,
        history=History(reals, reals, reals, reals, codes, codes, points, points) if rows else None,
    )


def with_constraints(state: Iterate, multipliers: Array) -> Iterate:
    """A state that has not begun, with room for so many constraints."""
    (_, inf, zeros, *_), none, no = state.point, count(0), jnp.asarray(False)
    each, zero = jnp.zeros_like(multipliers), jnp.zeros_like(inf)
    point = state.point._replace(
        constraint_values=ConstraintValues(inf, zeros, each, each + inf, each)
    )
    terms = each, each + 1, zero, each, each, each, zero + 1, none, no, no, *(none,) * 3, no
    return state._replace(
        point=point,
        best=point,
        stage=count(LAST),
        history=state.history and state.history._replace(violation=state.history.fun),
        lagrangian=Lagrangian(multipliers, *terms),
    )


def restarted(state: Iterate, newton_mode: bool, reopens: Array | bool) -> Iterate:
    """Forget all that was seen of f, and evaluate x next. The region and curvature are hints.

    But a region that a finished solve has left was shaped by rounding, and is reopened.
    """
    no, zero = jnp.asarray(False), jnp.zeros_like(state.gradient_norm)
    return state._replace(
        step=state.step._replace(conclusive=no, escape=no),
        search=state.search._replace(step_length=zero),
        region=select(jnp.asarray(reopens), Region(zero, no | newton_mode, count(0)), state.region),
        progress=no_progress(zero.dtype),
        status=count(Status.RUNNING.value),
        reason=count(0),
        hessian=count(UNEXAMINED),
    )
