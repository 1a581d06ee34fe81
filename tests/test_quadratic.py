"""`quad_form` is read as it is printed, whatever the units of x's entries."""

import itertools

import cvxpy as cp
import numpy as np
import pytest

import cadmm_cvx as cadmm

UNITS = [[1e-8, 2.0, 4e3, 9e4], [1e-3, 1.0, 1.0, 1e6], [1e7] * 4, [1.0] * 4]


@pytest.mark.parametrize("units", UNITS)
@pytest.mark.parametrize("seed", range(4))
def test_a_convex_form_has_its_least_value(seed, units):
    rng, units, x = np.random.default_rng(seed), np.array(units), cp.Variable(4)
    F, q = rng.standard_normal((6, 4)), rng.standard_normal(4)
    P = F.T @ F
    result = cadmm.Problem(x, [cp.quad_form(x, P / np.outer(units, units)), q / units @ x]).solve()
    assert result.status == "converged"
    assert result.value == pytest.approx(-q @ np.linalg.solve(P, q) / 4, rel=1e-7)


@pytest.mark.parametrize("units", UNITS)
@pytest.mark.parametrize("seed", range(4))
def test_an_indefinite_form_keeps_its_concave_part_however_small_its_entries(seed, units):
    rng, units, x = np.random.default_rng(seed), np.array(units), cp.Variable(4)
    F, q = rng.standard_normal((4, 4)), rng.standard_normal(4)
    Q = 0.2 * (F + F.T) + np.diag([2.0, 2.0, 2.0, -2.0])
    costs = [cp.quad_form(x, Q / np.outer(units, units)), q / units @ x]
    result = cadmm.Problem(x, costs, constraints=[x >= -units, x <= units]).solve()
    v = result.x / units
    assert result.status == "converged"
    assert result.value == pytest.approx(v @ Q @ v + q @ v, rel=1e-7)
    moves = np.clip(v + 1e-3 * np.array(list(itertools.product((-1, 0, 1), repeat=4))), -1, 1)
    assert min(u @ Q @ u + q @ u for u in moves) > result.value - 1e-6


@pytest.mark.parametrize(
    "P",
    [
        np.array([[2.0, 1e-16], [1e-16, 0.0]]),
        np.array([[2.0, 1e-14], [1e-14, -1e-13]]),
        cp.psd_wrap(np.diag([2.0, -1e-5])),
    ],
)
def test_a_form_that_is_convex_but_for_rounding_can_be_a_constraint(P):
    x = cp.Variable(2)
    limits = [cp.quad_form(x, P) <= 2]
    result = cadmm.Problem(x, cp.square(x - 3), constraints=limits).solve()
    assert result.status == "converged"
    assert result.x == pytest.approx([1.0, 3.0], abs=1e-5)
