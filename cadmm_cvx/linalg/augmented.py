"""Solve with D + BᵀWB through the augmented matrix, which is as sparse as B is.

    ⎡ D   Bᵀ  ⎤ ⎡x⎤   ⎡r⎤
    ⎣ B  −W⁻¹ ⎦ ⎣s⎦ = ⎣0⎦

It is quasi-definite, so it has an LDLᵀ in any order, and a minimum-degree order can mix the
unknowns with the rows' multipliers. That suits patterns with no band, as linear programs have.
"""

import numpy as np
import scipy.sparse as sp

from cadmm_cvx.linalg import csr, matrices
from cadmm_cvx.linalg.elimination import lift
from cadmm_cvx.linalg.factors import Solver, SparseLdl
from cadmm_cvx.linalg.grams import Sum
from cadmm_cvx.linalg.matrices import FULL, SMALL, Array, Matrix

SMALL_CORE = 250  # an order at which even a full factor takes only a millisecond or two
LARGE_CORE = 2000  # and one at which it takes a second
ROUNDS, FILL = 3, 1.2  # in so many, a random pattern's entries grow by more than this factor
REFINEMENTS = 2  # there is no pivoting. With one, some linear programs lack their last digits.
# In the operations of a dense factorisation: one of a sparse, and an entry's assembly and solves.
SLOWER, HANDLING = 15.0, 2000.0


def sparse_parts(matrix: Sum) -> list[Matrix] | None:
    """The explicit parts and then the rows, as CSR. None if some are large and full."""
    parts = [*matrix.explicit, *(B for B, _ in matrix.grams)]
    large = (part for part in parts if not sp.issparse(part) and part.size > SMALL)
    if not parts or any(FULL * np.count_nonzero(part) > part.size for part in large):
        return None
    return [part.tocsr() if sp.issparse(part) else matrices.compressed(part) for part in parts]


def handling_cost(parts: list[Matrix]) -> float:
    return HANDLING * sum(part.nnz for part in parts)


def _pattern_of(parts: list[Matrix]) -> bytes:
    return b"".join(a.tobytes() for part in parts for a in (part.indptr, part.indices))


class Augmented:
    """For the matrices whose `sparse_parts` have one pattern. Rows with one entry go into D."""

    def __init__(self, matrix: Sum, parts: list[Matrix]) -> None:
        size, explicit = matrix.size, len(matrix.explicit)
        self._key, self._size, self._ldl = (explicit, _pattern_of(parts)), size, SparseLdl()
        self._lengths = lengths = np.concatenate([csr.counts(part) for part in parts])
        self._columns = columns = np.concatenate([part.indices for part in parts])
        of_rows = np.arange(len(lengths)) >= explicit * size
        self._duals = np.flatnonzero(of_rows & (lengths > 1))
        order = size + len(self._duals)

        nodes = np.arange(len(lengths)) % size  # each entry's row in the augmented matrix
        nodes[self._duals] = np.arange(size, order)
        nodes, self._of_rows = nodes.repeat(lengths), of_rows.repeat(lengths)
        self._in_d = np.where(self._of_rows, nodes < size, nodes == columns)
        self._upper = np.flatnonzero((nodes > columns) & ~self._in_d)
        self._tied = np.count_nonzero(np.bincount(columns[~self._of_rows & ~self._in_d]))
        places = nodes[self._upper] * order + columns[self._upper], np.arange(order) * (order + 1)
        unique, self._places = np.unique(np.concatenate(places), return_inverse=True)
        indptr = unique.searchsorted(np.arange(order + 1) * order)
        self._pattern = sp.csc_array((np.ones(len(unique)), unique % order, indptr), (order, order))

    def fits(self, matrix: Sum, parts: list[Matrix]) -> bool:
        return self._key == (len(matrix.explicit), _pattern_of(parts))

    def is_worth_trying(self) -> bool:
        """Only a factorisation shows the fill, and on a random pattern one can take very long.

        So the nodes of locally least degree are eliminated a few times, to see if it fills in.
        """
        if min(self._size, len(self._duals) + int(self._tied)) <= SMALL_CORE:
            return True
        graph = sp.csr_array(self._pattern + self._pattern.T, dtype=bool)
        least = graph.nnz
        for _ in range(ROUNDS):
            degrees = csr.counts(graph) + np.cos(np.arange(graph.shape[0]) ** 2) / 2  # no ties
            stay = degrees > np.minimum.reduceat(degrees[graph.indices], graph.indptr[:-1])
            if np.count_nonzero(stay) <= SMALL_CORE:
                return True
            rows = graph[stay]
            beside = rows[:, ~stay]
            graph = rows[:, stay] + beside @ beside.T
            if graph.nnz > FILL * (least := min(least, graph.nnz)):
                return False
        return graph.shape[0] <= LARGE_CORE

    @property
    def cost(self) -> float:
        """Of the last factorisation, in the operations of a dense one."""
        return SLOWER * self._ldl.operations

    def factorise(self, matrix: Sum, parts: list[Matrix], ridge: float) -> Solver | None:
        """None unless the matrix is definite. The rows are scaled so that W is ±1."""
        size, columns, ones = self._size, self._columns, np.ones(len(matrix.explicit) * self._size)
        weights = np.concatenate([ones, *(own for _, own in matrix.grams)])
        values, spread = np.concatenate([p.data for p in parts]), weights.repeat(self._lengths)
        on_diagonal = values * np.where(self._of_rows, values * spread, self._in_d)
        whole, own = (np.bincount(columns, on_diagonal * k, size) for k in (1, self._in_d))
        signs = np.where(weights[self._duals] < 0, 1.0, -1.0)
        diagonal = np.append(own + lift(np.abs(whole), ridge), signs)
        entries = np.append((values * np.sqrt(np.abs(spread)))[self._upper], diagonal)
        upper = matrices.refilled(self._pattern, np.bincount(self._places, entries))
        if not (plain := self._ldl(upper, int(np.count_nonzero(signs < 0)))):
            return None
        lower = csr.made(upper.data, upper.indices, upper.indptr, len(diagonal))

        def solve(r: Array) -> Array:
            x = plain(r := np.concatenate([r, np.zeros(len(signs))]))
            for _ in range(REFINEMENTS):
                x += plain(r - upper @ x - lower @ x + diagonal * x)
            return x[:size]

        return lambda r: solve(r) if r.ndim == 1 else np.array([*map(solve, r.T)]).T
