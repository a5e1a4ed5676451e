"""`trust_region`: the iteration as an optax gradient transformation."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxtr.core import update as core
from jaxtr.core.arrays import count
from jaxtr.core.method import Method
from jaxtr.core.state import FORMAT_VERSION, Box, Iterate, initial
from jaxtr.problem.bounds import Bounds
from jaxtr.problem.least_squares import SumOfSquares
from jaxtr.problem.objective import gather, stage
from jaxtr.problem.options import (
    UNLIMITED,
    check_version,
    in_dtype,
    limit,
    limits_from,
    options_from,
)
from jaxtr.problem.parameters import Layout, is_opaque, lay_out

_USAGE = "`optimizer.update(grads, state, params, value=value, grad=grads, value_fn=loss)`"


class TrustRegionState(NamedTuple):
    """The state of `trust_region`. `optax.tree.get` finds each attribute, in a chain too.

    Attributes:
        version: The format of the state.
        value: The objective at the updated parameters; infinite before the first update.
        grad: Its gradient there; zero for frozen leaves.
        iterate: The iteration's own state.
    """

    version: Array
    value: Array
    grad: optax.Updates
    iterate: Iterate

    @property
    def status(self) -> Array:
        """A `Status` code, for the objective of the last update."""
        return self.iterate.status

    @property
    def radius(self) -> Array:
        """The radius of the region, in its own metric."""
        return self.iterate.region.radius

    @property
    def nit(self) -> Array:
        """Iterations, over all updates."""
        return self.iterate.nit

    @property
    def nfev(self) -> Array:
        """Evaluations of the value and gradient, over all updates."""
        return self.iterate.nfev

    @property
    def nhev(self) -> Array:
        """Hessian-vector products, over all updates."""
        return self.iterate.nhev


def _lay_out(params: chex.ArrayTree, frozen: Any) -> tuple[Layout, list[Array]]:
    def is_masked(node: Any) -> bool:
        return isinstance(node, optax.MaskedNode)

    if any(map(is_masked, jax.tree.leaves(params, is_leaf=is_masked))):
        raise ValueError(
            "`optax.masked` and `optax.partition` hide parameters that `trust_region` needs to "
            "evaluate the objective. Use `trust_region(frozen=mask)`, with True for leaves to hold."
        )
    params = jax.tree.map(
        lambda leaf: jnp.asarray(leaf) if isinstance(leaf, float | complex) else leaf,
        params,
        is_leaf=is_opaque,
    )
    return lay_out(params, frozen(params) if inspect.isfunction(frozen) else frozen)


def _like_params(layout: Layout, moving: list[Array]) -> Any:
    return layout.with_gaps(layout.arrays(moving, [jnp.zeros_like(leaf) for leaf in layout.fixed]))


def _bind(function: Callable[..., Any], extra: dict[str, Any]) -> Callable[..., Any]:
    """The function of the parameters alone, given the extra keywords that it names."""
    if isinstance(function, SumOfSquares):
        return dataclasses.replace(function, residuals=_bind(function.residuals, extra))
    if not callable(function):
        raise TypeError(f"The objective must be a function of the parameters, not {function!r}.")
    names = list(inspect.signature(function).parameters)[1:] if extra else []
    named = {name: extra[name] for name in names if name in extra}
    return lambda params: function(params, **named)


def _difference(new: Array, old: Array, box: Box | None) -> Array:
    """new - old, shortened where adding it to old would round to just outside the box."""
    step = new - old
    if box is None:
        return step
    landing = jax.lax.optimization_barrier(step) + old
    inward = jnp.where(landing < box.lower, jnp.inf, jnp.where(landing > box.upper, -jnp.inf, step))
    return jnp.nextafter(step, inward)


def trust_region(
    fun: Callable[..., Any] | None = None,
    *,
    method: str | Method = "default",
    gtol: Any = None,
    max_cg_steps: Any = None,
    bounds: Bounds | None = None,
    frozen: Any = False,
    derivatives: str = "auto",
) -> optax.GradientTransformationExtraArgs:
    """A second-order optax optimiser: each update is a move of the iteration of `minimize`.

    Call it as you would `optax.lbfgs`, inside `jit`:
    `update(grads, state, params, value=value, grad=grads, value_fn=loss, **extra)`. The extra
    keywords that `value_fn` names are passed to it. The step comes from the objective alone, so
    `grads`, `value` and `grad` are not read: put `trust_region` first in a chain, and penalties in
    the objective. The objective may change at every update.

    Args:
        fun: The objective, for callers that cannot pass `value_fn`, which takes precedence.
        method: As for `minimize`.
        gtol: As for `minimize`. Once the test holds, updates are zero. May be traced.
        max_cg_steps: The most CG steps for one trial step. `None` is 10 whenever the objective has
            changed since the last update, and otherwise the method's own limit. May be traced.
        bounds: A `Bounds` that the updated parameters stay within.
        frozen: A pytree prefix of the parameters, or a function that makes one from them, with
            `True` for leaves that must not move.
        derivatives: As for `minimize`.

    Example:
        >>> import jax, jax.numpy as jnp, jaxtr, optax
        >>> loss = lambda x: jnp.sum(jnp.cosh(x - 2))
        >>> optimizer = jaxtr.trust_region()
        >>> @jax.jit
        ... def step(x, state):
        ...     value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
        ...     updates, state = optimizer.update(
        ...         grad, state, x, value=value, grad=grad, value_fn=loss
        ...     )
        ...     return optax.apply_updates(x, updates), state
        >>> x = jnp.zeros(2)
        >>> state = optimizer.init(x)
        >>> for _ in range(10):
        ...     x, state = step(x, state)
        >>> print(x.round(4))
        [2. 2.]
    """
    options = options_from(method, False, derivatives, False)
    limits = limits_from(options.method, gtol, UNLIMITED, None)
    if max_cg_steps is not None:
        limits = limits._replace(max_cg_steps=limit("max_cg_steps", max_cg_steps, least=1))

    def state_of(iterate: Iterate, layout: Layout) -> TrustRegionState:
        grad = _like_params(layout, [g.conj() for g in layout.unflatten(iterate.point.gradient)])
        return TrustRegionState(count(FORMAT_VERSION), iterate.point.fun, grad, iterate)

    def init(params: optax.Params) -> TrustRegionState:
        layout, moving = _lay_out(params, frozen)
        state = state_of(initial(layout.flatten(moving), newton=options.method.newton_mode), layout)
        return jax.tree.map(jnp.copy, state)  # a buffer that appears twice cannot be donated

    def update(
        updates: optax.Updates,
        state: TrustRegionState,
        params: optax.Params | None = None,
        *,
        value: Any = None,
        grad: Any = None,
        value_fn: Callable[..., Any] | None = None,
        **extra: Any,
    ) -> tuple[optax.Updates, TrustRegionState]:
        # After a later transform or a new minibatch these are stale. Linearising gives fresh ones.
        del updates, value, grad
        function = fun if value_fn is None else value_fn
        if params is None:
            raise ValueError(f"`trust_region` needs the parameters: call {_USAGE}.")
        if function is None:
            raise ValueError(
                f"`trust_region` needs the objective: call {_USAGE}, or bind it with "
                "`jaxtr.trust_region(loss)`."
            )
        check_version(state.version)
        layout, moving = _lay_out(params, frozen)
        x = layout.flatten(moving)
        if x.shape != state.iterate.point.x.shape:
            raise ValueError("The state was made for other parameters: call `init` with these.")
        # The objective is traced afresh at each call, since what it closes over may have changed.
        inputs = gather(layout, _bind(function, extra), (), bounds)
        problem = stage(x, inputs, options).problem(inputs)
        iterate = core.move(problem, options.method, in_dtype(limits, x.dtype), state.iterate, x)
        # Parameters that are not finite get a zero update, not a NaN.
        step = jnp.where(jnp.isfinite(x), _difference(iterate.point.x, x, problem.box), 0)
        return _like_params(layout, layout.unflatten(step)), state_of(iterate, layout)

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]
