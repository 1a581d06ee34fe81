"""Find the structure of a large system: a band, a border of dense columns, and a few long rows.

Private variables are a band beside the shared border. Wide data is long rows on a diagonal.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from cadmm_cvx.linalg import csr, matrices
from cadmm_cvx.linalg.grams import Sum
from cadmm_cvx.linalg.matrices import Array, Matrix

CROWDED = 3.0  # times √n: a row or a column with more entries would spoil any band
PAIRS = 3e7  # of entries that share a row. With more, the band takes too long to assemble.
# Costs are in the operations of a dense factorisation. These are what a band's cost beside them.
BAND, SUBSTITUTION, CALL = 3.0, 40.0, 600.0
PRODUCT, SPARSE = 200.0, 2e7  # and an entry of a sparse product; and any sparse factorisation
GOOD_ENOUGH = 1e8  # a few milliseconds, which is what it takes to look for a better order
WIDEST = 200  # a wider band holds so many zeros that a sparse factorisation is quicker


class Ordering(NamedTuple):
    """The columns in `order` are `inner` ones, which form a band, and then the border.

    A row with more than `long` inner entries is kept out of the band. The band may be too wide
    to be used, and is `planar` if it is no wider than a grid's, so that it has little fill. If it
    is a diagonal, that is said of the long rows' own system.
    """

    order: Array
    inner: int
    long: float
    cost: float
    planar: bool = True


def _counts(B: Matrix, columns: Array) -> Array:
    """Of each row's entries in these columns. A dense matrix counts as full."""
    if not sp.issparse(B):
        return np.full(len(B), np.count_nonzero(columns))
    return csr.row_sums(B, columns[B.indices] * 1)


def _heights(B: Matrix, rows: Array) -> Array:
    """Of each column's entries in these rows."""
    if not sp.issparse(B):
        return np.full(B.shape[1], np.count_nonzero(rows))
    return np.bincount(B.indices[np.repeat(rows, np.diff(B.indptr))], minlength=B.shape[1])


def _crowded(matrix: Sum, most: float) -> Array:
    """The columns that many rows see, unless those are long rows, and fewer than the columns."""
    every, rows = np.ones(matrix.size, bool), [B for B, _ in matrix.grams]
    counts = [_counts(B, every) for B in rows]
    beside = sum((_counts(part, every) for part in matrix.explicit), np.zeros(matrix.size))

    def seen_by(longest: float) -> Array:
        return sum((_heights(B, (c > 1) & (c <= longest)) for B, c in zip(rows, counts)), beside)  # noqa: B905

    crowded = seen_by(np.inf) > most
    long = sum(np.count_nonzero(c > most) for c in counts)
    return seen_by(most) > most if 0 < long < np.count_nonzero(crowded) else crowded


def _narrowest(cliques: Matrix) -> tuple[Array, int, bool]:
    """The order of the columns with the narrowest band, its width, and whether it is `planar`.

    Each row ties its columns together. Their pairs can be far more than the entries, so they are
    never formed: the search goes from columns to rows and back.
    """
    size, counts, across = cliques.shape[1], np.diff(cliques.indptr), cliques.T.tocsr()
    neighbours = np.concatenate([across.indices + size, cliques.indices])
    ends = np.concatenate([across.indptr, cliques.indptr[1:] + across.nnz])
    graph = sp.csr_array((np.ones(len(neighbours), bool), neighbours, ends), (len(ends) - 1,) * 2)
    order = reverse_cuthill_mckee(graph, symmetric_mode=True)

    def reach(order: Array) -> Array:
        place = np.argsort(order)
        firsts = np.minimum.reduceat(place[cliques.indices], cliques.indptr[:-1][counts > 0])
        lowest = place.copy()
        np.minimum.at(lowest, cliques.indices, np.repeat(firsts, counts[counts > 0]))
        return place - lowest

    widths, natural = reach(order := order[order < size]), reach(np.arange(size))
    if natural.max() <= min(WIDEST, widths.max()):
        order, widths = np.arange(size), natural  # as for an image, row by row
    return order, int(widths.max()), bool(widths.mean() <= CROWDED * np.sqrt(size))


def _links(part: Matrix) -> Matrix:
    """A row for each entry of a symmetric matrix on or above its diagonal, with its two columns."""
    upper = sp.triu(part, format="coo")
    i, j = (index[upper.data != 0] for index in (upper.row, upper.col))
    rows = np.tile(np.arange(len(i)), 2)
    return sp.csr_array((np.ones(len(rows)), (rows, np.append(i, j))), (len(i), part.shape[1]))


def _pattern(pieces: list[Matrix], border: Array) -> Matrix:
    """The entries of these rows outside the border."""
    rows = matrices.stack(pieces, [p.shape[0] for p in pieces], sparse=True)
    return csr.keeping(rows, ~border[rows.indices])


def _dual_cost(pieces: list[Matrix], border: Array) -> tuple[float, bool]:
    """Of the system in the long rows' multipliers, beside a diagonal; and if that is `planar`."""
    count = float(sum(p.shape[0] for p in pieces))
    full = len(border) * count**2 + count**3 / 3
    if not all(map(sp.issparse, pieces)):
        return full, False
    rows = _pattern(pieces, border)
    heights = np.bincount(rows.indices).astype(float)
    if (pairs := heights @ heights) > min(PAIRS, full / PRODUCT):
        return full, False
    _, width, planar = _narrowest(rows.T.tocsr())
    banded = BAND * count * min(width, WIDEST) ** 2 + SPARSE
    planar = planar and banded < count**3 / 3
    return PRODUCT * pairs + (banded if planar else count**3 / 3), planar


def _places(matrix: Sum, shared: int) -> Array:
    """Each column's turn in a border: open uses, private ones, those of several ranks, shared.

    The private ones have 0, and need not be in the border.
    """
    comm, places = matrix.comm, np.zeros(matrix.size, int)
    places[comm.shared : comm.aligned] = -1 * comm.open
    places[comm.crossing] = 1
    places[:shared] = 2
    return places


def _as_border(columns: Array, matrix: Sum, shared: int) -> Array:
    return columns[np.argsort(_places(matrix, shared)[columns], kind="stable")]


def _bordered(matrix: Sum, border: Array, most: float, shared: int) -> Ordering | None:
    """Rows with over `most` entries beside the border are long. None if that does not pay."""
    short, long, pairs = list[Matrix](), list[Matrix](), 0.0
    for B, _ in matrix.grams:
        counts = _counts(B, ~border)
        few = (counts > 0) & (counts <= most)
        pairs += counts[few] @ counts[few]
        for rows, pieces in ((few, short), (counts > most, long)):
            if rows.any():
                pieces.append(B if rows.all() else B[np.flatnonzero(rows)])
    if pairs > PAIRS:
        return None
    rows = _pattern([*short, *map(_links, matrix.explicit), sp.csr_array((0, matrix.size))], border)
    bare = (np.bincount(rows.indices, minlength=matrix.size) == 0) & ~border  # no band holds these
    if (duals := sum(p.shape[0] for p in long)) > matrix.size and most == 1:
        return None  # the rows' multipliers would be more than the unknowns that they replace
    border = border | bare if np.count_nonzero(bare) < duals else border
    inner, outer = np.flatnonzero(~border), np.flatnonzero(border)
    width, planar, size, side, dual = 0, True, float(len(inner)), float(len(outer) + duals), 0.0
    if len(ties := np.flatnonzero(np.diff(rows.indptr) > 1)):
        order, width, planar = _narrowest(rows[ties][:, inner] if len(outer) else rows[ties])
        inner, width = inner[order], min(width, WIDEST) if planar else width
    elif long and len(inner):
        (dual, planar), side = _dual_cost(long, border), float(len(outer))
        dual += duals * side * (side + (SUBSTITUTION * WIDEST if planar else 2 * duals))
    cost = size * (BAND * width**2 + side * (SUBSTITUTION * width + CALL * (width > 0)) + side**2)
    order = np.append(inner, _as_border(outer, matrix, shared))
    return Ordering(order, len(inner), most, cost + dual + side**3 / 3, planar)


def cheapest(matrix: Sum, shared: int) -> Ordering:
    """The first `shared` columns may be a border. Where a rank has its share alone, they are."""
    size, apart = matrix.size, matrix.comm.has_private
    common, most = _places(matrix, shared) != 0, CROWDED * np.sqrt(size)
    best = Ordering(_as_border(np.arange(size), matrix, shared), 0, np.inf, size**3 / 3)
    if not all(map(sp.issparse, matrix.explicit)):
        return best
    crowded = _crowded(matrix, most)
    choices = [(crowded | common, most), (crowded, most)]
    if apart or crowded[:shared].all() or shared == size:
        del choices[1 if apart else 0]
    for border, longest in [*choices, (choices[-1][0], 1)]:  # the last leaves a diagonal
        if best.cost < GOOD_ENOUGH and best.inner:
            break
        found = None if border.all() else _bordered(matrix, border, longest, shared)
        best = found if found and found.cost < best.cost else best
    return best
