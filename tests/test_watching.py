"""Progress bars, callbacks, Ctrl-C and plots."""

import os
import signal
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import jaxtr
from jaxtr import Status
from tests.problems import START, chain_start, compilations, rosenbrock

STARTS = np.random.default_rng(0).uniform(-2, 2, (5000, 2))


def test_a_callback_sees_every_iteration_and_changes_nothing(capsys):
    plain, seen = jaxtr.minimize(rosenbrock, START), []
    with compilations() as events:
        result = jaxtr.minimize(rosenbrock, START, callback=seen.append, progress=True)
    assert len(events) <= 1  # at most the making of the version number: not the solve
    assert [state.nit for state in seen] == list(range(1, int(plain.nit) + 1))
    assert (result.nfev, result.x.tolist()) == (plain.nfev, plain.x.tolist())
    assert_allclose(
        [state.fun for state in seen], [rosenbrock(state.x) for state in seen], atol=1e-12
    )
    bar = capsys.readouterr().err
    assert all(part in bar for part in (f"{plain.nit}it", "f=", "|g|=", "radius=", "mode="))


@pytest.mark.parametrize(
    ("error", "status"),
    [
        (None, Status.STOPPED),
        (StopIteration, Status.STOPPED),
        (KeyboardInterrupt, Status.INTERRUPTED),
    ],
)
def test_a_callback_stops_the_solve_with_the_best_point(error, status):
    def callback(state):
        if error and state.nit == 4:
            raise error
        return state.nit == 4

    result = jaxtr.minimize(rosenbrock, START, callback=callback)
    assert (result.status, result.nit, bool(result.success)) == (status, 4, False)
    assert_allclose(result.x, jaxtr.minimize(rosenbrock, START, maxiter=4).x)


@pytest.mark.parametrize("progress", [False, True])
def test_ctrl_c_ends_a_solve_that_would_take_many_minutes(progress):
    x0 = chain_start(200_000)
    jaxtr.minimize(rosenbrock, x0, maxiter=1)
    timer = threading.Timer(1.0, os.kill, (os.getpid(), signal.SIGINT))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer.start()
    try:
        if progress:
            result = jaxtr.minimize(rosenbrock, x0, maxiter=10**6, progress=True)
            assert result.status == Status.INTERRUPTED
            assert result.fun < rosenbrock(x0)
        else:
            with pytest.raises(KeyboardInterrupt):
                jaxtr.minimize(rosenbrock, x0, maxiter=10**6)
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, previous)


@pytest.mark.cpu
@pytest.mark.thorough
def test_a_batch_shows_members_finished_and_can_be_stopped(capsys):
    assert jaxtr.minimize_batch(rosenbrock, STARTS, progress=True).success.all()
    assert "5000/5000" in capsys.readouterr().err
    # One worker, so that the last member has not begun however many cores there are.
    stopped = jaxtr.minimize_batch(rosenbrock, STARTS, callback=lambda runs: True, workers=1)
    assert stopped.status[-1] == Status.STOPPED
    assert stopped.fun[0] < rosenbrock(STARTS[0])
    assert_allclose(stopped.x[-1], STARTS[-1])


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap])
@pytest.mark.parametrize("keywords", [{"progress": True}, {"callback": print}])
@pytest.mark.parametrize("solve", [jaxtr.minimize, jaxtr.minimize_batch])
def test_watching_under_a_transformation_is_refused(solve, keywords, transform):
    with pytest.raises(ValueError, match="do not work under `jit`, `vmap`"):
        transform(lambda x0: solve(jnp.sum, x0, **keywords))(jnp.ones((2, 2)))


def test_plots_show_the_solve():
    result = jaxtr.minimize(rosenbrock, START, method="paper", history=True)
    nit, kinds = int(result.nit), np.asarray(result.history.kind)
    curve, *marks = jaxtr.plot.history(result).axes[0].lines
    assert_allclose(curve.get_ydata(), [*result.history.fun[:nit], result.fun])
    for mark in marks:
        code = ["", "Newton", "region", "backtracked", "rejected"].index(mark.get_label())
        assert mark.get_xdata().tolist() == np.flatnonzero(kinds == code).tolist()
    assert sum(len(mark.get_xdata()) for mark in marks) == nit

    first = np.flatnonzero(kinds == 2)[0]
    outline = jaxtr.plot.path(result, rosenbrock).axes[0].lines[0].get_xydata()
    distances = np.linalg.norm(outline - np.asarray(result.history.x[first]), axis=1)
    assert_allclose(distances, result.history.radius[first])
    pyplot.close("all")


def test_plots_say_what_they_need():
    with pytest.raises(ValueError, match="history=True"):
        jaxtr.plot.history(jaxtr.minimize(rosenbrock, START))
    with pytest.raises(ValueError, match="two variables, not 1"):
        jaxtr.plot.path(jaxtr.minimize(jnp.cosh, 1.0, history=2), jnp.cosh)
