"""The problem that the core is given, and the state that it carries."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr.core.arrays import Operator, count, largest
from jaxtr.core.memory import Memory, blank
from jaxtr.core.status import Status

# What the next evaluation of the objective is for.
START, REVISIT, FULL, SHORTER, LONGER = range(5)

FORMAT_VERSION = 1  # users save the fields of Iterate; see docs/checkpoints.md before changing one
MOST_VARIABLES_RECORDED = 32


class Point(NamedTuple):
    x: Array
    fun: Array
    gradient: Array
    aux: tuple[Array, ...]


class Box(NamedTuple):
    lower: Array
    upper: Array


class Curvature(NamedTuple):
    """Products with the Hessian at one point."""

    model: Operator  # may be an approximation, such as Gauss-Newton
    exact: Operator | None = None  # the true Hessian, where `model` is not


class Daring(NamedTuple):
    """How far the default method trusts a kind of model."""

    first_radius: float  # as a share of the scaled gradient
    fence: float  # radii: a nearly singular H must not send a Newton step to absurd points
    widest: float  # the most that the radius may span along the gradient, over the size of x
    lengthens: bool
    digits: float  # the share of the dtype's to which CG solves with a formed matrix


# A bolder start more often ends in a poor minimum.
NEWTON = Daring(first_radius=0.05, fence=1e3, widest=1e3, lengthens=True, digits=0.5)
# J'J has no negative curvature to warn of a bad model, and a fit pushed on lands on plateaus. It
# also squares the condition number, which hides its weakest direction from a looser solve.
GAUSS_NEWTON = Daring(first_radius=1, fence=2, widest=1e6, lengthens=False, digits=0.75)


@dataclasses.dataclass(frozen=True)
class Problem:
    """An objective of one real array."""

    linearize: Callable[[Array], tuple[Point, Curvature]]
    eps: float  # of the coarsest dtype that the objective works in
    daring: Daring = NEWTON
    costly: bool = False  # a product takes far longer than a pass over x
    gradients_per_product: int = 0
    wide_products: bool = False  # several products may be taken in one vmapped call
    sharded: bool = False  # x is spread over devices, and must not be reshaped
    preconditioner: Callable[[Array, Array], Array] | None = None
    box: Box | None = None
    # For parameters stored in a coarser dtype than x: the rounding, and its eps (zero elsewhere).
    rounding: tuple[Operator, Array] | None = None


class Step(NamedTuple):
    """The trial step s, and what the subproblem learnt on the way to it."""

    direction: Array  # s
    length: Array  # in the region's metric
    model: Array  # q(s)
    outcome: Array  # why CG stopped
    cg_steps: Array
    escape: Array  # s follows negative curvature that the probe found
    cauchy: Array  # g'g / ||H||: about what a gradient step would gain
    energy: Array  # ||H|| x'x: what a step as long as x would cost


class Search(NamedTuple):
    """Where the search along s stands. The next point tried is x + stretch * s."""

    phase: Array
    stretch: Array
    tries: Array
    alpha: Array  # the paper's backtracking factor
    rho: Array  # of the full step


class Region(NamedTuple):
    radius: Array
    newton: Array  # the mode
    streak: Array  # very accurate steps in a row, in region mode


class Metric(NamedTuple):
    """The region is ||s / scale|| <= radius."""

    scale: Array
    current: Array  # the scale reflects the Hessian near x
    due: Array  # the count of products at which to measure it again; zero before the first step
    banded: Array  # the last step came from a factorised band of H


class Watch(NamedTuple):
    """What the stopping tests remember."""

    reach: Array  # the largest |x| so far, elementwise
    first_size: Array  # the largest |x| at the start, and at least 1
    first_norm: Array  # of the gradient
    least_norm: Array  # since f last fell discernibly
    idle: Array  # iterations since the last progress
    settled: Array  # the last step solved the model, yet hardly changed x
    blocked: Array  # the last iteration met a non-finite value or gradient


class History(NamedTuple):
    """Row k holds the point that iteration k started from, and the step that it tried.

    Rows from `nit` on are zero. Iterations past the last row are not recorded.

    Attributes:
        fun: The value.
        gradient_norm: The Euclidean norm of the gradient, projected if there are bounds.
        radius: The region was `norm(s / scale) <= radius`.
        rho: The actual over the predicted decrease, for the full step.
        kind: 0 unused, 1 Newton, 2 region, 3 backtracked, 4 rejected, 5 escape from a saddle.
        cg_steps: The CG steps spent on the trial step.
        x: The point, flattened unless it is one array, for up to 32 variables; otherwise `None`.
        scale: The region's scale for each variable, likewise.

    Example:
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


class Iterate(NamedTuple):
    """Everything that the iteration carries. Saved states hold these fields by name."""

    point: Point
    best: Point
    gradient_norm: Array  # projected, with bounds
    best_norm: Array
    step: Step
    search: Search
    region: Region
    metric: Metric
    memory: Memory | None
    watch: Watch
    status: Array
    nit: Array
    nfev: Array
    nhev: Array
    history: History | None

    @property
    def running(self) -> Array:
        return self.status == Status.RUNNING.value


def initial(
    x: Array,
    aux: tuple[jax.ShapeDtypeStruct, ...] = (),
    newton: bool = True,
    rows: int = 0,
    remembers: bool = True,
) -> Iterate:
    """The state before the objective has been evaluated."""
    zero, one, inf = (jnp.full((), value, x.dtype) for value in (0, 1, jnp.inf))
    zeros, none, no = jnp.zeros_like(x), count(0), jnp.asarray(False)
    point = Point(x, inf, zeros, tuple(jnp.zeros(a.shape, a.dtype) for a in aux))
    reals, codes = jnp.zeros(rows, x.dtype), jnp.zeros(rows, jnp.int32)
    points = jnp.zeros((rows, *x.shape), x.dtype) if x.size <= MOST_VARIABLES_RECORDED else None
    return Iterate(
        point=point,
        best=point,
        gradient_norm=inf,
        best_norm=inf,
        step=Step(
            direction=zeros,
            length=zero,
            model=zero,
            outcome=none,
            cg_steps=none,
            escape=no,
            cauchy=zero,
            energy=zero,
        ),
        search=Search(phase=count(START), stretch=zero, tries=none, alpha=zero, rho=zero),
        region=Region(radius=one, newton=jnp.asarray(newton), streak=none),
        metric=Metric(scale=jnp.ones_like(x), current=no, due=none, banded=no),
        memory=blank(x) if remembers else None,
        watch=Watch(
            reach=zeros,
            first_size=jnp.maximum(largest(x), 1),
            first_norm=inf,
            least_norm=inf,
            idle=none,
            settled=no,
            blocked=no,
        ),
        status=count(Status.RUNNING.value),
        nit=none,
        nfev=none,
        nhev=none,
        history=History(reals, reals, reals, reals, codes, codes, points, points) if rows else None,
    )
