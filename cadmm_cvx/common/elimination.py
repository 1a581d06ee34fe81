"""Factorise a system's blocks in turn: the band, the long rows, and the border.

Where ranks have private columns, each eliminates its own, and the Schur complements are summed.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import dtrsm, dtrsv
from scipy.linalg.lapack import dpbtrf, dpbtrs, dpotrf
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


def _band(blocks: Blocks) -> Solver | None:
    diagonal, size = blocks.diagonal, blocks.inner
    if not (diagonal > 0).all():
        return None
    if not blocks.band:
        return lambda r: (r.T / diagonal).T
    if (width := max(entries.width for entries, _ in blocks.band)) <= WIDEST:
        band = np.zeros((width + 1, size))
        band[0] = diagonal
        for entries, values in blocks.band:
            np.add.at(band.reshape(-1), entries.band, values)
        L, failed = dpbtrf(band, lower=1)
        return None if failed else lambda r: dpbtrs(L, r, lower=1)[0] if r.size else r
    own = zip(*((e.columns, e.offsets, values) for e, values in blocks.band), strict=True)
    columns, offsets, values = map(np.concatenate, own)
    H = sp.csc_array((values, (columns + offsets, columns)), (size, size))
    H = sp.csc_array(H + H.T + sp.diags_array(diagonal))
    try:
        lu = splu(H, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:  # singular
        return None
    return lu.solve if (lu.perm_r == lu.perm_c).all() and (lu.U.diagonal() > 0).all() else None


def _with_long_rows(blocks: Blocks, band: Solver) -> Solver | None:
    """By Woodbury's identity. Their parts in the border join the other blocks."""
    inner = blocks.inner
    rows, weights = (
        a[0] if len(a) == 1 else np.concatenate(a) for a in zip(*blocks.long, strict=True)
    )
    U, V, roots = rows[:, :inner], rows[:, inner:], np.sqrt(np.abs(weights))
    if V.size:
        blocks.cross += U.T @ (V * weights[:, None])
        blocks.corner += matrices.gram(V, weights)
    small = U @ band(U.T) if blocks.band else matrices.gram(U.T, 1 / blocks.diagonal)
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
        pulls = (roots * solve((roots * (U @ band(r)).T).T).T).T
        return band(r - U.T @ pulls)

    return woodbury if solve else None


def _bordered(inner: Solver, cross: Array, absorbed: Array, outer: Solver) -> Solver:
    def solve(r: Array) -> Array:
        own, rest = r[: len(cross)], r[len(cross) :]
        rest = outer(rest - own @ absorbed)
        return np.concatenate([inner(own) - absorbed @ rest, rest])

    return solve


def _own_part(blocks: Blocks) -> Callable[[Solver], Solver] | None:
    """Leaves the Schur complement in the corner. Returns what makes a solver of one for that."""
    if not blocks.inner:
        return lambda outer: outer
    inner = _band(blocks)
    if inner and blocks.long:
        inner = _with_long_rows(blocks, inner)
    if inner is None or not len(blocks.corner):
        return inner and (lambda outer: inner)
    cross, absorbed = blocks.cross, inner(blocks.cross)
    diagonal = not (blocks.band or blocks.long)
    blocks.corner -= matrices.gram(cross, 1 / blocks.diagonal) if diagonal else cross.T @ absorbed
    return lambda outer: _bordered(inner, cross, absorbed, outer)


def eliminate(blocks: Blocks, team: Team) -> Solver | None:
    """None unless the matrix is definite. Under MPI, only rank 0's shared part of r is read."""
    around = _own_part(blocks)
    if not team.has_private:
        outer = around and cholesky(blocks.corner)
        return around(outer) if around and outer else None
    corner, own = blocks.corner, len(blocks.corner) - team.shared
    cross, private = corner[:own, own:], cholesky(corner[:own, :own].copy())
    absorbed = private(cross) if private else 0 * cross
    failed, reduced = team.sum(
        (float(not (around and private)), corner[own:, own:] - cross.T @ absorbed)
    )
    if failed or not (shared := cholesky(reduced)):
        return None
    assert around and private
    return around(_bordered(private, cross, absorbed, lambda r: shared(team.sum(r))))
