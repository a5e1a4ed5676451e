"""A method is a set of small rules, which the one iteration is given."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxtr.core.cg import Solution, Truncation
from jaxtr.core.iterate import Standpoint
from jaxtr.core.line_search import Judgement, Trial
from jaxtr.core.method import Limits
from jaxtr.core.model import Model
from jaxtr.core.radius import Resize


class Assessment(NamedTuple):
    """What a stopping rule makes of it."""

    met: Array  # the gradient is within `gtol`
    settled: Array  # Newton's method has nothing more to give, as far as rounding lets it tell
    stalled: Array  # progress has ended short of that, or costs too much
    confirming: Array  # progress is ending, so the next step is to be the full Newton step


class Plan(NamedTuple):
    """How to solve the subproblem."""

    truncation: Truncation
    in_full: Array  # a run that meets its tolerance gives the full Newton step
    # CG's solution -> the next `Progress.excess`, and whether to hand on in place of that step
    review: Callable[[Solution], tuple[Array, Array]] | None = None


class Rules(NamedTuple):
    plan: Callable[[Limits, Standpoint, Model, Array], Plan]  # the last says to confirm
    accept: Callable[[Limits, Standpoint, Trial], Judgement]
    resize: Resize
    assess: Callable[[Limits, Standpoint], Assessment]
    newton_mode: bool
    probe_steps: int
    formed: bool = False  # the model's curvature is a matrix
    damped: bool = False  # steps come from the normal equations, and CG only tests H
    certifies: bool = False  # a solve that settles can be a success; zero asks `plan` for a radius
    hands_on: bool = False  # a second stage takes what this one leaves in doubt
    preconditioned: bool = False

    @property
    def escapes(self) -> bool:
        """A saddle is left by a step of this stage."""
        return self.probe_steps > 0 and not self.hands_on
