"""Step 2's systems against a dense solve, for each structure that is looked for."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp

from cadmm_cvx.common.communicator import Communicator
from cadmm_cvx.linalg import grams, ordering
from cadmm_cvx.linalg.grams import Gram
from cadmm_cvx.linalg.systems import System

SIDE = 24
SIZE = SIDE**2


def chain(size=SIZE):
    return sp.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(size - 2, size)).tocsr()


def grid(rng):
    return [sp.kron(*pair, "csr") for pair in ((chain(SIDE), eye(SIDE)), (eye(SIDE), chain(SIDE)))]


def eye(size=SIZE):
    return sp.eye_array(size, format="csr")


def bordered(rng):
    return [sp.hstack([rng.standard_normal((SIZE - 7, 5)), chain(SIZE - 5)], "csr")]


ROWS = {
    "diagonal": lambda rng: [],
    "band": lambda rng: [chain()],
    "shuffled band": lambda rng: [chain()[:, rng.permutation(SIZE)]],
    "grid": grid,
    "border": bordered,
    "wide data": lambda rng: [rng.standard_normal((20, SIZE))],
    "band and budgets": lambda rng: [sp.vstack([chain(), np.ones((1, SIZE))], "csr")],
    "all three": lambda rng: [*bordered(rng), rng.standard_normal((3, SIZE))],
    "unstructured": lambda rng: [sp.csr_array(sp.random(900, SIZE, 0.01, random_state=rng))],
    "balances": lambda rng: [sp.kron(eye(SIZE // 48), rng.standard_normal((6, 48)), "csr")],
    "classes": lambda rng: [sp.kron(sp.random(90, 64, 0.5, random_state=rng), eye(9), "csr")],
    "tall": lambda rng: [rng.standard_normal((SIZE + 10, SIZE))],
}


def weighted(rows, rng, decades):
    parts = [Gram(B, 10 ** rng.uniform(-decades, decades, B.shape[0])) for B in (*rows, eye())]
    return parts, sum(sp.csr_array(B.T @ sp.diags_array(w) @ B).toarray() for B, w in parts)


@pytest.mark.parametrize("name", ROWS)
def test_one_system_serves_all_weights(name):
    rng, system = np.random.default_rng(0), System(Communicator())
    rows = ROWS[name](rng)
    for decades in (0, 1, 3):
        (parts, H), x = weighted(rows, rng, decades), rng.standard_normal(SIZE)
        matrix = grams.added(parts, SIZE, system.comm)
        np.testing.assert_allclose(matrix @ x, H @ x, rtol=1e-8)
        np.testing.assert_allclose(matrix.diagonal(), H.diagonal())
        error = system.solver(matrix)(H @ x) - x
        assert error @ H @ error < 1e-14 * (x @ H @ x)


@pytest.mark.parametrize(
    "name", [name for name in ROWS if name not in ("unstructured", "classes", "tall")]
)
def test_structure_is_found(name):
    rng = np.random.default_rng(1)
    matrix = grams.added(weighted(ROWS[name](rng), rng, 0)[0], SIZE, Communicator())
    assert ordering.cheapest(matrix, SIZE).cost < SIZE**3 / 3 / 10


@pytest.mark.parametrize("shape", [(2000, 5000), (5000, 2000)])
def test_looking_for_structure_forms_no_pairs_of_entries(shape):
    rng, size = np.random.default_rng(0), shape[1]
    B = sp.csr_array(sp.random(*shape, 0.01, random_state=rng))
    matrix = grams.added(
        [Gram(B, np.ones(shape[0])), Gram(eye(size), np.ones(size))], size, Communicator()
    )
    tracemalloc.start()
    ordering.cheapest(matrix, size)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20 * B.data.nbytes  # the pairs are 20 or 50 for each entry


def test_a_band_is_found_in_a_matrix_that_is_given_whole():
    rng = np.random.default_rng(0)
    B, x = chain()[:, rng.permutation(SIZE)], rng.standard_normal(SIZE)
    matrix = grams.added([H := sp.csr_array(B.T @ B + eye())], SIZE, Communicator())
    assert ordering.cheapest(matrix, SIZE).cost < SIZE**3 / 3 / 10
    np.testing.assert_allclose(System(Communicator()).solver(matrix)(H @ x), x, atol=1e-9)


@pytest.mark.parametrize("name", ROWS)
@pytest.mark.parametrize("negative", ["diagonal", "long row"])
def test_a_matrix_is_factorised_exactly_if_it_is_definite(name, negative):
    rng = np.random.default_rng(2)
    parts, H = weighted(ROWS[name](rng), rng, 0)
    row = eye()[[SIZE // 2]] if negative == "diagonal" else rng.standard_normal((1, SIZE))
    flat = sp.csr_array(row).toarray()[0]
    singular = 1 / (flat @ np.linalg.solve(H, flat))
    for share in (0.9, 1.1):
        matrix = grams.added(
            [*parts, Gram(row, np.array([-share * singular]))], SIZE, Communicator()
        )
        solve = System(Communicator()).factorise(matrix, sure=True)
        assert bool(solve) == (share < 1)
        if solve:
            np.testing.assert_allclose(solve(matrix @ np.ones(SIZE)), 1.0, rtol=1e-6)


def test_an_unknown_that_no_row_sees_stays_put():
    B = sp.hstack([eye(SIZE - 1), sp.csr_array((SIZE - 1, 1))], "csr")
    solve = System(Communicator()).solver(
        grams.added([Gram(B, np.ones(SIZE - 1))], SIZE, Communicator())
    )
    np.testing.assert_allclose(solve(r := np.append(np.ones(SIZE - 1), 0.0)), r)
