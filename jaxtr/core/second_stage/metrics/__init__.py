"""Everything that reshapes the space, and the choice among it. See `model.Metric`."""

from typing import Any

from jax import Array

from jaxtr.core.problem import Problem
from jaxtr.core.second_stage.metrics import (
    banded,
    dense,
    diagonal,
    factored,
    recycled,
    secant,
    user,
)
from jaxtr.core.second_stage.model import Metric


def _table(problem: Problem, size: int) -> list[tuple[Metric, bool]]:
    """Each metric of the default method, in the order in which they apply, and whether it does."""
    automatic = problem.preconditioner is None and not problem.sharded
    formed = automatic and size in dense.SIZES
    reused = formed and size in secant.SIZES and secant.pays(problem, size)
    return [
        (dense.METRIC, formed and not reused),
        (secant.METRIC, reused),
        (diagonal.METRIC, not formed),
        (recycled.METRIC, automatic and problem.costly and size in recycled.SIZES),
        (banded.METRIC, automatic and problem.local and size in banded.SIZES),
        (factored.METRIC, automatic and problem.coupled and size in factored.SIZES),
        (user.METRIC, problem.preconditioner is not None),
    ]


def choose(problem: Problem, size: int) -> tuple[Metric, ...]:
    return tuple(metric for metric, applies in _table(problem, size) if applies)


def blank(x: Array, metrics: tuple[Metric, ...] | None = None) -> dict[str, Any]:
    """What these metrics keep at first. Without them, what all do: the shape of a saved state."""
    if metrics is None:
        anything = Problem(evaluate=NotImplemented, eps=0, product_error=0)
        metrics = tuple(metric for metric, _ in _table(anything, x.size))
    kept = {metric.name: metric.blank(x) for metric in metrics}
    return {name: value for name, value in kept.items() if value is not None}
