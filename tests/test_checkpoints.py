"""Saved states: resuming, and opening the files of each format version.

`python -m tests.test_checkpoints` writes those of the current version. Never rewrite old ones.
"""

import dataclasses
import pathlib

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from numpy.testing import assert_allclose

import jaxtr
from tests.problems import rosenbrock

SAVED = pathlib.Path(__file__).parent / "saved"


def loss(p):
    return rosenbrock(jnp.append(p["head"], p["tail"]))


def params(tail=2):
    return {"head": jnp.array(-1.2), "tail": jnp.linspace(1, 0.5, tail)}


def costly(p):
    """Large enough for the state to have a memory, and costly enough to fill it."""
    mixing = jnp.cos(jnp.outer(jnp.arange(1000.0), jnp.linspace(1, 1.2, 40)))
    return jnp.sum(jnp.cosh(mixing @ (p["tail"] - 1))) + p["head"] ** 2


solver = jaxtr.Solver(lambda p: (loss(p), p["head"]), has_aux=True, history=4)
wide_solver = jaxtr.Solver(costly)
optimizer = jaxtr.trust_region(loss)


@jax.jit
def optax_step(run):
    updates, state = optimizer.update(None, run["state"], run["params"])
    return {"params": optax.apply_updates(run["params"], updates), "state": state}


KINDS = {
    "solver": (lambda: solver.init(params()), solver.step, lambda state: state.x),
    "wide": (lambda: wide_solver.init(params(40)), wide_solver.step, lambda state: state.x),
    "optax": (
        lambda: {"params": params(), "state": optimizer.init(params())},
        optax_step,
        lambda run: run["params"],
    ),
}


def advance(step, state, steps):
    for _ in range(steps):
        state = step(state)
    return state


def by_path(state):
    leaves = jax.tree.leaves_with_path(state)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}


@pytest.mark.parametrize("kind", KINDS)
def test_a_run_resumed_through_orbax_equals_an_unbroken_one(kind, tmp_path):
    init, step, _ = KINDS[kind]
    paused = advance(step, init(), 5)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "run", paused)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "run", init())
    chex.assert_trees_all_equal(advance(step, restored, 10), advance(step, paused, 10))


@pytest.mark.parametrize("kind", KINDS)
def test_a_state_of_format_1_opens_whole_and_runs_on(kind):
    """Orbax matches arrays by these same paths, so it opens whatever passes here."""
    init, step, point = KINDS[kind]
    template = init()
    with np.load(SAVED / f"{kind}-1.npz") as file:
        stored = dict(file)
    fields = by_path(template)
    assert {k: (v.shape, v.dtype) for k, v in stored.items()} == {
        k: (v.shape, v.dtype) for k, v in fields.items()
    }
    state = jax.tree.structure(template).unflatten([jnp.asarray(stored[name]) for name in fields])
    assert_allclose(point(advance(step, state, 60))["tail"], 1)


def test_a_state_from_a_later_format_is_refused():
    with pytest.raises(ValueError, match="format version 2"):
        solver.step(dataclasses.replace(solver.init(params()), version=jnp.int32(2)))
    with pytest.raises(ValueError, match="format version 2"):
        optimizer.update(None, optimizer.init(params())._replace(version=jnp.int32(2)), params())


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    version = int(optimizer.init(params()).version)
    for kind, (init, step, _) in KINDS.items():
        with (SAVED / f"{kind}-{version}.npz").open("xb") as file:
            np.savez_compressed(file, **by_path(advance(step, init(), 5)))
