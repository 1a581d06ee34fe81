"""The short cuts before the first iteration give what the long ways give."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

import cadmm_cvx as cadmm
from cadmm_cvx.common.communicator import Communicator
from cadmm_cvx.linalg import csr, matrices
from cadmm_cvx.scale import descent
from cadmm_cvx.scale.equilibrate import components
from cadmm_cvx.scale.rows import plain_leaf
from cadmm_cvx.scale.table import Table


def thin(shape, density, seed=0):
    rng = np.random.default_rng(seed)
    return sp.random_array(
        shape, density=density, rng=rng, data_sampler=rng.standard_normal
    ).tocsr()


def frame_of(problem):
    with np.errstate(all="ignore"):
        return problem._router().units(Communicator()).frame


def test_a_matrix_from_its_parts_is_the_one_that_scipy_makes():
    A = thin((7, 5), 0.4)
    ours = csr.made(A.data, A.indices, A.indptr, 5)
    theirs = sp.csr_array((A.data, A.indices, A.indptr), A.shape)
    assert vars(ours).keys() == vars(theirs).keys()
    ours.check_format()
    assert np.array_equal((ours.T @ ours).toarray(), (theirs.T @ theirs).toarray())


@pytest.mark.parametrize("A", [thin((7, 5), 0.2), thin((7, 5), 0.9), csr.selection(2, 7, 12)])
@pytest.mark.parametrize("index", [[], [3], [6, 0, 0, 2, 5]])
def test_rows_are_those_that_scipy_takes(A, index):
    ours, theirs = csr.rows(A, np.array(index, int)), A[np.array(index, int)]
    for key in ("data", "indices", "indptr"):
        np.testing.assert_array_equal(getattr(ours, key), getattr(theirs, key), strict=True)


@pytest.mark.parametrize(("before", "after"), [(1, 3), (4, 1), (2, 2)])
def test_a_kronecker_product_with_identities(before, after):
    A = thin((3, 5), 0.4)
    expected = np.kron(np.kron(np.eye(before), A.toarray()), np.eye(after))
    assert np.array_equal(csr.kron(before, A, after).toarray(), expected)


@pytest.mark.parametrize("form", [matrices.dense, lambda A: A])
@pytest.mark.parametrize("seed", range(5))
def test_components_ignore_zeros_that_are_stored(form, seed):
    A = thin((25, 30), 0.06, seed)
    A.data[::4] = 0.0
    labels = connected_components(np.abs(A.toarray()).T @ np.abs(A.toarray()) > 0)[1]
    found, _ = components(Table([[plain_leaf(form(A))]], [0], 30, Communicator()), Communicator())
    assert np.array_equal(found, (labels[:, None] == labels).argmax(axis=1))


@pytest.mark.parametrize("A", [thin((1200, 400), 0.02), thin((4000, 20), 1.0).toarray()])
@pytest.mark.parametrize("collinear", [False, True])
def test_the_quick_looks_miss_no_collinear_column(A, collinear):
    mix = np.eye(A.shape[1])
    mix[3, 5] = 1e4 * collinear
    x = cp.Variable(A.shape[1])
    frame = frame_of(cadmm.Problem(x, cp.abs((A @ sp.csr_array(mix)) @ x - 1)))
    assert (frame.change is not None) == collinear


@pytest.mark.parametrize(("origin", "noise"), [(0.0, 1.0), (1e9, 1.0), (0.0, 0.0)])
def test_rough_fits_find_the_units_that_exact_ones_do(origin, noise, monkeypatch):
    A, rng, x = thin((1200, 400), 0.02), np.random.default_rng(1), cp.Variable(400)
    b = A @ (origin + rng.normal(size=400)) + noise * rng.normal(size=1200)
    rough = frame_of(cadmm.Problem(x, cp.abs(A @ x - b)))
    monkeypatch.setattr(descent, "STEPS", 0)
    exact = frame_of(cadmm.Problem(x, cp.abs(A @ x - b)))
    assert rough.unit == pytest.approx(exact.unit, rel=0.2)
    assert (np.abs(rough.to_user(rough.centre) - exact.to_user(exact.centre)) < exact.unit).all()


def test_rows_that_were_declared_one_at_a_time_end_up_sparse():
    x = cp.Variable(600)
    steps = [x[t + 1] == 0.9 * x[t] + 1 for t in range(599)]
    problem = cadmm.Problem(x, [cp.sum_squares(x)], constraints=steps)
    (term,) = problem._router().model.common[0].constraints.terms
    assert term.arg.B.nnz == 2 * len(steps)
