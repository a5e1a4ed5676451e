"""Outside `jit`, a call sees the user's functions as they are now, and compiles nothing for it."""

import collections
import dataclasses
import functools
import gc
import logging
import os
import sys
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.optimize
from jax import lax
from numpy.testing import assert_allclose

import jaxtr
from tests.problems import compilations

pytestmark = pytest.mark.usefixtures("float32")

TARGET = 1.0
ZEROS, T = np.zeros(2), np.arange(1.0, 7.0)


def set_global(value):
    global TARGET
    TARGET = value


def helper():
    return TARGET


def distance(x):
    return jnp.sum((x - helper()) ** 2)


def solve(fun, *args):
    return jaxtr.minimize(fun, ZEROS, args, method="steihaug").x


def assert_follows(run, change, free=True):
    """The answer is each new value in turn."""
    for index, value in enumerate((1.0, 5.0, 2.0, 1.0)):
        change(value)
        with compilations() as events:
            answers = run(), run()
        assert_allclose(answers, value, rtol=1e-4)
        assert not (events and index and free)


# Each of these gives a function that reads a value, and one that changes it.


def a_global():
    return helper, set_global


def a_closure():
    def change(value):
        nonlocal target
        target = value

    target = None
    return lambda: target, change


def an_integer():
    read, change = a_closure()
    return read, lambda value: change(int(value))


def a_jax_array():
    read, change = a_closure()
    return read, lambda value: change(jax.device_put(np.full(2, value, np.float32)))


def a_nested_entry():
    settings = {"levels": [0, collections.deque([None])]}
    return lambda: settings["levels"][1][0], lambda v: settings["levels"][1].__setitem__(0, v)


def a_refilled_array():
    array = np.zeros(2)
    return lambda: array, array.fill


def a_refilled_array_that_a_jit_holds():
    array = np.zeros(2)
    other = jax.jit(lambda x: x + array)
    other(1.0)
    return lambda: other and array, array.fill


def the_last_entry_of_a_long_array():
    array = np.zeros(3000)[::2]
    return lambda: array[-1], functools.partial(array.__setitem__, -1)


def a_list_too_long_to_watch():
    values = [0.0] * 20_000
    return lambda: values[-1], functools.partial(values.__setitem__, -1)


def a_default_in_a_named_tuple():
    data = collections.namedtuple("Data", "y")(np.zeros(2))
    return lambda data=data: data.y, data.y.fill


def a_partial():
    array = np.zeros(2)
    return functools.partial(jnp.add, array, 0), array.fill


def a_slot_behind_a_property():
    @dataclasses.dataclass(slots=True)
    class Settings:
        half: float = 0

        @property
        def whole(self):
            return 2 * self.half

    settings = Settings()
    return lambda: settings.whole, lambda value: setattr(settings, "half", value / 2)


def a_class_attribute():
    class Base:
        target = None

    class Model(Base):
        @classmethod
        def read(cls):
            return cls.target

    return Model().read, functools.partial(setattr, Base, "target")


def a_class_attribute_that_is_added():
    class Base:
        target = 1.0

    class Model(Base):
        pass

    def change(value):
        if value != Model.target:
            Model.target = value

    return lambda: Model.target, change


def a_function_attribute():
    def read():
        return read.target

    return read, functools.partial(setattr, read, "target")


def a_module_attribute():
    package, settings = types.ModuleType("package"), types.ModuleType("package.settings")
    package.settings = settings
    return lambda: package.settings.target, functools.partial(setattr, settings, "target")


def a_name_made_at_run_time():
    module, name = sys.modules[__name__], "target"
    return lambda: getattr(module, name.upper()), set_global


def the_dict_of_globals():
    return lambda: globals()["TARGET"], set_global


def a_local_import():
    def read():
        from tests.test_current_values import TARGET

        return TARGET

    return read, set_global


def a_redefined_helper():
    namespace = {}
    exec("def read(): return inner()", namespace)
    return namespace["read"], lambda value: exec(f"def inner(): return {value}", namespace)


def a_data_frame():
    frame = pd.DataFrame({"y": ZEROS})
    return lambda: frame["y"].to_numpy(), functools.partial(frame.__setitem__, "y")


def the_environment():
    name = "JAXTR_TEST_TARGET"
    return lambda: float(os.environ[name]), lambda value: os.environ.update({name: str(value)})


def a_cache_that_is_cleared():
    cached = functools.cache(helper)
    return cached, lambda value: (set_global(value), cached.cache_clear())


def a_transformed_helper():
    slope = jax.grad(lambda u: u * TARGET)
    return lambda: slope(1.0), set_global


def a_reference():
    reference = jax.new_ref(jnp.zeros(2))
    return lambda: reference[...], lambda v: reference.__setitem__(..., np.full(2, v, np.float32))


def _body(carry, weight):
    return carry + weight * TARGET / 6, carry


def the_body_of_a_scan():
    return lambda: lax.scan(_body, 0.0, jnp.arange(4.0))[0], set_global


def _branch():
    return lax.while_loop(lambda c: c < TARGET - 0.25, lambda c: c + 0.5, 0.0)


def a_loop_in_a_branch():
    return lambda: lax.cond(jnp.sum(jnp.ones(2)) > 0, _branch, lambda: -1.0), set_global


QUICK = [
    *(a_global, a_closure, an_integer, a_jax_array, a_nested_entry, a_refilled_array),
    *(a_refilled_array_that_a_jit_holds, the_last_entry_of_a_long_array, a_list_too_long_to_watch),
    *(a_default_in_a_named_tuple, a_slot_behind_a_property, a_class_attribute, a_local_import),
    *(a_function_attribute, a_module_attribute, a_name_made_at_run_time, the_dict_of_globals),
    *(a_data_frame, the_environment, a_cache_that_is_cleared, a_class_attribute_that_is_added),
]
SLOW = [a_partial, a_transformed_helper, a_reference, the_body_of_a_scan, a_loop_in_a_branch]


def thorough(values):
    return [pytest.param(value, marks=pytest.mark.thorough) for value in values]


@pytest.mark.parametrize("place", [*QUICK, *thorough([*SLOW, a_redefined_helper])])
def test_a_new_value_is_seen_wherever_it_is_kept(place, lenient):
    read, change = place()

    def fun(x):
        return jnp.sum((x - read()) ** 2)

    # A number written in the code is a constant of the program.
    assert_follows(lambda: solve(fun), change, free=place is not a_redefined_helper)


def test_a_file_is_read_again(tmp_path):
    path = str(tmp_path / "target.npy")

    def fun(x):
        return jnp.sum((x - np.load(path)) ** 2)

    assert_follows(lambda: solve(fun), lambda value: np.save(path, np.full(2, value)))


def test_a_new_lambda_for_each_value_compiles_nothing():
    read, change = a_closure()
    assert_follows(lambda: solve(lambda x: jnp.sum((x - read()) ** 2)), change)


def test_an_argument_is_not_the_copy_that_a_jit_made_of_it():
    array = np.zeros(2)
    other = jax.jit(lambda x: x + array)
    other(1.0)
    array[:] = 3
    assert_allclose(solve(lambda x, y: jnp.sum((x - y) ** 2), array), 3, rtol=1e-5)


def by_solver():
    solver = jaxtr.Solver(distance, method="steihaug")

    def run():
        state = solver.init(ZEROS)
        while not state.done:
            state = solver.step(state)
        return state.x

    return run


def by_optax():
    optimizer = jaxtr.trust_region(distance, method="steihaug")

    def run():
        x = jnp.zeros(2)
        state = optimizer.init(x)
        for _ in range(5):
            updates, state = optimizer.update(x, state, x)
            x = optax.apply_updates(x, updates)
        return x

    return run


def by_batch(**keywords):
    return lambda: jaxtr.minimize_batch(distance, np.zeros((3, 2)), method="steihaug", **keywords).x


def by_constraint():
    fun, limit = lambda x: jnp.sum((x - 9) ** 2), jaxtr.Constraint(lambda x: x - helper(), None, 0)
    return lambda: jaxtr.minimize(fun, ZEROS, constraints=limit).x


def by_covariance():
    def fun(x):
        return jnp.sum(x**2) / 2 / helper()

    return lambda: np.diag(jaxtr.covariance(fun, ZEROS).matrix)


def level(t, a):
    return a - helper() + 0 * t


NOISE = np.array([1, -1, np.nan, 1, -1, np.nan])


def by_intervals():
    return lambda: sum(jaxtr.curve_fit(level, T[:2], NOISE[:2]).intervals()) / 2


def by_likelihood():
    return lambda: jaxtr.likelihood_fit(distance, ZEROS).x


FRONT_ENDS = {
    "solver": by_solver,
    "optax": by_optax,
    "batch": by_batch,
    "mesh": lambda: by_batch(mesh=jax.make_mesh((1,), ("devices",))),
    "constraint": by_constraint,
    "covariance": by_covariance,
    "curve with gaps": lambda: lambda: jaxtr.curve_fit(level, T, NOISE, nan_policy="omit").x,
    "curves": lambda: lambda: jaxtr.curve_fit(level, T[:2], [NOISE[:2]] * 3, batch_axis=0).x,
    "intervals": by_intervals,
    "likelihood": by_likelihood,
    "scipy": lambda: lambda: scipy.optimize.minimize(distance, ZEROS, method=jaxtr.scipy_method).x,
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", FRONT_ENDS)
def test_every_front_end_sees_a_new_value(name):
    assert_follows(FRONT_ENDS[name](), set_global)


def test_a_model_that_reads_a_loop_variable_is_fitted_as_by_scipy():
    def model(t, slope):
        return slope * t + offset

    for offset in (0.0, 10.0):
        y = 2 * T + offset + 0.01 * np.sin(T)
        expected = scipy.optimize.curve_fit(model, T, y)[0]
        assert_allclose(jaxtr.curve_fit(model, T, y).x, expected, rtol=1e-6)


@pytest.mark.thorough
def test_a_fit_whose_model_has_since_changed_has_no_intervals():
    set_global(1.0)
    fit = jaxtr.curve_fit(level, T[:2], NOISE[:2])
    set_global(1.5)
    assert np.isnan(fit.intervals()).all()
    set_global(1.0)
    assert_allclose(fit.intervals(), [[0], [2]], atol=1e-3)


@jax.custom_jvp
def scaled(x):
    return x * TARGET


scaled.defjvp(lambda at, along: (scaled(*at), along[0] * TARGET))


@pytest.mark.thorough
def test_a_derivative_rule_sees_a_new_value():
    def fun(x):
        return jnp.sum(x**2 / 2 - scaled(x))

    assert_follows(lambda: solve(fun), set_global, free=False)


@pytest.mark.thorough
def test_a_host_callback_is_no_reason_to_compile_again():
    seen, logger = [], logging.getLogger(__name__)

    def fun(x):
        logger.debug("traced")
        jax.debug.callback(lambda x: seen.append(x), x)
        return distance(x)

    assert_follows(lambda: solve(fun), set_global)
    assert_allclose(seen[-1], 1, rtol=1e-4)


def test_a_function_is_traced_only_when_what_it_reads_has_changed():
    @dataclasses.dataclass
    class Settings:
        target: np.ndarray

    traces, settings, unrelated = 0, Settings(np.ones(2)), np.ones(2)

    def fun(x):
        nonlocal traces
        traces += 1
        return jnp.sum((x - settings.target) ** 2)

    for value, expected in [(1, 1), (1, 1), (2, 2), (2, 2)]:
        settings.target[:] = value
        unrelated += 1
        solve(fun)
        assert traces == expected


def test_the_users_values_are_their_own_again_after_a_trace_that_fails():
    data = {"y": (array := np.ones(2)), "pair": (pair := (np.ones(2), helper))}

    def fun(x):
        data["y"][0] = 7
        raise LookupError

    with pytest.raises(LookupError):
        solve(fun)
    assert (data["y"] is array, data["pair"] is pair, array[0]) == (True, True, 7)


def test_a_value_that_was_replaced_is_let_go():
    read, change = a_closure()

    def fun(x):
        return jnp.sum((x - read()) ** 2)

    references = []
    for value in range(3):
        change(jnp.full(2, value, jnp.float32))
        references.append(weakref.ref(read()))
        solve(fun)
    gc.collect()
    assert [reference() for reference in references[:-1]] == [None, None]


@pytest.mark.thorough
def test_inside_the_users_jit_the_first_values_stay():
    run = jax.jit(lambda: solve(distance))
    for value in (1.0, 5.0):
        set_global(value)
        assert_allclose(run(), 1, rtol=1e-5)
    assert_allclose(jax.jit(lambda: solve(distance))(), 5, rtol=1e-5)
