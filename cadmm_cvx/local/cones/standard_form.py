"""A semidefinite program in standard form: a large matrix variable, under a few sparse rows.

The cone's share of Newton's matrix is too large to make, but its inverse is as simple as itself.
So the system is solved for the other rows' multipliers.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from cadmm_cvx.linalg import matrices
from cadmm_cvx.linalg.elimination import lift
from cadmm_cvx.linalg.factors import Solver, cholesky
from cadmm_cvx.linalg.grams import Sum
from cadmm_cvx.linalg.matrices import Array, Matrix
from cadmm_cvx.local.block import Block
from cadmm_cvx.local.cones.base import RIDGE
from cadmm_cvx.local.cones.semidefinite import PsdCone, mirrored
from cadmm_cvx.local.prox import ProxOperator
from cadmm_cvx.local.spectral import SymmetricProx

ROUNDS = 3  # of a solve, of which all but the first refine it
SPARSE = 10  # entries in all other rows, for each row of the matrix. Their system is then cheap.


def is_standard(operator: SymmetricProx, blocks: list[Block]) -> bool:
    """Whether the operator is such a cone, beside all of a process's blocks."""
    if not operator.indicator or operator.second_order:
        return False
    others = [block for block in blocks if block is not operator]
    if (
        not all(isinstance(k, ProxOperator) and k.width == 1 and k.convex for k in others)
        or not operator.on_coordinates
    ):
        return False
    entries = sum(np.maximum(matrices.row_counts(block.B), 1).sum() for block in others)
    few = entries + operator.B.shape[1] - operator.width <= SPARSE * operator.shape[0]
    return bool(few and len(np.unique(operator.selects[1])) == len(operator.c) == operator.width)


class StandardPsdCone(PsdCone):
    """It gives no parts, and factorises the others' matrix together with its own.

    It solves in the coordinates in which its own is the identity. In y, no digits would be left.
    """

    operator: SymmetricProx
    max_scaling = 1e5  # for all cones: the cone would magnify the rounding in heavier rows

    def __init__(self, operator: SymmetricProx, rho: Array) -> None:
        super().__init__(operator, rho)
        _, self._own, coefficients = operator.selects
        self._rest = np.setdiff1d(np.arange(operator.B.shape[1]), self._own)
        self.delay, self._units = 0, 1 / (coefficients * self._factors[0])

    def parts(self, t: Array) -> list[Any]:
        self._follow_rows(t)
        return []

    def _scaled_gradient(self, r: Array) -> Array:
        """Symmetric to the last bit, or y and the cone's own point would part."""
        gradient = self.operator.matrices(r[self._own] * self._units)
        return mirrored(self._root.mT @ gradient @ self._root) / 2

    def _move(self, scaled: Array, rest: Array) -> Array:
        y, own = np.empty(len(self._own) + len(rest)), self._root @ scaled @ self._root.mT
        y[self._own], y[self._rest] = self.operator.entries(own)[0] * self._units, rest
        return y

    def _compliance(self, U: Matrix) -> Array:
        """U·(the inverse of its own matrix)·Uᵀ."""
        W = self.root[0] @ self.root[0].T
        seen = np.flatnonzero(np.bincount(U.indices, None, U.shape[1])[self._own])
        i, j = (index[seen] for index in self.operator.triangle)
        C = U[:, self._own[seen]].toarray() * self._units[seen] * np.where(i == j, 0.5**0.5, 1.0)
        return C @ (W[i][:, i] * W[j][:, j] + W[i][:, j] * W[j][:, i]) @ C.T

    def solver(self, others: Sum) -> Solver:
        rows = [matrices.scale(B, np.sqrt(weights)) for B, weights in others.grams]
        rows = rows or [np.zeros((1, others.size))]
        U = sp.csr_array(matrices.stack(rows, [B.shape[0] for B in rows], sparse=True))
        self._root = self.root  # a step replaces that, and the solver outlives it
        V, transpose = U[:, self._rest].toarray(), U.T
        small = self._compliance(U)
        small += np.diag(1 + RIDGE * small.diagonal())
        if not (dual := cholesky(small)):
            return lambda r: r * np.nan
        per_rest = dual(V) if V.size else V
        corner = V.T @ per_rest
        outer = cholesky(corner + np.diag(lift(corner.diagonal(), RIDGE))) or (lambda r: r * np.nan)

        def solve(r: Array) -> Array:
            scaled, rest, duals = self._scaled_gradient(r), np.zeros(V.shape[1]), np.zeros(len(V))
            for _ in range(ROUNDS):
                more = dual(U @ self._move(scaled, rest) - duals)
                step = outer(r[self._rest] - (duals + more) @ V)
                more += per_rest @ step
                scaled = scaled - self._scaled_gradient(transpose @ more)
                rest, duals = rest + step, duals + more
            self._solved = scaled
            return self._move(scaled, rest)

        return solve

    def _scaled_move(self, move: Array) -> Array:
        return self._scaled(0 * self._lag) - self._solved
