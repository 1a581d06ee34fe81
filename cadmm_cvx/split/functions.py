"""The functions in a form that are not a `Loss`: norms, maxima, remainders and cvxpy's own."""

from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.wraps import nonneg_wrap, nonpos_wrap

from cadmm_cvx.common.matrices import Array, dense, row_squares
from cadmm_cvx.declare.atoms import Enveloped

SMOOTH_ATOMS = ("exp", "log", "entr", "Power", "kl_div", "rel_entr", "quad_over_lin", "xexp")
HOMOGENEOUS_ATOMS = {
    *("abs", "max", "min", "maximum", "minimum", "norm1", "norm_inf", "pnorm", "normnuc"),
    *("sigma_max", "lambda_max", "lambda_sum_largest", "sum_largest", "geomean"),
    *("quad_over_lin", "matrixfrac", "rel_entr", "kl_div", "cummax"),
}


class Norm:
    """The Euclidean norm of each group."""

    name, smooth, degree = "norm", False, 1

    def value(self, t: Array) -> Array:
        return np.sqrt(row_squares(t))

    def slope(self, t: Array) -> Array:
        return t / np.maximum(self.value(t), np.finfo(float).tiny)[:, None]

    def cvxpy(self, t: Any) -> Any:
        return cp.norm(t, 2, axis=1)


class Max:
    """The largest entry of each group."""

    name, smooth, degree = "max", False, 1

    def value(self, t: Array) -> Array:
        return t.max(axis=1)

    def slope(self, t: Array) -> Array:
        return (np.arange(t.shape[1]) == t.argmax(axis=1)[:, None]).astype(float)

    def cvxpy(self, t: Any) -> Any:
        return cp.max(t, axis=1)


@dataclass(frozen=True)
class Remainder:
    """What a penalty lacks of its envelope. It is smooth and convex, but not known to cvxpy."""

    penalty: Enveloped
    smooth, degree = True, None

    @property
    def name(self) -> str:
        return f"remainder of {self.penalty.name}"

    def value(self, t: Array, scale: Array) -> Array:
        p = self.penalty
        return p.weight(scale) * p.envelope.value(t) - p.value(t, scale)

    def slope(self, t: Array, scale: Array) -> Array:
        p = self.penalty
        return p.weight(scale) * p.envelope.slope(t) - p.slope(t, scale)


class Bundle:
    """The identity. It keeps together a sum that is convex only as a whole."""

    name, smooth, degree = "sum", True, 1
    value = staticmethod(np.asarray)
    slope = staticmethod(np.ones_like)


@dataclass(frozen=True)
class Slot:
    """One argument of a cvxpy atom, and what cvxpy knew of it."""

    shape: tuple[int, ...]
    constant: bool = False
    sign: int = 0
    complex: bool = False  # its imaginary parts follow its real parts
    clipped: bool = False  # the atom needs it to be 0 or more, which a constraint sees to

    @property
    def size(self) -> int:
        return int(np.prod(self.shape)) * (2 if self.complex else 1)

    def fill(self, flat: Any) -> Any:
        """The argument from its flat entries, be they numbers or cvxpy expressions."""
        if self.complex:
            flat = flat[: self.size // 2] + 1j * flat[self.size // 2 :]
        if isinstance(flat, np.ndarray):
            return (np.maximum(flat, 0.0) if self.clipped else flat).reshape(self.shape)
        shaped = cp.reshape(flat, self.shape, order="C")
        return shaped if not self.sign else (nonneg_wrap if self.sign > 0 else nonpos_wrap)(shaped)


@dataclass(frozen=True)
class Foreign:
    """A convex cvxpy atom, or a concave one with `sign` −1, or a cone constraint, used as it is.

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

    @property
    def smooth(self) -> bool:
        return type(self.atom).__name__.startswith(SMOOTH_ATOMS)

    @property
    def degree(self) -> float | None:
        """As for a `Loss`, with all arguments scaled together. Every cone has degree 1."""
        if self.name == "power":
            return float(self.atom.p.value)
        if self.name == "tr_inv":
            return -1
        return 1 if self.name in HOMOGENEOUS_ATOMS or isinstance(self.atom, cp.Constraint) else None

    def rows(self, size: int) -> list[Array]:
        """For each slot, its entries in an argument of this size."""
        if self.elementwise:
            return [np.arange(k, size, len(self.slots)) for k in range(len(self.slots))]
        return np.split(np.arange(size), np.cumsum([slot.size for slot in self.slots])[:-1])

    def _values(self, t: Array) -> list[Array]:
        return [s.fill(t.ravel()[r]) for s, r in zip(self.slots, self.rows(t.size), strict=True)]

    def value(self, t: Array, *pick: Array) -> Array:
        values = self._values(t)
        if self.name == "psd":  # cvxpy's own violation overlooks an imaginary part
            hermitian = (values[0] + np.swapaxes(values[0], -1, -2).conj()) / 2
            least = np.linalg.eigvalsh(hermitian).min() if np.isfinite(t).all() else -np.inf
            return np.full(len(pick[0]), max(-least, 0.0))
        if isinstance(self.atom, cp.Constraint):
            violation = self.atom.copy([cp.Constant(v) for v in values]).violation()
            return np.full(len(pick[0]), np.max(violation))
        try:
            result = self.sign * dense(self.atom.numeric(values)).real.ravel()
        except (ValueError, np.linalg.LinAlgError):  # outside the atom's domain
            result = np.full(self.atom.size, np.inf)
        return result[pick[0]] if pick else result

    def slope(self, t: Array, *pick: Array) -> Any:
        values = self._values(t)
        args = [
            cp.Constant(v) if s.constant else cp.Variable(v.shape, value=v)
            for s, v in zip(self.slots, values, strict=True)
        ]
        atom = self.atom.copy(args)
        grads = atom.grad
        blocks = []
        for arg in args:  # cvxpy gives (argument × result), each flattened in Fortran order
            grad = grads.get(arg, sp.csr_array((arg.size, atom.size)))
            grad = np.full((arg.size, atom.size), np.nan) if grad is None else grad
            grad = sp.csr_array(grad if sp.issparse(grad) else np.reshape(grad, (arg.size, -1)))
            blocks.append(self.sign * grad[_c_order(arg.shape)][:, _c_order(atom.shape)])
        if self.elementwise:
            return np.column_stack([block.diagonal() for block in blocks]).reshape(t.shape)
        return sp.vstack(blocks, format="csr").T[pick[0]]


def _c_order(shape: tuple[int, ...]) -> Array:
    return np.arange(int(np.prod(shape))).reshape(shape, order="F").ravel()


NORM, MAX, BUNDLE = Norm(), Max(), Bundle()
LOG = Foreign((cp.log, ()), (Slot((-1,), clipped=True),), -1, True, cp.log(cp.Variable()))
