"""Row operations that treat dense and sparse matrices alike, and keep sparse data sparse."""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from cadmm_cvx.linalg import csr

Array = np.ndarray
Matrix = Any  # a 2-D ndarray or a scipy CSR array
SMALL = 20_000  # up to this many entries, dense is faster whatever the pattern
WIDE = 250  # columns, beyond which a sparse factorisation can beat a dense one
FULL = 8  # with one entry in so many, a matrix counts as dense in products
CACHED = 100_000  # entries that fit in the cache, with a temporary or two
EPSILON = float(np.finfo(float).eps)


def dense(matrix: Any) -> Array:
    if type(matrix) is np.ndarray:
        return matrix
    return matrix.toarray() if sp.issparse(matrix) else np.asarray(matrix)


def join(pieces: list[Array]) -> Array:
    return pieces[0] if len(pieces) == 1 else np.concatenate([np.zeros(0), *pieces])


def spans(sizes: list[int]) -> list[slice]:
    """Of pieces that lie end to end."""
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def summed(rows: Array) -> Any:
    """Over the first axis. numpy's own sum takes ten times as long on many short rows."""
    quick = rows.ndim == 2 and rows.dtype == float
    return np.ones(len(rows)).dot(rows) if quick else np.add.reduce(rows)


def less(rows: Array, point: Array) -> Array:
    """rows − point, likewise."""
    result = point[None].repeat(len(rows), axis=0)
    return np.subtract(rows, result, out=result)


def compressed(matrix: Array) -> Matrix:
    """As CSR. scipy's own way goes through another format, and takes several times as long."""
    places, (height, width) = (matrix != 0).ravel().nonzero()[0], matrix.shape
    indptr = places.searchsorted(np.arange(height + 1) * width)
    return csr.made(matrix.ravel()[places], places % max(width, 1), indptr, width)


def stored(matrix: Matrix) -> Array:
    """The entries that the matrix holds."""
    return matrix.data if sp.issparse(matrix) else matrix


def typical(values: Array) -> float:
    """The median size of the entries that are not 0, or 1 if there are none."""
    sizes = np.abs(values[values != 0])
    return float(np.partition(sizes, len(sizes) // 2)[len(sizes) // 2]) if len(sizes) else 1.0


def tidy(matrix: Any) -> Matrix:
    """CSR for a large sparse matrix, and dense for a small or full one."""
    if not sp.issparse(matrix):
        return matrix
    size = matrix.shape[0] * matrix.shape[1]
    if size <= SMALL or matrix.nnz > size / 2:
        return matrix.toarray()
    return matrix if isinstance(matrix, sp.csr_array) else sp.csr_array(matrix)


def for_products(matrix: Matrix) -> Matrix:
    """In the format whose Gram matrix is the quicker to make and to factorise."""
    full = sp.issparse(matrix) and FULL * matrix.nnz > matrix.shape[0] * matrix.shape[1]
    return matrix.toarray() if full else thinned(matrix)


def thinned(matrix: Matrix) -> Matrix:
    """Sparse, if it is wide and mostly 0, as rows are that were declared one at a time."""
    wide = not sp.issparse(matrix) and matrix.shape[1] > WIDE
    thin = wide and FULL * np.count_nonzero(matrix != 0) < matrix.size
    return compressed(matrix) if thin else matrix


def _joint(parts: Sequence[Matrix], size: int) -> bool:
    """Whether a matrix of `size` entries that is made of these parts should be dense."""
    return size <= SMALL or 4 * sum(p.size for p in parts if not sp.issparse(p)) > size


def times(a: Matrix, b: Matrix) -> Matrix:
    """a·b, which is sparse if b is."""
    return sp.csr_array(a) @ b if sp.issparse(b) else a @ b


def add(a: Matrix | None, b: Matrix | None) -> Matrix | None:
    if a is None or b is None:
        return b if a is None else a
    if sp.issparse(a) == sp.issparse(b):
        return a + b
    full, thin = (b, a) if sp.issparse(a) else (a, b)
    if full.size > SMALL and 4 * np.count_nonzero(full) < full.size:
        return compressed(full) + thin
    return np.asarray(thin + full)


def stack(parts: Sequence[Matrix | None], heights: Sequence[int], sparse: bool = False) -> Matrix:
    """One matrix above the other. None stands for rows of zeros."""
    given = [part for part in parts if part is not None]
    if not given or len(parts) == 1:
        return parts[0]
    width = given[0].shape[1]
    filled = [
        _zeros(h, width) if part is None else part for part, h in zip(parts, heights, strict=True)
    ]
    if not sparse and _joint(filled, sum(heights) * width):
        return np.concatenate([dense(part) for part in filled])
    rows = [part.tocsr() if sp.issparse(part) else compressed(part) for part in filled]
    indptr = np.concatenate([[0], *map(csr.counts, rows)]).cumsum()
    data, indices = (np.concatenate([getattr(p, key) for p in rows]) for key in ("data", "indices"))
    return csr.made(data, indices, indptr, width)


def _zeros(height: int, width: int) -> Matrix:
    if height * width <= SMALL:
        return np.zeros((height, width))
    return csr.made(np.zeros(0), np.zeros(0, np.int32), np.zeros(height + 1, np.int32), width)


def widened(matrix: Matrix, width: int, first: int = 0, top: int = 0) -> Matrix:
    """In `width` columns, with those from `first` on moved to start at `top`."""
    if matrix.shape[1] == width:
        return matrix
    rows = matrix if sp.issparse(matrix) else compressed(matrix)
    columns = rows.indices + (rows.indices >= first) * (top - first)
    return csr.made(rows.data, columns, rows.indptr, width)


def take(matrix: Matrix, rows: Array) -> Matrix:
    if not sp.issparse(matrix) and matrix.size <= SMALL < len(rows) * matrix.shape[1]:
        matrix = compressed(matrix)
    return tidy(csr.rows(matrix.tocsr(), rows)) if sp.issparse(matrix) else matrix[rows]


def refilled(matrix: Matrix, data: Array) -> Matrix:
    """A sparse matrix with other entries in the same places. It skips scipy's slow checks."""
    result = object.__new__(type(matrix))
    vars(result).update(vars(matrix), data=data)
    return result


def scale(matrix: Matrix, factors: Array) -> Matrix:
    """Each row times its factor."""
    if not np.count_nonzero(factors != 1):
        return matrix
    if sp.issparse(matrix):
        return refilled(matrix, matrix.data * factors.repeat(csr.counts(matrix)))
    return matrix * factors[:, None]


def collect(matrix: Matrix, owner: Array, count: int, weights: Array | None = None) -> Matrix:
    """Add each row, times its weight, into row `owner` of a matrix with `count` rows."""
    weights = np.ones(len(owner)) if weights is None else weights
    if count == 1:
        return (weights @ matrix)[None, :]
    columns = np.arange(len(owner))
    if count == len(owner) and (owner == columns).all():
        return scale(matrix, weights)
    width, sparse = matrix.shape[1], sp.issparse(matrix)
    few = count * width <= max(SMALL, 2 * matrix.size * sparse) and (sparse or matrix.size <= SMALL)
    if few and not (np.iscomplexobj(matrix) or np.iscomplexobj(weights)):  # needs no sparse matrix
        if sparse:
            rows = columns.repeat(csr.counts(matrix))
            places, values = owner[rows] * width + matrix.indices, matrix.data * weights[rows]
        else:
            places, values = owner[:, None] * width + np.arange(width), matrix * weights[:, None]
        return np.bincount(places.ravel(), values.ravel(), count * width).reshape(count, -1) * 1.0
    order = np.argsort(owner, kind="stable")
    tops = np.cumsum(np.bincount(owner + 1, None, count + 1))
    return tidy(csr.made(weights[order], order, tops, len(owner)) @ matrix)


def combine(matrix: Matrix, weights: Array) -> Matrix:
    """A row for each row of `weights`: so many neighbouring rows, each times its weight."""
    count, width = weights.shape
    if not sp.issparse(matrix):
        return (weights[:, None] @ matrix.reshape(count, width, -1))[:, 0]
    places = np.arange(weights.size + 1)
    return csr.made(weights.ravel(), places[:-1], places[::width].copy(), weights.size) @ matrix


def slabs(matrix: Array) -> list[slice]:
    """Runs of rows whose temporaries stay in the cache."""
    height = max(1, CACHED // matrix.shape[1])
    return [slice(top, top + height) for top in range(0, len(matrix), height)]


def row_squares(matrix: Matrix, weights: Array | None = None) -> Array:
    """Σ_j weights_j·B_ij², for each row."""
    if sp.issparse(matrix):
        matrix = matrix.tocsr()
        squares = matrix.data * matrix.data
        return refilled(matrix, squares) @ (
            np.ones(matrix.shape[1]) if weights is None else weights
        )
    if weights is None:
        return np.einsum("ij,ij->i", matrix, matrix)
    if matrix.size <= CACHED:
        return (matrix * matrix) @ weights
    return np.concatenate([np.square(matrix[rows]) @ weights for rows in slabs(matrix)])


def column_squares(matrix: Matrix, weights: Array) -> Array:
    """Σ_i weights_i·B_ij², for each column."""
    if sp.issparse(matrix):
        return csr.transposed(refilled(matrix, matrix.data * matrix.data)) @ weights
    if matrix.size <= CACHED:
        return weights @ (matrix * matrix)
    if len(matrix) < matrix.shape[1]:
        return row_squares(matrix.T, weights)
    return np.sum([weights[rows] @ np.square(matrix[rows]) for rows in slabs(matrix)], axis=0)


def row_counts(matrix: Matrix) -> Array:
    """How many entries of each row are not 0."""
    if sp.issparse(matrix):
        matrix = matrix.tocsr()
        filled = matrix.data != 0
        return csr.counts(matrix).astype(int) if filled.all() else csr.row_sums(matrix, filled * 1)
    if matrix.size <= CACHED:
        return (matrix != 0).sum(axis=1)
    counts = np.full(len(matrix), matrix.shape[1])
    for rows in slabs(matrix):
        if not (filled := matrix[rows] != 0).all():
            counts[rows] = filled.sum(axis=1)
    return counts


def without_zeros(matrix: Matrix) -> Matrix:
    """A sparse matrix that holds no entry that is 0."""
    return matrix if (filled := matrix.data != 0).all() else csr.keeping(matrix, filled)


def leading(matrix: Matrix) -> Array:
    """For each row, the column of an entry that is not 0; or 0 if there is none."""
    columns = np.zeros(matrix.shape[0], int)
    if sp.issparse(matrix):
        matrix = without_zeros(matrix.tocsr())
        filled = csr.counts(matrix) > 0
        columns[filled] = matrix.indices[matrix.indptr[1:][filled] - 1]
    elif not matrix[:, 0].all():
        for slab in slabs(matrix):
            columns[slab] = (matrix[slab] != 0).argmax(axis=1)
    return columns


def _square(matrix: Array, weights: Array, chosen: Array) -> Array:
    rows = matrix[chosen]
    rows *= np.sqrt(weights[chosen])[:, None]
    return rows.T @ rows


def gram(matrix: Matrix, weights: Array) -> Matrix:
    """Bᵀ·diag(weights)·B, in slabs, so that no copy of a tall B is made."""
    if sp.issparse(matrix):
        if (csr.counts(matrix) > 1).any():
            return sp.csr_array(matrix.T @ scale(matrix, weights))
        places = np.arange(matrix.shape[1] + 1)
        return csr.made(column_squares(matrix, weights), places[:-1], places, matrix.shape[1])
    if matrix.size <= SMALL:
        return (matrix.T * weights) @ matrix
    total: Any = None
    height = max(1024, 2 * CACHED // matrix.shape[1])
    for top in range(0, len(matrix), height):
        slab, w = matrix[top : top + height], weights[top : top + height]
        if w.min() > 0:
            slab = scale(slab, np.sqrt(w))
            part = slab.T @ slab  # numpy spots the symmetry and does half the work
        else:
            part = _square(slab, w, ~(w <= 0)) - _square(slab, -w, w < 0)
        total = part if total is None else np.add(total, part, out=total)
    return total


def missing_path(links: sp.csr_array) -> tuple[int, int] | None:
    """Two nodes of a directed graph, of which the first cannot reach the second; if it has any."""
    for matrix, outwards in ((links, True), (links.T, False)):
        for other in np.flatnonzero(np.isinf(dijkstra(matrix, indices=0, unweighted=True)))[:1]:
            return (0, int(other)) if outwards else (int(other), 0)
    return None
