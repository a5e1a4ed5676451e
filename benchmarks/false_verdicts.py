"""How often each solver's verdict is wrong, on likelihoods, symmetries, saddles and constraints.

A verdict is right if it is a success at a minimiser, or a failure where there is none. A false
failure is one at a minimiser. SciPy gets exact derivatives, and computes in float64.
"""

import collections
import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxtr
from benchmarks import false_success, harness, verdict_problems
from benchmarks.verdict_problems import FAMILIES, SIZES, Problem

OUTCOMES = ("right", "honest failure", "false failure", "false success")
SCIPY_LIMIT = 200  # variables, for all of SciPy's solvers but L-BFGS-B; above, they take too long


@functools.cache
def in_jax(function):
    return functools.partial(function, jnp)


def _jaxtr(problem: Problem):
    rows = problem.constraint and jaxtr.Constraint(in_jax(problem.constraint), *problem.sides)
    result = jaxtr.minimize(in_jax(problem.fun), problem.start, problem.data, constraints=rows)
    return result.x, result.success, result.message


@functools.cache
def _lbfgs(fun):
    return false_success.lbfgs(in_jax(fun))


def _optax(problem: Problem):
    return (*_lbfgs(problem.fun)(problem.start, *problem.data), "")


@functools.cache
def _derivatives(function):
    own = in_jax(function)

    def product(x, v, *data):
        return jax.jvp(lambda x: jax.grad(own)(x, *data), (x,), (v,))[1]

    def weighted(x, u, *data):
        return jax.hessian(lambda x: u @ own(x, *data))(x)

    return tuple(map(jax.jit, (own, jax.jacrev(own), product, weighted)))


def _scipy(method: str, problem: Problem):
    x0, *data = (np.array(a, float) for a in (problem.start, *problem.data))

    def on_host(function):
        return [
            lambda *at, f=f: np.array(f(*map(np.float64, at), *data))
            for f in _derivatives(function)
        ]

    fun, jac, hessp, _ = on_host(problem.fun)
    keywords = {"hessp": hessp} if method.startswith("trust") else {}
    if problem.constraint is not None:
        values, jacobian, _, weighted = on_host(problem.constraint)
        rows = scipy.optimize.NonlinearConstraint(values, *problem.sides, jacobian, weighted)
        keywords["constraints"] = rows
    with jax.enable_x64(True), warnings.catch_warnings(action="ignore"):
        data = jax.device_put(data)
        options = {"maxiter": 1000 if problem.constraint else false_success.STEPS}
        try:
            result = scipy.optimize.minimize(fun, x0, (), method, jac, options=options, **keywords)
        except (ValueError, np.linalg.LinAlgError) as error:
            return x0, False, str(error)
    return result.x, result.success, result.message


SOLVERS = {"jaxtr": _jaxtr, "optax.lbfgs": _optax}
SOLVERS |= {name: functools.partial(_scipy, name) for name in ("L-BFGS-B", "trust-ncg")}
CONSTRAINED = {name: functools.partial(_scipy, name) for name in ("SLSQP", "trust-constr")}


def _takes(solver: str, family: str, n: int) -> bool:
    if n > SCIPY_LIMIT and solver in ("trust-ncg", *CONSTRAINED):
        return False
    return solver == "jaxtr" or (family == "constraints") == (solver in CONSTRAINED)


def outcome(problem: Problem, x, success) -> str:
    there = verdict_problems.is_minimiser(problem, np.asarray(x))
    if success:
        return "right" if there else "false success"
    if problem.least is None:
        return "right"
    return "false failure" if there else "honest failure"


def judged(problem: Problem, x, success, message: str) -> dict:
    return {"name": problem.name, "outcome": outcome(problem, x, success), "message": message}


def main() -> None:
    parser = harness.parser(__doc__, [*SOLVERS, *CONSTRAINED])
    parser.add_argument("--seeds", type=int, default=3, help="of each problem but the largest")
    options = parser.parse_args()
    harness.configure()
    groups = {
        f"{family}, {n}, {dtype}": (family, n, dtype)
        for family in FAMILIES
        for dtype in ("float64", "float32")
        for n in SIZES
    }

    @functools.lru_cache(maxsize=1)
    def load(group):
        jax.clear_caches()
        seeds = range(options.seeds if groups[group][1] < max(SIZES) else 1)
        return [p for seed in seeds for p in verdict_problems.generate(*groups[group], seed)]

    def measure(group, solver):
        family, n, dtype = groups[group]
        if not _takes(solver, family, n):
            return {"runs": []}
        with jax.enable_x64(dtype == "float64"):
            return {"runs": [judged(p, *(SOLVERS | CONSTRAINED)[solver](p)) for p in load(group)]}

    results, table = harness.run(f"false-verdicts-{options.seeds}", options, groups, measure), []
    for family in FAMILIES:
        for solver, rows in results.items():
            counts = collections.Counter(
                (groups[group][2], run["outcome"])
                for group, row in rows.items()
                for run in row["runs"] * (groups[group][0] == family)
            )
            cells = ([counts[f"float{bits}", kind] for kind in OUTCOMES] for bits in (64, 32))
            table += [[family, solver, *(" / ".join(map(str, c)) for c in cells)]] * bool(counts)
    print("\nEach cell is", " / ".join(OUTCOMES))
    harness.table(["problems", "solver", "float64", "float32"], table)
    for group, row in results.get("jaxtr", {}).items():
        for run in (run for run in row["runs"] if run["outcome"] != "right"):
            print(f"\njaxtr's {run['outcome']} on {group}: {run['name']}. {run['message']}")


if __name__ == "__main__":
    main()
