"""Factorise a system's blocks in turn: the band, the long rows, and the border.

Where ranks have private columns, each eliminates its own, and the Schur complements are summed.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dpbtrf, dpbtrs, dtbtrs

from cadmm_cvx.common.communicator import Communicator
from cadmm_cvx.linalg import csr, matrices
from cadmm_cvx.linalg.factors import Solver, SparseLdl, cholesky, indefinite
from cadmm_cvx.linalg.matrices import Array, Matrix
from cadmm_cvx.linalg.ordering import WIDEST
from cadmm_cvx.linalg.panels import Blocks

FEW_ROWS = 50  # long ones. With so few, the product of dense copies beats that of sparse ones.
# Of the inner right side: what it takes off the border's, and the inner answer given the border's.
Reduce = Callable[[Array], tuple[Array, Solver]]


def lift(diagonal: Array, ridge: float) -> Array:
    """What to add to the diagonal. An unknown that no row sees gets the largest entry."""
    if np.count_nonzero(diagonal) == len(diagonal):
        return ridge * diagonal
    return np.where(diagonal, ridge * diagonal, diagonal.max() or 1.0)


class _Band(NamedTuple):
    """r ↦ H⁻¹r, and C ↦ CᵀH⁻¹C."""

    solve: Solver
    reduced: Callable[[Matrix], Matrix]


def _over_diagonal(diagonal: Array, C: Matrix) -> Matrix:
    """Long rows come as their transpose, which a product takes as it is."""
    if not isinstance(C, sp.csc_array):
        return matrices.gram(C, 1 / diagonal)
    half = csr.made(C.data / np.sqrt(diagonal)[C.indices], C.indices, C.indptr, len(diagonal))
    half = half.toarray() if C.shape[1] <= FEW_ROWS else half
    return half @ half.T


def _band(blocks: Blocks, sparse: SparseLdl) -> _Band | None:
    diagonal, size = blocks.diagonal, blocks.inner
    if not (diagonal > 0).all():
        return None
    if not blocks.band:
        return _Band(lambda r: (r.T / diagonal).T, partial(_over_diagonal, diagonal))
    if (width := 1 + max(entries.width for entries, _ in blocks.band)) <= WIDEST:
        band = np.zeros((size, width))
        band[:, 0] = diagonal
        for entries, values in blocks.band:
            np.add.at(band.reshape(-1), entries.columns * width + entries.offsets, values)
        L, failed = dpbtrf(band.T, lower=1, overwrite_ab=1)

        def reduced(C: Matrix) -> Array:
            half = dtbtrs(L, matrices.dense(C), uplo="L")[0]
            return half.T @ half

        return None if failed else _Band(lambda r: dpbtrs(L, r, lower=1)[0], reduced)
    own = [(e.columns, e.columns + e.offsets, values) for e, values in blocks.band]
    own.append((np.arange(size), np.arange(size), diagonal))
    i, j, values = map(np.concatenate, zip(*own, strict=True))
    solve = sparse(sp.csc_array((values, (i, j)), (size, size)))
    return _Band(solve, lambda C: C.T @ solve(matrices.dense(C))) if solve else None


def _plainly(solve: Solver, cross: Array) -> Reduce:
    return lambda r: (solve(r) @ cross, lambda rest: solve(r - cross @ rest))


def _dual(small: Matrix, signs: Array, sparse: SparseLdl | None) -> Solver | None:
    """For small + diag(signs), unless it has another number of negative eigenvalues than they."""
    if not np.isfinite(matrices.stored(small)).all():
        return None
    negative = np.count_nonzero(signs < 0)
    if sparse and sp.issparse(small) and not negative:
        return sparse(sp.csc_array(sp.triu(small + sp.diags_array(signs))))
    small = matrices.dense(small)
    small[np.diag_indices_from(small)] += signs
    if not negative:
        return cholesky(small)
    sizes = np.sqrt(np.abs(small).max(axis=1))
    values, vectors = np.linalg.eigh(small / np.outer(sizes, sizes))
    if np.count_nonzero(values < 0) != negative or not values.all():
        return None
    vectors = vectors / sizes[:, None]
    return ((vectors / values) @ vectors.T).__matmul__


def _with_long_rows(blocks: Blocks, band: _Band, sparse: SparseLdl | None) -> Reduce | None:
    """Their multipliers are unknowns, which go after the band and before the border.

    In that order nothing cancels in the corner, however much the rows outweigh the band.
    """
    rows, weights = zip(*blocks.long, strict=True)
    w, cross = np.concatenate(weights), blocks.cross
    whole, root = matrices.stack(rows, [*map(len, weights)]), np.sqrt(np.abs(w))
    U, V = whole, np.zeros((len(w), 0))  # `root` weighs U's products, which spares a copy of it
    if cross.size:
        U, V = whole[:, : blocks.inner], matrices.dense(whole[:, blocks.inner :])
        V = (V - U @ band.solve(cross)) * root[:, None]
    transpose = csr.transposed(U)
    small = band.reduced(transpose) * root * root[:, None]
    if not (dual := _dual(small, np.where(w < 0, -1.0, 1.0), sparse)):
        return None
    per_border = dual(V) if cross.size else V
    blocks.corner += V.T @ per_border

    def reduce(r: Array) -> tuple[Array, Solver]:
        duals = dual(root * (U @ (alone := band.solve(r))))

        def finish(rest: Array) -> Array:
            return band.solve(r - cross @ rest - transpose @ (root * (duals + per_border @ rest)))

        return alone @ cross + duals @ V, finish

    return reduce


def _bordered(reduce: Reduce, inner: int, outer: Solver) -> Solver:
    """`outer` solves with the Schur complement."""

    def solve(r: Array) -> Array:
        taken, finish = reduce(r[:inner])
        rest = outer(r[inner:] - taken)
        return np.concatenate([finish(rest), rest])

    return solve


def _across_ranks(corner: Array, failed: bool, comm: Communicator) -> Solver | None:
    own = len(corner) - comm.shared
    cross, private = corner[:own, own:], cholesky(corner[:own, :own].copy())
    reduced = corner[own:, own:] - (cross.T @ private(cross) if private else 0.0)
    failures, reduced = comm.sum((float(failed or not private), reduced))
    if failures or not private or not (shared := cholesky(reduced)):
        return None
    return _bordered(_plainly(private, cross), own, lambda r: shared(comm.sum(r)))


def _with_uses(corner: Array, failed: bool, comm: Communicator) -> Solver | None:
    """The corner begins with them. The prices that keep their sums at 0 join the shared unknowns.

    It need only be definite where the sums are 0. Then each price brings one negative eigenvalue,
    and there are no others. Only the open uses count, but a network's agents send all prices.
    """
    own, touched = len(corner) - comm.shared, comm.uses.touched[comm.open]
    cross = np.hstack([corner[:own, own:], np.eye(own, len(touched)) * touched])
    private, negative = None if failed else cholesky(corner[:own, :own].copy()), 0
    if not (private or failed):
        private, negative = indefinite(corner[:own, :own]) or (None, 0)
    reduced = np.pad(corner[own:, own:], (0, len(touched)))
    reduced -= cross.T @ private(cross) if private else 0.0
    failures, negative, reduced = comm.sum((float(not private), negative, reduced))
    comm.count_unsent(comm.aligned**2 - reduced.size)
    prices = np.arange(comm.shared, len(reduced))
    reduced[prices, prices] -= reduced[prices, prices] == 0  # of a use that no rank touches
    found = None if failures else indefinite(reduced)
    wrong = comm.ranks.sum(float(not found or negative + found[1] != len(touched)))
    if wrong or not (found and private):
        return None

    def outer(r: Array) -> Array:
        return found[0](comm.sum(np.append(r, np.zeros(comm.aligned - len(r))))[: len(r)])

    solve = _bordered(_plainly(private, cross), own, outer)
    return lambda r: solve(np.append(r, np.zeros(len(touched))))[: len(r)]


def eliminate(blocks: Blocks, comm: Communicator, sparse: SparseLdl) -> Solver | None:
    """None unless the matrix is definite. With private columns, r is each rank's share."""
    reduce = None
    if band := _band(blocks, sparse):
        if blocks.cross.size:
            blocks.corner -= band.reduced(blocks.cross)
        reduce = _plainly(band.solve, blocks.cross)
        if blocks.long:
            reduce = _with_long_rows(blocks, band, sparse if blocks.planar else None)
    if comm.has_private:
        outer = (_with_uses if len(comm.uses.leads) else _across_ranks)(
            blocks.corner, not reduce, comm
        )
    else:
        outer = cholesky(blocks.corner) if reduce else None
    if not (band and reduce and outer and blocks.inner):
        return outer
    alone = not (len(blocks.corner) or blocks.long)
    return band.solve if alone else _bordered(reduce, blocks.inner, outer)
