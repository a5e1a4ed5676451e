"""`scipy_method`, with x64 off, as a SciPy user has it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.optimize import rosen, rosen_der, rosen_hess, rosen_hess_prod

import jaxtr
from tests.problems import START, compilations, rosenbrock

pytestmark = pytest.mark.usefixtures("float32")
minimize = functools.partial(scipy.optimize.minimize, method=jaxtr.scipy_method)


def test_a_jax_objective_is_solved_in_float64():
    result = minimize(lambda x, shift: rosenbrock(x - shift), START, args=(0.1,))
    assert isinstance(result, scipy.optimize.OptimizeResult)
    assert (result.success, result.status, type(result.x)) == (True, 0, np.ndarray)
    assert_allclose(result.x, 1.1, rtol=1e-12)
    assert jnp.ones(1).dtype == np.float32


@pytest.mark.parametrize(
    "given",
    [
        {},
        {"hess": rosen_hess},
        {"hess": lambda x: scipy.sparse.csr_array(rosen_hess(x))},
        {"hessp": rosen_hess_prod},
    ],
)
def test_numpy_objectives_and_their_derivatives(given):
    calls = dict.fromkeys(["jac", *given], 0)

    def counted(name, function):
        def call(*args):
            calls[name] += 1
            return function(*args)

        return call

    functions = {name: counted(name, f) for name, f in {"jac": rosen_der, **given}.items()}
    result = minimize(rosen, START, **functions)
    assert result.success
    assert_allclose(result.x, 1, rtol=1e-10)
    assert calls["jac"] == result.njev
    assert all(calls.values())


def test_jac_true_on_a_large_problem_that_calls_jax_itself():
    target = np.linspace(1, 2, 1000)
    both = jax.value_and_grad(lambda x, target: jnp.sum(jnp.cosh(x - target)))
    assert_allclose(minimize(both, np.zeros(1000), (target,), jac=True).x, target, rtol=1e-12)


def test_hess_beside_a_jax_objective():
    assert_allclose(minimize(rosenbrock, START, hess=rosen_hess).x, 1)


@pytest.mark.parametrize(
    "bounds", [[(None, 0.5), (0, None)], scipy.optimize.Bounds([-np.inf, 0], [0.5, np.inf])]
)
@pytest.mark.thorough
def test_both_forms_of_bounds(bounds):
    assert_allclose(minimize(rosen, START, jac=rosen_der, bounds=bounds).x, [0.5, 0.25])


def test_tol_and_options(capsys):
    assert 1e-8 < np.linalg.norm(minimize(rosen, START, jac=rosen_der, tol=0.1).jac) <= 0.1
    result = minimize(rosen, START, jac=rosen_der, options={"maxiter": 3, "disp": True})
    assert (result.nit, result.success) == (3, False)
    assert capsys.readouterr().out.strip() == result.message
    with pytest.warns(scipy.optimize.OptimizeWarning, match="ignores ftol"):
        minimize(rosen, START, jac=rosen_der, options={"ftol": 1e-3})


def test_both_forms_of_callback():
    points = []
    result = minimize(rosen, START, jac=rosen_der, callback=lambda xk: points.append(xk))
    assert len(points) == result.nit
    assert_allclose(points[-1], result.x)

    def stop(intermediate_result):
        if intermediate_result.fun < 1:
            raise StopIteration

    result = minimize(rosen, START, jac=rosen_der, callback=stop)
    assert (result.status, result.success) == (jaxtr.Status.STOPPED, False)
    assert 1e-3 < result.fun < 1


def test_basinhopping_compiles_once():
    def fun(x):
        return np.cos(14.5 * x[0] - 0.3) + (x[0] + 0.2) * x[0], -14.5 * np.sin(
            14.5 * x - 0.3
        ) + 2 * x + 0.2

    minimize(fun, [1.0], jac=True)
    keywords = {"method": jaxtr.scipy_method, "jac": True}
    with compilations() as events:
        result = scipy.optimize.basinhopping(fun, [1.0], niter=40, minimizer_kwargs=keywords, rng=0)
    assert_allclose(result.x, -0.1951, atol=1e-4)
    assert not events


def test_refusals_and_the_users_own_errors():
    with pytest.raises(TypeError, match="jac=jac"):
        minimize(lambda x: np.cosh(x).sum(), START)
    with pytest.raises(ZeroDivisionError):
        minimize(rosen, START, jac=lambda x: rosen_der(x) if x[0] < 0 else 1 / 0)


def on_circle(x):
    return np.array([x @ x])


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("jac", "constraints"),
    [
        (
            scipy.optimize.rosen_der,
            [
                {
                    "type": "ineq",
                    "fun": lambda x, r: r - on_circle(x),
                    "jac": lambda x, _: -2 * x,
                    "args": (1,),
                },
                scipy.optimize.LinearConstraint(scipy.sparse.csr_array([[1, -2]]), 0, 0),
            ],
        ),
        (
            None,
            [
                scipy.optimize.NonlinearConstraint(lambda x: x @ x, -np.inf, 1),
                {"type": "eq", "fun": lambda x: x[0] - 2 * x[1]},
            ],
        ),
    ],
)
def test_scipys_constraints(jac, constraints):
    fun = scipy.optimize.rosen if jac else rosenbrock
    start = {"x0": [2.0, 0.5], "bounds": [(0.3, None)] * 2}
    result = scipy.optimize.minimize(
        fun, jac=jac, method=jaxtr.scipy_method, constraints=constraints, **start
    )
    assert result.success
    assert_allclose(result.x, [0.6, 0.3])
    assert result.maxcv < 1e-12
    assert_allclose(
        np.concatenate(result.multipliers), [0, scipy.optimize.rosen_der([0.6, 0.3])[0]]
    )


@pytest.mark.parametrize(
    ("constraint", "words"),
    [
        ({"type": "less", "fun": sum}, r"constraints\[0\] must be"),
        (scipy.optimize.LinearConstraint([[1, 2, 3]], 0), r"matrix of constraints\[0\]"),
        (scipy.optimize.LinearConstraint([[1, 2]], 1, 0), r"sides of constraints\[0\]"),
    ],
)
def test_a_malformed_constraint_is_named(constraint, words):
    with pytest.raises(ValueError, match=words):
        scipy.optimize.minimize(
            rosenbrock, [1.0, 2.0], method=jaxtr.scipy_method, constraints=constraint
        )


@pytest.mark.thorough
def test_a_constraint_with_a_jacobian_compiles_once():
    def solve(total, lower):
        limit = {"type": "ineq", "fun": lambda x: total - x.sum(), "jac": lambda x: -np.ones(2)}
        fun, bounds = lambda x: (np.sum((x - 2) ** 2), 2 * (x - 2)), [(lower, 9), (-9, 9)]
        return minimize(fun, [0.0, 0.0], jac=True, bounds=bounds, constraints=limit).x

    assert_allclose(solve(1, -9), 0.5)
    with compilations() as events:
        assert_allclose(solve(3, 1.75), [1.75, 1.25])
    assert not events


@pytest.mark.parametrize("kind", [StopIteration, GeneratorExit, ZeroDivisionError])
@pytest.mark.parametrize("jac", [None, rosen_der])
def test_the_users_exception_comes_out_as_itself(kind, jac):
    error = kind("mine")

    def fun(x):
        raise error

    with pytest.raises(kind) as raised:
        minimize(fun, START, jac=jac)
    assert raised.value is error
