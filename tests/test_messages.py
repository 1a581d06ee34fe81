"""Refusals show the formula as it was typed, their advice works, and any terminal prints them."""

import io
import re
import sys

import cvxpy as cp
import numpy as np
import pytest
from catalogue import AFFINE, CONSTRAINTS, CURVED, RESTRICTED, build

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
    shown = re.search("covers (.*?): ", refusal(cp.sum(eval(formula, NAMES))))[1]
    assert shown in formula and len(shown) > len(formula) / 2


def test_a_refusal_gives_the_size_of_data_and_not_its_numbers():
    assert "covers exp(-(<50x3 matrix> @ x - <50 vector>)**2): " in refusal(
        cp.sum(cp.exp(-cp.square(A @ x - A[:, 0])))
    )


def test_no_formula_shows_cvxpys_insides():
    texts = [quote(build(f)[0]) for f in AFFINE + CURVED + RESTRICTED + CONSTRAINTS]
    insides = r"(?<!3D)Approx|Promote|Expression|Fraction|_wrap|object|array|False|\d\.\d\d \d"
    assert [text for text in texts if re.search(insides, text)] == []


@pytest.mark.parametrize(
    ("formula", "advice", "names"),
    [
        ("log(1 + abs(y - 1) / 2)", "cadmm.log_sum(e, theta)", {"e": y - 1, "theta": 2}),
        (
            "log(1 + ((y * x[0] - 1) / 2)**2)",
            "2/c**2 * cadmm.cauchy(e, c)",
            {"e": y * x[0] - 1, "c": 2},
        ),
        ("1 - exp(-(y / 3)**2)", "2/c**2 * cadmm.welsch(e, c)", {"e": y, "c": 3}),
        ("1 / (y + 9)", "cp.inv_pos(y + 9)", {}),
        ("sum_squares(x - 1) / (y + 9)", "cp.quad_over_lin(x - 1, y + 9)", {}),
    ],
)
def test_advice_gives_the_same_function_and_solves(formula, advice, names):
    typed = eval(formula, NAMES)
    assert advice in refusal(typed)
    near = cp.sum_squares(x - 2) + cp.square(y - 2)
    result = cadmm.Problem([x, y], [eval(advice, NAMES | names), near]).solve()
    assert result.status == "converged"
    assert result.value == pytest.approx((typed + near).value)


def test_xexp_needs_a_sign():
    assert "declared with nonneg=True" in refusal(cp.xexp(y))
    n = cp.Variable(nonneg=True)
    assert cadmm.Problem(n, [cp.xexp(n) - n]).solve().value < 1e-6


def test_the_root_of_a_sum_of_squares_is_a_norm():
    typed = cp.sqrt(cp.sum_squares(x) + cp.square(y - 1))
    assert "cp.norm(cp.hstack([...]))" in refusal(typed)
    result = cadmm.Problem([x, y], [cp.norm(cp.hstack([x, y - 1])), cp.square(y - 3)]).solve()
    assert result.value == pytest.approx(typed.value + (y.value - 3) ** 2)


@pytest.mark.parametrize(
    "formula", ["logistic(y * x[0])", "log(exp(y) + 1)", "exp(y * x[0])", "x[0] / y", "1 / y**2"]
)
def test_no_advice_is_given_that_does_not_fit(formula):
    assert not re.search("log_sum|cauchy|welsch|inv_pos|quad_over", refusal(eval(formula, NAMES)))


@pytest.mark.parametrize("formula", ["norm(x) >= 1", "x**2 == 1", "y * x[0] <= -1"])
def test_the_penalty_that_is_advised_meets_the_constraint(formula):
    constraint, near = eval(formula, NAMES), cp.sum_squares(x - 0.3) + cp.square(y + 0.2)
    message = refusal(near, constraints=[constraint])
    assert f"the constraint {formula} is not convex" in message
    penalty = eval(re.search("a multiple of (.*) to the", message)[1], NAMES)
    assert cadmm.Problem([x, y], [near, 5 * penalty]).solve().status == "converged"
    assert np.max(constraint.violation()) < 1e-5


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
