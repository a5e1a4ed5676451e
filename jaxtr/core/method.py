"""What a user may choose about the iteration."""

import dataclasses
from typing import NamedTuple

from jax import Array

K: dict = dict(steep=.2,amax=.5,cut=4,newton_bt=1e300,ext_rho=.75,ext_all=2,exc=.9,bt_rad=1,shrink=.5,fair_keep=1,rad_cap=1e30,grow=3,pat=10,pat2=30,first=.1,couple=3,decay=1.2,spread=10,spread2=1000,costly=20,convert=0,due=100,due2=2,r0=.03,pow=.5,eta_min=1e-3,eta=.1,gt=.5,eta_dense=1e-8,cgmax=4,fence=30,band=400,faces=8)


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
            reported. Zero turns the probe off.

    Example:
        >>> import jax.numpy as jnp, jaxtr
        >>> no_probe = jaxtr.Method(probe_steps=0)
        >>> float(jaxtr.minimize(jnp.cos, 0.0, method=no_probe).fun)  # stays on the maximum
        1.0
    """

    newton_mode: bool = True
    backtracking: bool = True
    safeguards: bool = True
    probe_steps: int = 20

    def __post_init__(self) -> None:
        for name in ("newton_mode", "backtracking", "safeguards"):
            if not isinstance(getattr(self, name), bool):
                raise TypeError(f"`{name}` must be True or False, not {getattr(self, name)!r}.")
        if not isinstance(self.probe_steps, int) or self.probe_steps < 0:
            raise ValueError(
                f"`probe_steps` must be an integer of 0 or more, not {self.probe_steps!r}."
            )


PRESETS = {
    "default": Method(),
    "paper": Method(safeguards=False, probe_steps=0),
    "steihaug": Method(safeguards=False, probe_steps=0, newton_mode=False, backtracking=False),
}


class Limits(NamedTuple):
    """The numeric options. They are traced, so that new values compile nothing."""

    gtol: Array | None  # None asks for the unit-free test
    maxiter: Array
    maxhev: Array
    max_cg_steps: Array | None = None
