"""A starting point for phase retrieval that outliers do not throw off."""

from collections.abc import Callable, Iterator
from typing import Any, Protocol

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from numpy.typing import ArrayLike

Total = Callable[[np.ndarray], np.ndarray]

BLOCK_ENTRIES = 2**20  # A is visited in blocks of this size, so it is never copied whole


class Summing(Protocol):
    """Anything that adds an array over all ranks, such as `cadmm.Part`."""

    def sum(self, array: Any, /) -> Any: ...


def spectral_start(A: Any, b: ArrayLike, *, part: Summing | None = None) -> np.ndarray:
    """Estimate x from b ≈ |A x|², up to its sign or phase.

    A row with a large b_i tends to point along x, and one with a small b_i away from it. The
    direction is the leading eigenvector of Σ w_i a_iᴴa_i, taken after the columns are whitened
    and the rows normalised. Each weight w_i is a bounded, increasing function of b_i, and the
    length is a least-absolute-deviations fit, so an outlier counts as one row however large it
    is. Nothing is random, and the memory beyond A is a few m-vectors and n×n matrices.

    Args:
        A: The m×n measurements, real or complex, dense or scipy sparse.
        b: The m squared magnitudes. A negative one counts as 0.
        part: Under MPI, where A and b hold this rank's rows. Only sums leave the rank, and every
            rank gets the start that one process would.
    """
    total: Total = np.asarray if part is None else part.sum
    A = sp.csr_array(A) if sp.issparse(A) else np.asarray(A)
    b = np.asarray(b)
    if A.ndim != 2 or b.shape != A.shape[:1] or np.iscomplexobj(b):
        raise ValueError(
            "spectral_start needs an m by n matrix A and m real numbers b, but A has shape "
            f"{A.shape} and b has shape {b.shape} and type {b.dtype}."
        )
    data = [np.isfinite(b).all(), *(np.isfinite(block.sum()) for _, block in _blocks(A))]
    if total(np.array([float(not all(data))]))[0]:
        raise ValueError("spectral_start was given NaN or infinite data.")

    whiten = _whitener(total(_gram(A, np.ones(len(b)))))
    lengths = np.zeros(len(b))
    for rows, block in _blocks(A):
        lengths[rows] = np.linalg.norm(block @ whiten, axis=1) ** 2
    inverse = np.divide(1.0, lengths, out=np.zeros(len(b)), where=lengths > 0)
    seen = np.maximum(b, 0.0) * inverse
    typical = _median(seen, (seen > 0).astype(float), total)
    if typical == 0:  # nothing was measured, and 0 fits best
        return np.zeros(A.shape[1], dtype=whiten.dtype)

    weights = (seen - typical) / (seen + typical) * inverse
    moment = whiten.conj().T @ total(_gram(A, weights)) @ whiten
    last = len(moment) - 1
    x = whiten @ scipy.linalg.eigh(moment, subset_by_index=(last, last))[1][:, 0]
    x /= x[np.abs(x).argmax()]  # an eigenvector's sign or phase is arbitrary: fix it
    fitted = np.abs(A @ x) ** 2 * inverse
    ratios = np.divide(seen, fitted, out=np.zeros(len(b)), where=fitted > 0)
    return x * np.sqrt(_median(ratios, fitted * (seen > 0), total))


def _blocks(A: Any) -> Iterator[tuple[slice, Any]]:
    """Consecutive blocks of the rows of A, in double precision."""
    step = max(1, BLOCK_ENTRIES // max(1, A.shape[1]))
    for first in range(0, A.shape[0], step):
        rows = slice(first, first + step)
        yield rows, A[rows].astype(np.result_type(A.dtype, float), copy=False)


def _gram(A: Any, weights: np.ndarray) -> np.ndarray:
    """Aᴴ diag(weights) A, dense."""
    gram = np.zeros((A.shape[1], A.shape[1]), dtype=np.result_type(A.dtype, float))
    for rows, block in _blocks(A):
        product = block.conj().T @ (block * weights[rows, None])
        gram += product.toarray() if sp.issparse(product) else product
    return gram


def _whitener(gram: np.ndarray) -> np.ndarray:
    """W with Wᴴ gram W = I. Directions that no row sees are left out."""
    scale = np.sqrt(gram.diagonal().real)
    scale[scale == 0] = 1.0
    values, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
    keep = values > 1e-12 * values[-1]
    return vectors[:, keep] / np.sqrt(values[keep]) / scale[:, None]


def _median(values: np.ndarray, weights: np.ndarray, total: Total) -> float:
    """The weighted median of non-negative values over all ranks, from sums alone.

    Such floats are ordered like their bit patterns, so bisection ends on the exact value. With no
    weight at all it ends on 0.
    """
    order = np.argsort(values)
    bits = values[order].view(np.int64)
    below = np.concatenate([[0.0], np.cumsum(weights[order])])
    half = total(below[-1:])[0] / 2
    low, high = 0, int(np.float64(np.inf).view(np.int64))
    while low < high:
        middle = (low + high) // 2
        if total(below[np.searchsorted(bits, [middle], side="right")])[0] >= half:
            high = middle
        else:
            low = middle + 1
    return float(np.int64(low).view(np.float64))
