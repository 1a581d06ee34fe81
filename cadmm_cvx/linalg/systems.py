"""Solve positive definite systems in the unknowns, by whatever their structure makes cheapest."""

from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg

from cadmm_cvx.common.communicator import Communicator
from cadmm_cvx.linalg import grams, matrices, ordering
from cadmm_cvx.linalg.augmented import Augmented, handling_cost, sparse_parts
from cadmm_cvx.linalg.elimination import eliminate, lift
from cadmm_cvx.linalg.factors import Solver, SparseLdl, cholesky
from cadmm_cvx.linalg.grams import DENSE_LIMIT, Sum
from cadmm_cvx.linalg.matrices import EPSILON, Array
from cadmm_cvx.linalg.ordering import SPARSE, Ordering
from cadmm_cvx.linalg.panels import Blocks, Explicit, Panels, layout

RIDGE = 1e-13  # steps are increments, so this lets H be singular without moving the answer
RIGID = EPSILON**-2  # times its diagonal: a ridge that holds an unknown at 0 to the last digit
CHEAP = DENSE_LIMIT**3 / 3  # a cost that needs no second thought
AFFORDABLE = 6000**3 / 3  # and the most: about two seconds, and 300 MB
ENTRY = 25.0, 120.0  # the cost of a dense and of a sparse entry, in a step of conjugate gradients
ACCURACY, STEPS = (1e-6, 1e-3), 1000  # of conjugate gradients; the second is the rough one
REFINEMENTS = 4  # of a solve with long rows, at most. One is enough if it changes half the digits.
PATTERNS = 2  # a run's steps have one, and its certificate another
FEW_STEPS = 15  # about what they need for a rough answer, if the matrix is well conditioned


def _step_cost(matrix: Sum) -> float:
    parts = matrix.explicit + [gram.B for gram in matrix.grams]
    return sum(ENTRY[sp.issparse(B)] * (matrices.stored(B).size + matrix.size) for B in parts)


class System:
    """Factorises matrices of one pattern. It looks at the pattern of the first."""

    def __init__(self, comm: Communicator, rough: bool = False) -> None:
        """If `rough` answers will do, conjugate gradients pay for much smaller matrices."""
        self.comm, self.rough = comm, rough
        self._ordering: Ordering | None = None
        self._panels: dict[Any, Any] = {}  # of the last matrix's parts, kept alive
        self._sparse = SparseLdl()
        self._augmented: list[Augmented] = []  # for the last few patterns, the newest first
        self._augmenting: bool | None = None  # until the first matrix has been seen
        self._iterative = True  # until conjugate gradients have been seen to cost more

    def among(self, comm: Communicator, size: int) -> "System":
        """For another solve, with so many unknowns."""
        if self._ordering and len(self._ordering.order) != size:
            return System(comm)
        self.comm = comm
        return self

    def _ordered(self, matrix: Sum) -> Ordering:
        if self._ordering is None:
            self._ordering = ordering.cheapest(matrix, min(self.comm.shared, matrix.size))
            self._place = np.argsort(self._ordering.order)
        return self._ordering

    def cost(self, matrix: Any) -> float:
        """Of a factorisation on this rank, in the operations of a dense one."""
        return self._ordered(matrix).cost if isinstance(matrix, Sum) else len(matrix) ** 3 / 3

    def factorise(self, matrix: Any, ridge: float = RIDGE, sure: bool = False) -> Solver | None:
        """None if the matrix is found not to be definite. If `sure`, that is always found."""
        if not isinstance(matrix, Sum):
            matrix = matrix.copy()
            diagonal = matrix.ravel()[:: len(matrix) + 1]
            diagonal += lift(diagonal, ridge)
            return cholesky(matrix)
        if self._augmenting is not False and not self.comm.has_private:
            solve = self._by_augmenting(matrix, ridge)
            if self._augmenting:
                return solve
        found = self._ordered(matrix)
        banded = found.planar and found.inner and found.cost <= AFFORDABLE
        direct = banded or found.cost <= CHEAP or (sure and found.cost <= AFFORDABLE)
        if self.rough and found.cost > FEW_STEPS * _step_cost(matrix):
            direct = False
        if direct or self.comm.has_private or not self._iterative:
            return self._direct(matrix, ridge, found)
        return self._by_products(matrix, ridge, found)

    def solver(self, matrix: Any, ridge: float = RIDGE) -> Solver:
        """For a matrix that only rounding can make indefinite. NaN if it overflowed."""
        for factor in (1.0, 1e3, 1e6):
            if found := self.factorise(matrix, ridge * factor):
                return found
        return lambda r: r * np.nan

    def _by_augmenting(self, matrix: Sum, ridge: float) -> Solver | None:
        """The first matrix shows whether that pays."""
        parts, first = sparse_parts(matrix), self._augmenting is None

        def pays(cost: float) -> bool:
            return bool(cost <= SPARSE or cost < SPARSE + self._ordered(matrix).cost)

        if parts is None or (first and not pays(handling := handling_cost(parts))):
            self._augmenting = False
            return None
        own = next((a for a in self._augmented if a.fits(matrix, parts)), None)
        own = own or Augmented(matrix, parts)
        self._augmented = [own, *(a for a in self._augmented if a is not own)][:PATTERNS]
        solve = None if first and not own.is_worth_trying() else own.factorise(matrix, parts, ridge)
        if first:
            self._augmenting = pays(own.cost + handling)
        return solve

    def _direct(self, matrix: Sum, ridge: float, found: Ordering) -> Solver | None:
        comm, order, place, blocks = self.comm, found.order, self._place, Blocks(found)
        known, own = self._panels, dict[Any, Any]()
        self._panels = own
        for B, weights in matrix.grams:
            panels = known.get(key := (Panels, layout(B)))
            own[key] = panels = panels if panels and panels.takes(B) else Panels(B, found, place)
            panels.add_to(blocks, weights)
        for part in matrix.explicit:
            if sp.issparse(part) or found.inner:
                name = Explicit, layout(part)
                own[name] = known.get(name) or Explicit(part, found.inner, place)
                own[name].add_to(blocks, part)
            else:
                blocks.corner += part if (np.diff(order) == 1).all() else part[np.ix_(order, order)]
        diagonal = np.append(blocks.diagonal, blocks.corner.diagonal())
        diagonal = sum((matrices.column_squares(*long) for long in blocks.long), diagonal)[place]
        # The answer loses as many digits as the long rows outweigh the band by.
        spanning = len(comm.uses.leads) > 0  # rows that are as long as all ranks
        long = bool(blocks.long) or spanning
        if comm.has_private:
            diagonal, count = comm.sum((comm.columns(diagonal), float(long)))
            long = bool(count)
        extra = lift(np.abs(diagonal), max(ridge, RIDGE * long))
        added = comm.mine(extra) if comm.has_private else extra
        if len(fixed := comm.shared + np.flatnonzero(comm.uses.touched & ~comm.open)):
            added = added.copy()
            added[fixed] = lift(np.abs(diagonal), RIGID)[fixed]
        blocks.add_diagonal(added[order])
        if (solve := eliminate(blocks, comm, self._sparse)) is None:
            if comm.has_private or not blocks.long or matrix.size > DENSE_LIMIT:
                return None
            parts = matrix.explicit + matrix.grams  # the long rows may make up for the band
            return self.factorise(grams.dense_sum(parts, matrix.size), ridge)

        def plain(r: Array) -> Array:
            x = solve((comm.mine(r) if comm.has_private else r)[order])[place]
            return comm.agreed(x) if spanning else x

        def refined(r: Array) -> Array:
            x = plain(r)
            for _ in range(REFINEMENTS):
                left = r - matrix @ x - extra * x
                left = comm.sum(comm.gradients(comm.mine(left))) if spanning else left
                x = x + (correction := plain(left))
                change, size = comm.dot(np.array([correction * left, x * r]), np.ones(len(x)))
                if not abs(change) > EPSILON * abs(size):
                    break
            return x

        return refined if long else plain

    def _by_products(self, matrix: Sum, ridge: float, found: Ordering) -> Solver:
        """Conjugate gradients, until they have cost as much as a factorisation would."""
        size, diagonal = matrix.size, np.abs(matrix.diagonal())
        extra = lift(diagonal, ridge)
        operator = LinearOperator((size, size), lambda x: matrix @ x + extra * x, dtype=float)
        jacobi = LinearOperator((size, size), lambda r: r / (diagonal + extra), dtype=float)
        budget, accuracy = found.cost / _step_cost(matrix), ACCURACY[self.rough]
        direct = cache(lambda: self._direct(matrix, ridge, found))

        def solve(r: Array) -> Array:
            if not self._iterative and (exact := direct()):
                return exact(r)
            hopeful = found.cost <= AFFORDABLE and self._iterative
            steps = max(1, int(min(budget, STEPS))) if hopeful else STEPS
            x, failed = cg(operator, r, rtol=accuracy, maxiter=steps, M=jacobi)
            if failed and hopeful:
                self._iterative = False
                return solve(r)
            return x

        return solve


def solver(parts: Any, size: int, comm: Communicator, ridge: float = RIDGE) -> Solver:
    """For the sum of all ranks' parts, once."""
    return System(comm).solver(grams.total(parts, size, comm), ridge)
