"""What a user may choose about the iteration."""

import dataclasses
from typing import NamedTuple

from jax import Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class Method:
    """A variant of the iteration. `Method()` is `"default"`.

    `"paper"` is `Method(safeguards=False, probe_steps=0)`. `"steihaug"` also turns off
    `newton_mode` and `backtracking`.

    Attributes:
        newton_mode: Solve the model with no region while it proves convex and accurate.
        backtracking: Search along a failed step rather than discard it.
        safeguards: Use every departure from the paper, the unit-free stopping test among them.
        probe_steps: The most CG steps spent looking for negative curvature before success is
            reported, unless an ill-conditioned solve needs more. Zero turns the probe off.
        precondition: Go on to the preconditioned stage with what the plain one cannot finish or
            certify. `False` leaves the least to compile under `jit`; such a solve then fails
            with a message that says so. Solves with constraints always use that stage.

    Examples:
        >>> import jax.numpy as jnp, jaxtr
        >>> no_probe = jaxtr.Method(probe_steps=0)
        >>> float(jaxtr.minimize(jnp.cos, 0.0, method=no_probe).fun)  # stays on the maximum
        1.0
    """

    newton_mode: bool = True
    backtracking: bool = True
    safeguards: bool = True
    probe_steps: int = 20
    precondition: bool = True

    def __post_init__(self) -> None:
        for name in ("newton_mode", "backtracking", "safeguards", "precondition"):
            if not isinstance(getattr(self, name), bool):
                raise TypeError(f"`{name}` must be True or False, not {getattr(self, name)!r}.")
        if not isinstance(self.probe_steps, int) or self.probe_steps < 0:
            raise ValueError(
                f"`probe_steps` must be an integer of 0 or more, not {self.probe_steps!r}."
            )

    @property
    def has_two_stages(self) -> bool:
        return self.safeguards and self.precondition


PRESETS = {
    "default": Method(),
    "paper": Method(safeguards=False, probe_steps=0),
    "steihaug": Method(safeguards=False, probe_steps=0, newton_mode=False, backtracking=False),
}


class Limits(NamedTuple):
    """The numeric options. They are traced, so that new values compile nothing."""

    gtol: Array  # negative asks for the unit-free test
    maxiter: Array
    maxhev: Array
    max_cg_steps: Array | None = None
    penalty: Array | None = None  # of an augmented Lagrangian, by which CG must be more exact
    multipliers: Array | None = None  # to start from
