"""`Solver`: the iteration as a state pytree, a step at a time."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxtr.core import loops, stages
from jaxtr.core.iterate import FORMAT_VERSION, Iterate
from jaxtr.core.method import Limits, Method
from jaxtr.problem import compiling, devices, intake, memory
from jaxtr.problem.bounds import Bounds
from jaxtr.problem.constraints import Outline, flat_multipliers
from jaxtr.problem.inputs import gather
from jaxtr.problem.options import check_state, limits_from, options_from
from jaxtr.problem.parameters import Layout, as_floats, lay_out
from jaxtr.problem.staging import stage
from jaxtr.problem.trees import Skeleton, is_traced
from jaxtr.results.result import Result
from jaxtr.running import calls, engine, slices
from jaxtr.running.sensitivity import Theta
from jaxtr.running.slices import SecondStage


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class State:
    """A solve in progress: a pytree of arrays, which can be scanned, mapped and checkpointed.

    `Solver` makes it, and `minimize` passes it to a callback.

    Examples:
        >>> import jaxtr
        >>> state = jaxtr.Solver(lambda x: x**2).init(3.0)
        >>> float(state.x), float(state.fun), int(state.nit), bool(state.done)
        (3.0, 9.0, 0, False)
    """

    version: Array
    iterate: Iterate
    layout: Layout
    aux: Skeleton = dataclasses.field(metadata={"static": True})
    outline: Outline | None = dataclasses.field(default=None, metadata={"static": True})

    @functools.cached_property
    def _stages(self) -> dict[Any, SecondStage]:
        """Outside `jit`, what holds the factor for the next step. It is no part of the pytree."""
        return {}

    @property
    def done(self) -> Array:
        """Whether the solve has ended."""
        return ~self.iterate.running

    @property
    def x(self) -> Any:
        """The current point."""
        convert = self.layout.unflatten
        for _ in range(self.iterate.nit.ndim):
            convert = jax.vmap(convert)
        return self.layout.skeleton.fill(self.layout.arrays(convert(self.iterate.point.x)))

    @property
    def fun(self) -> Array:
        """The value at `x`."""
        return self.iterate.point.objective

    @property
    def violation(self) -> Array | None:
        """The most by which a constraint is violated at `x`; `None` without constraints."""
        return self.iterate.point.violation

    @property
    def gradient_norm(self) -> Array:
        """The Euclidean norm of the gradient at `x`, projected if there are bounds.

        With constraints, it is the Lagrangian's gradient.
        """
        return self.iterate.gradient_norm

    @property
    def radius(self) -> Array:
        """The radius of the region, in its own metric."""
        return self.iterate.region.radius

    @property
    def status(self) -> Array:
        """A `Status` code."""
        return self.iterate.status

    @property
    def reason(self) -> Array:
        """A `Reason` code."""
        return self.iterate.reason

    @property
    def nit(self) -> Array:
        """Iterations so far."""
        return self.iterate.nit


def state_of(
    iterate: Iterate, layout: Layout, aux: Skeleton, outline: Outline | None, method: Method
) -> State:
    version = jax.device_put(np.int32(FORMAT_VERSION))
    return State(version, slices.storable(iterate, method), layout, aux, outline)


@compiling.jit("method")
def _plain_step(theta: Theta, limits: Limits, iterate: Iterate, method: Method) -> Iterate:
    return engine.plain(theta, limits, iterate, method, work=np.int32(1))


@compiling.jit("method")
def _second_step(theta: Theta, limits: Limits, iterate: Iterate, method: Method) -> Iterate:
    task = engine.task(theta, limits, method, iterate.start, second=True)
    waiting = stages.is_waiting(iterate)
    return loops.only_if(waiting, lambda _, now: engine.second(task, now, np.int32(1)), iterate)


@jax.custom_jvp
def _undifferentiated(inputs: Any) -> Any:
    return inputs


@functools.partial(_undifferentiated.defjvp, symbolic_zeros=True)
def _refuse_tangents(inputs: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
    """The derivative of the steps is not that of the solution: from a warm start it is zero."""
    if not all(isinstance(tangent, SymbolicZero) for tangent in jax.tree.leaves(tangents)):
        raise TypeError(
            "`Solver` cannot be differentiated. Use `jaxtr.minimize`, whose solution can be, and "
            "which may start from the solver's x; or pass its inputs through `lax.stop_gradient`."
        )
    return inputs[0], tangents[0]


class Solver:
    """The iteration of `minimize`, for a loop of your own.

    It takes the keywords of `minimize`, less `progress` and `callback`, and follows the same
    iterates; `init` takes the `multipliers`. Pass the same `args` throughout: for an objective that
    changes, use `trust_region`.

    Examples:
        >>> import jax.numpy as jnp, jaxtr
        >>> solver = jaxtr.Solver(lambda x, target: jnp.cosh(x - target))
        >>> state = solver.init(0.0, 2.0)
        >>> while not state.done:
        ...     state = solver.step(state, 2.0)
        >>> round(float(solver.result(state).x), 4)
        2.0
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        *,
        method: str | Method = "default",
        gtol: Any = None,
        maxiter: Any = None,
        maxhev: Any = None,
        bounds: Bounds | None = None,
        constraints: Any = None,
        has_aux: bool = False,
        derivatives: str = "auto",
        hessp: Callable[..., Any] | None = None,
        preconditioner: Callable[..., Any] | None = None,
        history: bool | int = False,
    ) -> None:
        self._options = options_from(method, has_aux, derivatives, history)
        self._limits = limits_from(self._options.method, gtol, maxiter, maxhev)
        self._gather = functools.partial(
            gather,
            fun=fun,
            bounds=bounds,
            hessp=hessp,
            preconditioner=preconditioner,
            constraints=constraints,
        )

    def init(self, x0: Any, *args: Any, multipliers: Any = None) -> State:
        """Evaluate the objective at `x0`, and find the first trial step.

        `multipliers` are those of an earlier result, for a warm start under constraints.
        """
        intake.refuse_spoilt(args)
        layout, moving = lay_out(as_floats(x0))
        x = engine.flatten(layout, moving)
        theta = stage(x, self._gather(layout, args=args), self._options)
        form = layout, theta[0].aux_skeleton, theta[0].outline, self._options.method
        multipliers = flat_multipliers(multipliers, theta[0].outline, x.dtype)
        state = state_of(calls.start(theta, x, self._options, multipliers), *form)
        return self._advance(state, theta)

    def step(self, state: State, *args: Any) -> State:
        """Take one iteration. A finished state stays as it is."""
        if not isinstance(state, State):
            raise TypeError("The call is `solver.step(state, *args)`, with a state from `init`.")
        if state.iterate.nit.ndim:
            raise ValueError("This state is a batch: step it with `jax.vmap(solver.step)`.")
        check_state(state)
        inputs = self._gather(state.layout, args=args)
        theta = stage(state.iterate.point.x, inputs, self._options)
        if theta[0].outline != state.outline:
            raise ValueError("This state was made by a solver with other constraints.")
        return self._advance(state, theta)

    def _advance(self, state: State, theta: Theta) -> State:
        """Outside `jit`, the second stage is compiled only once a solve has reached it."""
        if is_traced((theta, state)):
            theta, state = _undifferentiated((theta, state))
        iterate, limits, method = state.iterate, self._limits, self._options.method
        carried: dict[Any, SecondStage] = {}
        with devices.working_on(devices.holding((theta, iterate.start))):
            if not engine.is_constrained(theta):
                iterate = _plain_step(theta, limits, iterate, method)
            if engine.may_go_on(iterate) and is_traced((theta, limits, iterate, memory.probe())):
                iterate = _second_step(theta, limits, iterate, method)
            elif engine.may_go_on(iterate) and iterate.running:
                key = self, jax.tree.structure(theta)
                second = state._stages.pop(key, None) or SecondStage(theta, limits, iterate, method)
                iterate, _, done = second(theta, iterate, 1)
                carried = {} if done else {key: second}
        state = dataclasses.replace(state, iterate=iterate)
        state._stages.update(carried)
        return state

    def result(self, state: State) -> Result:
        """The result so far: until the state is done, the best point seen."""
        check_state(state)
        return engine.result(
            state.iterate, state.layout, state.aux, state.outline, self._options.method
        )
