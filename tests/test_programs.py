"""Sparse linear programs: far answers, proofs that there is none, and their linear systems."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

import cadmm_cvx as cadmm
from cadmm_cvx.common.communicator import Communicator
from cadmm_cvx.linalg.augmented import Augmented, sparse_parts
from cadmm_cvx.linalg.grams import Gram, Sum


def program(seed, rows=120, columns=300):
    """A·x = b for some x ≥ 0, with rows and columns of many sizes, and costs that bound it."""
    rng = np.random.default_rng(seed)
    A = sp.random_array((rows, columns), density=0.02, rng=rng, data_sampler=rng.standard_normal)
    A = (A * 10 ** rng.uniform(-2, 2, columns) * 10 ** rng.uniform(-1, 1, (rows, 1))).tocsr()
    x = 10 ** rng.uniform(-2, 3, columns) * (rng.random(columns) < 0.5)
    return A, A @ x, rng.standard_normal(rows) @ A + rng.random(columns)


def solved(A, b, c):
    x = cp.Variable(A.shape[1])
    agents = [cadmm.Agent(c @ x / 2, [A[k::2] @ x == b[k::2]]) for k in range(2)]
    result = cadmm.Problem(x, agents, constraints=[x >= 0]).solve(max_iter=80)
    assert set(result.history["phase"]) == {"interior point"}
    return result


@pytest.mark.parametrize("seed", range(4))
def test_a_badly_scaled_program_has_the_simplex_methods_value(seed):
    A, b, c = program(seed)
    result = solved(A, b, c)
    assert (result.status, result.value) == (
        "converged",
        pytest.approx(linprog(c, A_eq=A, b_eq=b).fun),
    )


@pytest.mark.parametrize("seed", range(4))
def test_the_interior_point_steps_prove_that_a_cost_below_the_least_is_infeasible(seed):
    A, b, c = program(seed)
    least = linprog(c, A_eq=A, b_eq=b).fun
    with pytest.warns(cadmm.ConvergenceWarning):
        result = solved(sp.vstack([A, c[None]], "csr"), np.append(b, least - abs(least)), c)
    assert result.status == "infeasible"


@pytest.mark.parametrize("seed", range(4))
def test_the_interior_point_steps_find_a_falling_ray(seed):
    A, b, c = program(seed)
    ray = 1.0 * (np.arange(A.shape[1]) < 20)
    with pytest.warns(cadmm.ConvergenceWarning):
        result = solved(sp.hstack([A, -(A @ ray)[:, None]], "csr"), b, np.append(c, -c @ ray - 5))
    assert result.status == "unbounded"


def test_an_answer_far_beyond_the_datas_units_is_reached_without_a_restart():
    x = cp.Variable(12)
    growth = [x[0] <= 1, x[1:] <= 4 * x[:-1], x >= 0]
    result = cadmm.Problem(x, [-x[-1]], constraints=growth).solve(max_iter=60)
    assert (result.status, result.value) == ("converged", pytest.approx(-(4.0**11)))


@pytest.mark.parametrize("seed", range(5))
def test_the_augmented_system_solves_the_sum_and_knows_if_it_is_definite(seed):
    rng, size = np.random.default_rng(seed), 40
    B, C = (sp.random_array((k, size), density=0.1, rng=rng, format="csr") for k in (30, size))
    weights, r = rng.uniform(-0.3 * seed, 5, 30), rng.standard_normal(size)
    grams = [Gram(B, weights), Gram(sp.eye_array(size, format="csr"), np.full(size, 0.2))]
    matrix = Sum([(C + C.T).tocsr() / 30], grams, size, Communicator())
    whole = np.array([matrix @ column for column in np.eye(size)])
    parts = sparse_parts(matrix)
    solve = Augmented(matrix, parts).factorise(matrix, parts, 0.0)
    assert bool(solve) == (np.linalg.eigvalsh(whole)[0] > 0)
    assert not solve or solve(r) == pytest.approx(np.linalg.solve(whole, r))


def test_a_random_pattern_is_not_factorised_on_trial():
    def is_tried(B):
        matrix = Sum([], [Gram(B.tocsr(), np.ones(B.shape[0]))], B.shape[1], Communicator())
        return Augmented(matrix, sparse_parts(matrix)).is_worth_trying()

    assert not is_tried(sp.random_array((3000, 1000), density=0.01, rng=0))
    assert is_tried(sp.block_diag([sp.random_array((30, 10), density=0.5, rng=0)] * 100))
