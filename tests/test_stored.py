"""Pickles and lists of leaves, as each release wrote them. `tests/keepsakes.py` made the files."""

import copy
import functools
import io
import pathlib
import pickle
import subprocess
import sys
import zipfile

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxtr
from tests import keepsakes
from tests.keepsakes import COUNTS, STEPS, TIMES, decay, start

FORMATS, TODAY = (1, 2, 3, 4), 4
SOLVERS = keepsakes.solvers(TODAY)
STATES = [(name, k) for k in FORMATS for name in (*keepsakes.solvers(k), "optax")]


def archive(version):
    return zipfile.ZipFile(pathlib.Path(__file__).parent / "saved" / f"stored-{version}.zip")


def read(name, version):
    with archive(version) as files:
        return files.read(name)


def load(name, version):
    return pickle.loads(read(f"{name}.pickle", version))


def leaves(name, version):
    with np.load(io.BytesIO(read(f"{name}.npz", version))) as file:
        return list(file.values())


@functools.cache
def like(name):
    if name == "optax":
        return jax.eval_shape(keepsakes.fresh_run)
    solver, tail = SOLVERS[name]
    return jax.eval_shape(solver.init, start(tail))


@pytest.mark.parametrize(("name", "version"), STATES)
def test_every_form_of_a_state_opens_to_the_same(name, version):
    loaded = load(name, version)
    state = jaxtr.upgrade(read(f"{name}.pickle", version), like(name))
    for other in (loaded, leaves(name, version), pickle.dumps(leaves(name, version))):
        chex.assert_trees_all_equal(jaxtr.upgrade(other, like(name)), state)
    if name == "optax":
        assert state["opt"][1].count == STEPS
        assert_allclose(state["opt"][0].value, keepsakes.valley(state["params"]))
    else:
        assert (state.version, state.nit, state.radius) == (TODAY, STEPS, loaded.radius)
        assert state.fun == loaded.fun
        assert not loaded.done
        chex.assert_trees_all_equal(state.x, loaded.x)


@pytest.mark.thorough
@pytest.mark.parametrize(("name", "version"), sorted(STATES))
def test_a_stored_state_runs_on(name, version):
    state = jaxtr.upgrade(leaves(name, version), like(name))
    if name == "optax":
        x = keepsakes.train(state, 40)["params"]
    else:
        solver, _ = SOLVERS[name]
        while not state.done:
            state = solver.step(state)
        assert solver.result(state).success
        x = state.x
    assert_allclose(np.append(x["head"], x["tail"]), 1, rtol=1e-6)


@pytest.mark.parametrize("version", [1, 2])
def test_an_old_state_asks_for_upgrade(version):
    solver, run = SOLVERS["solver"][0], load("optax", version)
    for use in (solver.step, solver.result, lambda _: keepsakes.train(run, 1)):
        with pytest.raises(ValueError, match=r"jaxtr.upgrade\(state, like\)"):
            use(load("solver", version))


@pytest.mark.parametrize("name", keepsakes.solvers(3))
def test_a_pickle_of_format_3_needs_no_upgrade(name):
    chex.assert_trees_all_equal(load(name, 3), jaxtr.upgrade(leaves(name, 3), like(name)))


@pytest.mark.parametrize("version", FORMATS)
def test_results_open(version):
    result = load("result", version)
    assert type(result) is jaxtr.Result
    assert_allclose([result.x["head"], *result.x["tail"], result.aux["twice"] / 2], 1)
    assert (result.aux["name"], result.reason) == ("valley", jaxtr.Reason.NONE)
    assert_allclose(result.history.fun[0], keepsakes.valley(start(2)))
    assert "message: Converged" in repr(result)
    assert result.isolated == (version >= 3)  # no earlier release looked into it
    assert jax.jit(lambda result: result.x["tail"])(result).shape == (2,)
    assert load("failure", version).message.startswith("Ran out of iterations")
    assert pickle.loads(pickle.dumps(result)).message == result.message


@pytest.mark.parametrize("version", FORMATS)
def test_batches_open(version):
    low, _, high = np.sort(np.roots([4, 0, -4, 0.25]))
    runs = load("runs", version)
    assert runs.message == "3 solves: 3 CONVERGED."
    assert runs[2].message.startswith("Converged")
    assert_allclose([runs.best().x, runs[2].x], [low, high])
    for minima in (load("minima", version), jaxtr.distinct_minima(runs)):
        assert_allclose(minima.x, [low, high])


@functools.cache
def scipy_fit():
    popt, pcov = scipy.optimize.curve_fit(decay, TIMES, COUNTS, [30.0, 1.0], xtol=1e-14, ftol=1e-14)
    return popt, np.sqrt(np.diag(pcov))


@pytest.mark.parametrize("version", FORMATS)
def test_covariances_open(version):
    found = load("covariance", version)
    assert_allclose(found.standard_errors, scipy_fit()[1], rtol=1e-5)
    assert "The covariance is sound." in repr(found)


@pytest.mark.parametrize("version", FORMATS[1:])
def test_fits_and_multipliers_open(version):
    (popt, errors), fit, fits = scipy_fit(), load("fit", version), load("fits", version)
    assert_allclose([*fit.x.values(), *fit.standard_errors.values()], [*popt, *errors], rtol=1e-5)
    assert "4 degrees of freedom" in repr(fit)
    assert_allclose(fit.predict([0.0]), [popt[:1], errors[:1]], rtol=1e-5)
    assert_allclose(fits[1,].x["level"], 2 * popt[0], rtol=1e-6)
    # The Poisson estimate of a level makes the curve's sum that of the counts.
    assert_allclose(decay(TIMES, **load("poisson", version).x).sum(), COUNTS.sum())
    assert_allclose(load("limited", version).multipliers["limit"], -1.25, rtol=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("version", FORMATS)
def test_a_stored_solver_and_fit_still_compute(version):
    solver = load("settings", version)
    assert solver.init(3.0).x == 0.5
    if version > 1:
        fit = load("fit", version)
        lower, upper = fit.intervals()
        width = (upper["level"] - lower["level"]) / 2
        assert_allclose(width, fit.standard_errors["level"], rtol=0.01)
        # With the rate fixed the fit is linear, and its interval is its error.
        fit = load("gappy", version)
        assert_allclose(
            fit.intervals()[1]["level"], fit.x["level"] + fit.standard_errors["level"], 1e-4
        )


@pytest.mark.parametrize("version", FORMATS[2:])
def test_a_likelihood_fit_opens(version):
    fit = load("likelihood", version)
    assert_allclose([fit.x["rate"], fit.standard_errors["rate"]], [16, (16 / 6) ** 0.5])


class Listing(pickle.Unpickler):
    def __init__(self, data):
        super().__init__(io.BytesIO(data))
        self.modules = set()

    def find_class(self, module, name):
        self.modules.add(module)
        return super().find_class(module, name)


def test_todays_pickles_name_no_module_of_ours_but_the_package():
    with archive(TODAY) as files:
        kept = [pickle.loads(files.read(n)) for n in files.namelist() if n.endswith(".pickle")]
    kept += [jaxtr.Status.STALLED, jaxtr.Reason.VALLEY, jaxtr.Method(), SOLVERS["constrained"][0]]
    for protocol in (2, pickle.HIGHEST_PROTOCOL):
        unpickler = Listing(pickle.dumps(kept, protocol))
        again = unpickler.load()
        assert {module for module in unpickler.modules if "jaxtr" in module} == {"jaxtr"}
        assert again[-4] is jaxtr.Status.STALLED


def test_copies_are_whole():
    fit, result = load("fit", TODAY), load("result", TODAY)
    for duplicate in (copy.copy, copy.deepcopy):
        assert repr(duplicate(fit)) == repr(fit)
        assert jax.tree.structure(duplicate(result)) == jax.tree.structure(result)


def test_a_pickled_message_still_names_the_bad_datum():
    result = jaxtr.minimize(lambda x, y: jnp.sum((x - y) ** 2), 0.0, np.array([1.0, np.nan]))
    assert pickle.loads(pickle.dumps(result)).message.startswith("args[0][1] is nan")


def test_a_pickle_opens_before_jaxtr_is_imported():
    program = "import pickle, sys; print(pickle.load(sys.stdin.buffer).message)"
    ran = subprocess.run(
        [sys.executable, "-c", program], input=read("runs.pickle", 1), capture_output=True
    )
    assert b"3 CONVERGED" in ran.stdout, ran.stderr


@pytest.mark.parametrize("version", FORMATS)
def test_a_damaged_or_foreign_file_is_called_that(version):
    data, arrays = read("solver.pickle", version), leaves("solver", version)
    swapped = [*arrays[:2], arrays[0], *arrays[3:]]
    broken = [data[:-20], b"", b"\x89PNG\r\n", arrays[:-1], arrays[:9], arrays[::-1], swapped, []]
    foreign = [read("result.pickle", version), pickle.dumps({"version": "1.2"}), None, [1.0, 2.0]]
    partial = {"version": 1, "iterate": {"nit": 3}}
    for saved in (*broken, *foreign, leaves("optax", version), partial):
        with pytest.raises(ValueError, match="damaged"):
            jaxtr.upgrade(saved, like("solver"))
    with pytest.raises(TypeError, match="read_bytes"):
        jaxtr.upgrade("state.pickle", like("solver"))


def test_a_later_format_is_refused_in_every_form():
    restore, (_, *rest) = pickle.dispatch_table[jaxtr.Result](load("result", TODAY))
    with pytest.raises(ValueError, match="format version 5"):
        restore(5, *rest)
    with pytest.raises(ValueError, match="format version 5"):
        jaxtr.upgrade([5, *leaves("solver", TODAY)[1:]], like("solver"))
