"""The benchmarks' own machinery: the judge, and resuming."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtr
from benchmarks import ablation_rules, harness, optimality, solvers
from tests.problems import START, rosenbrock


def test_a_solver_is_judged_by_the_gradient_at_its_point():
    def claims(point):
        return lambda x0, args, budget: (x0 * 0 + point, solvers.tally(False))

    case = harness.Case(rosenbrock, START)
    assert solvers.run_jitted(claims(np.ones(2)), case)["solved"]
    assert not solvers.run_jitted(claims(np.full(2, 1.001)), case)["solved"]


def test_a_run_resumes_past_a_half_written_line(tmp_path):
    options = harness.parser("", ["a"]).parse_args(["--out", str(tmp_path)])
    done = json.dumps({"problem": "p", "solver": "a", "origin": "saved"})
    (tmp_path / "suite.jsonl").write_text(f'{done}\n{{"problem": "q", "runs": [{{}}')
    rows = harness.run("suite", options, "pq", lambda *_: {"origin": "measured"})["a"]
    assert [row["origin"] for row in rows.values()] == ["saved", "measured"]


def test_a_constrained_answer_needs_multipliers_of_the_right_sign():
    # x + y on the unit disc is stationary along the circle at both ends of the diagonal.
    case = harness.Case(jnp.sum, START, constraint=lambda x: 1 - x[None] @ x, upper=np.r_[np.inf])
    least, most, outside = (
        optimality.measured(case, np.full(2, c * 0.5**0.5), 0.0) for c in (-1, 1, -1.001)
    )
    assert optimality.is_solved(least, -np.inf)
    assert not optimality.is_solved(most, least["fun"])
    assert not optimality.is_solved(outside, least["fun"])


@pytest.mark.thorough
@pytest.mark.usefixtures("lenient")
def test_the_ablation_finds_its_rules_in_the_core():
    @jax.jit
    def solve(off):
        with ablation_rules.without(off):
            return jaxtr.minimize(lambda x: rosenbrock(x), START)

    usual, changed = solve(-1), solve(list(ablation_rules.RULES).index("backtracking"))
    assert usual.success
    assert changed.nfev != usual.nfev
