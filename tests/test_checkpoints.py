"""Saved states: resuming, and opening the files of each format version.

`python -m tests.test_checkpoints` writes those of the current version. Never rewrite old ones.
`orbax-1.zip` holds Orbax checkpoints that release 0.1.0 wrote after five steps.
"""

import dataclasses
import pathlib
import shutil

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
FORMAT = 4


def loss(p):
    return rosenbrock(jnp.append(p["head"], p["tail"]))


def params(tail=2):
    return {"head": jnp.array(-1.2), "tail": jnp.linspace(1, 0.5, tail)}


def costly(p):
    """Too large for a dense basis, and costly."""
    mixing = jnp.cos(jnp.outer(jnp.arange(1000.0), jnp.linspace(1, 1.2, 40)))
    return jnp.sum(jnp.cosh(mixing @ (p["tail"] - 1))) + p["head"] ** 2


solver = jaxtr.Solver(lambda p: (loss(p), p["head"]), has_aux=True, history=4)
wide_solver = jaxtr.Solver(costly)
constrained_solver = jaxtr.Solver(loss, constraints=jaxtr.Constraint(lambda p: p["tail"][0], 1, 1))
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
@pytest.mark.thorough
def test_a_run_resumed_through_orbax_equals_an_unbroken_one(kind, tmp_path):
    init, step, _ = KINDS[kind]
    paused = advance(step, init(), 5)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "run", paused)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "run", init())
    chex.assert_trees_all_equal(advance(step, restored, 10), advance(step, paused, 10))


def stored(kind, version):
    with np.load(SAVED / f"{kind}-{version}.npz") as file:
        return dict(file)


@pytest.mark.parametrize("kind", KINDS)
def test_a_state_of_todays_format_opens_whole_and_runs_on(kind):
    """Orbax matches arrays by these same paths, so it opens whatever passes here."""
    init, step, point = KINDS[kind]
    template, arrays = init(), stored(kind, FORMAT)
    fields = by_path(template)
    assert {k: (v.shape, v.dtype) for k, v in arrays.items()} == {
        k: (v.shape, v.dtype) for k, v in fields.items()
    }
    state = jax.tree.structure(template).unflatten([jnp.asarray(arrays[name]) for name in fields])
    chex.assert_trees_all_equal(jaxtr.upgrade(arrays, template), state)
    assert_allclose(point(advance(step, state, 60))["tail"], 1)


@pytest.mark.parametrize("version", [1, 2, 3])
@pytest.mark.parametrize("kind", KINDS)
def test_a_state_of_an_earlier_format_is_upgraded_whole_and_runs_on(kind, version):
    init, step, point = KINDS[kind]
    arrays = stored(kind, version)
    state = jaxtr.upgrade(arrays, init())
    fields = by_path(state)
    (old,), (new,) = (
        [value for name, value in names.items() if name.endswith(ending)]
        for names, ending in ((arrays, (".idle", ".stall_count")), (fields, ".stall_count"))
    )
    assert old == new
    for name in arrays.keys() & fields.keys():
        assert np.array_equal(fields[name], FORMAT if "version" in name else arrays[name])
    assert_allclose(point(advance(step, state, 60))["tail"], 1)


@pytest.mark.thorough
def test_orbax_checkpoints_of_format_1_resume(tmp_path):
    chain = optax.chain(optimizer, optax.identity(), optax.scale_by_schedule(lambda _: 1.0))
    shutil.unpack_archive(SAVED / "orbax-1.zip", tmp_path)
    with ocp.PyTreeCheckpointer() as checkpointer:
        saved = {name: checkpointer.restore(tmp_path / name) for name in ("solver", "chain")}

    state = jaxtr.upgrade(saved["solver"], solver.init(params()))
    assert (state.version, state.nit) == (FORMAT, 5)
    result = solver.result(advance(solver.step, state, 60))
    assert result.success
    assert_allclose([result.aux, *result.x["tail"]], 1)
    assert np.array_equal(result.history.fun, saved["solver"]["iterate"]["history"]["fun"])

    run = jaxtr.upgrade(saved["chain"], {"params": params(), "state": chain.init(params())})
    x, state = run["params"], run["state"]
    assert state[2].count == 5
    update = jax.jit(chain.update)
    for _ in range(60):
        updates, state = update(x, state, x)
        x = optax.apply_updates(x, updates)
    assert state[0].status == jaxtr.Status.CONVERGED
    assert_allclose(x["tail"], 1)


@pytest.mark.parametrize(
    "method", ["paper", jaxtr.Method(precondition=False)], ids=["paper", "plain"]
)
@pytest.mark.thorough
def test_a_method_with_one_stage_resumes_an_earlier_format(method):
    lone = jaxtr.Solver(lambda p: (loss(p), p["head"]), has_aux=True, history=4, method=method)
    state = jaxtr.upgrade(stored("solver", 2), lone.init(params()))
    assert state.nit == 5
    result = lone.result(advance(lone.step, state, 80))
    assert result.success
    assert_allclose(result.x["tail"], 1, rtol=1e-5)


@pytest.mark.thorough
def test_a_solve_with_constraints_resumes_from_format_2():
    arrays = stored("constrained", 2)
    state = jaxtr.upgrade(arrays, constrained_solver.init(params()))
    assert state.violation == np.abs(arrays["iterate.point.standing.gaps"]).max() > 0
    assert state.iterate.lagrangian.multipliers == arrays["iterate.lagrangian.multipliers"] != 0
    result = constrained_solver.result(advance(constrained_solver.step, state, 80))
    assert result.success
    assert_allclose(result.x["tail"], 1)


def test_a_batch_of_states_is_upgraded_member_by_member():
    def twice(tree):
        return jax.tree.map(lambda leaf: np.stack([leaf, leaf]), tree)

    arrays, template = stored("solver", 1), solver.init(params())
    batch = jaxtr.upgrade(twice(arrays), twice(template))
    chex.assert_trees_all_equal(batch, twice(jaxtr.upgrade(arrays, template)))


def test_upgrade_drops_and_invents_nothing():
    arrays, template = stored("optax", 1), KINDS["optax"][0]()
    with pytest.raises(ValueError, match="step is in the checkpoint and not in `like`"):
        jaxtr.upgrade(arrays | {"step": 3}, template)
    with pytest.raises(ValueError, match="step is in `like` and not in the checkpoint"):
        jaxtr.upgrade(arrays, template | {"step": 0})
    with pytest.raises(ValueError, match=r"params.tail has shape \(2,\) in the checkpoint"):
        jaxtr.upgrade(arrays, {"params": params(3), "state": optimizer.init(params(3))})
    with pytest.raises(ValueError, match="the checkpoint has none"):
        jaxtr.upgrade(arrays, template["state"])


def test_a_state_from_a_later_format_is_refused():
    later = dataclasses.replace(solver.init(params()), version=jnp.int32(5))
    with pytest.raises(ValueError, match="format version 5"):
        solver.step(later)
    with pytest.raises(ValueError, match="format version 5"):
        jaxtr.upgrade(by_path(later), later)
    with pytest.raises(ValueError, match="format version 5"):
        optimizer.update(None, optimizer.init(params())._replace(version=jnp.int32(5)), params())


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    version = int(optimizer.init(params()).version)
    for kind, (init, step, _) in KINDS.items():
        with (SAVED / f"{kind}-{version}.npz").open("xb") as file:
            np.savez_compressed(file, **by_path(advance(step, init(), 5)))
