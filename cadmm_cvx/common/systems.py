"""Systems Σ BᵀWB in the n unknowns: dense, sparse, or through products alone when n is large."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import dtrsv
from scipy.linalg.lapack import dpotrf
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import LinearOperator, cg, splu

from cadmm_cvx.common import matrices
from cadmm_cvx.common.matrices import Array, Matrix

Solver = Callable[[Array], Array]
DENSE_LIMIT = 1500  # up to this many unknowns, every system is dense
FILLED = 20  # with one entry in so many, a factorisation is dense
RIDGE = 1e-13  # steps are increments, so this lets H be singular without moving the answer


@dataclass(frozen=True)
class Products:
    """Σ Bᵀ·diag(w)·B over the pairs (B, w), never multiplied out."""

    factors: list[tuple[Matrix, Array]]

    def __matmul__(self, x: Array) -> Array:
        return sum((w * (B @ x)) @ B for B, w in self.factors)  # type: ignore[return-value]

    def __mul__(self, scale: float) -> "Products":
        return Products([(B, w * scale) for B, w in self.factors])

    def diagonal(self) -> Array:
        return sum(matrices.column_squares(B, w) for B, w in self.factors)  # type: ignore[return-value]


def gram(factors: list[tuple[Matrix, Array]], size: int, alone: bool) -> Any:
    """Σ Bᵀ·diag(w)·B. One process leaves it as products if it would dwarf the data."""

    def fills(B: Matrix) -> bool:
        counts = np.diff(B.indptr).astype(float) if sp.issparse(B) else np.full(len(B), size)
        return bool(min(counts @ counts, size * size) > max(20 * counts.sum(), 1e7))

    if alone and size > DENSE_LIMIT and any(fills(B) for B, _ in factors):
        return Products(factors)
    parts = [matrices.gram(B, w) for B, w in factors]
    if alone and parts and (len(parts) == 1 or all(map(_is_diagonal, parts))):
        return sum(parts[1:], parts[0])
    return add(parts, size)


def add(parts: Sequence[Matrix], size: int) -> Matrix:
    if len(parts) == 1 and isinstance(parts[0], np.ndarray):
        return parts[0]
    return _dense_sum(parts, size) if size <= DENSE_LIMIT else sum(parts, sp.csr_array((size,) * 2))


def _dense_sum(parts: Sequence[Matrix], size: int) -> Array:
    """A new array. No sparse part is filled in."""
    total = np.zeros((size, size))
    for part in parts:
        if isinstance(part, np.ndarray):
            total += part
        else:
            rows = part.tocsr()
            places = np.repeat(np.arange(size), np.diff(rows.indptr)), rows.indices
            np.add.at(total, places, rows.data)
    return total


def is_banded(matrix: sp.csr_array) -> bool:
    """Whether some order of the unknowns gives a band as narrow as a planar grid's."""
    entries = sp.coo_array(matrix)
    place = np.argsort(reverse_cuthill_mckee(sp.csr_array(matrix), symmetric_mode=True))
    crowded = np.bincount(entries.row, minlength=len(place)) > 10 * np.sqrt(len(place))
    kept = ~crowded[entries.row] & ~crowded[entries.col]
    widths = np.zeros(len(place))
    np.maximum.at(widths, entries.row[kept], (place[entries.row] - place[entries.col])[kept])
    return bool(widths.mean() <= 3 * np.sqrt(len(place)))


def _is_diagonal(part: Any) -> bool:
    return sp.issparse(part) and np.count_nonzero(part.data) == np.count_nonzero(part.diagonal())


def factorise(parts: Sequence[Any], size: int, ridge: float = RIDGE) -> Solver | None:
    """A solver for the sum of `parts`, or None if a dense sum is not positive definite."""
    if parts and all(map(_is_diagonal, parts)):
        entries = sum((part.diagonal() for part in parts), np.zeros(size))
        entries = entries + _lift(entries, ridge)
        return (lambda r: r / entries) if entries.min() > 0 else None
    if not any(isinstance(part, Products) for part in parts):
        if size <= DENSE_LIMIT or any(isinstance(part, np.ndarray) for part in parts):
            H = _dense_sum(parts, size)
            diagonal = H.ravel()[:: size + 1]
            diagonal += _lift(diagonal, ridge)
            L, failed = dpotrf(H.T, lower=1, overwrite_a=1, clean=0)
            return None if failed else lambda r: dtrsv(L, dtrsv(L, r, lower=1), lower=1, trans=1)
        parts = [add(parts, size)]
    diagonal = np.abs(sum((part.diagonal() for part in parts), np.zeros(size)))
    extra = _lift(diagonal, ridge)
    if sp.issparse(parts[0]) and len(parts) == 1 and is_banded(parts[0]):
        H = sp.csc_array(parts[0] + sp.diags_array(extra))
        try:
            return splu(H, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve
        except RuntimeError:  # singular
            return None
    operator = LinearOperator((size, size), lambda x: sum((p @ x for p in parts), extra * x))
    jacobi = sp.diags_array(1 / (diagonal + extra))
    return lambda r: cg(operator, r, rtol=1e-6, maxiter=1000, M=jacobi)[0]


def gathered(parts: Sequence[Matrix], size: int, alone: bool) -> Matrix:
    """The sum, which one process keeps sparse wherever that is quicker to factorise."""
    if alone and size > matrices.WIDE and all(map(sp.issparse, parts)):
        return sum(parts[1:], parts[0]) if parts else sp.csr_array((size, size))
    return _dense_sum(parts, size)


def definite(parts: Sequence[Matrix], size: int) -> Solver | None:
    """A solver for the sum, or None if that is not definite. Conjugate gradients cannot tell."""
    total = gathered(parts, size, alone=True)
    if not sp.issparse(total) or total.nnz > size * size / FILLED or not is_banded(total):
        return factorise([total], size, matrices.EPSILON)
    total = total + sp.diags_array(matrices.EPSILON * total.diagonal())
    try:
        lu = splu(sp.csc_array(total), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:  # singular
        return None
    return lu.solve if (lu.perm_r == lu.perm_c).all() and (lu.U.diagonal() > 0).all() else None


def solver(parts: Sequence[Any], size: int, ridge: float = RIDGE) -> Solver:
    """As `factorise`, for a sum that only rounding can make indefinite. NaN if it overflowed."""
    for lift in (1.0, 1e3, 1e6):
        if found := factorise(parts, size, ridge * lift):
            return found
    return lambda r: r * np.nan


def _lift(diagonal: Array, ridge: float) -> Array:
    """What to add to the diagonal. An unknown that no row sees gets the largest entry."""
    if np.count_nonzero(diagonal) == len(diagonal):
        return ridge * diagonal
    return np.where(diagonal, ridge * diagonal, diagonal.max() or 1.0)
