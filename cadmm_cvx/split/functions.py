"""The functions of ours in a form that are not a `Loss`: norms, maxima and remainders."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cadmm_cvx.declare.penalties import Enveloped
from cadmm_cvx.linalg.matrices import Array, row_squares


class Norm:
    """The Euclidean norm of each group."""

    name, smooth, degree = "norm", False, 1

    def value(self, t: Array) -> Array:
        return np.sqrt(row_squares(t))

    def slope(self, t: Array) -> Array:
        return t / np.maximum(self.value(t), np.finfo(float).tiny)[:, None]

    def second_order(self, t: Array, value: Array, slope: Array) -> tuple[Array, Array]:
        """As for a `LogSumExp`."""
        return np.broadcast_to(1 / value[:, None], t.shape), 1 / value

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


NORM, MAX, BUNDLE = Norm(), Max(), Bundle()
