"""Large sparse maps: derivatives in fixed patterns, and the Newton steps that rest on them."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cadmm_cvx as cadmm
from cadmm_cvx.common.communicator import Communicator
from cadmm_cvx.linalg import grams
from cadmm_cvx.linalg.grams import FEW, Gram
from cadmm_cvx.linalg.matrices import dense, refilled
from cadmm_cvx.linalg.panels import layout
from cadmm_cvx.linalg.systems import System
from cadmm_cvx.split.chain import Chain
from cadmm_cvx.split.jet import Jet

SIZE, STEP = FEW + 40, 1e-6
RNG = np.random.default_rng(0)
LEFT, RIGHT = RNG.integers(SIZE, size=(2, 600))
LONG = sp.random_array((300, SIZE), density=0.05, rng=RNG, format="csr")
FORMULAS = {
    "flows": lambda x: cp.multiply(cp.multiply(x[LEFT], x[RIGHT]), cp.nlp.sin(x[LEFT] - x[RIGHT])),
    "norms": lambda x: cp.nlp.sin(cp.norm(cp.vstack([x[LEFT], x[RIGHT] - 1]), axis=0)),
    "long rows": lambda x: cp.multiply(cp.nlp.tanh(LONG @ x), x[LEFT[:300]]),
}


def jet(chain, point):
    return Jet(chain, point, lambda B: np.ones(B.shape[0]))


@pytest.mark.parametrize("name", FORMULAS)
def test_sparse_derivatives_are_those_of_differences_and_keep_their_layout(name):
    x, rng = cp.Variable(SIZE), np.random.default_rng(1)
    (group,) = cadmm.Problem(x, cp.square(FORMULAS[name](x) - 1))._router().model.groups
    chain, (point, way) = Chain(group.lifted.maps, SIZE), rng.standard_normal((2, SIZE))
    here, ahead, behind = (jet(chain, point + s * STEP * way) for s in (0, 1, -1))
    slope = (ahead.value - behind.value) / (2 * STEP)
    np.testing.assert_allclose(here.jacobian @ way, slope, atol=1e-6)
    assert layout(here.jacobian) == layout(ahead.jacobian)

    adjoint = rng.standard_normal(len(slope))
    change = adjoint @ dense(ahead.jacobian - behind.jacobian) / (2 * STEP)
    hessian = grams.dense_sum(here.hessians(adjoint), SIZE)
    np.testing.assert_allclose(hessian @ way, change, atol=1e-5)


def test_a_system_takes_new_values_in_a_known_layout():
    rng, comm = np.random.default_rng(2), Communicator()
    band = sp.diags_array([1.0, 1.0], offsets=[0, 1], shape=(2000, 2001))
    B = sp.csr_array(sp.vstack([sp.hstack([band, np.ones((2000, 6))]), np.ones((1, 2007))]))
    system, r = System(comm), rng.standard_normal(2007)
    for _ in range(3):
        B, ridge = refilled(B, rng.standard_normal(B.nnz)), 1 + rng.random(len(r))
        matrix = grams.added([Gram(B, np.ones(2001))], len(r), comm) + grams.diagonal(ridge, comm)
        x = system.solver(matrix)(r)
        np.testing.assert_allclose(B.T @ (B @ x) + ridge * x, r, atol=1e-7)


def test_a_factorisation_with_symmetries_is_certified_soon_after_it_is_found():
    rng = np.random.default_rng(1)
    Y = rng.random((40, 3)) ** 2 @ rng.random((3, 15)) ** 2 + 0.01 * rng.normal(size=(40, 15))
    H = cp.Variable((3, 15), nonneg=True)
    agents = [cp.sum_squares(y - cp.Variable((20, 3), nonneg=True) @ H) for y in np.split(Y, 2)]
    result = cadmm.Problem(H, agents).solve(max_iter=80)
    assert result.status == "converged"
    assert result.value == pytest.approx(np.sum(np.linalg.svd(Y)[1][3:] ** 2), rel=0.1)


@pytest.mark.parametrize("loss", [cp.square, cp.abs])
def test_distances_to_private_positions_are_fitted_by_newton_steps(loss):
    rng = np.random.default_rng(3)
    anchors, truth, places = rng.normal(size=(4, 2)), rng.normal(size=2), rng.normal(size=(5, 2))
    x, agents = cp.Variable(2, value=truth + 0.1), []
    for place in places:
        own = cp.Variable(2, value=place + 0.1)
        ranges = np.linalg.norm(np.vstack([anchors, truth]) - place, axis=1)
        gaps = cp.vstack([anchors, x[None, :]]) - own[None, :]
        agents.append(cp.sum(loss(cp.norm(gaps, axis=1) - ranges)))
    result = cadmm.Problem(x, agents).solve(warm_start=True, max_iter=30)
    assert result.status == "converged"
    np.testing.assert_allclose(result.x, truth, atol=1e-6)
