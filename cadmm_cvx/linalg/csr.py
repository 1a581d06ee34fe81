"""CSR arrays made straight from their parts. scipy's checks cost more than a small product."""

from typing import Any

import numpy as np
import scipy.sparse as sp

_BLANK = vars(sp.csr_array((0, 0)))


def made(data: np.ndarray, indices: np.ndarray, indptr: np.ndarray, width: int) -> Any:
    """As `sp.csr_array((data, indices, indptr), shape)`, for parts that are known to fit.

    It fills in the attributes as unpickling does, so they are ones that scipy has to keep.
    """
    if indices.dtype != indptr.dtype:
        indices, indptr = indices.astype(np.int64, copy=False), indptr.astype(np.int64, copy=False)
    matrix, shape = object.__new__(sp.csr_array), (len(indptr) - 1, int(width))
    vars(matrix).update(_BLANK, data=data, indices=indices, indptr=indptr, _shape=shape)
    return matrix


def transposed(matrix: Any) -> Any:
    """matrix.T, of any matrix."""
    if type(matrix) is not sp.csr_array:
        return matrix.T
    result = object.__new__(sp.csc_array)
    parts = {key: getattr(matrix, key) for key in ("data", "indices", "indptr")}
    vars(result).update(_BLANK, **parts, _shape=matrix.shape[::-1])
    return result


def counts(matrix: Any) -> np.ndarray:
    """How many entries each row holds."""
    return matrix.indptr[1:] - matrix.indptr[:-1]


def row_sums(matrix: Any, values: np.ndarray) -> np.ndarray:
    """The sum of a value for each stored entry. scipy's own sums make several matrices."""
    starts, sums = matrix.indptr[:-1], np.zeros(matrix.shape[0], values.dtype)
    filled = starts < matrix.indptr[1:]
    sums[filled] = np.add.reduceat(values, starts[filled])
    return sums


def keeping(matrix: Any, kept: np.ndarray) -> Any:
    """With these of its stored entries alone."""
    indptr = np.append(0, kept.cumsum())[matrix.indptr]
    return made(matrix.data[kept], matrix.indices[kept], indptr, matrix.shape[1])


def runs(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """So many consecutive numbers from each start, end to end."""
    return np.arange(lengths.sum()) + (starts - lengths.cumsum() + lengths).repeat(lengths)


def selection(first: int, count: int, width: int) -> Any:
    """So many rows of the identity, from row `first` on."""
    places = np.arange(count + 1, dtype=sp.get_index_dtype(maxval=width))
    return made(np.ones(count), places[:-1] + first, places, width)


def rows(matrix: Any, index: np.ndarray) -> Any:
    """matrix[index], for numbers that are not negative."""
    places = matrix.indptr[index]
    lengths = matrix.indptr[1:][index] - places
    indptr = np.zeros(len(index) + 1, matrix.indptr.dtype)
    lengths.cumsum(out=indptr[1:])
    if not indptr[-1] == np.count_nonzero(lengths) == len(index):
        places = runs(places, lengths)
    return made(matrix.data.take(places), matrix.indices.take(places), indptr, matrix.shape[1])


def kron(before: int, matrix: Any, after: int) -> Any:
    """I ⊗ matrix ⊗ I, with identities of these sizes."""
    height, width = matrix.shape
    block, row, within = np.indices((before, height, after)).reshape(3, -1)
    each = rows(matrix, row)
    shift = (block * (width * after) + within).repeat(counts(each))
    indices = each.indices.astype(np.int64, copy=False) * after + shift
    return made(each.data, indices, each.indptr, before * width * after)
