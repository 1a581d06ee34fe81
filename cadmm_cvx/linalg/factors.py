"""Factorise a dense or a sparse symmetric matrix, if it is positive definite."""

import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.linalg.blas import dtrsm, dtrsv
from scipy.linalg.lapack import dpotrf, dsytrf, dsytrs

from cadmm_cvx.linalg.matrices import Array

Solver = Callable[[Array], Array]  # it takes vectors and matrices


def cholesky(H: Array) -> Solver | None:
    """Of H's upper triangle, which is overwritten."""
    if not len(H):
        return lambda r: r
    L, failed = dpotrf(H.T, lower=1, overwrite_a=1, clean=0)

    def solve(r: Array) -> Array:
        if r.ndim == 1:
            return dtrsv(L, dtrsv(L, r, lower=1), lower=1, trans=1, overwrite_x=1)
        return dtrsm(1.0, L, dtrsm(1.0, L, r, lower=1), lower=1, trans_a=1, overwrite_b=1)

    return None if failed else solve


def indefinite(H: Array) -> tuple[Solver, int] | None:
    """Of H's upper triangle, with its count of negative eigenvalues. None if it is singular."""
    if not len(H):
        return (lambda r: r), 0
    if not np.isfinite(H).all():
        return None
    sizes = np.sqrt(np.abs(H.diagonal()))
    sizes = np.where(sizes > 0, sizes, 1.0)
    LD, pivots, failed = dsytrf(H / np.outer(sizes, sizes), lwork=64 * len(H))
    if failed:
        return None

    def solve(r: Array) -> Array:
        return (dsytrs(LD, pivots, (r.T / sizes).T)[0].reshape(r.shape).T / sizes).T

    # Each of Bunch and Kaufman's 2×2 pivots has one eigenvalue of either sign.
    negative = np.count_nonzero(pivots < 0) // 2 + np.count_nonzero(LD.diagonal()[pivots > 0] < 0)
    return solve, int(negative)


class SparseLdl:
    """An idle factor lends its ordering to the next matrix of its pattern."""

    def __init__(self) -> None:
        self._spare: list[tuple[bytes, Any]] = []
        self.operations = np.inf  # of the last factorisation

    def __call__(self, upper: sp.csc_array, negative: int = 0) -> Solver | None:
        """None unless just so many eigenvalues are negative."""
        pattern = upper.indptr.tobytes() + upper.indices.tobytes()
        factor: Any
        known, factor = self._spare.pop() if self._spare else (b"", None)
        try:
            if known == pattern:
                factor.update(upper, upper=True)
            else:
                factor = qdldl.Solver(upper, upper=True)
        except RuntimeError:  # a pivot of 0
            return None

        def solve(r: Array) -> Array:
            return factor.solve(r) if r.ndim == 1 else np.array([*map(factor.solve, r.T)]).T

        weakref.finalize(solve, self._spare.append, (pattern, factor))
        L, pivots, _ = factor.factors()
        heights = np.diff(L.indptr) + 1.0
        self.operations = float(heights @ heights)
        return solve if np.count_nonzero(pivots > 0) == len(pivots) - negative else None
