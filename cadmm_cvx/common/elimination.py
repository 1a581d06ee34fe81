"""Factorise a system's blocks in turn: the band, the long rows, and the border.

Where ranks have private columns, each eliminates its own, and the Schur complements are summed.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import dtrsm, dtrsv
from scipy.linalg.lapack import dpbtrf, dpbtrs, dpotrf, dtbtrs
from scipy.sparse.linalg import splu

from cadmm_cvx.common import matrices
from cadmm_cvx.common.matrices import Array
from cadmm_cvx.common.ordering import WIDEST
from cadmm_cvx.common.panels import Blocks
from cadmm_cvx.common.team import Team

Solver = Callable[[Array], Array]


def cholesky(H: Array) -> Solver | None:
    """None unless H is positive definite. H is overwritten. It takes vectors and matrices."""
    if not len(H):
        return lambda r: r
    L, failed = dpotrf(H.T, lower=1, overwrite_a=1, clean=0)

    def solve(r: Array) -> Array:
        if r.ndim == 1:
            return dtrsv(L, dtrsv(L, r, lower=1), lower=1, trans=1, overwrite_x=1)
        return dtrsm(1.0, L, dtrsm(1.0, L, r, lower=1), lower=1, trans_a=1, overwrite_b=1)

    return None if failed else solve


def lift(diagonal: Array, ridge: float) -> Array:
    """What to add to the diagonal. An unknown that no row sees gets the largest entry."""
    if np.count_nonzero(diagonal) == len(diagonal):
        return ridge * diagonal
    return np.where(diagonal, ridge * diagonal, diagonal.max() or 1.0)


class _Inner(NamedTuple):
    """r ↦ H⁻¹r, and C ↦ CᵀH⁻¹C."""

    solve: Solver
    reduced: Solver

    @classmethod
    def of(cls, solve: Solver) -> "_Inner":
        return cls(solve, lambda C: C.T @ solve(C))


def _band(blocks: Blocks) -> _Inner | None:
    diagonal, size = blocks.diagonal, blocks.inner
    if not (diagonal > 0).all():
        return None
    if not blocks.band:
        return _Inner(lambda r: (r.T / diagonal).T, lambda C: matrices.gram(C, 1 / diagonal))
    if (width := 1 + max(entries.width for entries, _ in blocks.band)) <= WIDEST:
        band = np.zeros((size, width))
        band[:, 0] = diagonal
        for entries, values in blocks.band:
            np.add.at(band.reshape(-1), entries.columns * width + entries.offsets, values)
        L, failed = dpbtrf(band.T, lower=1, overwrite_ab=1)

        def reduced(C: Array) -> Array:
            half = dtbtrs(L, C, uplo="L")[0]
            return half.T @ half

        return None if failed else _Inner(lambda r: dpbtrs(L, r, lower=1)[0], reduced)
    own = zip(*((e.columns, e.offsets, values) for e, values in blocks.band), strict=True)
    columns, offsets, values = map(np.concatenate, own)
    H = sp.csc_array((values, (columns + offsets, columns)), (size, size))
    H = sp.csc_array(H + H.T + sp.diags_array(diagonal))
    try:
        lu = splu(H, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:  # singular
        return None
    definite = (lu.perm_r == lu.perm_c).all() and (lu.U.diagonal() > 0).all()
    return _Inner.of(lu.solve) if definite else None


def _with_long_rows(blocks: Blocks, band: _Inner) -> _Inner | None:
    """By Woodbury's identity. Their parts in the border join the other blocks."""
    inner = blocks.inner
    rows, weights = (
        a[0] if len(a) == 1 else np.concatenate(a) for a in zip(*blocks.long, strict=True)
    )
    U, V, roots = rows[:, :inner], rows[:, inner:], np.sqrt(np.abs(weights))
    if V.size:
        blocks.cross += U.T @ (V * weights[:, None])
        blocks.corner += matrices.gram(V, weights)
    small = band.reduced(U.T)
    small *= np.outer(roots, roots)
    small[np.diag_indices_from(small)] += np.where(weights < 0, -1.0, 1.0)
    if not np.isfinite(small).all():
        return None
    if negative := np.count_nonzero(weights < 0):
        sizes = np.sqrt(np.abs(small).max(axis=1))
        values, vectors = np.linalg.eigh(small / np.outer(sizes, sizes))
        if np.count_nonzero(values < 0) != negative or not values.all():
            return None  # the sum is definite only if the signs keep their numbers
        vectors = vectors / sizes[:, None]
        solve: Solver | None = ((vectors / values) @ vectors.T).__matmul__
    else:
        solve = cholesky(small)

    def woodbury(r: Array) -> Array:
        assert solve is not None
        pulls = (roots * solve((roots * (U @ band.solve(r)).T).T).T).T
        return band.solve(r - U.T @ pulls)

    return _Inner.of(woodbury) if solve else None


def _bordered(inner: Solver, cross: Array, outer: Solver) -> Solver:
    """`outer` solves with the Schur complement."""

    def solve(r: Array) -> Array:
        own, rest = r[: len(cross)], r[len(cross) :]
        rest = outer(rest - inner(own) @ cross)
        return np.concatenate([inner(own - cross @ rest), rest])

    return solve


def _across_ranks(corner: Array, failed: bool, team: Team) -> Solver | None:
    own = len(corner) - team.shared
    cross, private = corner[:own, own:], cholesky(corner[:own, :own].copy())
    reduced = corner[own:, own:] - (cross.T @ private(cross) if private else 0.0)
    failures, reduced = team.sum((float(failed or not private), reduced))
    if failures or not private or not (shared := cholesky(reduced)):
        return None
    return _bordered(private, cross, lambda r: shared(team.sum(r)))


def eliminate(blocks: Blocks, team: Team) -> Solver | None:
    """None unless the matrix is definite. With private columns, r is each rank's share."""
    inner = _band(blocks)
    if inner and blocks.long:
        inner = _with_long_rows(blocks, inner)
    if inner and blocks.cross.size:
        blocks.corner -= inner.reduced(blocks.cross)
    if team.has_private:
        outer = _across_ranks(blocks.corner, not inner, team)
    else:
        outer = cholesky(blocks.corner) if inner else None
    if inner is None or outer is None or not blocks.inner:
        return outer
    return _bordered(inner.solve, blocks.cross, outer) if len(blocks.corner) else inner.solve
