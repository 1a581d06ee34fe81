"""Symmetric matrices in the unknowns, as sums whose parts are multiplied out if that pays."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cadmm_cvx.common.communicator import Communicator
from cadmm_cvx.linalg import csr, matrices
from cadmm_cvx.linalg.matrices import Array, Matrix

FEW = 200  # unknowns. Up to here, looking for structure costs more than a dense factorisation.
PAIRWISE = 30_000  # products, up to which a list of them is quicker than scipy
DENSE_LIMIT = 1500  # unknowns. Beyond it, no dense matrix is sent, or made without need.


class Gram(NamedTuple):
    """Bᵀ·diag(weights)·B."""

    B: Matrix
    weights: Array

    def diagonal(self) -> Array:
        return matrices.column_squares(self.B, self.weights)


@dataclass(frozen=True)
class Sum:
    """Of explicit matrices and of `Gram`s. With private columns, it is a rank's share.

    It has the operators of an array, which stands in its place when there are `FEW` unknowns.
    """

    explicit: list[Matrix]
    grams: list[Gram]
    size: int
    comm: Communicator

    def __add__(self, other: "Sum") -> "Sum":
        return added([self, other], self.size, self.comm)

    def __mul__(self, factor: float) -> "Sum":
        grams = [Gram(B, weights * factor) for B, weights in self.grams]
        return Sum([part * factor for part in self.explicit], grams, self.size, self.comm)

    def _completed(self, parts: Iterable[Array]) -> Array:
        own = sum(parts, np.zeros(self.size))
        return self.comm.sum(self.comm.columns(own)) if self.comm.has_private else own

    def __matmul__(self, x: Array) -> Array:
        products = [part @ x for part in self.explicit]
        return self._completed(
            products + [csr.transposed(B) @ (w * (B @ x)) for B, w in self.grams]
        )

    def diagonal(self) -> Array:
        return self._completed(part.diagonal() for part in (*self.explicit, *self.grams))


def _is_dense(size: int, comm: Communicator) -> bool:
    return not comm.has_private and size <= (DENSE_LIMIT if comm.apart else FEW)


def added(parts: Iterable[Any], size: int, comm: Communicator) -> Any:
    """Of this rank's parts, ready for `comm.sum`. A `Sum` stays as it is in that."""
    parts = [piece for part in parts for piece in (part if isinstance(part, list) else (part,))]
    if _is_dense(size, comm):
        return dense_sum(parts, size)
    explicit, grams = list[Matrix](), dict[int, Gram]()
    for part in parts:
        for piece in (*part.explicit, *part.grams) if isinstance(part, Sum) else (part,):
            if not isinstance(piece, Gram):
                explicit.append(piece)
            elif not sp.issparse(piece.B) and len(piece.B) >= size:
                explicit.append(matrices.gram(*piece))
            elif like := grams.get(id(piece.B)):
                grams[id(piece.B)] = Gram(piece.B, like.weights + piece.weights)
            else:
                grams[id(piece.B)] = piece
    return Sum(explicit, list(grams.values()), size, comm)


@lru_cache(maxsize=1)
def _identity(size: int) -> Matrix:
    return sp.eye_array(size, format="csr")


def diagonal(entries: Array, comm: Communicator) -> Any:
    """Of an array by column that all ranks know."""
    own = comm.mine(entries) if comm.has_private else entries
    if _is_dense(len(own), comm):
        return np.diag(own)
    return Sum([matrices.refilled(_identity(len(own)), own)], [], len(own), comm)


def symmetric_total(own: Array, comm: Communicator) -> Array:
    """The sum of all ranks' symmetric matrices. On a network, one triangle travels."""
    if not comm.pooled:
        return comm.sum(own)
    upper, whole = ~np.tri(len(own), k=-1, dtype=bool), np.empty_like(own)
    whole[upper] = whole.T[upper] = comm.sum(own[upper])
    return whole


def total(parts: Iterable[Any], size: int, comm: Communicator, whole: bool = False) -> Any:
    """The sum of all ranks' parts. Not for the loop.

    A factorisation reads one triangle. Products read the `whole`, with the other's own rounding.
    """
    own = added(parts, size, comm)
    if isinstance(own, np.ndarray):
        return comm.sum(own) if whole else symmetric_total(own, comm)
    if not comm.apart or comm.has_private:
        return comm.sum(own)
    pieces = own.explicit + [matrices.gram(*gram) for gram in own.grams]
    return Sum([comm.total(sum(pieces, sp.csr_array((size, size))))], [], size, comm)


def _pairwise(B: Matrix, weights: Array) -> tuple[Array, Array] | None:
    """A sparse Gram matrix as places and values that add up, unless a product is quicker."""
    counts = csr.counts(B)
    if counts @ counts.astype(float) > PAIRWISE:
        return None
    rows = np.arange(len(counts)).repeat(counts)
    partners = counts[rows]
    second = csr.runs(B.indptr[rows], partners)
    places = (B.indices * np.int64(B.shape[1])).repeat(partners) + B.indices[second]
    return places, (B.data * weights[rows]).repeat(partners) * B.data[second]


def dense_sum(parts: Iterable[Any], size: int) -> Array:
    """A new array. No sparse part is filled in."""
    result, scattered = None, []
    for part in parts:
        piece = part
        if isinstance(part, Gram):
            B = matrices.for_products(part.B)
            if sp.issparse(B) and (entries := _pairwise(B.tocsr(), part.weights)):
                scattered.append(entries)
                continue
            piece = matrices.gram(B, part.weights)
        if not isinstance(piece, np.ndarray):
            rows = piece.tocsr()
            places = np.arange(0, size * size, size).repeat(csr.counts(rows)) + rows.indices
            scattered.append((places, rows.data))
        elif result is None:
            result = np.array(piece, order="C", copy=piece is part or None)
        else:
            result += piece
    result = np.zeros((size, size)) if result is None else result
    for entries in scattered:
        np.add.at(result.reshape(-1), *entries)
    return result
