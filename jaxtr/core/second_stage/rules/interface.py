"""A method is a set of small rules, which the one iteration is given."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxtr.core.cg import Truncation
from jaxtr.core.method import Limits
from jaxtr.core.radius import Resize
from jaxtr.core.second_stage.backtracking import Judgement, Trial
from jaxtr.core.second_stage.model import Metric, Model, Request
from jaxtr.core.second_stage.state import Iterate
from jaxtr.core.second_stage.stopping import Assessment


class Rules(NamedTuple):
    metrics: tuple[Metric, ...]
    # The last argument is the length of x in the metric.
    truncate: Callable[[Limits, Iterate, Request, Model, Array], Truncation]
    accept: Callable[[Limits, Iterate, Trial], Judgement]
    resize: Resize
    stop: Callable[[Limits, Iterate], Assessment]
    diagnose: Callable[[Iterate, Array], tuple[Array, Array]]  # see `diagnosis.diagnose`
    newton_mode: bool
    probe_steps: int
    reopens: bool = False  # `truncate` takes a radius of zero as a request to choose one

    @property
    def always(self) -> tuple[Metric, ...]:
        return tuple(metric for metric in self.metrics if metric.worth is None)

    @property
    def reserves(self) -> tuple[Metric, ...]:
        return tuple(metric for metric in self.metrics if metric.worth is not None)
