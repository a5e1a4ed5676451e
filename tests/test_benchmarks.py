"""The benchmarks' own machinery: the judge, and resuming."""

import json

import numpy as np

from benchmarks import harness, solvers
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
