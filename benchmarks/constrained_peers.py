"""SLSQP, trust-constr and IPOPT, given exact derivatives from compiled dense matrices."""

import contextlib
import functools
import time
import types
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse

from benchmarks.harness import Case, best_time
from benchmarks.judge import SECONDS
from benchmarks.optimality import measured, sides

ITERATIONS = 3000
MANY = 100  # constraints
# With more, one factorisation of trust-constr outlasts the time limit and can exhaust the memory.
TOO_MANY = 10_000


class _OutOfTime(Exception):
    pass


@functools.lru_cache(maxsize=1)
def _compiled(fun, constraint):
    def first_order(x):
        # One array, since each output of a compiled call adds to its cost.
        def both(x):
            return jnp.append(fun(x), constraint(x))

        return jnp.column_stack([both(x), jax.jacfwd(both)(x)])

    def lagrangian(x, share, multipliers):
        return share * fun(x) + multipliers @ constraint(x)

    return jax.jit(first_order), jax.jit(jax.hessian(lagrangian))


class _Functions:
    """One compiled call at each point gives f, c and their first derivatives."""

    def __init__(self, case: Case):
        self._first, self._second = _compiled(case.fun, case.constraint)
        self.x0 = np.clip(np.array(case.x0), *sides(case))
        self.restart()

    def restart(self):
        self.x, self._key, self._deadline = self.x0, None, time.perf_counter() + SECONDS

    def at(self, x):
        if x.tobytes() != self._key:
            if time.perf_counter() > self._deadline:
                raise _OutOfTime
            self.x, self._key, self._table = x.copy(), x.tobytes(), np.array(self._first(x))
        return self._table

    def fun(self, x):
        return self.at(x)[0, 0]

    def gradient(self, x):
        return self.at(x)[0, 1:]

    def hessian(self, x, share, multipliers):
        return np.array(self._second(x, float(share), multipliers))


def _slsqp(case: Case, given: _Functions, tolerance: float):
    count = int(np.sum(case.upper == 0))
    constraints = [
        {
            "type": kind,
            "fun": lambda x, rows=rows: given.at(x)[rows, 0],
            "jac": lambda x, rows=rows: given.at(x)[rows, 1:],
        }
        for kind, rows in (
            ("eq", slice(1, 1 + count)),
            ("ineq", slice(1 + count, 1 + len(case.upper))),
        )
        if rows.stop > rows.start
    ]
    bounds = case.bounds and scipy.optimize.Bounds(*sides(case))
    options = {"ftol": tolerance, "maxiter": ITERATIONS}
    return lambda: (
        scipy.optimize.minimize(
            given.fun,
            given.x0,
            (),
            "SLSQP",
            given.gradient,
            bounds=bounds,
            constraints=constraints,
            options=options,
        ).x
    )


def _trust_constr(case: Case, given: _Functions, tolerance: float):
    zeros = np.zeros_like(case.upper)
    # With a slack for each inequality, its dense factorisations grow with their number.
    form = scipy.sparse.csr_array if len(zeros) > MANY else np.asarray
    constraint = scipy.optimize.NonlinearConstraint(
        lambda x: given.at(x)[1:, 0],
        zeros,
        case.upper,
        jac=lambda x: form(given.at(x)[1:, 1:]),
        hess=lambda x, multipliers: given.hessian(x, 0, multipliers),
    )
    options = {"gtol": tolerance, "barrier_tol": tolerance, "xtol": 1e-14, "maxiter": ITERATIONS}
    return lambda: (
        scipy.optimize.minimize(
            given.fun,
            given.x0,
            method="trust-constr",
            jac=given.gradient,
            hess=lambda x: given.hessian(x, 1, zeros),
            bounds=case.bounds and scipy.optimize.Bounds(*sides(case)),
            constraints=constraint,
            options=options,
        ).x
    )


def _patterns(case: Case, given: _Functions):
    """The entries of the Jacobian and of the Hessian's lower half that IPOPT is told about."""
    n, m, random = case.x0.size, len(case.upper), np.random.default_rng(0)
    jacobian, hessian = np.full((m, n), max(n, m) <= MANY), np.full((n, n), max(n, m) <= MANY)
    for spread in (0.01, 0.1, 1, 10):
        x = given.x0 + spread * (1 + np.abs(given.x0)) * random.normal(size=n)
        jacobian |= given.at(x)[1:, 1:] != 0
        hessian |= given.hessian(x, 1, random.normal(size=m)) != 0
    return np.nonzero(jacobian), np.nonzero(np.tril(hessian))


def _ipopt(case: Case, given: _Functions, tolerance: float):
    import cyipopt

    given.restart()
    entries, lower = _patterns(case, given)
    functions = types.SimpleNamespace(
        objective=given.fun,
        gradient=given.gradient,
        constraints=lambda x: given.at(x)[1:, 0],
        jacobian=lambda x: given.at(x)[1:, 1:][entries],
        jacobianstructure=lambda: entries,
        hessianstructure=lambda: lower,
        hessian=lambda x, multipliers, share: given.hessian(x, share, multipliers)[lower],
    )
    problem = cyipopt.Problem(
        case.x0.size,
        len(case.upper),
        functions,
        *sides(case),
        np.zeros_like(case.upper),
        case.upper,
    )
    options = {"tol": tolerance, "constr_viol_tol": 1e-7, "bound_relax_factor": 0.0}
    options["max_wall_time"] = SECONDS
    for name, value in (options | {"max_iter": ITERATIONS, "print_level": 0, "sb": "yes"}).items():
        problem.add_option(name, value)
    return lambda: problem.solve(np.array(case.x0))[0]


# Each runs at several tolerances, and is credited with the quickest that counts as solved.
PEERS = {
    "SLSQP": (_slsqp, (1e-6, 1e-8, 1e-10, 1e-14)),
    "trust-constr": (_trust_constr, (1e-7, 1e-12)),
    "IPOPT": (_ipopt, (1e-7, 1e-10)),
}


def attempts(peer: str, case: Case) -> list[dict]:
    if peer == "trust-constr" and len(case.upper) > TOO_MANY:
        return []
    (prepare, tolerances), given, rows = PEERS[peer], _Functions(case), []
    given.at(given.x0)
    if peer != "SLSQP":
        given.hessian(given.x0, 1, np.zeros_like(case.upper))
    for tolerance in tolerances:
        solve = prepare(case, given, tolerance)

        def run(solve=solve):
            given.restart()
            # SciPy raises on a non-finite value, or on more equalities than variables.
            with (
                contextlib.suppress(_OutOfTime, ValueError, MemoryError),
                warnings.catch_warnings(action="ignore"),
            ):
                given.x = solve()

        seconds = best_time(run)
        rows.append(measured(case, given.x, seconds))
        if seconds > SECONDS:
            break
    return rows
