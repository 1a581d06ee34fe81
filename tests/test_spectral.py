"""The spectral start, against planted signals."""

import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp

from cadmm_cvx.declare.phase_start import spectral_start


def planted(rows=2000, unknowns=20, field=float):
    rng = np.random.default_rng(0)
    A, x = rng.standard_normal((rows, unknowns)), rng.standard_normal(unknowns)
    if field is complex:
        A, x = A + 1j * rng.standard_normal(A.shape), x + 1j * rng.standard_normal(unknowns)
    return A, np.abs(A @ x) ** 2, x


def error(x, truth):
    turn = np.vdot(truth, x)
    return np.linalg.norm(x - truth * turn / abs(turn)) / np.linalg.norm(truth)


@pytest.mark.parametrize("field", [float, complex])
@pytest.mark.parametrize("outlier", [None, 0.0, -5.0, 1e12])
def test_lands_near_the_signal_whatever_a_tenth_of_the_rows_say(field, outlier):
    A, b, truth = planted(field=field)
    if outlier is not None:
        b[::10] = outlier
    assert error(spectral_start(A, b), truth) < 0.25


def test_follows_a_change_of_units():
    A, b, _ = planted()
    columns = np.logspace(-4, 4, A.shape[1])
    assert error(spectral_start(A * columns, 1e6 * b) * columns / 1e3, spectral_start(A, b)) < 1e-8


@pytest.mark.parametrize("sparse", [sp.csr_array, sp.coo_matrix])
def test_sparse_equals_dense_with_empty_rows_and_columns(sparse):
    A, _, truth = planted()
    A[np.abs(A) < 1.5] = 0
    A[:, 3] = 0
    b = (A @ truth) ** 2
    np.testing.assert_allclose(spectral_start(sparse(A), b), spectral_start(A, b), atol=1e-9)


@pytest.mark.parametrize("field", [float, complex])
def test_ranks_agree_with_one_process_even_when_one_has_no_rows(field):
    A, b, _ = planted(field=field)
    shares = [slice(0, 300), slice(300, 300), slice(300, None)]
    barrier, posted = threading.Barrier(len(shares), timeout=30), {}

    def run(rank):
        def total(array):
            posted[rank] = array
            barrier.wait()
            result = sum(posted[r] for r in range(len(shares)))
            barrier.wait()
            return result

        return spectral_start(A[shares[rank]], b[shares[rank]], part=SimpleNamespace(sum=total))

    with ThreadPoolExecutor(len(shares)) as pool:
        for start in pool.map(run, range(len(shares))):
            np.testing.assert_allclose(start, spectral_start(A, b), atol=1e-9)


def test_does_not_copy_the_matrix():
    A, b, _ = planted(100_000, 60)
    tracemalloc.start()
    spectral_start(A, b)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.6 * A.nbytes


def test_nothing_measured_gives_zero():
    A, b, _ = planted()
    assert not spectral_start(A, 0 * b).any()
    assert not spectral_start(0 * A, b).any()


def test_bad_data_is_refused():
    A, b, _ = planted()
    with pytest.raises(ValueError, match="shape"):
        spectral_start(A, b[1:])
    A[5, 5] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        spectral_start(A, b)
