"""A cvxpy atom or cone inside a form, used as it is."""

from dataclasses import dataclass, field
from functools import cached_property
from math import prod
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.wraps import hermitian_wrap, nonneg_wrap, nonpos_wrap, symmetric_wrap

from cadmm_cvx.linalg.matrices import Array, dense, spans
from cadmm_cvx.split import known, violations
from cadmm_cvx.split.slopes import MARGIN, TINY

# Stands for an infinite slope on the edge of a domain, as a root has at 0, in rows of size 1.
STEEP = 1e3


@dataclass(frozen=True)
class Slot:
    """One argument of a cvxpy atom, and what cvxpy knew of it."""

    shape: tuple[int, ...]
    constant: bool = False
    sign: int = 0
    complex: bool = False  # its imaginary parts follow its real parts
    hermitian: bool = False

    @property
    def size(self) -> int:
        return prod(self.shape) * (2 if self.complex else 1)

    def fill(self, flat: Any) -> Any:
        """The argument from its flat entries, be they numbers or cvxpy expressions."""
        if self.complex:
            flat = flat[: self.size // 2] + 1j * flat[self.size // 2 :]
        if isinstance(flat, np.ndarray):
            return flat.reshape(self.shape)
        shaped = cp.reshape(flat, self.shape, order="C")
        if self.sign:
            shaped = (nonneg_wrap if self.sign > 0 else nonpos_wrap)(shaped)
        if self.hermitian:
            shaped = (hermitian_wrap if self.complex else symmetric_wrap)(shaped)
        return shaped

    def flat(self, array: Array) -> Array:
        """The reverse of `fill`."""
        return np.append(array.real, array.imag) if self.complex else np.ravel(array.real)


@dataclass(frozen=True)
class Foreign:
    """A convex cvxpy atom, or a concave one with `sign` −1, or a cone constraint.

    An elementwise atom has one slot of shape (−1,) for each column of its argument. Any other
    sees its whole argument, and its one parameter picks the entries of its result. `normalised`
    says that its rows have a size of 1, and `composed` that its arguments leave it convex.
    """

    key: Any
    slots: tuple[Slot, ...]
    sign: int
    elementwise: bool
    atom: Any = field(compare=False)
    normalised: bool = False
    composed: bool = True

    @property
    def name(self) -> str:
        return type(self.atom).__name__.removesuffix("Approx").lower()

    @cached_property
    def _facts(self) -> known.Known | None:
        return None if isinstance(self.atom, cp.Constraint) else known.known(self.atom)

    @property
    def smooth(self) -> bool:
        return self._facts is not None and self._facts.smooth

    @property
    def degree(self) -> float | None:
        """As for a `Loss`, with all arguments scaled together. Every cone has degree 1."""
        return self._facts.degree if self._facts else 1

    @property
    def bounded(self) -> bool:
        """Whether it is an atom with a domain."""
        return bool(self._facts and self._facts.bounded)

    def floored(self, size: int) -> Array:
        """Which entries of an argument of this size the atom needs to be 0 or more."""
        floored = np.zeros(size, bool)
        if self._facts and not self._facts.floor:
            for k in set(self._facts.bounded) - set(self._facts.hermitian):
                floored[self.rows(size)[k]] = True
        return floored

    def rows(self, size: int) -> list[Array]:
        """For each slot, its entries in an argument of this size."""
        if self.elementwise:
            return [np.arange(k, size, len(self.slots)) for k in range(len(self.slots))]
        return [np.arange(span.start, span.stop) for span in spans([s.size for s in self.slots])]

    def _values(self, t: Array) -> list[Array]:
        return [s.fill(t.ravel()[r]) for s, r in zip(self.slots, self.rows(t.size), strict=True)]

    def value(self, t: Array, *pick: Array) -> Array:
        if pick and not np.isfinite(t).all():
            return np.full(len(pick[0]), np.inf)
        if self._facts is None:
            return np.full(len(pick[0]), violations.violation(self.atom, self._values(t)))
        values = self._values(t)
        result = self._divided_by(values, 0.0)
        if self.normalised and self._facts.divides and not np.isfinite(result).all():
            # x²/y is 0 where both are, but rounding leaves an x. Then any small y gives that value.
            near, far = (self._divided_by(values, y) for y in (MARGIN, 2 * MARGIN))
            limit = np.where(np.abs(near - far) <= np.sqrt(MARGIN), near, np.inf)
            result = np.where(np.isfinite(result), result, limit)
        return result[pick[0]] if pick else result

    def _divided_by(self, values: list[Array], divisor: float) -> Array:
        """The value, with this in place of a divisor of 0."""
        return self.sign * dense(known.value(self.atom, values, divisor)).real.ravel()

    def _pullback(self, t: Array, weights: Array) -> list[Array]:
        assert self._facts is not None
        values = known.inside(self.atom, self._values(t), TINY, MARGIN)
        return self._facts.slope(self.atom, self.sign * weights, *values)

    def _finite(self, t: Array, slope: Array, weight: float) -> Array:
        on_edge = self.floored(t.size).reshape(t.shape) & (t < MARGIN)
        return np.where(on_edge, np.clip(slope, -STEEP * weight, STEEP * weight), slope)

    def slope(self, t: Array) -> Array:
        """Of an elementwise atom."""
        return self._finite(
            t, np.column_stack(self._pullback(t, np.ones(len(t)))).reshape(t.shape), 1
        )

    def gradient(self, t: Array, weights: Array, pick: Array) -> Array:
        """Of the weighted sum of the picked entries."""
        if not np.isfinite(t).all():
            return t * np.nan
        weights = np.bincount(pick, weights, self.atom.size).reshape(self.atom.shape)
        pullback = zip(self.slots, self._pullback(t, weights), strict=True)
        slope = np.concatenate([slot.flat(each) for slot, each in pullback])
        return self._finite(t, slope, np.abs(weights).max())


LOG = Foreign((cp.log, ()), (Slot((-1,)),), -1, True, cp.log(cp.Variable()))
