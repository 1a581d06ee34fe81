"""Sums and products of sparse matrices whose entries change while their places do not.

The places are worked out once. After that, a matrix is an array with a value for each place.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cadmm_cvx.linalg import matrices
from cadmm_cvx.linalg.csr import runs
from cadmm_cvx.linalg.grams import FEW
from cadmm_cvx.linalg.matrices import FULL, SMALL, Array, Matrix

MARKED = 16  # cells for each entry, up to which marking the entries is quicker than sorting them


def _located(cells: Array, width: int) -> tuple[Array, Array]:
    """Their rows and columns. numpy's `divmod` takes several times as long."""
    rows = cells // max(width, 1)
    return rows, cells - rows * width


class Pattern:
    """The `rows` and `columns` of a matrix's entries, in the order of CSR."""

    def __init__(self, rows: Array, columns: Array, shape: tuple[int, int]) -> None:
        self.rows, self.columns, self.shape = rows, columns, shape
        self.counts = np.bincount(rows, minlength=shape[0])
        self.starts = np.cumsum(self.counts) - self.counts
        cells, narrow = shape[0] * shape[1], shape[1] <= FEW
        self.dense = (FULL if narrow else 2) * len(rows) > cells or (narrow and cells <= SMALL)

    @classmethod
    def of(cls, B: Matrix) -> tuple["Pattern", Array]:
        """With B's values."""
        if not sp.issparse(B):
            rows, columns = _located(cells := np.flatnonzero(B != 0), B.shape[1])
            return cls(rows, columns, B.shape), B.ravel()[cells]
        if not B.has_canonical_format or not B.data.all():
            (B := B.copy()).sum_duplicates()
            B.eliminate_zeros()
        rows = np.repeat(np.arange(B.shape[0]), np.diff(B.indptr))
        return cls(rows, B.indices.astype(int), B.shape), B.data

    @cached_property
    def ones(self) -> sp.csr_array:
        indptr = np.append(self.starts, len(self.rows))
        return sp.csr_array((np.ones(len(self.rows)), self.columns, indptr), self.shape)

    @cached_property
    def _cells(self) -> Array:
        return self.rows * self.shape[1] + self.columns

    def matrix(self, values: Array) -> Matrix:
        """All sparse ones share their `indices`, by which a factorisation knows them again."""
        if not self.dense:
            return matrices.refilled(self.ones, values)
        if len(values) < (cells := self.shape[0] * self.shape[1]):
            own, values = values, np.zeros(cells)
            values[self._cells] = own
        return values.reshape(self.shape)


class Scatter:
    """Adds values up in the given rows and columns, which make a `pattern`."""

    def __init__(self, rows: Array, columns: Array, shape: tuple[int, int]) -> None:
        cells, self._places = rows * shape[1] + columns, None
        if not (cells[1:] > cells[:-1]).all():
            if shape[0] * shape[1] <= MARKED * len(cells):
                marks = np.zeros(shape[0] * shape[1], bool)
                marks[cells] = True
                taken, places = np.flatnonzero(marks), np.empty(len(marks), int)
                places[taken] = np.arange(len(taken))
                self._places = places[cells]
            else:  # the cells come in sorted runs, which a stable sort merges
                order, self._places = np.argsort(cells, kind="stable"), np.empty_like(cells)
                first = np.diff(cells := cells[order], prepend=-1) > 0
                taken, self._places[order] = cells[first], np.cumsum(first) - 1
            rows, columns = _located(taken, shape[1])
        self.pattern = Pattern(rows, columns, shape)

    def __call__(self, values: Array) -> Array:
        return values if self._places is None else np.bincount(self._places, values)


class PatternSum:
    """A constant matrix, plus other matrices whose rows are added into those of their owners."""

    def __init__(
        self, constant: Matrix | None, parts: list[tuple[Array, Array]], shape: tuple[int, int]
    ) -> None:
        """A part has the row and the column that each of its values goes to."""
        self._constant = []
        if constant is not None:
            pattern, values = Pattern.of(constant)
            parts, self._constant = [(pattern.rows, pattern.columns), *parts], [values]
        rows, columns = map(np.concatenate, zip(*parts, strict=True))
        self._scatter = Scatter(rows, columns, shape)
        self.pattern = self._scatter.pattern

    def __call__(self, parts: list[Array]) -> Array:
        return self._scatter(matrices.join(self._constant + parts))


class PatternProduct:
    """constant + left·right, where only the values of `right` change."""

    def __init__(self, constant: Matrix | None, left: Matrix, right: Pattern) -> None:
        own, values = Pattern.of(left)
        counts = right.counts[own.columns]
        self._picks, self._factors = runs(right.starts[own.columns], counts), values.repeat(counts)
        places = own.rows.repeat(counts), right.columns[self._picks]
        self._sum = PatternSum(constant, [places], (own.shape[0], right.shape[1]))

    def __call__(self, right: Array) -> Matrix:
        return self._sum.pattern.matrix(self._sum([self._factors * right[self._picks]]))


class Combination:
    """`matrices.combine`, for the sparse matrices that have the places of B."""

    def __init__(self, B: Matrix, width: int) -> None:
        self.B, self._rows = B, np.repeat(np.arange(B.shape[0]), np.diff(B.indptr))
        shape = B.shape[0] // width, B.shape[1]
        self._scatter = Scatter(self._rows // width, B.indices.astype(int), shape)

    def __call__(self, B: Matrix, weights: Array) -> Matrix:
        values = self._scatter(B.data * weights.ravel()[self._rows])
        return matrices.refilled(self._scatter.pattern.ones, values)


class RowPairs:
    """The entries of Σ weight·aᵀb, where a and b are the rows `left` and `right` of a matrix."""

    def __init__(self, pattern: Pattern, left: Array, right: Array) -> None:
        heights, widths = pattern.counts[left], pattern.counts[right]
        self._counts, along = heights * widths, widths.repeat(heights)
        self._first = runs(pattern.starts[left], heights).repeat(along)
        self._second = runs(pattern.starts[right].repeat(heights), along)
        self.places = pattern.columns[self._first], pattern.columns[self._second]
        self._last = np.zeros(0), np.zeros(0)

    def __call__(self, values: Array, weights: Array) -> Array:
        if self._last[0] is not values:  # those of an affine form never change
            self._last = values, values[self._first] * values[self._second]
        return weights.repeat(self._counts) * self._last[1]
