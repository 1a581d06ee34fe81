"""The kernels of cvxpy's atoms on data of awkward sizes, and on models without an answer."""

import cvxpy as cp
import numpy as np
import pytest
from reference import centralised

import cadmm_cvx as cadmm

pytestmark = pytest.mark.filterwarnings("ignore::cadmm_cvx.ConvergenceWarning")


@pytest.mark.parametrize("level", [-2, 18])
def test_a_poisson_fit_has_its_score_at_0_whatever_the_counts_columns_and_start(level):
    rng, x, units = np.random.default_rng(0), cp.Variable(3), np.array([1, 1e-3, 1e3])
    A = np.column_stack([np.ones(80), rng.standard_normal((80, 2))])
    counts, t = rng.poisson(np.exp(A @ [level, 0.5, -0.3])), (A * units) @ x
    found = cadmm.Problem(x, cp.exp(t) - cp.multiply(counts, t)).solve(x0=np.full(3, 1e4))
    assert found.status == "converged"
    np.testing.assert_allclose((np.exp(t.value) - counts) @ A / counts.sum(), 0, atol=1e-6)


@pytest.mark.parametrize("offset", [-40, 40])
def test_a_sum_of_exponentials_is_right_beside_its_own_size(offset):
    rng, x = np.random.default_rng(1), cp.Variable(3)
    t = rng.standard_normal((30, 3)) @ x + rng.standard_normal(30)
    value = centralised(cp.sum(cp.exp(t))) * np.exp(offset)
    found = cadmm.Problem(x, cp.exp(t + offset)).solve()
    assert found.status == "converged" and found.value / value == pytest.approx(1)


def test_an_exponential_that_has_vanished_does_not_hold_up_the_certificate():
    x, A = cp.Variable(4), np.random.default_rng(2).standard_normal((12, 4))
    agents = [cp.sum(cadmm.cauchy(A @ (x - 60) - 1, 5.0)), cp.sum(cp.exp(-x))]
    assert cadmm.Problem(x, agents).solve(max_iter=100).status == "converged"


@pytest.mark.parametrize("attribute", ["symmetric", "PSD"])
def test_a_precision_matrix_of_columns_in_unlike_units(attribute):
    data = np.random.default_rng(3).standard_normal((20, 4)) * [1e-3, 1, 1e3, 1]
    S, X = data.T @ data / 20, cp.Variable((4, 4), **{attribute: True})
    found = cadmm.Problem(X, [cp.trace(S @ X) - cp.log_det(X)]).solve()
    assert found.status == "converged"
    np.testing.assert_allclose(found.x, np.linalg.inv(S), rtol=1e-4)


def test_a_penalty_on_a_symmetric_variable_leaves_exact_zeros_and_no_bias():
    truth = np.eye(5) + 0.45 * (np.eye(5, k=1) + np.eye(5, k=-1))
    X = cp.Variable((5, 5), symmetric=True)
    fit = cp.trace((np.linalg.inv(truth) + 0.01) @ X) - cp.log_det(X)
    found = cadmm.Problem(X, [fit], regularizer=cp.sum(cadmm.scad(X, 0.1))).solve(x0=np.eye(5))
    assert found.status == "converged"
    assert ((found.x == 0) == (truth == 0)).all()
    np.testing.assert_allclose(found.x, truth, atol=0.03)


def test_robust_pca_takes_one_unit_for_all_its_entries():
    rng, L = np.random.default_rng(4), cp.Variable((20, 20))
    M = np.outer(*rng.standard_normal((2, 20))) + 5.0 * (rng.random((20, 20)) < 0.05)
    found = cadmm.Problem(L, [cp.sum(cp.abs(M - L)) / 4, cp.normNuc(L)]).solve(max_iter=300)
    assert found.status == "converged"
    assert np.linalg.matrix_rank(found.x, tol=1e-4) == 1


def test_a_stack_of_semidefinite_constraints_has_the_multipliers_of_each():
    X, near = cp.Variable((2, 3, 3)), np.random.default_rng(5).standard_normal((2, 3, 3))
    near, cone = near + near.swapaxes(1, 2), X >> 0
    found = cadmm.Problem(X, [cadmm.Agent(cp.sum_squares(X - near), [cone])]).solve()
    values, vectors = np.linalg.eigh(near)
    nearest = (vectors * values.clip(0)[:, None]) @ vectors.swapaxes(1, 2)
    np.testing.assert_allclose(found.x, nearest, atol=1e-5)
    np.testing.assert_allclose(cone.dual_value, 2 * (nearest - near), atol=1e-4)


# Each takes a vector x of length 3 and a symmetric matrix X.
INFEASIBLE = {
    "domains": lambda x, X: (-cp.log(x[0]) - cp.entr(-1 - x[0]), []),
    "weight 0": lambda x, X: (-(np.r_[0, 1] @ cp.log(x[:2])), [x[0] <= -1, x <= 1]),
    "log_det": lambda x, X: (-cp.log_det(X), [X[0, 0] <= -1]),
    "PSD": lambda x, X: (0, [X >> 0, X[0, 1] == 2, cp.diag(X) <= 1]),
    "cone": lambda x, X: (0, [cp.norm(x[1:]) <= x[0], x[0] <= x[1] - 0.1]),
    "l1 ball": lambda x, X: (0, [cp.norm1(x) <= 1, cp.sum(x) >= 1.01]),
    "squares": lambda x, X: (0, [cp.sum_squares(x[1:]) <= x[0], x[0] <= 2 * x[1] - 1.1]),
}
UNBOUNDED = {
    "log": lambda x, X: (-cp.log(x[0]), []),
    "log_sum_exp": lambda x, X: (cp.log_sum_exp(x), []),
    "max": lambda x, X: (cp.max(x), []),
    "log_det": lambda x, X: (-cp.log_det(X), []),
    "PSD": lambda x, X: (-X[0, 1], [X >> 0]),
}


@pytest.mark.parametrize(
    ("status", "model"),
    [
        pytest.param(status, model, id=f"{status}: {name}")
        for status, models in (("infeasible", INFEASIBLE), ("unbounded", UNBOUNDED))
        for name, model in models.items()
    ],
)
def test_a_model_without_an_answer_says_why(status, model):
    x, X = cp.Variable(3), cp.Variable((2, 2), symmetric=True)
    problem = cadmm.Problem([x, X], [cadmm.Agent(*model(x, X))])
    assert "route: cvxpy" not in problem.explain()
    assert problem.solve(max_iter=2000).status == status
