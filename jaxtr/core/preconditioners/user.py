"""The user's own preconditioner."""

from jax import Array

from jaxtr.core.arrays import count
from jaxtr.core.model import Model
from jaxtr.core.preconditioners.interface import Preconditioner, Situation


def _refresh(situation: Situation, model: Model, kept: None) -> tuple[Model, None, Array]:
    apply, unscale = situation.problem.preconditioner, model.from_step
    assert apply is not None
    scaled = model._replace(preconditioner=lambda r: unscale(apply(situation.here.x, unscale(r))))
    return scaled, None, count(0)


PRECONDITIONER = Preconditioner("user", _refresh)
