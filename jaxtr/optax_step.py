"""`trust_region`: the iteration as an optax gradient transformation."""

import dataclasses
import functools
import inspect
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxtr.core import factors, handover, loops
from jaxtr.core import update as core
from jaxtr.core.arrays import count, eps_of
from jaxtr.core.factors import cholesky
from jaxtr.core.iterate import FORMAT_VERSION, PLAIN, Iterate, initial
from jaxtr.core.method import Limits, Method
from jaxtr.core.problem import Box
from jaxtr.problem import compiling, devices, intake, precision
from jaxtr.problem.bounds import Bounds, to_box
from jaxtr.problem.inputs import gather
from jaxtr.problem.least_squares import SumOfSquares, SumOfTerms
from jaxtr.problem.options import (
    UNLIMITED,
    check_state,
    limit,
    limits_from,
    options_from,
)
from jaxtr.problem.parameters import Layout, is_complex, is_opaque, lay_out
from jaxtr.problem.staging import stage
from jaxtr.problem.trees import is_key, is_traced
from jaxtr.running import engine
from jaxtr.running.sensitivity import Theta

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
    def reason(self) -> Array:
        """A `Reason` code."""
        return self.iterate.reason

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
    # As in `optax.masked`: a module of booleans can be called too, but is a mask.
    is_function = callable(frozen) and all(map(callable, jax.tree.leaves(frozen)))
    return lay_out(params, frozen(params) if is_function else frozen)


def _bind(
    function: Callable[..., Any], extra: dict[str, Any], given: int = 1
) -> Callable[..., Any]:
    """The function of the parameters alone, given the extra keywords that it takes."""
    if isinstance(function, SumOfSquares):
        residuals = _bind(function.residuals, extra, 1 + (function.over is not None))
        return dataclasses.replace(function, residuals=residuals)
    if isinstance(function, SumOfTerms):
        return SumOfTerms(tuple(_bind(term, extra) for term in function.terms))  # type: ignore[misc]
    if not callable(function):
        raise TypeError(f"The objective must be a function of the parameters, not {function!r}.")
    parameters = list(inspect.signature(function).parameters.values()) if extra else []
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)
    names = [parameter.name for parameter in parameters]
    named = {k: v for k, v in extra.items() if k not in names[:given] and (takes_any or k in names)}
    return functools.partial(function, **intake.checked(named))


def _differences(layout: Layout, new: Array, old: Array, box: Box | None) -> list[Array]:
    """new - old for each leaf, shortened where adding it would round to just outside the box."""
    # Parameters that are not finite get a zero update, not a NaN.
    steps = layout.unflatten(jnp.where(jnp.isfinite(old), new - old, 0))
    if box is None:
        return steps

    def inside(step: Array, old: Array, lower: Array, upper: Array) -> Array:
        if is_complex(step.dtype):
            return step
        landing = jax.lax.optimization_barrier(jax.lax.optimization_barrier(step) + old)
        # One or two units in the last place. A TPU has no `nextafter` in float64.
        nudge = eps_of(step) * jnp.abs(step)
        return step + jnp.where(landing < lower, nudge, jnp.where(landing > upper, -nudge, 0))

    return list(map(inside, steps, *map(layout.unflatten, (old, *box))))


def _state_of(iterate: Iterate, layout: Layout) -> TrustRegionState:
    moving = [g.conj() for g in layout.unflatten(iterate.point.gradient)]
    grad = layout.with_gaps(layout.arrays(moving, [*map(jnp.zeros_like, layout.fixed)]))
    return TrustRegionState(count(FORMAT_VERSION), iterate.point.fun, grad, iterate)


def _value_dtype(fun: Any, layout: Layout) -> Any:
    """That of the loss, since `optax.value_and_grad_from_state` takes no other from the state.

    Where the loss is not known yet, it is taken to be that of the parameters, as optax does.
    """
    guess = layout.dtype
    if len(dtypes := {jnp.finfo(dtype).dtype for dtype in layout.dtypes}) == 1:
        guess = dtypes.pop()
    try:
        value = jax.eval_shape(lambda own, x: jnp.asarray(fun(own.tree(x))), layout, layout.flat)
    except Exception:  # there is none, or it needs more; `update` reports any real fault
        return guess
    return value.dtype if jnp.issubdtype(value.dtype, jnp.floating) else guess


def _in_form_of(old: TrustRegionState, new: TrustRegionState) -> TrustRegionState:
    """A loop needs a state of one type, though `init` may have seen only the floating leaves."""
    before, treedef = jax.tree.flatten(old.grad, is_leaf=lambda leaf: leaf is None)
    after, own = jax.tree.flatten(new.grad, is_leaf=lambda leaf: leaf is None)
    if operator.eq(treedef, own):
        after = [None if was is None else now for was, now in zip(before, after, strict=True)]
    dtype = jnp.result_type(old.value)
    value = new.value if new.value.dtype == dtype else new.value.astype(dtype)
    return new._replace(value=value, grad=jax.tree.unflatten(own, after))


def _outputs(theta: Theta, iterate: Iterate, x: Array) -> tuple[optax.Updates, TrustRegionState]:
    layout = theta[1].layout
    box = to_box(theta[1].bounds, layout)
    # Nothing can be added to a random key, not even zero.
    fixed = [None if is_key(leaf) else jnp.zeros_like(leaf) for leaf in layout.fixed]
    steps = _differences(layout, iterate.point.x, x, box)
    return layout.with_gaps(layout.arrays(steps, fixed)), _state_of(iterate, layout)


def _plain_move(
    theta: Theta, limits: Limits, before: Iterate, x: Array, method: Method
) -> tuple[optax.Updates, TrustRegionState]:
    task = engine.task(theta, limits, method, before.start, second=False)
    after = core.move(task, engine.for_plain_stage(theta, method, before), x)
    return _outputs(theta, engine.rejoined(after, before), x)


def _second_move(
    theta: Theta, limits: Limits, iterate: Iterate, x: Array, nit: Array, method: Method
) -> tuple[optax.Updates, TrustRegionState]:
    """`nit` is that before this update, which may have had its move from the plain stage."""
    task = engine.task(theta, limits, method, iterate.start, second=True)

    # The room for a factor is cleared at every update, which would outweigh a minibatch's step.
    if x.size > cholesky.QUICK:
        problem = dataclasses.replace(task.problem, coupled=False)
        task = task._replace(factor=factors.choose(problem, iterate.start))

    def move(now: Iterate) -> Iterate:
        # Parameters never go back to their start.
        return core.move(task, handover.take_over(task, now, goes_back=False), x)

    due = (iterate.stage != PLAIN) & (iterate.nit == nit)
    after = loops.only_if(due, lambda _, now: engine.in_second_stage(task, now, move), iterate)
    return _outputs(theta, after, x)


_compiled_plain_move = compiling.jit("method")(_plain_move)
_compiled_second_move = compiling.jit("method")(_second_move)


def _move(
    theta: Theta, limits: Limits, before: Iterate, x: Array, method: Method
) -> tuple[optax.Updates, TrustRegionState]:
    """Outside `jit`, the second stage is compiled only once the optimiser has reached it."""
    traced = is_traced((theta, before, x))
    plain = _plain_move if traced else _compiled_plain_move
    second = _second_move if traced else _compiled_second_move
    if method.safeguards and theta[0].problem(theta[1]).damped_cost:
        # Its matrix is its preconditioner, and the second stage takes far longer to compile.
        alone = dataclasses.replace(method, precondition=False)
        return plain(
            theta, limits, before._replace(stage=jnp.full_like(before.stage, PLAIN)), x, alone
        )
    updates, state = plain(theta, limits, before, x, method)
    if not engine.may_go_on(state.iterate):
        return updates, state
    return second(theta, limits, state.iterate, x, before.nit, method)


@functools.partial(jax.jit, static_argnames=("method", "dtype"))
def _first_state(
    layout: Layout, moving: list[Array], method: Method, dtype: Any
) -> TrustRegionState:
    iterate = initial(layout.flatten(moving), method)
    state = _state_of(engine.storable(iterate, method), layout)
    state = state._replace(value=state.value.astype(dtype))
    return jax.tree.map(jnp.copy, state)  # a buffer that appears twice cannot be donated


def trust_region(
    fun: Callable[..., Any] | None = None,
    *,
    method: str | Method = "default",
    gtol: Any = None,
    max_cg_steps: Any = None,
    bounds: Bounds | None = None,
    frozen: Any = False,
    derivatives: str = "auto",
    constraints: None = None,
) -> optax.GradientTransformationExtraArgs:
    """A second-order optax optimiser: each update is a move of the iteration of `minimize`.

    Call it as you would `optax.lbfgs`, inside `jit`:
    `update(grads, state, params, value=value, grad=grads, value_fn=loss, **extra)`. The extra
    keywords that `value_fn` takes are passed to it. The step comes from the objective alone, so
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
        constraints: Refused; use `Solver`.

    Examples:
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
    if constraints is not None:
        raise ValueError(
            "`trust_region` takes `bounds` but no `constraints`, whose multipliers need an "
            "objective that stays the same. Use `jaxtr.Solver` for a loop of your own."
        )
    options = options_from(method, False, derivatives, False)
    limits = limits_from(options.method, gtol, UNLIMITED, None)
    if max_cg_steps is not None:
        limits = limits._replace(max_cg_steps=limit("max_cg_steps", max_cg_steps, least=1))

    def init(params: optax.Params) -> TrustRegionState:
        layout, moving = _lay_out(params, frozen)
        return _first_state(layout, moving, options.method, _value_dtype(fun, layout))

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
        check_state(state)
        layout, moving = _lay_out(params, frozen)
        x = engine.flatten(layout, moving)
        if x.shape != state.iterate.point.x.shape:
            raise ValueError("The state was made for other parameters: call `init` with these.")
        # A remembered trace would keep its minibatch alive.
        inputs = gather(layout, _bind(function, extra), (), bounds)
        theta = stage(x, inputs, options, keep=False)
        with precision.full(), devices.working_on(devices.holding((theta, x))):
            steps, after = _move(theta, limits, state.iterate, x, options.method)
        return steps, _in_form_of(state, after)

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]
