"""Step 1 for agents with several rows, solved together, against each agent's cvxpy problem."""

import cvxpy as cp
import numpy as np
import pytest
from test_algorithms import looked_at

import cadmm_cvx as cadmm
from cadmm_cvx.linalg.block_diagonal import BlockDiagonal
from cadmm_cvx.linalg.grams import Gram
from cadmm_cvx.local import batched_newton
from cadmm_cvx.local.live import LiveSubproblem

pytestmark = pytest.mark.filterwarnings("ignore::cadmm_cvx.ConvergenceWarning")
TIGHT = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-11)


def with_private(x, A, b):
    w = cp.Variable(len(b))
    cost = cp.sum_squares(w) + cp.norm1(A @ x - b - w)
    return cost, [w >= -0.3, cp.sum(w) == x[0], cp.abs(w[0]) <= 0.2]


# Each gives an agent's objective and its constraints.
CONVEX = {
    "squares": lambda x, A, b: (cp.sum_squares(A @ x - b), []),
    "logistic": lambda x, A, b: (cp.sum(cp.logistic(A @ x - b)), []),
    "huber": lambda x, A, b: (cp.sum(cp.huber(A @ x - b, 0.3)), []),
    "poisson": lambda x, A, b: (cp.sum(cp.exp(A @ x)) - np.abs(b) @ A @ x, []),
    "logarithm": lambda x, A, b: (-cp.sum(cp.log(A @ x + 3)), []),
    "softmax": lambda x, A, b: (cp.log_sum_exp(A @ x - b), []),
    "absolute": lambda x, A, b: (cp.norm1(A @ x - b), []),
    "hinge and ridge": lambda x, A, b: (cp.sum(cp.pos(A @ x - b)) + cp.sum_squares(x), []),
    "largest": lambda x, A, b: (cp.norm_inf(A @ x - b), []),
    "norm": lambda x, A, b: (cp.norm(A @ x - b) + cp.norm1(x), []),
    "nuclear": lambda x, A, b: (cp.normNuc(cp.reshape(A[:4] @ x - b[:4], (2, 2), order="C")), []),
    "polytope": lambda x, A, b: (b[:3] @ x, [A @ x <= 1 + b * b, cp.sum(x) == 0.5]),
    "cone": lambda x, A, b: (b[:3] @ x, [cp.norm(A @ x) <= 2 + x[0]]),
    "private": with_private,
}


def data(seed, rows=(4, 7, 12, 30)):
    rng = np.random.default_rng(seed)
    return rng, [(rng.standard_normal((m, 3)), rng.standard_normal(m)) for m in rows]


@pytest.fixture
def conic_solves(monkeypatch):
    calls, solve = [], LiveSubproblem.solve
    monkeypatch.setattr(LiveSubproblem, "solve", lambda *a: calls.append(1) or solve(*a))
    return calls


@pytest.mark.parametrize("name", CONVEX)
def test_a_prox_is_that_of_cvxpy_wherever_the_last_one_was(name, conic_solves):
    (rng, shares), x = data(len(name)), cp.Variable(3)
    agents = [CONVEX[name](x, *share) for share in shares]
    first = rng.standard_normal((4, 3))
    asked = [(first, 1.0), (first + 1e-3, 1.0), (-5 * first, 0.05), (first, np.arange(1.0, 5))]
    problem = cadmm.Problem(x, [cadmm.Agent(*agent) for agent in agents])
    found = looked_at(problem, lambda a, _: [a.prox(V, mu) for V, mu in asked])
    assert not conic_solves
    centre, weight = cp.Parameter(3), cp.Parameter(nonneg=True)
    for k, (cost, limits) in enumerate(agents):
        own = cp.Problem(cp.Minimize(cost + weight * cp.sum_squares(x) / 2 - centre @ x), limits)
        for (V, mu), X in zip(asked, found, strict=True):
            weight.value = np.broadcast_to(mu, 4)[k]
            centre.value = weight.value * V[k]
            own.solve(solver="SCS", eps=1e-10)  # on round cones it is more exact than Clarabel
            np.testing.assert_allclose(X[k], x.value, atol=2e-5)


WEAKLY_CONVEX = {
    "phase retrieval": lambda x, A, b: (cp.sum(cp.abs(cp.square(A @ x) - b * b)), []),
    "cauchy": lambda x, A, b: (cp.sum(cadmm.cauchy(A @ x - b, 1.0)), []),
    "mcp": lambda x, A, b: (cp.sum_squares(A @ x - b) + cp.sum(cadmm.mcp(x, 2.0)), []),
    "difference": lambda x, A, b: (cp.sum_squares(A @ x - b) - cp.norm1(x), []),
}


@pytest.mark.parametrize("name", sorted(set(CONVEX | WEAKLY_CONVEX) - {"cauchy"}))
def test_the_papers_method_has_the_iterates_of_the_cvxpy_path(name):
    x, (_, shares) = cp.Variable(3), data(1, (5, 5, 6))
    agents = [cadmm.Agent(*(CONVEX | WEAKLY_CONVEX)[name](x, *share)) for share in shares]
    problem = cadmm.Problem(x, agents)
    ours, conic = (
        problem.solve(method="cadmm-prox", solver=solver, max_iter=12, tol=0, iterates=True)
        for solver in ("auto", "scs")
    )
    assert ours.settings == pytest.approx(conic.settings)
    np.testing.assert_allclose(ours.iterates, conic.iterates, atol=1e-6)


@pytest.mark.parametrize("name", sorted(set(WEAKLY_CONVEX) - {"difference"}))
@pytest.mark.parametrize("margin", [1.05, 20.0])
def test_a_weakly_convex_prox_beats_all_points_near_it(name, margin):
    (rng, shares), x = data(2), cp.Variable(3)
    problem = cadmm.Problem(x, [WEAKLY_CONVEX[name](x, *share)[0] for share in shares])
    V, mu = rng.standard_normal((4, 3)), margin * problem.alpha.max()

    def costs(agents, _):
        X = agents.prox(V, mu)
        moves = rng.standard_normal((200, 4, 3)) * 10.0 ** rng.uniform(-5, 0, (200, 1, 1))
        return [agents.value(U) + mu / 2 * ((U - V) ** 2).sum(axis=1) for U in (X, *(X + moves))]

    least, *others = looked_at(problem, costs)
    assert (np.array(others) >= least - 1e-9).all()


def test_an_agent_that_the_batch_leaves_goes_to_its_cvxpy_problem(monkeypatch, conic_solves):
    monkeypatch.setattr(batched_newton, "NEWTON_STEPS", 0)
    monkeypatch.setattr(batched_newton, "INTERIOR_STEPS", 0)
    x, (_, shares) = cp.Variable(3), data(3)
    A, b = map(np.concatenate, zip(*shares, strict=True))
    result = cadmm.Problem(x, [cp.sum_squares(a @ x - y) for a, y in shares]).solve(
        method="cadmm-prox"
    )
    assert result.status == "converged" and conic_solves
    np.testing.assert_allclose(result.x, np.linalg.lstsq(A, b)[0], atol=1e-6)


def test_multipliers_and_conflicts_need_no_conic_solve(conic_solves):
    x, (_, shares) = cp.Variable(3), data(4, (6, 6))
    limits = [A @ x <= 0.1 for A, _ in shares]
    costs = [cp.sum_squares(A @ x - 3 * b) for A, b in shares]
    cp.Problem(cp.Minimize(sum(costs)), limits).solve(solver="CLARABEL", **TIGHT)
    expected = [limit.dual_value for limit in limits]
    agents = [cadmm.Agent(cost, [limit]) for cost, limit in zip(costs, limits, strict=True)]
    assert cadmm.Problem(x, agents).solve(method="cadmm-prox").status == "converged"
    np.testing.assert_allclose([limit.dual_value for limit in limits], expected, atol=1e-3)

    row = np.array([1.0, 2.0, -1.0])
    apart = [cadmm.Agent(c, [s * row @ x >= 1]) for c, s in zip(costs, (1, -1), strict=True)]
    assert cadmm.Problem(x, apart).solve(method="cadmm-prox").status == "infeasible"
    assert not conic_solves


def test_a_block_that_is_not_definite_leaves_the_others_alone():
    rng = np.random.default_rng(5)
    B = np.kron(np.eye(3), np.ones((4, 2))) * rng.standard_normal((12, 6))
    weights, r = np.repeat([1.0, -9.0, 2.0], 4), rng.standard_normal(6)
    found = BlockDiagonal(3, 2).solver(np.full(6, 0.1), [Gram(B, weights)])(r)
    expected = np.linalg.solve(B.T * weights @ B + 0.1 * np.eye(6), r)
    np.testing.assert_allclose(found, np.where(np.arange(6) // 2 == 1, np.nan, expected))
