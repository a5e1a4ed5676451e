"""When the default method takes a step, backtracks along it, or extrapolates it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr.core import loops, radius
from jaxtr.core.arrays import divide
from jaxtr.core.iterate import Search, Standpoint
from jaxtr.core.line_search import Judgement, Trial

SUFFICIENT = 1e-4  # Armijo's constant, as in Nocedal and Wright, section 3.1
STEEP = 0.2  # a step is extrapolated while its last slope is over this share of its first


class Policy(NamedTuple):
    eps: float
    backtracking: bool
    extrapolating: bool


def is_blurred(eps: float, trial: Trial) -> Array:
    """The change in f has under three digits."""
    return jnp.abs(trial.decrease) <= min(1e3 * eps, 0.01) * jnp.abs(trial.fun)


def decrease(eps: float, trial: Trial) -> Array:
    """Differences of f are noise long before g is small. The slopes are not."""
    return jnp.where(is_blurred(eps, trial), trial.by_slopes, trial.decrease)


def _falls_further(trial: Trial, search: Search) -> Array:
    """By the next point, does the cubic that matches f and its slope at both ends of the trial?

    That point is at 2, or at 3 once the step has been doubled. Hermite's basis gives the weights.
    """
    slope, last, fall = trial.slope, trial.last_slope, trial.decrease
    once, again = 2 * slope + 4 * last + 5 * fall, 12 * slope + 18 * last + 28 * fall
    return jnp.where(search.extrapolating, again, once) < 0


def judge(policy: Policy, here: Standpoint, trial: Trial, decrease: Array) -> Judgement:
    slope, search = trial.slope, here.search
    escape, decrease = here.step.escape, loops.once(decrease)
    # A step out of a saddle has no slope to vouch for it, and an extrapolation no model.
    visible = trial.decrease > here.rounding(policy.eps, trial.fun)
    accepted = jnp.where(
        search.extrapolating | escape, visible, decrease >= SUFFICIENT * jnp.abs(slope)
    )
    # The minimiser of the parabola through both values and the first slope, with the usual limits.
    alpha = divide(slope / 2, decrease + slope)
    alpha = jnp.where(alpha > 0.1, jnp.minimum(alpha, 0.5), 0.1)
    judged = Judgement(accepted, decrease, policy.backtracking | escape, alpha)
    if not policy.extrapolating:
        return judged

    # Newton's step falls short on exponentials and quartics.
    good = search.extrapolating | (search.is_full & (decrease >= radius.GOOD * trial.predicted))
    steep = trial.last_slope < STEEP * slope
    return judged._replace(extrapolates=good & visible & steep & _falls_further(trial, search))
