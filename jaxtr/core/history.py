"""Writes the record of a solve, a row for each iteration."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr.core.arrays import count
from jaxtr.core.iterate import History

UNUSED, NEWTON, REGION, BACKTRACKED, REJECTED, ESCAPE = range(6)


def record(history: History, state: Any, scale: Array | None, rho: Array, taken: Array) -> History:
    """Note a trial that has moved x by `taken` times the step. A search then revises the kind."""
    kind = jnp.where(state.region.newton, count(NEWTON), REGION)
    kind = jnp.where(state.step.escape, ESCAPE, jnp.where(taken < 1, BACKTRACKED, kind))
    kind = jnp.where(taken == 0, REJECTED, kind)
    row = History(
        fun=state.point.objective,
        gradient_norm=state.gradient_norm,
        radius=state.region.radius,
        rho=rho,
        kind=kind,
        cg_steps=state.step.cg_steps,
        x=None if history.x is None else state.point.x,
        scale=None if history.x is None else scale,
        violation=state.point.violation,
    )
    rows = len(history.fun)
    index = jnp.where(state.search.is_full, state.nit, rows)

    def write(column: Array, value: Array, index: Array = index) -> Array:
        if column.ndim == 1:
            return column.at[index].set(value, mode="drop")
        # A scatter has no rule for an explicitly sharded x.
        here = jnp.expand_dims(jnp.arange(rows, dtype=index.dtype) == index, range(1, column.ndim))
        return jnp.where(here, value[None], column)

    revised = jnp.where(state.search.is_trial, state.nit, rows)
    return jax.tree.map(write, history, row)._replace(kind=write(history.kind, kind, revised))
