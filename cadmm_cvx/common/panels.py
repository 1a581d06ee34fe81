"""A Gram matrix's rows, laid out once so that any weights quickly give the blocks of a system."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cadmm_cvx.common import matrices
from cadmm_cvx.common.matrices import FULL, Array, Matrix
from cadmm_cvx.common.ordering import Ordering

WORTH = 30_000  # products, from which on a dense block is quicker than its share of a sparse one


class Blocks:
    """In the order of an `Ordering`: the inner block, the `cross` beside it, and the `corner`.

    Long rows stay as they are, each with its weight.
    """

    def __init__(self, ordering: Ordering) -> None:
        self.inner, side = ordering.inner, len(ordering.order) - ordering.inner
        self.cross, self.corner = np.zeros((self.inner, side)), np.zeros((side, side))
        self.diagonal = np.zeros(self.inner)
        self.below: list[tuple[Array, Array, Array]] = []  # rows, columns and values
        self.long: list[tuple[Array, Array]] = []

    def add(self, i: Array, j: Array, values: Array) -> None:
        """The entries of a symmetric matrix, none of them twice."""
        inner, side = self.inner, len(self.corner)
        if side:
            outer = (i >= inner) & (j >= inner) if inner else slice(None)
            np.add.at(
                self.corner.reshape(-1), (i[outer] - inner) * side + j[outer] - inner, values[outer]
            )
        if inner and side:
            across = (i < inner) & (j >= inner)
            np.add.at(self.cross.reshape(-1), i[across] * side + j[across] - inner, values[across])
        if inner:
            on, below = (i == j) & (i < inner), (j < i) & (i < inner)
            self.diagonal[i[on]] += values[on]
            if below.any():
                self.below.append((i[below], j[below], values[below]))

    def add_sparse(self, matrix: Matrix, place: Array | None = None) -> None:
        i = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        j = matrix.indices.astype(int)
        self.add(*((i, j) if place is None else (place[i], place[j])), matrix.data)


class _Panel(NamedTuple):
    """Rows that are dense in these columns of the border. `links` is their inner part, transposed.

    That has a row for each of the inner columns that it `reaches`.
    """

    rows: Array
    columns: Array
    block: Array
    reaches: Array
    links: Matrix


def _keeping(B: Matrix, kept: Array) -> Matrix:
    """With these of its stored entries alone."""
    indptr = np.append(0, np.cumsum(kept))[B.indptr]
    return sp.csr_array((B.data[kept], B.indices[kept], indptr), B.shape)


def _alike(border: Matrix) -> list[Array]:
    """Groups of rows that are worth a dense block: with one pattern each, or else all in one."""
    counts = np.diff(border.indptr)
    if counts @ counts.astype(float) < WORTH:
        return []
    marks = np.random.default_rng(0).integers(2**40, size=border.shape[1])
    patterns = np.diff(np.append(0, np.cumsum(marks[border.indices]))[border.indptr])
    order = np.argsort(patterns, kind="stable")
    tops = np.flatnonzero(np.diff(patterns[order], prepend=-1, append=-1))
    worth = np.flatnonzero(np.diff(tops) * counts[order[tops[:-1]]].astype(float) ** 2 >= WORTH)
    groups, rest = [order[tops[k] : tops[k + 1]] for k in worth], counts > 0
    for rows in groups:
        rest[rows] = False
    seen = np.count_nonzero(np.bincount(border.indices[np.repeat(rest, counts)]))
    full = FULL * counts[rest].sum() > np.count_nonzero(rest) * seen
    return [*groups, np.flatnonzero(rest)] if full else groups


class Panels:
    """B as long rows, dense panels in the border, and a sparse rest."""

    def __init__(self, B: Matrix, ordering: Ordering, place: Array) -> None:
        """`place` is each column's in the order."""
        self.B, inner = B, ordering.inner
        self.panels: list[_Panel] = []
        self.long, self.rest = np.zeros(0, int), None
        if not sp.issparse(B) and not 0 < inner <= ordering.long:
            rows, same = np.arange(len(B)), (np.diff(ordering.order) == 1).all()
            self.block = B if same else B[:, ordering.order]
            if inner:
                self.long = rows
            else:
                self.panels.append(_Panel(rows, np.arange(len(place)), self.block, rows[:0], None))
            return
        B = B if sp.issparse(B) else sp.csr_array(B)
        B = sp.csr_array((B.data, place[B.indices], B.indptr), B.shape)
        counts, inside = np.diff(B.indptr), B.indices < inner
        kept = np.ones(B.nnz, bool)
        if counts.max(initial=0) > ordering.long:
            long = np.diff(np.append(0, np.cumsum(inside))[B.indptr]) > ordering.long
            self.long, kept = np.flatnonzero(long), np.repeat(~long, counts)
            self.block = B[self.long].toarray()
        if counts @ counts.astype(float) >= WORTH and not inside.all():
            border, links = _keeping(B, kept & ~inside), _keeping(B, kept & inside)
            dealt = np.zeros(B.shape[0], bool)
            for rows in _alike(border):
                own, beside = border[rows], links[rows]
                columns, reaches = (np.flatnonzero(np.bincount(m.indices)) for m in (own, beside))
                beside = beside[:, reaches].T.tocsr() if len(reaches) else None
                block, dealt[rows] = own[:, columns].toarray(), True
                self.panels.append(_Panel(rows, columns - inner, block, reaches, beside))
            kept &= inside | np.repeat(~dealt, counts)
        if kept.any():
            self.rest = B if kept.all() else _keeping(B, kept)
            self.single = np.diff(self.rest.indptr).max() <= 1
            self.transposed = None if self.single else self.rest.T.tocsr()

    def add_to(self, blocks: Blocks, weights: Array) -> None:
        if len(self.long):
            blocks.long.append((self.block, weights[self.long]))
        for rows, columns, block, reaches, links in self.panels:
            own, whole = weights[rows], len(columns) == len(blocks.corner)
            blocks.corner[... if whole else np.ix_(columns, columns)] += matrices.gram(block, own)
            if links is not None:
                weighted = sp.csr_array(
                    (links.data * own[links.indices], links.indices, links.indptr), links.shape
                )
                blocks.cross[reaches if whole else np.ix_(reaches, columns)] += weighted @ block
        if self.rest is None:
            return
        if self.single:
            diagonal = matrices.column_squares(self.rest, weights)
            blocks.diagonal += diagonal[: blocks.inner]
            blocks.corner.reshape(-1)[:: len(blocks.corner) + 1] += diagonal[blocks.inner :]
        else:
            blocks.add_sparse(self.transposed @ matrices.scale(self.rest, weights))
