"""Points that are only critical, and answers whose value is 0."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg

import cadmm_cvx as cadmm
from cadmm_cvx.study.networks import graph


def valley(x):
    """Joki, Bagirov, Karmitsa and Mäkelä's second problem, which is critical at 0."""
    return [cp.abs(x[0] - 1) + 200 * cp.pos(cp.abs(x[0]) - x[1]), -100 * (cp.abs(x[0]) - x[1])]


@pytest.mark.parametrize(
    "options", [{}, {"solver": "clarabel"}, {"network": cadmm.Network(graph("path", 2, 0))}]
)
def test_a_run_goes_on_from_a_tie_whose_other_piece_descends(options):
    x = cp.Variable(2)
    result = cadmm.Problem(x, valley(x)).solve(x0=np.array([-1.2, 1]), **options)
    assert result.message.startswith("Stationary") and result.x == pytest.approx([1, 1], abs=1e-5)
    assert list(result.history["t"]) == list(range(1, result.iterations + 1))


def test_a_tie_among_private_variables_of_coupled_agents():
    x, slack = cp.Variable(2), cp.Variable()
    problem = cadmm.Problem(None, [sum(valley(x)), cp.square(slack)], coupling=[x[1] + slack <= 5])
    result = problem.solve(x0={x: np.array([-1.2, 1]), slack: 0.0})
    assert (result.status, result.value) == ("converged", pytest.approx(0, abs=1e-6))


def test_many_ties_are_left_at_random():
    x = cp.Variable(30)
    cost = cp.sum_squares(x) - cp.norm1(cp.diff(x))
    result = cadmm.Problem(x, [cost]).solve(x0=np.arange(30) / 10)
    assert result.status == "converged" and np.abs(np.diff(result.x)).min() > 0.1


@pytest.mark.parametrize("seed", range(12))
def test_stationary_means_that_no_direction_descends(seed):
    """Whole-numbered rows through 0 make ties there, in both parts."""
    rng, x = np.random.default_rng(seed), cp.Variable(2)
    A, B, C = rng.integers(-2, 3, (3, 3, 2))
    cost = cp.sum_squares(x) / 2 + cp.norm1(A @ x) - cp.max(B @ x) - cp.abs(C[0] @ x)
    result = cadmm.Problem(x, [cost]).solve(x0=rng.standard_normal(2))
    angles = np.linspace(0, 2 * np.pi, 3600)
    X = result.x[:, None] + 1e-3 * np.array([np.cos(angles), np.sin(angles)])
    around = (X * X).sum(0) / 2 + np.abs(A @ X).sum(0) - (B @ X).max(0) - np.abs(C[0] @ X)
    assert result.message.startswith("Stationary") and around.min() > result.value - 1e-7


@pytest.mark.parametrize("size", [10, 50])
@pytest.mark.parametrize("shift", [0, 1])
@pytest.mark.parametrize("loss", [cp.norm1, cp.norm_inf, cp.norm2, cp.sum_squares])
def test_an_exact_fit_with_hilberts_matrix_is_certified(loss, shift, size):
    H, x = scipy.linalg.hilbert(size), cp.Variable(size)
    cost = loss(H @ x - H @ np.cos(np.arange(size)) * shift)
    result = cadmm.Problem(x, [cost]).solve(x0=np.ones(size), max_iter=1000)
    assert result.status == "converged" and cost.value < 1e-11


def test_a_flat_minimum_of_0_is_certified():
    x = cp.Variable(20)
    cost = cp.sum(cp.diff(x) ** 4) + cp.square(x[0] - 1)
    result = cadmm.Problem(x, [cost]).solve(x0=np.arange(20.0), max_iter=100)
    assert result.status == "converged" and result.x == pytest.approx(np.ones(20), abs=1e-3)


def test_a_small_value_is_not_taken_for_0():
    rng, x = np.random.default_rng(0), cp.Variable(3)
    A, noise = rng.standard_normal((20, 3)), rng.standard_normal(20)
    least = np.linalg.lstsq(A, noise)[1][0] ** 0.5
    result = cadmm.Problem(x, [cp.norm(A @ (x - 1) - 1e-8 * noise)]).solve(x0=np.zeros(3))
    assert (result.status, result.value) == ("converged", pytest.approx(1e-8 * least, rel=1e-5))


def rows(x, *entries):
    return np.array(entries, float).reshape(-1, x.size) @ x


def kinks_through_0(x):
    """The units come out tiny, since so many kinks meet at one point."""
    kept = cp.norm_inf(rows(x, 0, 1, 1, -1, -1, 0) + [0, 2, 0]) + cp.norm_inf(
        rows(x, 2, 1, 2, 0, 0, -1)
    )
    inner = cp.max(rows(x, -1, 0, 1, 1, 1, 2) + [0, 1, -1]) - cp.max(rows(x, -2, 2, 0, 1))
    return 3 * kept - cp.norm1(rows(x, 2, 1, 0, 2)) - cp.abs(inner) + cp.sum_squares(x)


def least_of_two_kinks(x):
    """At a tie of the minimum, an epigraph variable for either side could stay slack."""
    first = cp.max(rows(x, 0, -2, -2, -1, 2, -1) + [-2, -3, 3])
    second = cp.norm_inf(rows(x, -1, -2, -2, 1) + [-4, -3])
    return cp.minimum(first, second) + 2 * cp.pos(x[0] - 2 * x[1]) + cp.sum_squares(x + [2, 1])


def kink_in_a_product(x):
    return cp.max(rows(x, 1, 2, -1, 1)) * cp.pos(x[0] - x[1]) + cp.sum_squares(x - [1, 0.5])


def seventh_of_joki(x):
    (a, b), square = x, cp.sum_squares(x)
    most = cp.maximum(
        square + cp.abs(b), a + square + cp.abs(b) - 0.5, cp.abs(a - b) + cp.abs(b) - 1, a + square
    )
    return sum(valley(x)) + 10 * (most - square - cp.abs(b))


@pytest.mark.parametrize(
    ("formula", "x0"),
    [
        (kinks_through_0, [0, 0]),
        (least_of_two_kinks, [-2, -1]),
        (kink_in_a_product, [0, 0]),
        (seventh_of_joki, [-2, 1]),
    ],
)
def test_no_direction_descends_from_the_answer_of_nested_kinks(formula, x0):
    x = cp.Variable(2)
    cost = formula(x)
    result = cadmm.Problem(x, [cost], constraints=[cp.abs(x) <= 6]).solve(x0=x0)
    assert result.status == "converged" and cost.value == pytest.approx(result.value)
    for angle in np.radians(np.arange(0, 360, 5)):
        x.value = result.x + 1e-3 * np.array([np.cos(angle), np.sin(angle)])
        assert cost.value > result.value - 1e-6


def test_a_run_that_changes_its_route_is_still_checked_for_a_saddle():
    x = cp.Variable(3)
    kept, subtracted = rows(x, 2, -2, -2, 0, -1, 0, -2, -2, -2), rows(x, 2, 1, 1, 0, 1, 2, 0, 2, -2)
    cost = 3 * cp.norm_inf(kept) - cp.norm_inf(subtracted) / 2 + cp.sum_squares(x)
    result = cadmm.Problem(x, [cost], constraints=[cp.abs(x) <= 6]).solve(x0=np.zeros(3))
    assert result.status == "converged" and result.value < 1e-6
