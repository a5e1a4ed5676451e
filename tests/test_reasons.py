"""Each `Reason` is required exactly, and the manual prints the table that chooses it."""

import pathlib

import jax.numpy as jnp
import numpy as np
import pytest

import jaxtr
from jaxtr import Constraint, Reason, Status
from jaxtr.core.certificate.table import TABLE, Findings, verdict

T = np.linspace(0, 60, 40, dtype=np.float32)


def parabola_against_years(p):
    t = 1e4 + T / 2
    return jnp.sum((p[0] + p[1] * t + p[2] * t**2 - (T / 30 - 1) ** 2) ** 2)


def decay_against_a_line(p):
    return jnp.sum((p[0] * jnp.exp(p[1] * T) + p[2] - T / 10) ** 2)


def kink(x):
    return 10 * jnp.abs(x[0] - x[1] ** 2) + (x[0] - 4) ** 2


def bowl(x):
    return jnp.sum((x - 2) ** 2)


def squared(x):
    return x[0] ** 2


# The objective, the start, the keywords, and words of the message.
CASES = {
    Reason.NONE: (bowl, [1, 1], {}, "Converged"),
    Reason.PRECISION: (parabola_against_years, [0, 0, 0], {}, "Precision ran out"),
    Reason.VALLEY: (decay_against_a_line, [-1, -0.01, 1], {}, "sliding along a valley"),
    Reason.PLATEAU: (lambda x: 1 + jnp.exp(-x), 0.0, {}, "no longer responds to x."),
    Reason.NO_DESCENT: (kink, [0.3, 1], {}, "No step lowers f"),
    Reason.UNCONFIRMED: (
        lambda x: jnp.sum(jnp.logspace(0, 3, 50) * (x - 1) ** 2),
        np.zeros(50),
        {"preconditioner": lambda x, v: -v},
        "CG could not find the Newton step",
    ),
    Reason.CONSTRAINTS: (bowl, [1, 1], {"constraints": Constraint(squared, 0, 0)}, "multipliers"),
}


@pytest.mark.thorough
@pytest.mark.parametrize("reason", Reason, ids=lambda reason: reason.name)
def test_each_reason_is_given_exactly(reason, float32):
    fun, x0, keywords, words = CASES[reason]
    result = jaxtr.minimize(fun, x0, **keywords)
    status = Status.STALLED if reason else Status.CONVERGED
    assert (result.status, result.reason) == (status, reason), result.message
    assert words in result.message


def test_every_row_of_the_table_can_be_reached():
    for row in TABLE:
        found = Findings(**{name: jnp.asarray(name in row.findings) for name in Findings._fields})
        assert verdict(found, jnp.asarray(False)) == (row.status, row.reason)
        with_gtol = row.status if row.with_gtol is None else row.with_gtol
        assert verdict(found, jnp.asarray(True)) == (with_gtol, row.reason)


def test_the_manual_prints_the_table():
    page = (pathlib.Path(__file__).parent.parent / "docs" / "method.md").read_text()
    lines = page.partition("| Findings |")[2].partition("\n\n")[0].splitlines()[2:]
    for row, line in zip(TABLE, lines, strict=True):
        findings, _, status, reason = (cell.strip() for cell in line.strip("|").split("|"))
        assert findings == ", ".join(f"`{name}`" for name in row.findings)
        assert status == f"`{row.status.name}`" + "\\*" * (row.with_gtol is not None)
        assert reason == (f"`{row.reason.name}`" if row.reason else "")
