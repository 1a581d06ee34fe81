"""Factorise a sum of Gram matrices that is block diagonal, with small dense blocks of one size."""

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dpotrf, dtrtri

from cadmm_cvx.linalg import csr, matrices
from cadmm_cvx.linalg.factors import Solver
from cadmm_cvx.linalg.grams import Gram
from cadmm_cvx.linalg.matrices import Array, Matrix


class BlockDiagonal:
    """It has `count` blocks of this `size`. Each row of a `Gram` must lie within one."""

    def __init__(self, count: int, size: int) -> None:
        self.count, self.size = count, size
        self._stacks: dict[int, tuple[Matrix, Array, Array]] = {}  # of the last matrix's rows

    def _narrow(self, matrix: Matrix) -> Array:
        """Each row, in the columns of its own block."""
        rows = matrix.tocsr() if sp.issparse(matrix) else matrices.compressed(matrix)
        return csr.made(rows.data, rows.indices % self.size, rows.indptr, self.size).toarray()

    def _stacked(self, B: Matrix) -> tuple[Matrix, Array, Array]:
        """B; its rows by block, filled up with zeros; and the place of each among them."""
        blocks = matrices.leading(B) // self.size
        order, counts = np.argsort(blocks, kind="stable"), np.bincount(blocks, None, self.count)
        places, height = np.empty(len(blocks), int), counts.max()
        places[order] = csr.runs(np.arange(self.count) * height, counts)
        stack = np.zeros((self.count * height, self.size))
        stack[places] = self._narrow(B)
        return B, stack.reshape(self.count, height, self.size), places

    def _gram(self, gram: Gram) -> Array:
        _, stack, places = self._stacks[id(gram.B)]
        weights = np.zeros(stack.shape[:2])
        weights.ravel()[places] = gram.weights
        needed = np.count_nonzero(weights, axis=1).max()
        if 2 * needed < stack.shape[1]:  # few rows of a kinked loss or a constraint have any
            rows = np.argsort(weights == 0, axis=1, kind="stable")[:, :needed]
            blocks = np.arange(self.count)[:, None]
            stack, weights = stack[blocks, rows], weights[blocks, rows]
        return (stack * weights[..., None]).mT @ stack

    def solver(self, diagonal: Array, parts: list[Gram | Matrix]) -> Solver:
        """A block that is not definite gives NaN, and leaves the others alone."""
        size, known = self.size, self._stacks
        grams = [part for part in parts if isinstance(part, Gram)]
        self._stacks = {id(B): known.get(id(B)) or self._stacked(B) for B, _ in grams}
        blocks = np.zeros((self.count, size, size))
        blocks.reshape(self.count, -1)[:, :: size + 1] = diagonal.reshape(-1, size)
        for part in parts:
            is_gram = isinstance(part, Gram)
            blocks += self._gram(part) if is_gram else self._narrow(part).reshape(blocks.shape)
        for block in blocks:  # it becomes the inverse of its Cholesky factor
            factor, failed = dpotrf(block.T, lower=1, overwrite_a=1)
            block[:] = np.nan if failed else dtrtri(factor, lower=1)[0]
        return lambda r: (blocks.mT @ (blocks @ r.reshape(-1, size, 1))).ravel()
