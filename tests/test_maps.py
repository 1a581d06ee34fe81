"""Formulas that are read literally: their values, derivatives, lifted forms and solves."""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.atoms.affine.binary_operators import DivExpression
from scipy.optimize import minimize
from smooth_trees import NODES, SIZE, WIDTH, formula

import cadmm_cvx as cadmm
from cadmm_cvx.linalg.grams import dense_sum
from cadmm_cvx.linalg.matrices import dense
from cadmm_cvx.split.chain import Chain
from cadmm_cvx.split.jet import Jet
from cadmm_cvx.split.literal import is_polynomial

STEP = 1e-6


def at(x, e, point):
    x.value = point
    return e.value


def jet(form, point):
    return Jet(Chain(form, len(point)), point, lambda B: np.linalg.norm(dense(B), axis=1))


def difference(function, point, way):
    return (function(point + STEP * way) - function(point - STEP * way)) / (2 * STEP)


def agree(found, expected, share):
    np.testing.assert_allclose(found, expected, rtol=0, atol=share * (1 + np.abs(expected).max()))


def has_gradient(e):
    """cvxpy has none for these atoms, nor for a cube below 0, and a wrong one for a quotient."""
    lacking = cp.nlp.tanh, cp.nlp.asinh, cp.nlp.atanh, cp.nlp.sinh, cp.cumprod, cp.norm_inf
    quotient = isinstance(e, DivExpression) and not e.args[1].is_constant()
    if quotient or e.is_complex() or isinstance(e, lacking) or is_polynomial(e):
        return False
    return all(map(has_gradient, e.args))


@pytest.mark.parametrize("seed", range(len(NODES)))
def test_a_random_formula_has_cvxpys_value_and_its_derivatives(seed):
    x, e, rng = formula(seed)
    (group,) = cadmm.Problem(x, e)._router().model.groups
    lifted, (point, way) = group.lifted, rng.standard_normal((2, SIZE))
    assert group.composite
    agree(group.objective.value(point), expected := at(x, e, point), 1e-10)

    maps = jet(lifted.maps, point)
    agree(lifted.objective.value(both := np.append(point, maps.value)), expected, 1e-10)

    J = dense(maps.jacobian)
    agree(J @ way, difference(lifted.maps.value, point, way), 1e-6)
    assert maps.chain.pattern.toarray()[J != 0].all()
    if has_gradient(e):
        outer = np.array([lifted.objective.gradient(both, row) for row in np.eye(WIDTH)])
        agree(outer @ np.vstack([np.eye(SIZE), J]), dense(e.grad[x]).T, 1e-8)

    adjoint = rng.standard_normal(len(J))
    hessian = dense_sum(maps.hessians(adjoint), SIZE)
    change = difference(lambda p: adjoint @ jet(lifted.maps, p).jacobian, point, way)
    agree(hessian @ way, change, 1e-5)


SOLVES = [(seed, 2, "auto") for seed in (1, 3, 7, 15, 35, 38, 43, 45)]
SOLVES += [(11, 1, "cadmm-prox"), (42, 1, "cadmm-prox")]


@pytest.mark.parametrize(("seed", "depth", "method"), SOLVES)
def test_a_solve_descends_to_a_point_that_scipy_cannot_improve(seed, depth, method):
    x, e, rng = formula(seed, depth)
    e = e + cp.sum_squares(x - rng.standard_normal(SIZE)) + cp.sum(x**4) / 10
    problem = cadmm.Problem(x, e)
    result = problem.solve(method=method, x0=rng.standard_normal(SIZE), max_iter=3000)
    assert result.status == "converged"
    agree(result.value, at(x, e, result.x).sum(), 1e-10)
    merit = result.outer.merit.to_numpy()
    assert (np.diff(merit) <= 1e-12 * np.abs(merit[1:])).all()

    form = problem._router().model.groups[0].objective
    simplex = result.x + 1e-3 * np.eye(SIZE + 1, SIZE, -1)
    options = {"initial_simplex": simplex, "maxfev": 100}
    found = minimize(lambda p: form.value(p).sum(), result.x, method="Nelder-Mead", options=options)
    assert at(x, e, found.x).sum() >= result.value - 1e-6 * (1 + abs(result.value))
