"""A Gram matrix's rows, laid out once so that any weights quickly give the blocks of a system."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cadmm_cvx.linalg import csr, matrices
from cadmm_cvx.linalg.matrices import FULL, Array, Matrix
from cadmm_cvx.linalg.ordering import Ordering

LISTED = 2e6  # pairs of entries, which take 50 bytes each. A list is quicker than a product.
TALL = 30  # rows, whose products cost as much as putting them in their places
WORTH = 30_000  # products, from which on a dense block is quicker than its share of a sparse one


class Entries:
    """Places in the upper triangle of a symmetric matrix, sorted into its blocks."""

    def __init__(self, i: Array, j: Array, inner: int, side: int) -> None:
        low, high = np.minimum(i, j).astype(int), np.maximum(i, j).astype(int)
        self.order = np.argsort(high >= inner, kind="stable")  # those in the band come first
        low, high, count = low[self.order], high[self.order], np.count_nonzero(high < inner)
        self.columns, self.offsets = low[:count], high[:count] - low[:count]
        self.width = int(self.offsets.max(initial=0))
        self.border = low[count:] * side + high[count:] - inner


class Blocks:
    """In the order of an `Ordering`: the inner block, the `cross` beside it, and the `corner`.

    Of the corner only the upper triangle counts. Long rows stay as they are, with their weights.
    """

    def __init__(self, ordering: Ordering) -> None:
        self.inner, self.planar, size = ordering.inner, ordering.planar, len(ordering.order)
        self._border = np.zeros((size, size - self.inner))
        self.cross, self.corner = self._border[: self.inner], self._border[self.inner :]
        self.diagonal = np.zeros(self.inner)
        self.band: list[tuple[Entries, Array]] = []  # with their values; its diagonal is apart
        self.long: list[tuple[Matrix, Array]] = []

    def add(self, entries: Entries, values: Array) -> None:
        """The values are in the entries' `order`."""
        count = len(entries.columns)
        np.add.at(self._border.reshape(-1), entries.border, values[count:])
        if count:
            self.band.append((entries, values[:count]))

    def add_diagonal(self, values: Array) -> None:
        self.diagonal += values[: self.inner]
        self.corner.reshape(-1)[:: len(self.corner) + 1] += values[self.inner :]


def layout(B: Matrix) -> tuple[int, ...]:
    """Equal for matrices that differ in their values alone, as long as one of them is kept."""
    settled = isinstance(B, sp.csr_array) and B.has_canonical_format  # or scipy may reorder it
    return (id(B.indices), id(B.indptr)) if settled else (id(B),)


class Explicit:
    """A sparse symmetric matrix, whose columns have these places."""

    def __init__(self, matrix: Matrix, inner: int, place: Array) -> None:
        self.B, rows = matrix, sp.csr_array(matrix) if not sp.issparse(matrix) else matrix.tocsr()
        i, j = np.repeat(place, np.diff(rows.indptr)), place[rows.indices]
        upper, self._on = np.flatnonzero(i < j), np.flatnonzero(i == j)
        self.entries = Entries(i[upper], j[upper], inner, len(place) - inner)
        self._upper, self._columns = upper[self.entries.order], i[self._on]
        self._data = rows.data.copy()

    def add_to(self, blocks: Blocks, matrix: Matrix) -> None:
        """The matrix has the `layout` of the first."""
        data = self._data if matrix is self.B else matrix.data
        blocks.add(self.entries, data[self._upper])
        blocks.add_diagonal(np.bincount(self._columns, data[self._on], matrix.shape[0]))


class _Panel(NamedTuple):
    """Rows that are dense in these columns of the border. `links` is their inner part, transposed.

    That has a row for each of the inner columns that it `reaches`.
    """

    rows: Array
    columns: Array
    block: Array
    reaches: Array
    links: Matrix


def _patterns(border: Matrix) -> Array:
    """A label for each row, the same for those with the same columns."""
    marks = np.random.default_rng(0).integers(2**40, size=border.shape[1])
    return csr.row_sums(border, marks[border.indices])


def _components(border: Matrix) -> Array:
    """The same for rows that are linked by the columns that they share."""
    size, counts = border.shape[1], np.diff(border.indptr)
    first = np.append(border.indices, 0)[border.indptr[:-1]]
    links = sp.coo_array(
        (np.ones(border.nnz, bool), (first.repeat(counts), border.indices)), (size, size)
    )
    return connected_components(links, directed=False)[1][first]


def _alike(border: Matrix) -> list[Array]:
    """Groups of rows that are worth a dense block."""
    counts, groups = np.diff(border.indptr).astype(float), []
    left = counts > 0
    for labelled, least in ((_patterns, TALL), (_components, 1)):
        if counts[left] @ counts[left] < WORTH:
            break
        labels = labelled(csr.keeping(border, left.repeat(np.diff(border.indptr))))
        order = np.flatnonzero(left)[np.argsort(labels[left], kind="stable")]
        tops = np.flatnonzero(np.diff(labels[order], prepend=-1, append=-1))
        work = np.add.reduceat(counts[order] ** 2, tops[:-1])
        for k in np.flatnonzero((work >= WORTH) & (np.diff(tops) >= least)):
            rows = order[tops[k] : tops[k + 1]]
            seen = np.count_nonzero(np.bincount(csr.rows(border, rows).indices))
            if FULL * counts[rows].sum() > len(rows) * seen:
                groups.append(rows)
                left[rows] = False
    return groups


def _pairs(B: Matrix, inner: int) -> tuple[Entries, Array, Array, Array] | None:
    """For any two entries of one row: their place, the row, and which they are; unless too many."""
    counts = np.diff(B.indptr)
    if counts @ (counts - 1.0) > 2 * LISTED:
        return None
    rows = np.repeat(np.arange(len(counts)), counts)
    later = B.indptr[1:][rows] - np.arange(1, len(rows) + 1)
    first = np.repeat(np.arange(len(rows)), later)
    second = csr.runs(np.arange(1, len(rows) + 1), later)
    entries = Entries(B.indices[first], B.indices[second], inner, B.shape[1] - inner)
    first, second = first[entries.order], second[entries.order]
    return entries, rows[first], first, second


class Panels:
    """B as long rows, dense panels in the border, and a sparse rest."""

    def __init__(self, B: Matrix, ordering: Ordering, place: Array) -> None:
        """`place` is each column's in the order."""
        self.B, inner = B, ordering.inner
        self.panels: list[_Panel] = []
        self.long = np.zeros(0, int)
        self.rest: Matrix = None
        if not sp.issparse(B) and not 0 < inner <= ordering.long:
            rows, same = np.arange(len(B)), (np.diff(ordering.order) == 1).all()
            self.block = B if same else B[:, ordering.order]
            if inner:
                self.long = rows
            else:
                self.panels.append(_Panel(rows, np.arange(len(place)), self.block, rows[:0], None))
            return
        B = B if sp.issparse(B) else matrices.compressed(B)
        if not B.has_canonical_format:
            (B := B.copy()).sum_duplicates()
        self._refills, data = B is self.B, B.data  # it is laid out with its entries' numbers
        B = sp.csr_array((np.arange(1, B.nnz + 1), place[B.indices], B.indptr), B.shape)
        counts, inside = np.diff(B.indptr), B.indices < inner
        kept = np.ones(B.nnz, bool)
        if counts.max(initial=0) > ordering.long:
            long = csr.row_sums(B, inside * 1) > ordering.long
            self.long, kept = np.flatnonzero(long), np.repeat(~long, counts)
            self.block = B[self.long]
            if FULL * self.block.nnz > len(self.long) * len(place):
                self.block = self.block.toarray()
        if counts @ counts.astype(float) >= WORTH and not inside.all():
            border, links = csr.keeping(B, kept & ~inside), csr.keeping(B, kept & inside)
            dealt = np.zeros(B.shape[0], bool)
            for rows in _alike(border):
                own, beside = border[rows], links[rows]
                columns, reaches = (np.flatnonzero(np.bincount(m.indices)) for m in (own, beside))
                beside = beside[:, reaches].T.tocsr() if len(reaches) else None
                block, dealt[rows] = own[:, columns].toarray(), True
                self.panels.append(_Panel(rows, columns - inner, block, reaches, beside))
            kept &= inside | np.repeat(~dealt, counts)
        self.rest = (B if kept.all() else csr.keeping(B, kept)) if kept.any() else None
        self._pairs = None if self.rest is None else _pairs(self.rest, inner)
        self._numbered = self.block if len(self.long) else None, self.panels, self.rest
        self._fill(data)

    def _fill(self, data: Array) -> None:
        values, (block, panels, rest) = np.append(0.0, data), self._numbered

        def filled(B: Matrix) -> Matrix:
            if not sp.issparse(B):
                return B if B is None else values[B]
            return matrices.refilled(B, values[B.data])

        self.block, self.rest = filled(block), filled(rest)
        self.panels = [p._replace(block=values[p.block], links=filled(p.links)) for p in panels]
        if self._pairs is not None:
            self._products = self.rest.data[self._pairs[2]] * self.rest.data[self._pairs[3]]

    def takes(self, B: Matrix) -> bool:
        """Whether it now has the values of B, whose `layout` is the same."""
        if B is not self.B and self._refills:
            self.B = B
            self._fill(B.data)
        return B is self.B

    def add_to(self, blocks: Blocks, weights: Array) -> None:
        if len(self.long):
            blocks.long.append((self.block, weights[self.long]))
        for rows, columns, block, reaches, links in self.panels:
            own, whole = weights[rows], len(columns) == len(blocks.corner)
            blocks.corner[... if whole else np.ix_(columns, columns)] += matrices.gram(block, own)
            if links is not None:
                weighted = matrices.refilled(links, links.data * own[links.indices])
                blocks.cross[reaches if whole else np.ix_(reaches, columns)] += weighted @ block
        if self.rest is None:
            return
        if self._pairs is None:
            product = self.rest.T.tocsr() @ matrices.scale(self.rest, weights)
            Explicit(product, blocks.inner, np.arange(product.shape[0])).add_to(blocks, product)
            return
        entries, rows, *_ = self._pairs
        blocks.add_diagonal(matrices.column_squares(self.rest, weights))
        if len(rows):
            blocks.add(entries, self._products * weights[rows])
