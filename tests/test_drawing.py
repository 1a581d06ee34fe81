"""A problem file's picture of its solution."""

import os
import subprocess
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from test_command import CADMM, command  # noqa: F401
from test_command_mpi import BIN, ranks  # noqa: F401

import cadmm_cvx as cadmm

# ruff: noqa: F811

DRAWN = """import functools, sys
import cvxpy as cp, numpy as np, cadmm_cvx as cadmm
from matplotlib import pyplot as plt

def draw(result):
    print("drawing", result.names[0])
    figure = plt.figure(figsize=(1, 1), facecolor=(float(result.x) / 5, 0, 0))
    return figure

def build():
    x = cp.Variable()
    problem = cadmm.Problem(x, cp.abs(x - np.array([0, 1, 4, 9, 16])))
    return cadmm.Instance(problem, names=["middle"], draw=draw)
"""


@pytest.fixture(autouse=True)
def blank_convergence_figure(monkeypatch):
    """The real one would take most of these tests' time."""
    monkeypatch.setattr("cadmm_cvx.plots.convergence.convergence", lambda _: Figure((1, 1)))


def pictures(folder):
    return sorted(path.name for path in Path(folder).glob("*solution.p*"))


def test_the_picture_shows_the_solution_and_goes_with_its_result(command):
    Path("mine.py").write_text(DRAWN)
    code, text = command("solve mine.py --out fit")
    assert code == 0 and "drawing middle" in text and pyplot.get_fignums() == []
    np.testing.assert_allclose(pyplot.imread("fit/solution.png")[0, 0], [0.8, 0, 0, 1], atol=0.01)
    assert Path("fit/solution.pdf").read_bytes().startswith(b"%PDF")
    assert command("solve median.py --out fit --force")[0] == 0 and pictures("fit") == []


def test_a_picture_of_the_users_own_is_left_alone(command):
    Path("mine.py").write_text(DRAWN)
    Path("fit").mkdir()
    Path("fit/solution.png").write_text("mine")
    code, text = command("solve mine.py --out fit")
    assert code == 2 and "solution.png" in text
    assert command("solve median.py --out fit")[0] == 0
    cadmm.read_result("fit").to_csv("fit", overwrite=True)
    assert Path("fit/solution.png").read_text() == "mine"


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("return figure", "return 1 / 0", "mine.py, line 8: ZeroDivisionError"),
        ("return figure", "sys.exit(3)", "mine.py, line 8: SystemExit"),
        ("return figure", "pass", "line 5: TypeError: draw must return a matplotlib Figure, not N"),
        ("return figure", r"return figure.suptitle('$\\x{$').figure", "mine.py, line 5: ValueE"),
        ("draw=draw", "draw=functools.partial(draw, 1)", "mine.py, line 5: TypeError"),
        ("draw=draw", "draw=print", "mine.py: TypeError"),
    ],
)
def test_a_drawing_that_fails_costs_a_note_and_not_the_result(old, new, expected, command):
    Path("mine.py").write_text(DRAWN.replace(old, new))
    Path("fit").mkdir()
    Path("fit/solution.png").write_text("of an earlier run")
    code, text = command("solve mine.py --out fit --force")
    assert code == 0 and expected in text and "Traceback" not in text
    assert cadmm.read_result("fit").x == pytest.approx(4, abs=1e-5)
    assert pictures("fit") == [] and pyplot.get_fignums() == []


def test_pyplot_needs_no_display_whatever_its_backend(command):
    Path("mine.py").write_text(
        DRAWN + "import matplotlib\nmatplotlib.rcParams['backend'] = 'tkagg'"
    )
    bare = {key: value for key, value in os.environ.items() if "DISPLAY" not in key}
    subprocess.run([CADMM, "solve", "mine.py"], env=bare, check=True)
    assert pictures("out/mine") == ["solution.pdf", "solution.png"]


def test_a_draw_that_is_no_function_is_refused_at_once():
    x = cp.Variable()
    with pytest.raises(cadmm.ModelError, match="draw must be a function.*not str"):
        cadmm.Instance(cadmm.Problem(x, [cp.abs(x)]), draw="solution.png")


@pytest.mark.skipif(not (BIN / "mpiexec").exists(), reason="needs the mpich wheel")
def test_one_rank_draws_and_a_sum_over_the_ranks_does_not_hang_it(ranks):
    source = DRAWN.replace("build()", "build(part)").replace("=draw", "=summing(part)")
    summing = """
def summing(part):
    def attempt(result):
        try:
            part.sum(1)
        except Exception:
            return draw(result)
    return attempt
"""
    Path("mine.py").write_text(source + summing)
    code, text = ranks("mine.py")
    assert code == 0 and text.count("drawing") == 1
    assert pictures("fit") == ["solution.pdf", "solution.png"]
