"""Data and values that could be misread in silence."""

import functools
import io
import queue
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.special

import jaxtr
from tests.problems import compilations

pytestmark = pytest.mark.usefixtures("float32", "lenient")
PLAIN = jaxtr.Method(precondition=False)


def right_or_refused(call, expected, cause, rel=1e-2):
    """The right x, or else an error or a failure that names the cause."""
    try:
        result = call()
    except (ValueError, TypeError) as error:
        message = str(error)
    else:
        if np.all(result.success):
            assert np.asarray(result.x) == pytest.approx(np.asarray(expected), rel=rel)
            return
        message = result.message
    assert any(word in message for word in cause), message


def normal(p, y):
    return jnp.sum(jnp.log(p[1]) + ((y - p[0]) / p[1]) ** 2 / 2)


def test_integers_beyond_int32_do_not_wrap():
    people = np.random.default_rng(0).integers(10**8, 8 * 10**9, 50)

    def loss(p, t, y):
        return jnp.sum((p[0] + 1e-9 * p[1] * t - y) ** 2)

    right_or_refused(
        lambda: jaxtr.minimize(loss, [0.0, 0.0], (people, 1 + 2e-9 * people)), [1, 2], ["int32"]
    )


def test_closed_over_timestamps_are_checked_as_arguments_are():
    t = 1.7e9 + np.arange(300.0)
    y = 2 + 0.01 * (t - t[0])

    def loss(p):
        return jnp.sum((y - p[0] - p[1] * (jnp.asarray(t) - t[0])) ** 2)

    right_or_refused(lambda: jaxtr.minimize(loss, [0.0, 0.0]), [2, 0.01], ["float32"])


@pytest.mark.parametrize("bounds", [[(None, None), (1e-6, None)], [(0, 10), (0.1, 100)]])
def test_a_pair_for_each_parameter_is_not_read_as_two_sides(bounds):
    y = np.random.default_rng(0).normal(5, 2, 200)
    right_or_refused(
        lambda: jaxtr.likelihood_fit(normal, [1.0, 1.0], (y,), bounds=bounds),
        [y.mean(), y.std()],
        ["Bounds"],
    )


def test_a_narrow_integer_column_does_not_overflow():
    age = np.arange(18, 80)
    frame = pd.DataFrame({"age": age.astype("int8"), "y": 1 + 0.02 * age - 3e-4 * age**2})
    fit = jaxtr.likelihood_fit(
        lambda b, d: jnp.sum((d["y"] - b[0] - b[1] * d["age"] - b[2] * d["age"] ** 2) ** 2),
        [0.0, 0, 0],
        (frame,),
    )
    assert fit.x == pytest.approx([1, 0.02, -3e-4])


def test_the_mask_of_a_structured_array_is_not_dropped():
    table = np.genfromtxt(
        io.StringIO("a,b\n1,2\n,3\n4,5\n7,1"), delimiter=",", names=True, usemask=True, dtype=None
    )
    right_or_refused(
        lambda: jaxtr.likelihood_fit(lambda p, d: normal(p, d["a"]), [1.0, 1.0], (table,)),
        [4, 6**0.5],
        ["mask"],
    )


@pytest.mark.thorough
def test_the_labels_of_a_series_of_starts_are_read():
    t = np.linspace(0, 3, 30)
    start = pd.Series({"rate": 1.5, "level": 1.0})
    fit = jaxtr.curve_fit(
        lambda t, level, rate: level * jnp.exp(-rate * t),
        t,
        2 * np.exp(-1.5 * t),
        p0=start,
        fixed="rate",
    )
    assert fit.predict([1.0])[0] == pytest.approx(2 * np.exp(-1.5))


@pytest.mark.thorough
def test_the_size_of_a_batch_does_not_change_the_model():
    t, rows = np.linspace(0, 1, 30), np.array([[1.0, k, 2] for k in (1, 2, 3)])
    curves = rows @ t ** np.arange(3)[:, None]

    def polynomial(t, c):
        return jnp.sum(c * t[:, None] ** jnp.arange(3), -1)

    with pytest.raises(ValueError, match=r"p0\['c'\].*row for each curve"):
        jaxtr.curve_fit(polynomial, t, curves, p0={"c": np.ones(3)}, batch_axis=0)
    fits = jaxtr.curve_fit(polynomial, t, curves, p0={"c": np.ones((3, 3))}, batch_axis=0)
    assert fits.x["c"] == pytest.approx(rows)
    for starts in (np.ones(3), np.ones((3, 1))):
        fits = jaxtr.curve_fit(lambda t, a: a * t, t, rows[:, 1:2] * t, {"a": starts}, batch_axis=0)
        assert fits.x["a"].ravel() == pytest.approx([1, 2, 3])


@pytest.mark.parametrize("form", ["object", "partial", "method"])
def test_the_body_of_a_scan_is_not_stale(form):
    class Cell:
        def __call__(self, carry, _):
            return carry + self.gain, None

    cell = Cell()
    body = {"object": cell, "partial": functools.partial(Cell.__call__, cell)}.get(
        form, cell.__call__
    )

    def loss(x):
        return (x - jax.lax.scan(body, 0.0, length=1)[0]) ** 2

    for cell.gain in (1.0, 5.0):
        assert jaxtr.minimize(loss, 0.0).x == pytest.approx(cell.gain)


@pytest.mark.thorough
def test_two_rules_on_an_argument_do_not_share_a_program():
    for slope in (1.0, 0.25):
        rounded = jax.custom_jvp(lambda a: jnp.round(a))
        rounded.defjvp(lambda a, da, slope=slope: (jnp.round(a[0]), slope * da[0]))

        def solve(a, rounded=rounded):
            return jaxtr.minimize(lambda x, a: (x - rounded(a)) ** 2, 0.0, (a,), method=PLAIN).x

        assert jax.grad(solve)(2.2) == pytest.approx(slope)


@pytest.mark.thorough
def test_a_warm_solver_gives_no_wrong_derivative():
    solver = jaxtr.Solver(lambda x, a: (x - a) ** 2, method=PLAIN)

    def solution(a):
        state = jax.lax.fori_loop(
            0, 20, lambda _, state: solver.step(state, a), solver.init(2.0, a)
        )
        return solver.result(state).x

    for derivative in (jax.jacfwd, jax.grad):
        with pytest.raises(TypeError, match="minimize"):
            derivative(solution)(2.0)
    assert jax.grad(lambda a: a * solution(jax.lax.stop_gradient(a)))(3.0) == pytest.approx(3)


@pytest.mark.thorough
def test_a_model_with_a_callback_fits():
    """It fails whenever XLA runs the callback on a thread of its own, where x64 is off."""

    def bessel(order):
        def on_host(z):
            return scipy.special.jv(order, np.asarray(z)).astype(z.dtype)

        f = jax.custom_jvp(
            lambda z: jax.pure_callback(
                on_host, jax.ShapeDtypeStruct(z.shape, z.dtype), z, vmap_method="broadcast_all"
            )
        )
        f.defjvp(
            lambda z, dz: (f(z[0]), (bessel(order - 1)(z[0]) - bessel(order + 1)(z[0])) / 2 * dz[0])
        )
        return f

    t, j0 = np.linspace(0.1, 3, 200), bessel(0)
    assert jaxtr.curve_fit(
        lambda t, a, k: a * j0(k * t), t, 2 * scipy.special.j0(1.1 * t), p0=[1.0, 1.0]
    ).x == pytest.approx([2, 1.1], rel=1e-4)


def line(p, t, y):
    return jnp.sum((p[0] + p[1] * (t - t[0]) - y) ** 2)


def by_optax(fun, x, args):
    optimizer = jaxtr.trust_region(lambda p, data: fun(p, *data))
    return optimizer.update(x, optimizer.init(x), x, data=args)


FRONT_ENDS = {
    "minimize": jaxtr.minimize,
    "batch": lambda fun, x, args: jaxtr.minimize_batch(fun, x[None], args),
    "solver": lambda fun, x, args: jaxtr.Solver(fun).init(x, *args),
    "covariance": jaxtr.covariance,
    "optax": by_optax,
}


@pytest.mark.parametrize("name", FRONT_ENDS)
def test_every_front_end_refuses_integers_that_would_wrap(name):
    with pytest.raises(ValueError, match=r"\[0\] holds 4000000000.*floats"):
        FRONT_ENDS[name](line, jnp.zeros(2), (np.array([1, 4 * 10**9]), np.ones(2)))


@pytest.mark.parametrize("name", ["solver", "covariance", "optax"])
def test_front_ends_with_no_result_refuse_timestamps(name):
    def fun(p, t, y):
        return line(p, jnp.asarray(t), y)

    with pytest.raises(ValueError, match="lost their spread"):
        FRONT_ENDS[name](fun, jnp.zeros(2), (1.7e9 + np.arange(300.0), np.ones(300)))


def test_a_remembered_call_checks_new_data():
    k = np.arange(300)
    assert jaxtr.minimize(line, [0, 0], (k + 0.0, 2 + k / 100), gtol=1, method=PLAIN).success
    result = jaxtr.minimize(line, [0, 0], (k + 1.7e9, 2 + k / 100), gtol=1, method=PLAIN)
    assert result.reason == jaxtr.Reason.PRECISION
    with pytest.raises(ValueError, match=r"args\[1\].*mask"):
        jaxtr.minimize(line, [0, 0], (k + 0.0, np.ma.masked_less(k / 100, 1)), method=PLAIN)


@pytest.mark.parametrize("form", [np.array, pd.Series, lambda t: pd.DataFrame({"t": t})])
def test_closed_over_data_are_refused_only_if_jax_gets_them(form):
    stamps, y = form(1.7e9 + np.arange(300.0)), 2 + np.arange(300) / 100

    def loss(p, origin):
        return line(p, jnp.asarray(np.ravel(stamps)[::2] - origin), y[::2])

    with pytest.raises(ValueError, match=r"`stamps.*spread"):
        jaxtr.minimize(loss, [0, 0], 0, method=PLAIN)
    result = jaxtr.minimize(loss, [0, 0], 1_700_000_000, method=PLAIN)
    assert result.x == pytest.approx([2, 0.01], rel=1e-4)


@pytest.mark.parametrize("kind", ["int8", "uint8", "int32", "int64"])
def test_integers_are_multiplied_without_overflow_and_still_index(kind):
    age, group = np.array([50, 90, 120], kind), np.array([0, 1, 1], kind)

    def loss(p, age, group):
        return jnp.sum((p[group] - (age - 100) ** 8 / 1e11) ** 2)

    result = jaxtr.minimize(loss, [0, 0], (age, group), method=PLAIN)
    assert result.x == pytest.approx([390.625, 0.1285], rel=1e-3)


def test_differences_of_integer_timestamps_stay_exact():
    def loss(p, t):
        return jnp.sum((p - (t - t[0]) ** 2) ** 2)

    result = jaxtr.minimize(loss, 0, 1_700_000_000 + np.arange(4), method=PLAIN)
    assert result.x == pytest.approx(3.5)


@pytest.mark.thorough
def test_minimize_takes_tables_and_names_what_it_cannot_use():
    frame = pd.DataFrame(
        {"t": [0, 1, 2], "y": [1.0, 3, 5], "day": pd.date_range("2020", periods=3)}
    )
    for fun, args in [
        (line, (frame["t"], frame["y"])),
        (lambda p, d: line(p, d["t"], d["y"]), frame),
        (lambda p, d: line(p, d.t.to_numpy(), d.y.values), frame),
    ]:
        assert jaxtr.minimize(fun, [0, 0], args, method=PLAIN).x == pytest.approx([1, 2])
    for solve in (jaxtr.minimize, jaxtr.likelihood_fit):
        with pytest.raises(TypeError, match=r"args\[0\].* is a date"):
            solve(line, [0, 0], (frame["day"].to_numpy(), np.ones(3)))


@pytest.mark.parametrize("use", [lambda d, b: d @ b, jnp.dot, lambda d, b: d[:, 0] * b[0]])
def test_a_frame_used_as_a_matrix_is_named(use):
    frame = pd.DataFrame({"a": [0.0, 1, 2], "b": [1.0, 3, 6]})
    with pytest.raises(TypeError, match=r"`args\[0\]` is a table.*to_numpy"):
        jaxtr.likelihood_fit(lambda b, d: jnp.sum(use(d, b) ** 2), [1, 1], frame)
    with pytest.raises(TypeError, match=r"`xdata` is a table.*to_numpy"):
        jaxtr.curve_fit(use, frame, [1, 2, 3], {"b": [1, 1]})


@pytest.mark.thorough
def test_sides_that_cannot_be_pairs_and_labelled_sides_are_read():
    y, start = np.array([1.0, 2, 6]), pd.Series({"sigma": 1.0, "mean": 0.0})
    assert jaxtr.likelihood_fit(normal, [1, 1], y, bounds=([0, 0], [2, 9])).x[0] == 2

    def nll(p, y):
        return normal([p["mean"], p["sigma"]], y)

    fit = jaxtr.likelihood_fit(nll, start, y, bounds=(0, pd.Series({"sigma": 9, "mean": 2})))
    assert fit.x == pytest.approx({"mean": 2, "sigma": (17 / 3) ** 0.5})


SHAPE = np.linspace(1, 2, 7)


@pytest.mark.thorough
def test_another_thread_sees_the_users_own_array():
    own, seen = id(SHAPE), []

    def look():
        with jax.enable_x64(False):
            seen.append((id(SHAPE), jax.jit(lambda x: x * SHAPE)(1.0).dtype))

    tasks = queue.SimpleQueue()  # the watcher cannot see into it
    tasks.put(threading.Thread(target=look))

    def model(t, a):
        curve = a * SHAPE + t
        while not tasks.empty():
            (other := tasks.get()).start()
            other.join()
        return curve

    assert jaxtr.curve_fit(model, np.ones(7), 1 + SHAPE / 3).x == pytest.approx(1 / 3, rel=1e-12)
    assert seen == [(own, np.float32)]


def test_an_objective_with_a_root_in_it_compiles_once():
    def cube_root(a):
        def solve(f, y):
            return jax.lax.fori_loop(0, 20, lambda _, y: y - f(y) / (3 * y * y), y)

        return jax.lax.custom_root(lambda y: y**3 - a, 1.0, solve, lambda g, y: y / g(1.0))

    for first in (True, False):
        with compilations() as events:
            result = jaxtr.minimize(lambda a: (cube_root(a) - 2) ** 2, 5.0, method=PLAIN)
        assert result.x == pytest.approx(8, rel=1e-4)
        assert bool(events) == first


def test_a_long_python_loop_is_refused():
    def loss(x):
        for _ in range(10_001):
            x = jax.lax.sin(x)
        return x

    with pytest.raises(ValueError, match=r"operations in a row.*vectorise"):
        jaxtr.minimize(loss, 0.0)
