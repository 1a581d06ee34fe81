"""The non-convex penalties and losses that cvxpy lacks, as cvxpy expressions.

`split` receives the argument as a `Form`, which has +, −, * and `apply(loss, *params)`.
"""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.elementwise.elementwise import Elementwise

from cadmm_cvx.declare.errors import ModelError
from cadmm_cvx.declare.losses import ABS, HUBER, POS, SQUARE, Array, Loss, kink, newton_prox

__all__ = ["cauchy", "log_sum", "mcp", "scad", "welsch"]  # `cadmm_cvx` exports these


class Penalty(Loss):
    """An even, weakly convex function. `floors` gives what each parameter must exceed."""

    convex = False
    floors: dict[str, float]

    def __reduce__(self) -> str:
        """There is one of each, which its module has under this name. A copy is that same one."""
        return self.name.upper()

    def check(self, *params: Array) -> None:
        for (name, floor), value in zip(self.floors.items(), params, strict=True):
            closed = name == "lam"
            if not np.all(np.isfinite(value) & (value >= floor if closed else value > floor)):
                bound = "at least" if closed else "above"
                raise ModelError(f"{self.name}: {name} must be finite and {bound} {floor:g}")


class Mcp(Penalty):
    name, floors = "mcp", {"lam": 0.0, "a": 0.0}

    def value(self, t: Array, lam: Array, a: Array) -> Array:
        size = np.minimum(np.abs(t), a * lam)
        return lam * size - size**2 / (2 * a)

    def slope(self, t: Array, lam: Array, a: Array) -> Array:
        return np.sign(t) * np.maximum(lam - np.abs(t) / a, 0.0)

    def prox(self, v: Array, step: Array, lam: Array, a: Array) -> Array:
        shrunk = np.maximum(np.abs(v) - step * lam, 0.0) / (1 - step / a)
        return np.sign(v) * np.minimum(shrunk, np.abs(v))

    def curvature(self, t: Array, lam: Array, a: Array) -> Array:
        return kink((t == 0) & (lam > 0), (np.abs(t) < a * lam) / -a)

    def modulus(self, *params: Array) -> Array:
        return 1 / params[1]

    def split(self, t: Any, lam: Array, a: Array) -> Any:
        beyond = (t.apply(ABS) - a * lam).apply(POS).apply(SQUARE)
        return t.apply(ABS) * lam + (beyond - t.apply(SQUARE)) * (0.5 / a)


class Scad(Penalty):
    name, floors = "scad", {"lam": 0.0, "a": 1.0}

    def value(self, t: Array, lam: Array, a: Array) -> Array:
        size = np.minimum(np.abs(t), a * lam)
        return lam * size - np.maximum(size - lam, 0.0) ** 2 / (2 * (a - 1))

    def slope(self, t: Array, lam: Array, a: Array) -> Array:
        return np.sign(t) * np.clip((a * lam - np.abs(t)) / (a - 1), 0.0, lam)

    def prox(self, v: Array, step: Array, lam: Array, a: Array) -> Array:
        size = np.abs(v)
        middle = ((a - 1) * size - step * a * lam) / (a - 1 - step)
        return np.sign(v) * np.clip(middle, np.maximum(size - step * lam, 0.0), size)

    def curvature(self, t: Array, lam: Array, a: Array) -> Array:
        return kink((t == 0) & (lam > 0), ((np.abs(t) > lam) & (np.abs(t) < a * lam)) / (1 - a))

    def modulus(self, *params: Array) -> Array:
        return 1 / (params[1] - 1)

    def split(self, t: Any, lam: Array, a: Array) -> Any:
        beyond = (t.apply(ABS) - a * lam).apply(POS).apply(SQUARE)
        concave = t.apply(HUBER, lam) + beyond - t.apply(SQUARE)
        return t.apply(ABS) * lam + concave * (0.5 / (a - 1))


class Enveloped(Penalty):
    """A penalty with no exact split: weight·envelope(t) minus a smooth convex remainder."""

    envelope: Loss

    def weight(self, scale: Array) -> Array | float:
        return 0.5

    def prox(self, v: Array, step: Array, scale: Array) -> Array:
        inner = self.envelope.prox(v, step * self.weight(scale))
        outer = np.where(inner == 0, 0.0, v)
        low, high = np.minimum(inner, outer), np.maximum(inner, outer)
        return newton_prox(self, outer, step, low, high, scale)


class LogSum(Enveloped):
    name, floors, envelope = "log_sum", {"theta": 0.0}, ABS

    def weight(self, scale: Array) -> Array:
        return 1 / scale

    def value(self, t: Array, theta: Array) -> Array:
        return np.log1p(np.abs(t) / theta)

    def slope(self, t: Array, theta: Array) -> Array:
        return np.sign(t) / (theta + np.abs(t))

    def curvature(self, t: Array, theta: Array) -> Array:
        return kink(t == 0, -1 / (theta + np.abs(t)) ** 2)

    def modulus(self, *params: Array) -> Array:
        return 1 / params[0] ** 2


class Cauchy(Enveloped):
    name, floors, envelope, smooth = "cauchy", {"c": 0.0}, SQUARE, True

    def value(self, t: Array, c: Array) -> Array:
        return c**2 / 2 * np.log1p((t / c) ** 2)

    def slope(self, t: Array, c: Array) -> Array:
        return t / (1 + (t / c) ** 2)

    def curvature(self, t: Array, c: Array) -> Array:
        return (1 - (t / c) ** 2) / (1 + (t / c) ** 2) ** 2

    def modulus(self, *params: Array) -> float:
        return 1 / 8


class Welsch(Enveloped):
    name, floors, envelope, smooth = "welsch", {"c": 0.0}, SQUARE, True

    def value(self, t: Array, c: Array) -> Array:
        return -(c**2) / 2 * np.expm1(-((t / c) ** 2))

    def slope(self, t: Array, c: Array) -> Array:
        return t * np.exp(-((t / c) ** 2))

    def curvature(self, t: Array, c: Array) -> Array:
        return (1 - 2 * (t / c) ** 2) * np.exp(-((t / c) ** 2))

    def modulus(self, *params: Array) -> float:
        return 2 * float(np.exp(-1.5))


MCP, SCAD, LOG_SUM, CAUCHY, WELSCH = Mcp(), Scad(), LogSum(), Cauchy(), Welsch()


class PenaltyAtom(Elementwise):
    """A penalty inside a cvxpy expression. To cvxpy it is neither convex nor concave."""

    def __init__(self, e: Any, *rest: Any) -> None:
        *params, self.penalty = rest
        e = self.cast_to_const(e)
        super().__init__(cp.abs(e) if e.is_complex() else e, *params)
        for name, param in zip(self.penalty.floors, self.args[1:], strict=True):
            if not param.is_constant():
                raise ModelError(f"{self.penalty.name}: {name} must be a constant or a parameter")
        if not any(param.parameters() for param in self.args[1:]):
            self.penalty.check(*(param.value for param in self.args[1:]))

    def get_data(self) -> list[Penalty]:
        return [self.penalty]

    def name(self) -> str:
        return f"{self.penalty.name}({', '.join(arg.name() for arg in self.args)})"

    def numeric(self, values: list[Array]) -> Array:
        return self.penalty.value(*values)

    def _grad(self, values: list[Array]) -> list[Any]:
        slope = sp.diags_array(np.ravel(self.penalty.slope(*values), order="F"), format="csc")
        return [slope] + [None] * (len(values) - 1)

    def sign_from_args(self) -> tuple[bool, bool]:
        return True, False

    def is_atom_convex(self) -> bool:
        return False

    is_atom_concave = is_atom_convex

    def is_incr(self, idx: int) -> bool:
        return False

    is_decr = is_incr


def mcp(e: Any, lam: Any, a: Any = 3.0) -> cp.Expression:
    """The minimax concave penalty: lam·|e| − e²/(2a) up to |e| = a·lam, and constant beyond.

    Args:
        e: A cvxpy expression, taken entry by entry.
        lam: The slope at 0, at least 0. A number, an array or a `cp.Parameter`.
        a: Above 0. The larger, the nearer to the lasso.
    """
    return PenaltyAtom(e, lam, a, MCP)


def scad(e: Any, lam: Any, a: Any = 3.7) -> cp.Expression:
    """The smoothly clipped absolute deviation: lam·|e| up to lam, constant beyond a·lam.

    Args:
        e: A cvxpy expression, taken entry by entry.
        lam: The slope at 0, at least 0. A number, an array or a `cp.Parameter`.
        a: Above 1. The larger, the nearer to the lasso.
    """
    return PenaltyAtom(e, lam, a, SCAD)


def log_sum(e: Any, theta: Any) -> cp.Expression:
    """The log-sum penalty, log(1 + |e|/theta).

    Args:
        e: A cvxpy expression, taken entry by entry.
        theta: Above 0. The smaller, the nearer to a count of non-zeros.
    """
    return PenaltyAtom(e, theta, LOG_SUM)


def cauchy(e: Any, c: Any) -> cp.Expression:
    """The Cauchy loss, c²/2 · log(1 + (e/c)²).

    Args:
        e: A cvxpy expression, taken entry by entry.
        c: Above 0: the size from which a residual counts as an outlier.
    """
    return PenaltyAtom(e, c, CAUCHY)


def welsch(e: Any, c: Any) -> cp.Expression:
    """The Welsch loss, c²/2 · (1 − exp(−(e/c)²)).

    Args:
        e: A cvxpy expression, taken entry by entry.
        c: Above 0: the size from which a residual counts as an outlier.
    """
    return PenaltyAtom(e, c, WELSCH)
