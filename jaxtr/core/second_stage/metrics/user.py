"""The user's own preconditioner."""

from jax import Array

from jaxtr.core.problem import Problem
from jaxtr.core.second_stage.model import Metric, Model, Request
from jaxtr.core.second_stage.state import Iterate


def _refresh(
    problem: Problem, state: Iterate, request: Request, model: Model, kept: None
) -> tuple[Model, None]:
    apply, unscale = problem.preconditioner, model.from_step
    assert apply is not None
    assert unscale is not None

    def preconditioner(r: Array) -> Array:
        return unscale(apply(state.point.x, unscale(r)))

    return model._replace(preconditioner=preconditioner), kept


METRIC = Metric("user", _refresh)
