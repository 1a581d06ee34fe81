"""A cvxpy atom or cone inside a form, used as it is."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.wraps import hermitian_wrap, nonneg_wrap, nonpos_wrap, symmetric_wrap

from cadmm_cvx.common.matrices import Array, dense
from cadmm_cvx.split import cones, known

# At the edge of its domain an atom's slope may be infinite, as a root's is at 0. Any steep slope
# serves as a subgradient there. So slopes are taken at least this far inside, in rows of size 1.
MARGIN = 1e-8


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
        return int(np.prod(self.shape)) * (2 if self.complex else 1)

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
    sees its whole argument, and its one parameter picks the entries of its result.
    """

    key: Any
    slots: tuple[Slot, ...]
    sign: int
    elementwise: bool
    atom: Any = field(compare=False)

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

    def is_floored(self, k: int) -> bool:
        """Whether the atom needs each entry of this slot to be 0 or more."""
        facts = self._facts
        return facts is not None and k in facts.bounded and k not in facts.hermitian

    def rows(self, size: int) -> list[Array]:
        """For each slot, its entries in an argument of this size."""
        if self.elementwise:
            return [np.arange(k, size, len(self.slots)) for k in range(len(self.slots))]
        return np.split(np.arange(size), np.cumsum([slot.size for slot in self.slots])[:-1])

    def _values(self, t: Array) -> list[Array]:
        return [s.fill(t.ravel()[r]) for s, r in zip(self.slots, self.rows(t.size), strict=True)]

    def value(self, t: Array, *pick: Array) -> Array:
        if pick and not np.isfinite(t).all():
            return np.full(len(pick[0]), np.inf)
        if self._facts is None:
            return np.full(len(pick[0]), cones.violation(self.atom, self._values(t)))
        try:
            result = self.sign * dense(known.value(self.atom, self._values(t))).real.ravel()
        except np.linalg.LinAlgError:  # singular, on the edge of the domain
            result = np.full(self.atom.size, np.inf)
        return result[pick[0]] if pick else result

    def _pulled(self, t: Array, weights: Array) -> list[Array]:
        assert self._facts is not None
        values = known.inside(self.atom, self._values(t), MARGIN)
        return self._facts.slope(self.atom, self.sign * weights, *values)

    def slope(self, t: Array) -> Array:
        """Of an elementwise atom."""
        return np.column_stack(self._pulled(t, np.ones(len(t)))).reshape(t.shape)

    def gradient(self, t: Array, weights: Array, pick: Array) -> Array:
        """Of the weighted sum of the picked entries."""
        if not np.isfinite(t).all():
            return t * np.nan
        weights = np.bincount(pick, weights, self.atom.size).reshape(self.atom.shape)
        pulled = zip(self.slots, self._pulled(t, weights), strict=True)
        return np.concatenate([slot.flat(slope) for slot, slope in pulled])


LOG = Foreign((cp.log, ()), (Slot((-1,)),), -1, True, cp.log(cp.Variable()))
