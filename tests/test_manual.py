"""Every docstring example, every Python block of the README and docs, and every example runs.

Each has a process of its own, with JAX's default settings. Select these with `-m manual`.
"""

import pathlib
import re
import subprocess
import sys

import pytest

import jaxtr

pytestmark = pytest.mark.manual
ROOT = pathlib.Path(__file__).parent.parent


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def run(*arguments, cwd):
    process = subprocess.run([sys.executable, *arguments], cwd=cwd, capture_output=True, text=True)
    assert process.returncode == 0, process.stdout + process.stderr
    return process.stdout


PAGES = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if blocks(page)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path):
    run("-c", "\n".join(blocks(page)), cwd=tmp_path)


def test_docstrings():
    public = [getattr(jaxtr, name) for name in jaxtr.__all__ if name != "plot"]
    drawings = [getattr(jaxtr.plot, name) for name in jaxtr.plot.__all__]
    assert all(">>>" in item.__doc__ for item in [*public, *drawings])
    run("-m", "pytest", "--doctest-modules", "jaxtr", cwd=ROOT)


# What each example must print.
EXPECTED = {
    "deblur": r"spikes at \[ *40 +52 +130\]",
    "digits": r"trust_region, damped: (9[6-9]|100)\.\d%",
    "error_bars": r"top = 2[01]\d.*singular",
    "lennard_jones": r"1000 CONVERGED.*lowest is -44\.32680",
    "ode_fit": r"Converged.*x: \[1\.0\d+ +0\.5\d+ +0\.[34]\d+ +0\.[78]",
    "on_a_gpu": r"(CONVERGED, (8[6-9]|9\d)\.\d% right.*){3}",
    "optimal_control": r"(CONVERGED[^\n]*gain \[[-. \d]+\].*){3}INFEASIBLE",
    "paths": r"steihaug: \d+ iterations",
    "pinn": r"trust_region: largest error \S+e-(0[5-9]|1)",
    "pixel_fits": r"4096 CONVERGED.*9[2-6]% of lifetimes",
    "pose_graph": r"Converged.*took \d{3} Hess.*1199, 0\] +-8\.0 +3\.4",
    "quickstart": r"Converged.*frequency = (2\.99|3\.00)",
    "remission": r"Converged.*hazard_ratio +0\.177 .*shape +1\.37 +0\.20.*is -106\.579",
    "tune_ridge": r"Converged.*best weight 0\.00",
}


@pytest.mark.parametrize("example", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_example(example, tmp_path):
    output = run(str(example), cwd=tmp_path)
    assert re.search(EXPECTED[example.stem], output, re.DOTALL), output
    for picture in re.findall(r'savefig\("(\S+)"', example.read_text()):
        assert (tmp_path / picture).stat().st_size > 5000
