"""A trust-region Newton minimiser for JAX."""

from jaxtr import plot
from jaxtr.batch import minimize_batch
from jaxtr.core.method import Method
from jaxtr.core.status import Status
from jaxtr.fitting import covariance
from jaxtr.minimizer import minimize
from jaxtr.multistart import distinct_minima
from jaxtr.optax_step import trust_region
from jaxtr.problem.bounds import Bounds
from jaxtr.problem.least_squares import sum_of_squares
from jaxtr.result import Result
from jaxtr.scipy_adapter import scipy_method
from jaxtr.solver import Solver

__all__ = [
    "Bounds",
    "Method",
    "Result",
    "Solver",
    "Status",
    "covariance",
    "distinct_minima",
    "minimize",
    "minimize_batch",
    "plot",
    "scipy_method",
    "sum_of_squares",
    "trust_region",
]
