"""What a preconditioner is given, and what it gives back."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxtr.core.arrays import every
from jaxtr.core.iterate import Cache, Standpoint
from jaxtr.core.model import Model, Request
from jaxtr.core.problem import Problem


class Situation(NamedTuple):
    problem: Problem
    here: Standpoint
    request: Request

    @property
    def cache(self) -> Cache:
        assert self.here.cache is not None
        return self.here.cache

    @property
    def is_first(self) -> Array:
        """Nothing that the preconditioners have kept is of use."""
        return every(self.cache.scale == 0)


class Preconditioner(NamedTuple):
    """A change of variables, or an operator for CG. Each refines the model that the last left."""

    name: str
    # (situation, model, what it kept) -> the new model, what it keeps now, and the products spent
    refresh: Callable[[Situation, Model, Any], tuple[Model, Any, Array]] | None
    # x -> what it keeps at first. The shape of a saved state may depend on nothing else.
    blank: Callable[[Array], Any] = lambda x: None
    # For one of the `reserves`: (problem, n) -> its cost, in CG steps and in products. Its
    # `refresh` keeps only whether the new model is usable.
    cost: Callable[[Problem, int], tuple[int, int]] | None = None
