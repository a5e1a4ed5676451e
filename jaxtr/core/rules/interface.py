"""A method is a set of small rules, which the one iteration is given."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxtr.core.cg import Truncation
from jaxtr.core.line_search import Judgement, Trial
from jaxtr.core.method import Limits
from jaxtr.core.model import Model
from jaxtr.core.radius import Resize
from jaxtr.core.state import Progress, Region, Search, Step


class Assessment(NamedTuple):
    """What a stopping rule makes of x."""

    met: Array  # the gradient is within `gtol`
    settled: Array  # Newton's method has nothing more to give, as far as rounding lets it tell
    stalled: Array  # progress has ended short of that
    confirming: Array  # progress is ending, so the next step is to be the full Newton step


class Rules(NamedTuple):
    # (limits, region, progress, the gradient's norm, model, confirming), with whether a run that
    # ends at the tolerance gives the full Newton step
    truncate: Callable[[Limits, Region, Progress, Array, Model, Array], tuple[Truncation, Array]]
    accept: Callable[[Trial, Search, Step, Region], Judgement]
    resize: Resize
    # (limits, x, the gradient's norm, the last step, progress, the iterations so far)
    assess: Callable[[Limits, Array, Array, Step, Progress, Array], Assessment]
    newton_mode: bool
    probe_steps: int
    formed: bool = False  # the model's curvature is a matrix
    certifies: bool = False  # a solve that settles can be a success
    # (the excess so far, CG's steps) -> the excess, and whether a preconditioner would now pay
    account: Callable[[Array, Array], Array] | None = None
    most_excess: int = 0
    hands_on: bool = False

    @property
    def escapes(self) -> bool:
        """A saddle is left by a step of this stage, and not handed on."""
        return self.probe_steps > 0 and not self.hands_on
