"""Each rule of the default method, and how to turn it off.

A traced flag does so, so that one compiled program serves for all the rules.
"""

import contextlib
from collections.abc import Callable, Iterator
from unittest import mock

import jax.numpy as jnp
import numpy as np

from jaxtr.core import (
    certificate,
    cg,
    curvature,
    curvature_test,
    factors,
    handover,
    iterate,
    iteration,
    progress,
    radius,
    tolerances,
)
from jaxtr.core.certificate import bracketing, examination, flatness, regular, steadiness
from jaxtr.core.constraints import lagrangian, optimality, outer
from jaxtr.core.preconditioners import dense, diagonal
from jaxtr.core.rules import acceptance, plain, preconditioned

NEVER = 2**20
Switch = tuple[object, str, Callable]  # a module, a name in it, and (off, usual) -> its stand-in


def _either(off, other, usual):
    """Of two trees. Whatever they share need not be an array."""
    if other is usual:
        return usual
    if isinstance(usual, tuple):
        parts = [_either(off, *pair) for pair in zip(other, usual, strict=True)]
        return type(usual)(*parts) if hasattr(usual, "_fields") else tuple(parts)
    if callable(usual):
        return lambda *args: _either(off, other(*args), usual(*args))
    return jnp.where(off, other, usual)


def value(module, name: str, other) -> Switch:
    return module, name, lambda off, usual: _either(off, other, usual)


def output(module, name: str, change: Callable) -> Switch:
    """`change(what the function returns, *its arguments)`."""

    def stand_in(off, usual):
        return lambda *args: _either(off, change(result := usual(*args), *args), result)

    return module, name, stand_in


def argument(module, name: str, place: int, change: Callable) -> Switch:
    def stand_in(off, usual):
        def call(*given, **keywords):
            args = [*given, *keywords.values()]  # the core gives its keywords in order
            args[place] = _either(off, change(args[place]), args[place])
            return usual(*args)

        return call

    return module, name, stand_in


def fields(**values) -> Callable:
    return lambda record, *_: record._replace(**values)


def entry(place: int, change: Callable) -> Callable:
    return lambda row, *_: (*row[:place], change(row[place]), *row[place + 1 :])


def finding(**values) -> list[Switch]:
    return [output(examination, "_read", entry(0, fields(**values)))]


def limit(name: str) -> list[Switch]:
    return [output(certificate, "_with_limits", fields(**{name: False}))]


def _no(*_):
    return False


def _in_region_mode(here):
    return here._replace(region=here.region._replace(newton=False))


def _without_noise(truncation):
    return truncation._replace(noise=truncation.noise and (lambda _: 0))


def _never(cache) -> dict:
    return {"held": cache.held._replace(factor=cache.held.factor._replace(cost=NEVER))}


def _trusting(**values) -> list[Switch]:
    names = "NEWTON", "GAUSS_NEWTON"
    return [value(preconditioned, n, getattr(preconditioned, n)._replace(**values)) for n in names]


STEPS = {
    "Newton mode": [
        argument(rules, "plan", 2, _in_region_mode) for rules in (plain, preconditioned)
    ],
    "backtracking": [argument(acceptance, "judge", 0, fields(backtracking=False))],
    "extrapolation": [value(acceptance, "STEEP", np.inf)],
    "a radius that follows the step": [value(radius, "follow_the_step", radius.by_factors)],
    "the cut of a Newton step": [value(plain, "NEWTON_LIMIT", 1e30), *_trusting(newton_limit=1e30)],
    "the widest radius": _trusting(widest=np.inf),
    "the radius reopened for the last step": [argument(preconditioned, "_radius", 3, _no)],
    "slopes, where f is too coarse": [output(acceptance, "decrease", lambda _, __, t: t.decrease)],
    "slopes, where terms cancel": [output(preconditioned, "_is_noisy", _no)],
    "the forcing term": [output(plain, "forcing", lambda usual, *_: jnp.minimum(usual, 1e-5))],
    "CG's stop at rounding": [argument(cg, "prepare", 2, _without_noise)],
    "CG's stop before a detour": [value(preconditioned, "LEAST_GAIN", 0.0)],
    "secant steps": [argument(curvature, "_secant", 3, fields(confirming=True))],
    "trying on at the rounding floor": [
        value(m, "REACH", np.nan) for m in (preconditioned, certificate)
    ],
    "noise at the end of a tail": [output(progress, "may_be_noise", _no)],
}
STAGES = {
    "handing on for CG's cost": [output(plain, "_most_excess", lambda *_: NEVER)],
    "handing on at a soft direction": [output(plain, "_review", entry(1, _no))],
    "handing on a crawl": [output(plain, "_most_iterations", lambda *_: NEVER)],
    "handing on a `gtol` met on a plateau": [output(regular, "may_be_on_a_plateau", _no)],
    "the attempt from the start": [argument(handover, "_begun", 3, lambda _: True)],
    "that attempt after a crawl": [output(handover, "crawls", _no)],
    "the dense basis's memory": [value(dense, "MEMORY", 0.0)],
    "its damping": [argument(dense, "_caution", 2, jnp.zeros_like)],
    "its soft directions left out": [output(dense, "gradient_error", lambda *_: -1)],
    "the widest scale": [value(diagonal, "FARTHEST", np.inf)],
    "the diagonal scale, on the way": [value(diagonal, "FIRST_MEASURE", 2**29)],
    "the diagonal scale, for the test": [value(diagonal, "NEGLIGIBLE", np.inf)],
    "the factor": [argument(factors, "solve", 3, lambda cache: cache._replace(**_never(cache)))],
}
ENDINGS = {
    "a falling gradient as progress": [
        value(progress, name, 0.0) for name in ("FLATTER", "PLUNGE")
    ],
    "shortening steps as progress": [value(progress, "PLUNGE", progress.FLATTER)],
    "the rounding of x, in f": [
        output(iterate.Standpoint, "rounding", lambda _, __, *args: tolerances.value_error(*args))
    ],
    "the stop at divergence": [output(iteration, "_diverges", _no)],
    "the plain certificate's bound on H": [output(regular, "_is_conditioned", lambda *_: True)],
    "the step out of a saddle": limit("saddle"),
    "that step, where only slopes show it": [output(preconditioned, "_leaves_a_saddle", _no)],
    "curvature found again": [value(steadiness, "STEADY", np.inf)],
    "zero checked for a tiny variable": [argument(examination, "level", 1, fields(zeroed=0))],
    "a gradient that has cancelled": [output(progress, "cancelled", lambda *_: 0)],
    "tails": finding(tail=False),
    "a test that leans towards x": [output(curvature_test, "leaning", lambda _, noise, x: noise)],
    "a tail behind an offset": [output(regular, "_may_hide_a_tail", _no)],
    "probes of insensitive variables": [output(bracketing, "ask", fields(is_open=False))],
    "a minimum that only the slope shows": [value(bracketing, "AGREEMENT", 0.0)],
    "probes of flat directions": [output(flatness, "ask", fields(is_open=False))],
    "tails along them": [output(flatness, "_shape", entry(1, _no))],
    "slopes along them": [output(flatness, "_shape", entry(2, _no))],
    "valleys": finding(valley=False),
    "lost precision": finding(imprecise=False),
    "a promise of descent": finding(noisy=False, descends=False, stationary=True),
    "unfinished CG": finding(unconfirmed=False),
    "a slope far from the start": limit("ran_off"),
    "the edge of the domain": limit("blocked"),
}
CONSTRAINTS = {
    "outer iterations that end early": [value(outer, "LOOSENESS", 0.0)],
    "a rise only for those that lag": [value(outer, "SHARED_PENALTY", np.inf)],
    "CG tightened by the penalty": [
        output(lagrangian, "inner", lambda t, *_: t._replace(limits=t.limits._replace(penalty=1)))
    ],
    "the optimality conditions": [output(optimality, "measure", fields(optimal=True))],
    "a rise after a single step": [value(outer, "BRISK", np.inf)],
    "multipliers fitted at the start": [value(optimality, "CLOSE", 0.0)],
}
RULES: dict[str, list[Switch]] = STEPS | STAGES | ENDINGS | CONSTRAINTS


def site_of(rule: str) -> str:
    """The function or the constant in `jaxtr.core` that the rule is turned off in."""
    owner, name, _ = RULES[rule][0]
    return f"`{owner.__name__.removeprefix('jaxtr.core.')}.{name}`"


@contextlib.contextmanager
def without(index) -> Iterator[None]:
    """Trace in here, and the rule at this place in `RULES` is off. The index may be traced."""
    with contextlib.ExitStack() as stack:
        for place, switches in enumerate(RULES.values()):
            for module, name, stand_in in switches:
                own = stand_in(index == place, getattr(module, name))
                stack.enter_context(mock.patch.object(module, name, own))
        yield
