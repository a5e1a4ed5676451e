"""A trust-region Newton minimiser for JAX."""

from jaxtr import plot
from jaxtr.batch import minimize_batch
from jaxtr.core.method import Method
from jaxtr.core.status import Reason, Status
from jaxtr.fitting import covariance, curve_fit, likelihood_fit
from jaxtr.minimizer import minimize
from jaxtr.multistart import distinct_minima
from jaxtr.optax_step import trust_region
from jaxtr.problem.bounds import Bounds
from jaxtr.problem.constraints import Constraint
from jaxtr.problem.least_squares import sum_of_squares
from jaxtr.results.result import Result
from jaxtr.saved import upgrade
from jaxtr.scipy_adapter import scipy_method
from jaxtr.solver import Solver

__all__ = [
    "Bounds",
    "Constraint",
    "Method",
    "Reason",
    "Result",
    "Solver",
    "Status",
    "covariance",
    "curve_fit",
    "distinct_minima",
    "likelihood_fit",
    "minimize",
    "minimize_batch",
    "plot",
    "scipy_method",
    "sum_of_squares",
    "trust_region",
    "upgrade",
]
