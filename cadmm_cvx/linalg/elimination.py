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
from cadmm_cvx.common.separators import Separators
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


def _pivoted(block: Array, definite: bool) -> tuple[Solver | None, int]:
    """With its count of negative eigenvalues."""
    if (solve := cholesky(block.copy())) or definite:
        return solve, 0
    return indefinite(block) or (None, 0)


class _Front:
    """Eliminates the columns that ranks hold together, each where its last holders' paths meet.

    The matrix has this rank's such columns, and then those `common` to all ranks. `reduced` is this
    rank's share of the Schur complement in those.
    """

    def __init__(self, matrix: Array, tree: Separators, definite: bool) -> None:
        self.tree, self.common = tree, tree.size + np.arange(len(matrix) - len(tree.own))
        self.own, self.upper = (np.append(places, self.common) for places in (tree.own, tree.upper))
        self.lower = np.setdiff1d(np.arange(tree.size), tree.upper)
        front = np.zeros((tree.size + len(self.common),) * 2)
        front[np.ix_(self.own, self.own)] = np.triu(matrix) + np.triu(matrix, 1).T
        for places, message in tree.from_children():
            front[np.ix_(*[np.append(places, self.common)] * 2)] += message
        self.pivot, self.negative = _pivoted(front[np.ix_(self.lower, self.lower)], definite)
        self.cross = front[np.ix_(self.lower, self.upper)]
        taken = self.cross.T @ self.pivot(self.cross) if self.pivot and self.cross.size else 0.0
        self.reduced = self._passed(front[np.ix_(self.upper, self.upper)] - taken)

    def _passed(self, message: Array) -> Array:
        if not len(self.tree.upper):
            return message
        self.tree.send_up(message)
        return np.zeros((len(self.common),) * message.ndim)

    def solve(self, r: Array, outer: Solver) -> Array:
        assert self.pivot
        x = np.zeros(self.tree.size + len(self.common))
        x[self.own] = r
        for places, message in self.tree.from_children():
            x[np.append(places, self.common)] += message
        x[self.common] = outer(self._passed(x[self.upper] - self.pivot(x[self.lower]) @ self.cross))
        x[self.tree.upper] = self.tree.from_parent()
        x[self.lower] = self.pivot(x[self.lower] - self.cross @ x[self.upper])
        self.tree.send_down(x)
        return x[self.own]


def _across_ranks(corner: Array, failed: bool, comm: Communicator) -> Solver | None:
    """The corner begins with any uses. The prices that keep their sums at 0 join the shared ones.

    It need only be definite where the sums are 0. Then each price brings one negative eigenvalue,
    and there are no others. Only the open uses count, but a network's agents send all prices.
    """
    own = len(corner) - comm.shared - len(comm.interface.leads)
    touched, definite = comm.uses.touched[comm.open], not len(comm.uses.leads)
    cross = np.hstack([corner[:own, own:], np.eye(own, len(touched)) * touched])
    private, negative = (None, 0) if failed else _pivoted(corner[:own, :own], definite)
    reduced = np.pad(corner[own:, own:], (0, len(touched)))
    reduced -= cross.T @ private(cross) if private and cross.size else 0.0
    failed, front = not private, None
    if comm.separators:
        front = _Front(reduced, comm.separators, definite)
        failed = failed or not front.pivot
        negative, reduced = negative + front.negative, front.reduced
    counts = (float(failed),) if definite else (float(failed), negative)
    (failures, *negatives), reduced = comm.sum_of_fronts((counts, reduced), matrix=True)
    comm.count_unsent(comm.aligned**2 - reduced.size)
    solve = None if failures else _common(reduced, sum(negatives), comm)
    if not (solve and private):
        return None

    def outer(r: Array) -> Array:
        padded = np.append(r, np.zeros(comm.aligned - len(r)))
        return solve(comm.sum_of_fronts(padded, matrix=False)[: len(r)])

    whole = _bordered(
        _plainly(private, cross), own, partial(front.solve, outer=outer) if front else outer
    )
    return lambda r: whole(np.append(r, np.zeros(len(touched))))[: len(r)]


def _common(reduced: Array, negative: int, comm: Communicator) -> Solver | None:
    """For the shared unknowns and the prices, given the other blocks' negative eigenvalues."""
    if not len(comm.uses.leads):
        return cholesky(reduced)
    prices = np.arange(comm.shared, len(reduced))
    reduced[prices, prices] -= reduced[prices, prices] == 0  # of a use that no rank touches
    found = indefinite(reduced)
    wrong = comm.ranks.sum(float(not found or negative + found[1] != len(prices)))
    return found[0] if found and not wrong else None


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
        outer = _across_ranks(blocks.corner, not reduce, comm)
    else:
        outer = cholesky(blocks.corner) if reduce else None
    if not (band and reduce and outer and blocks.inner):
        return outer
    alone = not (len(blocks.corner) or blocks.long or comm.has_private)
    return band.solve if alone else _bordered(reduce, blocks.inner, outer)
