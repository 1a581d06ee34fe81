"""Refusals show the formula as it was typed, and any terminal prints them."""

import io
import re
import sys

import cvxpy as cp
import numpy as np
import pytest
from catalogue import AFFINE, CONSTRAINTS, CURVED, RESTRICTED, SMOOTH, build

import cadmm_cvx as cadmm
from cadmm_cvx.declare.spelling import quote

x, y = cp.Variable(3, name="x"), cp.Variable(name="y")
A = np.random.default_rng(0).standard_normal((50, 3))
NAMES = vars(cp) | {"cp": cp, "cadmm": cadmm, "x": x, "y": y, "A": A}


def refusal(*agents, constraints=()):
    with pytest.raises(cadmm.ModelError) as caught:
        cadmm.Problem([x, y], agents, constraints=constraints)
    return str(caught.value)


@pytest.mark.parametrize(
    "formula",
    [
        *("exp(-x**2)", "x**2 / (1 + x**2)", "log(1 + abs(x[1:]) / 0.5)", "sqrt(abs(x - 2 * y))"),
        *("1 / (1 + exp(-(x - y)))", "sqrt(sum_squares(x) + 1)", "log(norm(x, 3) + pos(y))"),
        *("inv_pos(huber(x[0], 2))", "(y * x[2] - 1)**1.5", "log(max(hstack([x**2, y])))"),
    ],
)
def test_a_refusal_shows_the_formula_as_typed(formula):
    assert f"covers ceil({formula}): " in refusal(cp.sum(cp.ceil(eval(formula, NAMES))))


def test_a_refusal_gives_the_size_of_data_and_not_its_numbers():
    assert "covers floor((<50x3 matrix> @ x - <50 vector>)**2): " in refusal(
        cp.sum(cp.floor(cp.square(A @ x - A[:, 0])))
    )


def test_no_formula_shows_cvxpys_insides():
    texts = [quote(build(f)[0]) for f in AFFINE + CURVED + RESTRICTED + SMOOTH + CONSTRAINTS]
    insides = r"(?<!3D)Approx|Promote|Expression|Fraction|_wrap|object|array|False|\d\.\d\d \d"
    assert [text for text in texts if re.search(insides, text)] == []


@pytest.mark.parametrize("encoding", ["cp1252", "cp437", "cp932", "ascii"])
def test_all_that_is_meant_for_print_suits_a_windows_code_page(encoding, monkeypatch):
    monkeypatch.setattr(sys, "stdout", output := io.TextIOWrapper(io.BytesIO(), encoding=encoding))
    theta = cp.Variable(3, name="θ")
    agents = [cadmm.Agent(cp.abs(cp.sum_squares(theta) - 1) - cp.norm(theta - 1), [theta <= 1])]
    problem = cadmm.Problem(theta, agents)
    with pytest.warns(cadmm.ConvergenceWarning):
        result = problem.solve(eps=10)
    print(problem, problem.explain(), problem.subproblem(0), result, result.message, flush=True)
    assert output.buffer.getvalue().count(b"\\u") <= 1  # the variable's name
