"""What a solve returns."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtr.core.arrays import eps_of, select
from jaxtr.core.iterate import DEFINITE, PLAIN, SINGULAR, History, Iterate
from jaxtr.core.method import Method
from jaxtr.core.problem import Point
from jaxtr.core.status import Reason, Status, is_minimum
from jaxtr.problem.constraints import Outline
from jaxtr.problem.parameters import Layout
from jaxtr.problem.trees import Skeleton, Split, is_key, is_traced
from jaxtr.results import messages


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The outcome of a solve: a pytree of arrays. In a batch, each has a leading batch axis.

    Attributes:
        fun: The value at `x`.
        jac: The gradient at `x`, as `jax.grad` gives it; `None` for leaves that do not move.
        success: Whether `status` is `Status.CONVERGED`.
        status: A `Status` code.
        reason: A `Reason` code: what stood in the way, if the solve stalled or ran out of time.
        nit: Iterations: trial steps, whether or not they were accepted.
        nfev: Evaluations of the objective.
        njev: Evaluations of the gradient. Each comes with a value, so this equals `nfev`.
        nhev: Hessian-vector products.
        history: The record of the iterations, if `history` asked for one.
        multipliers: For each constraint, an array like its output: the rate at which the least f
            changes with its active side. NaN unless x is a minimiser; `None` without constraints.
        violation: The most by which a constraint is violated at `x`; `None` without constraints.

    Examples:
        >>> import jaxtr
        >>> result = jaxtr.minimize(lambda x: (x - 3) ** 2, 0.0)
        >>> bool(result.success), round(float(result.x), 5)
        (True, 3.0)
    """

    _x: Split
    fun: Array
    jac: Any
    success: Array
    status: Array
    nit: Array
    nfev: Array
    njev: Array
    nhev: Array
    _aux: Split  # the pair (fun, aux), less its first array
    history: History | None
    _gradient_norm: Array
    reason: Array
    _remarks: messages.Remarks
    multipliers: Any = None
    violation: Array | None = None
    _gaps: Any = None  # like `multipliers`
    _normal_matrix: Array | None = None  # J'J at x, if it was asked for; NaN if it is not known

    @property
    def x(self) -> Any:
        """The point that converged or, failing that, the best one seen."""
        return self._x.tree

    @property
    def aux(self) -> Any:
        """The objective's second output at `x`, with `has_aux=True`."""
        return self._aux.skeleton.fill((None, *self._aux.arrays))[1]

    @property
    def isolated(self) -> Array:
        """Whether the Hessian was shown to be definite at `x`, so that no point nearby is as good.

        It is false if f is flat in some direction, and if a `gtol` spared the solve that question.
        """
        known = self._remarks.isolated
        return jnp.zeros_like(self.success) if known is None else known

    @property
    def message(self) -> str:
        """What happened, with the numbers and what to try next. Only outside `jit`."""
        if is_traced(self):
            raise TypeError("`message` needs values: read it outside `jit`, and `status` inside.")
        if np.ndim(self.status):
            # A point that violates the constraints is lower for that very reason.
            values = self.fun if self.violation is None else None
            return messages.tally(np.asarray(self.status), values)
        return messages.explain(
            Status(int(self.status)),
            Reason(int(self.reason)),
            jax.tree.map(np.asarray, self._remarks),
            getattr(self, "_data_faults", ()),
            fun=np.asarray(self.fun),
            gradient=self.jac,
            gaps=self._gaps,
            gradient_norm=float(self._gradient_norm),
            nit=int(self.nit),
            nhev=int(self.nhev),
        )

    def _lacks_a_gradient(self) -> bool:
        """Whether the solve ended for want of a finite gradient, where f may be finite."""
        return np.asarray(self.status) == Status.NON_FINITE.value and bool(np.isfinite(self.fun))

    def __getitem__(self, index: Any) -> "Result":
        """One member of a batch, with its own message; or several, as a batch.

        Examples:
            >>> import jax.numpy as jnp, jaxtr
            >>> runs = jaxtr.minimize_batch(lambda x: x - jnp.log(x), jnp.array([2.0, -1.0]))
            >>> runs[1].message[:46]
            'The value of the objective is nan at the start'
        """
        check_members(np.shape(self.status), index)
        return jax.tree.map(lambda leaf: leaf[as_index(index)], self)

    def best(self, successful: bool = True) -> "Result":
        """The member of a batch with the lowest value among those that succeeded.

        If none did, it is the one with the lowest finite value or, with constraints, the least
        violation, and its `success` is false.

        Args:
            successful: `False` counts every member with a finite value, whatever its status. With
                constraints, look at its `violation`.
        """
        if not np.ndim(self.status):
            return self
        eligible, score = jnp.isfinite(self.fun), self.fun
        if successful:
            eligible = jnp.where(jnp.any(self.success), self.success, eligible)
        if successful and self.violation is not None:
            score = jnp.where(jnp.any(self.success), score, self.violation)
        index = jnp.argmin(jnp.where(eligible & ~jnp.isnan(score), score, jnp.inf))
        members = jnp.arange(self.status.size, dtype=index.dtype).reshape(self.status.shape)
        return jax.tree.map(lambda leaf: _pick(leaf, members == index), self)

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.status, jax.Array | np.ndarray | np.generic):
            return f"Result(status={self.status!r}, fun={self.fun!r})"
        with np.printoptions(threshold=8, edgeitems=3, precision=8):
            x = jax.tree.map(lambda leaf: _Plain(str(np.asarray(leaf))), self._x).tree
            rows = {"message": self.message, "success": np.asarray(self.success)}
            rows |= {"fun": np.asarray(self.fun), "x": str(x)[:400]}
            rows |= {name: np.asarray(getattr(self, name)) for name in ("nit", "nfev", "nhev")}
            return "\n".join(f"{name:>7}: {value}" for name, value in rows.items())


def as_index(index: Any) -> Any:
    return np.asarray(index) if isinstance(index, list) else index


def check_members(shape: tuple[int, ...], index: Any) -> None:
    """JAX would clamp an index that is out of range, and pass extra ones on to the fields."""
    if isinstance(index, str):
        raise TypeError(f"An index picks members of a batch. For a field, write `.{index}`.")
    if not shape:
        raise TypeError("This is one solve and not a batch, so it has no members to index.")
    if any(part is Ellipsis for part in (index if isinstance(index, tuple) else (index,))):
        raise IndexError("An index picks members of the batch, and cannot hold `...`.")
    if not is_traced(index):
        np.broadcast_to(False, shape)[index]


class _Plain(str):
    __repr__ = str.__str__


def _pick(leaf: Array, chosen: Array) -> Array:
    """One member's entry. A masked sum works under any sharding, where indexing does not."""
    if is_key(leaf):
        data = _pick(jax.random.key_data(leaf), chosen)
        return jax.random.wrap_key_data(data, impl=jax.random.key_impl(leaf))
    mask = jnp.expand_dims(chosen, range(chosen.ndim, leaf.ndim))
    kept = jnp.where(mask | jnp.zeros_like(leaf, bool), leaf, jnp.zeros_like(leaf))
    return jnp.sum(kept, axis=range(chosen.ndim), dtype=leaf.dtype)


class Way(NamedTuple):
    """What the second stage needs to know of the way that the plain one has come."""

    first_norm: Array
    excess: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Outcome:
    """A result, still in the flat form in which batches store it and derivatives are taken."""

    point: Point
    gradient_norm: Array
    status: Array
    nit: Array
    nfev: Array
    nhev: Array
    history: History | None
    reason: Array
    remarks: messages.Remarks
    weights: Array | None  # of the constraints
    way: Way | None
    normal_matrix: Array | None


def _normal_matrix(state: Iterate) -> Array | None:
    """It was formed where the last step began, which is as good as x if that step was slight."""
    if state.normal_matrix is None:
        return None
    slight = state.progress.level | (state.progress.change <= eps_of(state.start) ** 0.5)
    known = slight & (state.stage == PLAIN) & (state.status == Status.CONVERGED.value)
    return jnp.where(known, state.normal_matrix, jnp.nan)


def outcome_of(state: Iterate, method: Method) -> Outcome:
    point, gradient_norm = select(
        is_minimum(state.status), (state.point, state.gradient_norm), (state.best, state.best_norm)
    )
    plateau = jnp.zeros_like(point.x, bool) if state.attempt is None else state.attempt.plateau
    singular, isolated = (
        is_minimum(state.status) & (state.hessian == h) for h in (SINGULAR, DEFINITE)
    )
    outer, seen = state.lagrangian, state.progress
    plain_only = method.safeguards and not method.precondition and outer is None
    remarks = messages.Remarks(
        plateau, state.differenced, singular, jnp.asarray(True) if plain_only else None, isolated
    )
    way = Way(seen.first_norm, seen.excess) if method.has_two_stages and outer is None else None
    ends = state.history, state.reason, remarks, outer and outer.weights, way, _normal_matrix(state)
    return Outcome(point, gradient_norm, state.status, state.nit, state.nfev, state.nhev, *ends)


def result_of(outcome: Outcome, layout: Layout, aux: Skeleton, outline: Outline | None) -> Result:
    point, constraint_values = outcome.point, outcome.point.constraint_values
    multipliers = gaps = None
    if constraint_values is not None and outline is not None:
        known = constraint_values.multipliers + jnp.where(is_minimum(outcome.status), 0, jnp.nan)
        multipliers = outline.unflatten(known)
        gaps = outline.unflatten(constraint_values.violations)
    return Result(
        _x=Split(layout.arrays(layout.unflatten(point.x)), layout.skeleton),
        fun=point.objective,
        jac=layout.tangent_tree((constraint_values or point).gradient, conjugate=True),
        success=outcome.status == Status.CONVERGED.value,
        status=outcome.status,
        nit=outcome.nit,
        nfev=outcome.nfev,
        njev=outcome.nfev,
        nhev=outcome.nhev,
        _aux=Split(point.aux, aux),
        history=outcome.history,
        _gradient_norm=outcome.gradient_norm,
        reason=outcome.reason,
        _remarks=outcome.remarks,
        multipliers=multipliers,
        violation=point.violation,
        _gaps=gaps,
        _normal_matrix=outcome.normal_matrix,
    )
