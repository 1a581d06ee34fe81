"""A minimum of convex candidates, against the alternating methods that are usual for it."""

import cvxpy as cp
import numpy as np
import pytest
from reference import centralised

import cadmm_cvx as cadmm


def clusters(loss, seed=0):
    rng = np.random.default_rng(seed)
    points = 2 * np.eye(3)[rng.integers(3, size=61), :2] + rng.standard_normal((61, 2))
    centres = cp.Variable((3, 2))
    costs = cp.vstack([cp.sum(loss(points - centres[k][None, :]), axis=1) for k in range(3)])
    return points, cadmm.Problem(centres, cp.min(costs, axis=0))


@pytest.mark.parametrize("seed", range(3))
def test_lloyds_iteration_does_not_move_the_means(seed):
    points, problem = clusters(cp.square, seed)
    assert "closed-form prox (minimum of square)" in problem.explain()
    found = problem.solve(x0=points[:3])
    costs = np.square(points[:, None] - found.x).sum(axis=2)
    assert found.status == "converged"
    assert found.value == pytest.approx(costs.min(axis=1).sum())
    means = [points[costs.argmin(axis=1) == k].mean(axis=0) for k in range(3)]
    np.testing.assert_allclose(found.x, means, atol=1e-6)


def test_no_cluster_has_a_better_median():
    points, problem = clusters(cp.abs)
    found = problem.solve(x0=points[:3])
    labels = np.abs(points[:, None] - found.x).sum(axis=2).argmin(axis=1)
    own = [points[labels == k] for k in range(3)]
    assert found.status == "converged"
    assert found.value == pytest.approx(sum(np.abs(p - np.median(p, axis=0)).sum() for p in own))


def test_the_papers_method_keeps_the_tangent_of_its_split():
    assert "for cadmm-prox and admm, cvxpy subproblem" in clusters(cp.square)[1].explain()


# Each takes two residuals, and gives the candidates.
CANDIDATES = {
    "mixture": lambda r, s: [cp.square(r), cp.square(s)],
    "capped square": lambda r, s: [cp.square(r), 0.5 + 0 * r.value],
    "capped modulus": lambda r, s: [2 * cp.abs(r), 0.5 + 0 * r.value],
    "unlike": lambda r, s: [cp.huber(r), cp.abs(s) + 0.1, cp.norm(cp.vstack([r, s]), axis=0)],
    "with slopes": lambda r, s: [cp.square(r) + s / 4, cp.square(s) - 0.1],
    "an affine one": lambda r, s: [cp.square(r), s + 3],
}


@pytest.mark.parametrize("name", CANDIDATES)
def test_the_answer_minimises_the_candidates_that_are_least_there(name):
    rng, x = np.random.default_rng(0), cp.Variable(4, value=np.zeros(4))
    A = rng.standard_normal((30, 2))
    b = np.where(rng.random(30) < 0.6, A @ [1, 2], A @ [-1, 0]) + rng.standard_normal(30) / 5
    candidates, ridge = CANDIDATES[name](A @ x[:2] - b, A @ x[2:] - b), cp.sum_squares(x) / 10
    problem = cadmm.Problem(x, cp.minimum(*candidates), regularizer=ridge)
    assert "closed-form prox (minimum of" in problem.explain()
    found = problem.solve(x0=[0.8, 1.7, -0.5, 0.3])
    assert found.status == "converged"
    least = cp.vstack(candidates).value.argmin(axis=0)
    chosen = sum(cp.sum(cp.multiply(least == k, c)) for k, c in enumerate(candidates))
    assert found.value == pytest.approx(centralised(chosen + ridge), rel=1e-6)


def test_a_capped_l1_penalty_leaves_exact_zeros_and_no_bias():
    x, b = cp.Variable(4), np.array([3.0, 0.2, -2.0, -0.1])
    penalty = cp.sum(cp.minimum(cp.abs(x), 1))
    found = cadmm.Problem(x, cp.square(x - b), regularizer=penalty).solve(x0=b)
    assert found.status == "converged" and not found.x[[1, 3]].any()
    np.testing.assert_allclose(found.x, [3, 0, -2, 0], atol=1e-6)


@pytest.mark.filterwarnings("ignore::cadmm_cvx.ConvergenceWarning")
def test_a_resumed_run_keeps_its_choices(tmp_path):
    whole = clusters(cp.square)[1].solve()
    clusters(cp.square)[1].solve(max_iter=5, checkpoint=tmp_path / "run")
    resumed = clusters(cp.square)[1].solve(checkpoint=tmp_path / "run")
    assert resumed.iterations == whole.iterations
    np.testing.assert_array_equal(resumed.x, whole.x)
