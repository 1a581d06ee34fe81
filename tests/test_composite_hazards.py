"""Maps with awkward units, exact fits, valleys without a bottom, and merits without one."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
from composite import RISE, T, converged

import cadmm_cvx as cadmm


@pytest.mark.parametrize(("first", "tick"), [(0, 1e-5), (0, 3.6e6), (1.7e12, 3.6e6)])
@pytest.mark.parametrize("curve", [cp.nlp.sin, cp.nlp.tanh, lambda u: cp.exp(-(u**2))])
def test_a_rate_gets_its_unit_from_the_times_that_it_multiplies(curve, first, tick):
    p, y = cp.Variable(4), 1 + 3 * curve(cp.Constant(T - 2)).value
    misfit = p[0] + p[1] * curve(p[2] * (first + tick * T - p[3])) - y
    result = converged(cadmm.Problem(p, [cp.sum_squares(misfit)]), starts=2)
    assert abs(result.x[2]) * tick == pytest.approx(1)


@pytest.mark.parametrize("rows", [10, 400])
@pytest.mark.parametrize("loss", [cp.norm1, cp.norm2, cp.norm_inf])
def test_an_exact_fit_on_all_kinks_at_once_is_certified(loss, rows):
    p, t = cp.Variable(3), np.linspace(0, 4, rows)
    misfit = p[0] + p[1] * p[2] * t / (1 + p[2] * t) - (0.6 + 2.2 * 1.1 * t / (1 + 1.1 * t))
    problem = cadmm.Problem(p, [loss(misfit[k::2]) for k in (0, 1)])
    result = converged(problem, x0=[0.5, 2.5, 1], max_iter=40)
    np.testing.assert_allclose(result.x, [0.6, 2.2, 1.1], rtol=1e-9)


def test_a_start_is_moved_inside_its_bounds():
    b = cp.Variable(2, nonneg=True)
    problem = cadmm.Problem(b, [cp.norm_inf(b[0] * (1 - cp.exp(-b[1] * T)) - RISE)])
    assert converged(problem, x0=[-10, -30]).x == pytest.approx([3, 0.7], rel=0.05)


def test_a_start_in_a_valley_without_a_bottom_is_followed_by_another():
    b = cp.Variable(2)
    problem = cadmm.Problem(b, [cp.sum_squares(b[0] * (1 - cp.exp(-b[1] * T)) - RISE)])
    assert converged(problem, x0=[-1e3, -1e-3]).x == pytest.approx([3, 0.7], rel=0.05)


def test_the_unknown_that_grows_along_the_only_valley_is_named():
    """The best such curve through points that bend upwards is a line."""
    b = cp.Variable(2, name="b", nonneg=True)
    problem = cadmm.Problem(b, [cp.norm1(b[0] * b[1] * T / (1 + b[1] * T) - T**2)])
    with pytest.warns(cadmm.ConvergenceWarning, match=r"stalled: b\[0\] keeps growing"):
        problem.solve(x0=[1, 1])


@pytest.mark.parametrize("options", [{}, {"solver": "clarabel"}, {"method": "cadmm-prox"}])
def test_an_objective_that_falls_faster_than_any_penalty_rises(options):
    """Problem 78 of Hock and Schittkowski, with its published value."""
    x = cp.Variable(5)
    sets = [cp.sum_squares(x) == 10, x[1] * x[2] == 5 * x[3] * x[4], x[0] ** 3 + x[1] ** 3 == -1]
    problem = cadmm.Problem(x, [cp.prod(x)], constraints=sets)
    result = converged(problem, x0=[-2, 1.5, 2, -1, -1], **options)
    assert result.value == pytest.approx(-2.91970041)


def test_two_constraints_that_nearly_meet_do_not_outbid_each_other():
    x = cp.Variable(2)
    sets = [cp.sum_squares(x) <= 1, x[0] * x[1] >= 0.503]
    with pytest.warns(cadmm.ConvergenceWarning, match="stalled: .* Violated most"):
        cadmm.Problem(x, [cp.sum_squares(x - [2, -1])], constraints=sets).solve(max_iter=300)


@pytest.mark.parametrize("options", [{}, {"solver": "clarabel"}, {"method": "admm"}])
def test_an_agents_own_convex_constraints_are_proved_to_conflict(options):
    x, own = cp.Variable(), cp.Variable(2)
    agent = cadmm.Agent(cp.nlp.sin(x * own[0]), [own >= 1, cp.sum(own) <= 1, own[0] * x == 2])
    with warnings.catch_warnings(action="ignore"):
        assert cadmm.Problem(x, [agent]).solve(**options).status == "infeasible"


@pytest.mark.parametrize("height", [1e-4, 1, 1e4])
def test_the_default_start_does_not_depend_on_the_height_of_a_curve(height):
    b = cp.Variable(2)
    problem = cadmm.Problem(b, [cp.sum_squares(b[0] * (1 - cp.exp(-b[1] * T)) - height * RISE)])
    assert converged(problem).x == pytest.approx([3 * height, 0.7], rel=0.05)
