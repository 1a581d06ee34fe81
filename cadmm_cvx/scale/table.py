"""All rows of a model as one table, and the sums over it that the units are found from."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

import numpy as np
import scipy.sparse as sp

from cadmm_cvx.common.communicator import Communicator
from cadmm_cvx.linalg import csr, matrices
from cadmm_cvx.linalg.grams import Gram
from cadmm_cvx.linalg.matrices import EPSILON, Array, Matrix
from cadmm_cvx.scale.rows import NO_BOUND, Flat, Kind, Leaf, plain_leaf

NOISE = 1e3 * EPSILON  # a residual this small beside its own terms is an exact fit
ORDINARY = 1e4  # a larger constant may be a loose bound, beside which real data looks like noise
KEPT = 2_000_000  # entries, 16 MB. The squares of a larger dense matrix are made anew, in parts.


@dataclass(frozen=True)
class Slab:
    """Some rows of the table. A slab with fewer columns than the table has the first ones."""

    B: Matrix
    rows: slice

    @property
    def columns(self) -> slice:
        return slice(0, self.B.shape[1])

    @cached_property
    def transposed(self) -> Matrix:
        return self.B.T

    @cached_property
    def _squared(self) -> tuple[Matrix, Matrix] | None:
        """The matrix of the entries' squares, and its transpose."""
        if sp.issparse(self.B):
            squares = np.square(self.B.data)
            return matrices.refilled(self.B, squares), matrices.refilled(self.transposed, squares)
        return (squares := np.square(self.B), squares.T) if self.B.size <= KEPT else None

    def row_squares(self, weights: Array) -> Array:
        kept = self._squared
        return kept[0] @ weights if kept else matrices.row_squares(self.B, weights)

    def column_squares(self, weights: Array) -> Array:
        kept = self._squared
        return kept[1] @ weights if kept else matrices.column_squares(self.B, weights)

    def linking(self, counts: Array) -> Matrix:
        """Sparse rows that connect the same columns. Dense ones mostly lie within the fullest."""
        if sp.issparse(self.B):
            return matrices.without_zeros(self.B)
        fullest = counts.argmax()
        beyond = (self.B != 0)[:, self.B[fullest] == 0].any(axis=1)
        beyond[fullest] = True
        return matrices.compressed(self.B[beyond])


def _stacked(leaves: list[Leaf]) -> Matrix:
    return matrices.stack([leaf.B for leaf in leaves], [len(leaf.c) for leaf in leaves])


class Table:
    """The columns are the shared variables, then each group's private ones in turn.

    `own` has, by its number, each group with private columns and rows, in its own columns alone.
    """

    def __init__(
        self,
        groups: list[list[Leaf]],
        privates: list[int],
        shared: int,
        comm: Communicator,
        x: Array | None = None,
    ) -> None:
        self.shared, self.size = shared, shared + sum(privates)
        common = [leaf for k, own in enumerate(groups) if not privates[k] for leaf in own]
        large = [[leaf] for leaf in common if leaf.B.size > matrices.SMALL]
        small = [leaf for leaf in common if leaf.B.size <= matrices.SMALL]
        ordered: list[Leaf] = []
        top = 0

        def slab(leaves: list[Leaf]) -> Slab:
            nonlocal top
            ordered.extend(leaves)
            B = _stacked(leaves)
            return Slab(B, slice(top, top := top + B.shape[0]))

        self.slabs = [slab(like) for like in (*large, small) if like]
        first, firsts = top, list(accumulate(privates, initial=shared))
        self.own = {k: slab(own) for k, own in enumerate(groups) if privates[k] and own}
        if self.own:
            wide = [
                matrices.widened(s.B, self.size, shared, firsts[k]) for k, s in self.own.items()
            ]
            B = matrices.stack(wide, [part.shape[0] for part in wide])
            self.slabs.append(Slab(B, slice(first, top)))
        ordered = ordered or [plain_leaf(np.zeros((0, shared)))]
        self.c, self.kind, self.level, self.degree, self.weight, self.hinge = (
            np.concatenate(arrays) for arrays in zip(*(leaf[1:7] for leaf in ordered), strict=True)
        )
        tops = accumulate(len(leaf.c) for leaf in ordered)
        self._groups = [
            (slice(top - len(leaf.c), top), leaf.width)
            for leaf, top in zip(ordered, tops, strict=True)
            if leaf.width > 1
        ]
        self.counts = self._joined([matrices.row_counts(slab.B) for slab in self.slabs])
        if self.c.min(initial=0) <= -NO_BOUND or self.level.max(initial=0) >= NO_BOUND:
            loose = np.where(self.kind == Kind.inequality, -self.c, self.level) >= NO_BOUND
            self.counts[loose & (self.kind != Kind.loss)] = 0
        self.leading = self._joined([matrices.leading(slab.B) for slab in self.slabs])
        self._drop_noise(comm, x)

    @staticmethod
    def _joined(pieces: list[Array]) -> Array:
        return pieces[0] if len(pieces) == 1 else np.concatenate([np.zeros(0, int), *pieces])

    def pooled(self, values: Array, rows: Array) -> Array:
        """The given rows get the root mean square of the given rows of their piece."""
        result = values.copy() if self._groups else values
        for span, width in self._groups:
            own, taken = (a[span].reshape(-1, width) for a in (np.where(rows, values, 0.0), rows))
            mean = np.sqrt(matrices.row_squares(own) / taken.sum(axis=1))
            result[span] = np.where(rows[span], np.repeat(mean, width), values[span])
        return result

    def _drop_noise(self, comm: Communicator, x: Array | None) -> None:
        """Take for 0 the constraints' constants that are only rounding beside the largest.

        At a point, they must also be so beside the largest terms of such constraints.
        """
        rows = (self.kind == Kind.equality) | (self.kind == Kind.inequality)
        rows &= self.counts > 0
        length = np.sqrt(self.squared_lengths(np.ones(self.size))[rows]) if rows.any() else 1.0
        distance = np.abs(self.c[rows]) / length
        with comm.alongside():
            noise = distance <= NOISE * min(comm.largest(distance.max(initial=0.0)), ORDINARY)
        if x is not None:
            terms = np.sqrt(self.squared_lengths(x * x)[rows]) / length
            terms = terms[noise & (self.counts[rows] > 1)]
            noise &= distance <= NOISE * comm.largest(terms.max(initial=0.0))
        self.c[np.flatnonzero(rows)[noise]] = 0.0

    def idle(self, residual: Array) -> Array:
        """The rows on the flat side of a hinge."""
        if not self.hinge.any():
            return self.hinge > 0
        below = (self.hinge == Flat.below) & (residual < -self.level * (self.kind == Kind.cone))
        return below | ((self.hinge == Flat.inside) & (np.abs(residual) < self.level))

    def times(self, x: Array) -> Array:
        """B·x."""
        return self._joined([slab.B @ x[slab.columns] for slab in self.slabs])

    def squared_lengths(self, squares: Array) -> Array:
        """Σ_j B_ij²·squares_j."""
        return self._joined([s.row_squares(squares[s.columns]) for s in self.slabs])

    def _by_column(self, pieces: Iterator[Array]) -> Array:
        total = np.zeros(self.size)
        for piece in pieces:
            total[: len(piece)] += piece
        return total

    def adjoint(self, r: Array) -> Array:
        """Bᵀr."""
        return self._by_column(slab.transposed @ r[slab.rows] for slab in self.slabs)

    def column_squares(self, weights: Array) -> Array:
        """Σ_i weights_i·B_ij²."""
        return self._by_column(s.column_squares(weights[s.rows]) for s in self.slabs)

    def column_counts(self, weights: Array) -> Array:
        """The sum of the weights of the rows that see each column."""

        def counted(slab: Slab) -> Array:
            if self.counts[slab.rows].min() == slab.B.shape[1]:
                return np.full(slab.B.shape[1], weights[slab.rows].sum())
            if sp.issparse(slab.B):
                filled = 1.0 * (slab.B.data != 0)
                return matrices.refilled(slab.transposed, filled) @ weights[slab.rows]
            own = weights[slab.rows]
            return np.sum([own[r] @ (slab.B[r] != 0) for r in matrices.slabs(slab.B)], axis=0)

        return self._by_column(map(counted, self.slabs))

    def sized(self) -> Array:
        """For each column, the number of rows that may say how large it is. A sign does not."""
        sign = (self.kind == Kind.inequality) & (self.c == 0) & (self.counts == 1)
        return self.column_counts(1.0 * ((self.kind != Kind.link) & (self.counts > 0) & ~sign))

    def links(self) -> Matrix:
        """A graph on the columns and then some rows, in which a row leads to its columns."""
        rows = [slab.linking(self.counts[slab.rows]) for slab in self.slabs]
        indptr = np.concatenate([np.zeros(self.size + 1, int), *map(csr.counts, rows)]).cumsum()
        indices = np.concatenate([np.zeros(0, int), *(each.indices for each in rows)])
        return csr.made(np.ones(len(indices)), indices, indptr, len(indptr) - 1)

    def factors(self, weights: Array, size: int | None = None) -> list[Gram]:
        """The parts of the Gram matrix of the first `size` columns, or of all."""
        size, parts = size or self.size, []
        for slab in (slab for slab in self.slabs if weights[slab.rows].any()):
            B = slab.B[:, :size] if slab.B.shape[1] > size else slab.B
            parts.append(Gram(matrices.widened(B, size), weights[slab.rows]))
        return parts
