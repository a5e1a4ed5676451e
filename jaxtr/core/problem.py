"""The problem as the core sees it: a function of one real array."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr.core.arrays import Operator
from jaxtr.core.platform import by_target
from jaxtr.core.tolerances import CLEAR, NEGLIGIBLE


class ConstraintValues(NamedTuple):
    """How a point stands with the constraints."""

    objective: Array  # f itself
    gradient: Array  # of f
    values: Array
    violations: Array  # by which the values lie beyond their sides
    multipliers: Array  # the estimates for which the point's gradient is the Lagrangian's


class Point(NamedTuple):
    """With constraints, `fun` and `gradient` are those of the augmented Lagrangian."""

    x: Array
    fun: Array
    gradient: Array
    aux: tuple[Array, ...]
    constraint_values: ConstraintValues | None = None

    @property
    def objective(self) -> Array:
        return self.fun if self.constraint_values is None else self.constraint_values.objective

    @property
    def violation(self) -> Array | None:
        return self.constraint_values and abs(self.constraint_values.violations).max(axis=-1)


class Box(NamedTuple):
    lower: Array
    upper: Array


class NormalEquations(NamedTuple):
    """Of a sum of squares, on the free variables: J'J, or JJ' if that is smaller."""

    matrix: Array  # its lower triangle alone is sure to be filled
    right: Array  # J'r, or r
    at: Callable[[Array], tuple[Array, Array]]  # another x -> f, and `right` for its r and this J
    to_step: Operator  # a solution -> the step in x


class Evaluation(NamedTuple):
    """The objective and its derivatives at one point."""

    point: Point
    hessian: Operator
    gauss_newton: Operator | None = None  # v -> J'Jv, for a sum of squares
    differenced: Array | bool = False  # autodiff failed here, and differences stood in
    jacobian: Operator | None = None  # v -> Jv, likewise
    normal_matrix: Operator | None = None  # T -> TJ'JT', if there is a quicker way than through J
    normal_equations: Callable[[Array], NormalEquations] | None = None  # given the free variables
    thinned: Operator | None = None  # the model's curvature, less J'WJ of the dense rows of J

    @property
    def factorisable(self) -> Operator:
        return self.thinned or self.gauss_newton or self.hessian


class Factorised(NamedTuple):
    arrays: Any
    found: Array  # they solve with a definite matrix
    products: Array  # that it took
    cost: Array  # of another, in CG steps
    toll: Array  # of a CG step under it, likewise


class Factor(NamedTuple):
    """A way to solve with H, which knows nothing of how the solve is going."""

    blank: Callable[[], Factorised]  # with the products and the costs that are expected
    # (product, the free variables, the most products) -> that of H on those, and I on the rest
    factorise: Callable[[Operator, Array, Array], Factorised]
    solve: Callable[[Any, Array], Array]  # with its arrays
    renew: Callable[..., Factorised] | None = None  # `factorise`, given the last arrays first


class Saturation(NamedTuple):
    """Of the functions in the objective whose slope can underflow, such as exp and 1 / x."""

    may_saturate: Array  # the variables that their arguments depend on, or might
    underflowed: Array  # those that feed exponentials, but none that has kept half its digits
    remote: Array  # the same, with denominators as well
    unseen: Array  # those that may saturate only in a way that is not known

    @classmethod
    def none(cls, x: Array) -> "Saturation":
        return cls(*(jnp.zeros_like(x, bool),) * 4)


class Constraints(NamedTuple):
    """lower <= c(x) <= upper, for a vector c."""

    sides: Box
    # (x, a scalar function of c) -> that function's evaluation at x, with c as its aux
    evaluate: Callable[[Array, Operator], Evaluation]
    jacobian: Callable[[Array], tuple[Operator, Operator]]  # x -> (v -> Jv, u -> J'u)
    # (x, a mask of constraints) -> the variables that they may depend on, even with no slope at x
    used_by: Callable[[Array, Array], Array]
    saturation: Callable[[Point], Saturation] | None  # that of `Problem` is f's alone
    dense_rows: Any  # None, or a mask of those of J that a sparse factor leaves to CG


@dataclasses.dataclass(frozen=True)
class Problem:
    evaluate: Callable[[Array], Evaluation]
    size: int
    eps: float  # of the coarsest dtype that the objective works in
    product_error: float  # relative
    matmul_eps: tuple[float, float] = (0, 0)  # of coarse products: on a CPU, and on an accelerator
    gauss_newton: bool = False
    damped_cost: int = 0  # of a step from the normal equations, in products; zero if none is taken
    costly: bool = False  # a product takes far longer than a pass over x
    local: bool = True  # nothing in the objective rules out a banded Hessian
    coupled: bool = False  # something in it suggests a dense one
    work: int = 0  # of one evaluation, in elementwise operations
    saturation: Callable[[Point], Saturation] | None = None  # if it has such a function
    exponential: bool = False  # it may have one such as exp or tanh, which does so within a step
    piecewise: bool = False  # it has a function such as max, and so may be truly level somewhere
    gradients_per_product: int = 0
    product_width: int = 1  # how many products may be taken in one vmapped call
    sharded: bool = False  # x is spread over devices, and must not be reshaped
    preconditioner: Callable[[Array, Array], Array] | None = None
    box: Box | None = None
    constraints: Constraints | None = None
    sparse: Factor | None = None  # on the host, for a program that the user has not jitted
    # For parameters stored in a coarser dtype than x: the rounding, and its eps (zero elsewhere).
    rounding: tuple[Operator, Array] | None = None

    @property
    def sides(self) -> Box:
        assert self.constraints is not None
        return self.constraints.sides

    @property
    def step_work(self) -> int:
        """Of one CG step, in elementwise operations."""
        return 3 * self.work + 20 * self.size

    @property
    def allows_matrices(self) -> bool:
        """Neither the user's preconditioner nor a sharded x rules out a matrix of our own."""
        return self.preconditioner is None and not self.sharded

    def least_curvature(self, floor: float = 0) -> Array | float:
        """Coarse products round H and g, and so move the minimiser by their eps over the softest
        curvature. With less than this, it would be left under two digits."""
        return by_target(*(max(floor, eps / (CLEAR * NEGLIGIBLE)) for eps in self.matmul_eps))

    def takes_together(self, products: int) -> bool:
        # Even one vmapped product needs a batching rule, which a callback may lack.
        return self.product_width >= max(products, 2)
