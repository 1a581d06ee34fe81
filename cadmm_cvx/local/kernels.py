"""Closed-form subproblems, batched over all rows and agents."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cadmm_cvx.declare.losses import Limit, Loss
from cadmm_cvx.local.block import Block, Pins
from cadmm_cvx.split import matrices
from cadmm_cvx.split.form import Term
from cadmm_cvx.split.matrices import Array, Matrix

Bend = tuple[Array, Array | None, Array | None]  # a diagonal, plus coefficient·ddᵀ for each group


SLAB = 12_000  # rows that stay in the cache through a formula's temporaries


def slabwise(formula: Callable[..., Array], *arrays: Array) -> Array:
    """An elementwise formula, a slab at a time. On long arrays that is three times as fast."""
    size = len(arrays[0])
    if size <= SLAB:
        return formula(*arrays)
    result = np.empty(size)
    for top in range(0, size, SLAB):
        result[top : top + SLAB] = formula(*(a[top : top + SLAB] for a in arrays))
    return result


class Kernel(Block):
    """Σ weight·loss(u), one row at a time."""

    def __init__(self, term: Term, columns: int, role: str) -> None:
        self.loss: Loss = term.fn
        self.term, self.params, self.width = term, term.params, term.width
        self.B = term.arg.B if term.arg.B is not None else sp.csr_array((term.arg.size, columns))
        self.c = term.arg.c
        self.limit = isinstance(self.loss, Limit)
        self.role, self.pins_exactly = role, not (self.limit and self.width > 1)
        self.owner = self._rows(term.owner)
        self.weight = self._rows(term.weight)
        if self.limit:
            length = self.lengths.reshape(-1, self.width).mean(axis=1)
            self.weight = self._rows(1 / np.where(length > 0, length, 1.0))
        self.alpha = self._rows(term.weight * self.loss.modulus(*self.params))
        on = "coordinates" if self.selects is not None else "rows"
        self.family = f"{'limit' if self.limit else 'loss'}: {self.name} on {on}"

    @property
    def name(self) -> str:
        return self.loss.name

    def _rows(self, per_group: Array) -> Array:
        return per_group if self.width == 1 else np.repeat(per_group, self.width)

    @cached_property
    def selects(self) -> Pins | None:
        """Each row's one column and coefficient, if every row sees a single coordinate."""
        B = self.B
        if (B[:64] != 0).sum() != min(64, B.shape[0]) or ((B != 0).sum(axis=1) != 1).any():
            return None
        return B.nonzero()[1], B @ np.ones(B.shape[1])

    def _size(self, u: Array) -> Array:
        return u

    def prox(self, v: Array, mu: Array) -> Array:
        return slabwise(self._prox, v, mu, self.term.weight, *self.params)

    def _prox(self, v: Array, mu: Array, weight: Array, *params: Array) -> Array:
        return self.loss.prox(v, weight / mu, *params)

    def values(self, u: Array) -> Array:
        return slabwise(self.loss.value, self._size(u), *self.params)

    def measure(self, x: Array, seen: Array, ahead: float = 0.0) -> tuple[float, float]:
        total = float(self.term.weight @ self.values(seen))
        return (0.0, total) if self.limit else (total, 0.0)

    def stiffness(self, x: Array, seen: Array) -> tuple[float, float]:
        if self.limit:
            return 0.0, 0.0
        u = seen if seen.any() else np.ones_like(seen)
        zero = self.values(np.zeros_like(u))
        rise = np.maximum(np.abs(self.values(u) - zero), np.abs(self.values(-u) - zero))
        return float(self.term.weight @ rise), float(self.weight @ (u * u))

    def floor(self) -> float:
        return 0.0 if self.limit else float(self.weight @ (self.c * self.c))

    def _damped(self, v: Array, u: Array, mu: Array, stride: float) -> Array:
        """The second derivative of the loss's Moreau envelope at v, whose prox is u.

        Where a kink lies within `stride`, it is the secant across the kink instead. A Newton step
        then feels the kinks that it is about to meet.
        """

        def formula(v: Array, u: Array, mu: Array, weight: Array, *params: Array) -> Array:
            exact = 1 / (1 / mu + 1 / (weight * self.loss.curvature(u, *params)))
            if self.loss.smooth or not stride:
                return exact
            above, below = self._prox(v + np.array([[stride], [-stride]]), mu, weight, *params)
            secant = mu * (1 - (above - below) / (2 * stride))
            return np.where(secant > exact + 1e-6 * mu, np.minimum(secant, mu), exact)

        return slabwise(formula, v, u, mu, self.term.weight, *self.params)

    def bend(self, v: Array, u: Array, mu: Array, stride: float) -> Bend:
        """mu·(I − the derivative of `prox`)."""
        return self._damped(v, u, mu, stride), None, None

    def _pinned(self, u: Array) -> Array:
        return np.isinf(self.loss.curvature(u, *self.params))

    def pins(self, u: Array, y: Array) -> Pins | None:
        if self.selects is None or self.loss.smooth:
            return None
        pinned = self._pinned(u)
        columns, coefficients = self.selects
        return columns[pinned], (u - self.c)[pinned] / coefficients[pinned]

    def hessian(self, v: Array, u: Array, mu: Array, move: Array) -> Matrix:
        """Bᵀ·bend·B, given the last `move` of v. Rows whose bend has hardly changed are kept."""
        crowded = self.B.shape[1] > 10  # with fewer unknowns, a step meets too few kinks to matter
        stride = 0.7 * (move @ move / len(v)) ** 0.5 if crowded else 0.0
        diagonal, directions, coefficients = self.bend(v, u, mu, stride)
        if directions is not None and coefficients is not None:
            groups = np.arange(len(v)) // self.width
            along = matrices.collect(self.B, groups, len(coefficients), directions.ravel())
            return matrices.gram(self.B, diagonal) + matrices.gram(along, coefficients)
        if not self._cache:
            return matrices.gram(self.B, diagonal)
        known, total = self._cache["bend"], self._cache["hessian"]
        changed = slabwise(lambda d, k: np.abs(d - k) - 1e-3 * np.abs(d), diagonal, known)
        rows = np.flatnonzero(changed > 0)
        if len(rows) > 1000 * len(total) and not self.loss.smooth:
            # While very many rows share the curvature, a sample of them has nearly the same.
            sharing = np.abs(diagonal).sum() ** 2 / (diagonal @ diagonal)
            if (skip := int(sharing / (200 * len(total)))) * len(rows) > 2 * len(known):
                return matrices.gram(self.B[::skip], diagonal[::skip] * skip)
        if len(rows) > len(known) // 3:
            known[:], total[:] = diagonal, matrices.gram(self.B, diagonal)
        elif len(rows):
            total += matrices.gram(self.B[rows], diagonal[rows] - known[rows])
            known[rows] = diagonal[rows]
        return total

    def start(self, z: Array, rng: np.random.Generator) -> None:
        height, columns = self.B.shape
        self._cache = {}
        if not sp.issparse(self.B) and self.width == 1 and 32 <= columns <= height:
            self._cache = {"bend": np.zeros(height), "hessian": np.zeros((columns, columns))}

    def memory(self) -> dict[str, Array]:
        return self._cache


class RadialKernel(Kernel):
    """Σ weight·loss(‖u‖) over groups of rows, for an even loss."""

    @property
    def name(self) -> str:
        return "norm" if self.loss.name == "abs" else f"{self.loss.name} of a norm"

    def _size(self, u: Array) -> Array:
        return np.sqrt(matrices.row_squares(u.reshape(-1, self.width)))

    def _shrink(self, v: Array, mu: Array) -> tuple[Array, Array]:
        """The length of each group's prox, and its ratio to the length of v."""
        length = np.maximum(self._size(v), 1e-150)
        size = super().prox(length, mu[:: self.width])
        return size, size / length

    def prox(self, v: Array, mu: Array) -> Array:
        return v * self._rows(self._shrink(v, mu)[1])

    def bend(self, v: Array, u: Array, mu: Array, stride: float) -> Bend:
        size, ratio = self._shrink(v, mu)
        length, mu = np.maximum(self._size(v), 1e-150), mu[:: self.width]
        across, along = mu * (1 - ratio), self._damped(length, size, mu, stride)
        directions = v.reshape(-1, self.width) / length[:, None]
        return self._rows(across), directions, along - across

    def _pinned(self, u: Array) -> Array:
        if self.limit:
            return np.full(len(u), self.role == "constraints")
        return self._rows(super()._pinned(self._size(u)))
