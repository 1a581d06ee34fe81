"""Functions of one real number. A class is the one record of what the solver knows of one.

Every method works elementwise, and takes the function's parameters after its own arguments.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy.special import expit

Array = np.ndarray


class Range(NamedTuple):
    """weight·φ(t) is the largest s·t − compliance·s²/2 over this range of s. None is no end."""

    low: Any = None
    high: Any = None
    compliance: Any = None


class Loss:
    """The base class. A subclass sets the flags that differ and defines what it has."""

    name = ""
    convex = True
    even = True  # φ(t) = φ(−t), rising with |t|: it also applies to a norm
    smooth = False
    positive = False  # whether its domain is t ≥ 0
    degree: float | None = None  # p, if φ(k·t) = kᵖ·φ(t) once its parameters are scaled by k too
    lipschitz: float | None = None  # the largest φ″
    dual: Callable[..., Range] | None = None  # (weight): its cone, if φ is piecewise quadratic
    value: Callable[..., Array]  # φ(t)
    slope: Callable[..., Array]  # a subgradient at t
    prox: Callable[..., Array]  # (v, step): argmin step·φ(u) + (u − v)²/2
    curvature: Callable[..., Array]  # φ″(t), and inf at a kink
    cvxpy: Callable[..., Any]  # a convex φ as a cvxpy expression
    split: Callable[..., Any]  # a non-convex φ, written with convex functions

    def modulus(self, *params: Array) -> Array | float:
        """The least α for which φ(t) + α·t²/2 is convex."""
        return 0.0

    def variation(self, length: Array, *params: Array) -> Array:
        """How much φ changes between 0 and this far to either side."""
        zero = self.value(0 * length, *params)
        sides = (length,) if self.even else (length, -length)
        return np.max([np.abs(self.value(t, *params) - zero) for t in sides], axis=0)


def kink(where: Array, elsewhere: Array | float = 0.0) -> Array:
    """A curvature that is infinite at the kinks."""
    return np.where(where, np.inf, elsewhere)


def find_root(
    rising: Callable[[Array], tuple[Array, Array]], u: Array, low: Array, high: Array, size: Any
) -> Array:
    """Newton's method from u, inside a shrinking bracket. `rising` gives value and derivative."""
    last = 2 * (high - low)
    for _ in range(200):
        error, derivative = rising(u)
        low, high = np.where(error < 0, u, low), np.where(error > 0, u, high)
        move = np.where(low < high, error / derivative, 0.0)
        done = ~(np.abs(move) > 1e-14 * (np.abs(u) + size))
        if done.all():
            return u - move
        trusted = (u - move >= low) & (u - move <= high) & (2 * np.abs(move) <= last)
        move = np.where(trusted | done, move, u - (low + high) / 2)
        u, last = u - move, np.abs(move)
    return u


def newton_prox(loss: Loss, v: Array, step: Array, low: Array, high: Array, *params: Any) -> Array:
    """The root of u + step·φ′(u) − v between low and high."""

    def rising(u: Array) -> tuple[Array, Array]:
        return u - v + step * loss.slope(u, *params), 1 + step * loss.curvature(u, *params)

    start = np.clip(v - step * loss.slope(v, *params), low, high)
    return find_root(rising, start, low, high, np.abs(v))


class Abs(Loss):
    name, degree = "abs", 1
    value = staticmethod(np.abs)
    slope = staticmethod(np.sign)
    cvxpy = staticmethod(cp.abs)
    dual = staticmethod(lambda weight: Range(-weight, weight))

    def prox(self, v: Array, step: Array) -> Array:
        return v - np.minimum(np.maximum(v, -step), step)

    def curvature(self, t: Array) -> Array:
        return kink(t == 0)


class Pos(Loss):
    name, even, degree = "pos", False, 1
    cvxpy = staticmethod(cp.pos)
    dual = staticmethod(lambda weight: Range(0.0, weight))

    def value(self, t: Array) -> Array:
        return np.maximum(t, 0.0)

    def slope(self, t: Array) -> Array:
        return (t > 0).astype(float)

    def prox(self, v: Array, step: Array) -> Array:
        return v - np.minimum(np.maximum(v, 0.0), step)

    def curvature(self, t: Array) -> Array:
        return kink(t == 0)


class Square(Loss):
    name, smooth, degree, lipschitz = "square", True, 2, 2.0
    dual = staticmethod(lambda weight: Range(compliance=0.5 / weight))
    value = staticmethod(np.square)
    cvxpy = staticmethod(cp.square)

    def slope(self, t: Array) -> Array:
        return 2 * t

    def prox(self, v: Array, step: Array) -> Array:
        return v / (1 + 2 * step)

    def curvature(self, t: Array) -> Array:
        return np.full_like(t, 2.0)


class PosSquare(Loss):
    name, even, smooth, degree = "squared hinge", False, True, 2
    dual = staticmethod(lambda weight: Range(0.0, compliance=0.5 / weight))

    def value(self, t: Array) -> Array:
        return np.square(np.maximum(t, 0.0))

    def slope(self, t: Array) -> Array:
        return 2 * np.maximum(t, 0.0)

    def prox(self, v: Array, step: Array) -> Array:
        return np.minimum(v, v / (1 + 2 * step))

    def curvature(self, t: Array) -> Array:
        return 2.0 * (t > 0)


class Huber(Loss):
    """As in cvxpy: t² up to |t| = m, then 2m|t| − m²."""

    name, smooth, degree, lipschitz = "huber", True, 2, 2.0
    dual = staticmethod(lambda weight, m: Range(-2 * weight * m, 2 * weight * m, 0.5 / weight))

    def value(self, t: Array, m: Array) -> Array:
        inside = np.clip(t, -m, m)
        return inside * (2 * t - inside)

    def slope(self, t: Array, m: Array) -> Array:
        return 2 * np.clip(t, -m, m)

    def prox(self, v: Array, step: Array, m: Array) -> Array:
        return v - step * self.slope(v / (1 + 2 * step), m)

    def curvature(self, t: Array, m: Array) -> Array:
        return 2.0 * (np.abs(t) < m)

    def cvxpy(self, t: Any, m: Array) -> Any:
        if (m == m[0]).all():
            return cp.huber(t, m[0])
        return cp.multiply(m**2, cp.huber(t / np.where(m > 0, m, 1.0), 1))


class Logistic(Loss):
    name, even, smooth, lipschitz = "logistic", False, True, 0.25
    slope = staticmethod(expit)
    cvxpy = staticmethod(cp.logistic)

    def value(self, t: Array) -> Array:
        return np.maximum(t, 0.0) + np.log1p(np.exp(-np.abs(t)))

    def prox(self, v: Array, step: Array) -> Array:
        return newton_prox(self, v, step, v - step * expit(v), v)

    def curvature(self, t: Array) -> Array:
        tail = np.exp(-np.abs(t))
        return tail / np.square(1 + tail)


class SquareGap(Loss):
    """|t² − b|, the loss of phase retrieval. `root` is √max(b, 0), worked out once."""

    name, convex = "|u² − b|", False

    def value(self, t: Array, b: Array, root: Array) -> Array:
        return np.abs(t * t - b)

    def slope(self, t: Array, b: Array, root: Array) -> Array:
        return 2 * t * np.sign(t * t - b)

    def prox(self, v: Array, step: Array, b: Array, root: Array) -> Array:
        size, twice = np.abs(v), step + step
        outwards = size / np.maximum(1.0 - twice, 1e-100)  # where b ≤ 0, any step is allowed
        size /= 1.0 + twice
        return np.copysign(np.minimum(np.maximum(root, size, out=size), outwards, out=size), v)

    def curvature(self, t: Array, b: Array, root: Array) -> Array:
        beyond = np.abs(t) - root
        return kink((beyond == 0) & (b > 0), np.copysign(2.0, beyond))

    def modulus(self, *params: Array) -> float:
        return 2.0

    def variation(self, length: Array, *params: Array) -> Array:
        return length * length


class Shifted(Loss):
    """loss(t + far), with a prox that keeps the digits of t however large `far` is."""

    def __init__(self, loss: Loss) -> None:
        self.loss, self.name, self.smooth, self.even = loss, loss.name, loss.smooth, False

    def value(self, t: Array, far: Array, *params: Array) -> Array:
        return self.loss.value(t + far, *params)

    def slope(self, t: Array, far: Array, *params: Array) -> Array:
        return self.loss.slope(t + far, *params)

    def prox(self, v: Array, step: Array, far: Array, *params: Array) -> Array:
        u = self.loss.prox(v + far, step, *params)
        return np.where(
            np.abs(u) > 1e3 * np.abs(v), v - step * self.loss.slope(u, *params), u - far
        )

    def curvature(self, t: Array, far: Array, *params: Array) -> Array:
        return self.loss.curvature(t + far, *params)

    def modulus(self, *params: Array) -> Array | float:
        return self.loss.modulus(*params[1:])

    def variation(self, length: Array, *params: Array) -> Array:
        return self.loss.variation(length, *params[1:])


class Indicator(Loss):
    """A constraint. Its value is the violation, and its prox is the projection."""

    degree = 1
    slack: Callable[..., Array]  # how far t is from binding


class Below(Indicator):
    name, even = "inequality", False
    dual = staticmethod(lambda weight: Range(0.0))
    value = Pos.value
    curvature = Pos.curvature

    def prox(self, v: Array, step: Array) -> Array:
        return np.minimum(v, 0.0)

    def slack(self, t: Array) -> Array:
        return np.maximum(-t, 0.0)

    def cvxpy(self, t: Any) -> Any:
        return t <= 0


class Zero(Indicator):
    name = "equality"
    value = staticmethod(np.abs)
    slack = staticmethod(np.zeros_like)
    curvature = Pos.curvature

    def prox(self, v: Array, step: Array) -> Array:
        return np.zeros_like(v)

    def cvxpy(self, t: Any) -> Any:
        return t == 0


class Ball(Indicator):
    name = "ball"

    def value(self, t: Array, radius: Array) -> Array:
        return np.maximum(np.abs(t) - radius, 0.0)

    def prox(self, v: Array, step: Array, radius: Array) -> Array:
        return np.clip(v, -radius, radius)

    def curvature(self, t: Array, radius: Array) -> Array:
        return kink(np.abs(t) >= radius)

    def slack(self, t: Array, radius: Array) -> Array:
        return np.maximum(radius - np.abs(t), 0.0)


ABS, POS, SQUARE, HUBER, LOGISTIC = Abs(), Pos(), Square(), Huber(), Logistic()
POS_SQUARE, SQUARE_GAP, BELOW, ZERO, BALL = PosSquare(), SquareGap(), Below(), Zero(), Ball()
HINGES = POS, POS_SQUARE  # they vanish below 0
MISFITS = ABS, SQUARE, HUBER  # they are even and piecewise quadratic
ROBUST = ABS, POS, HUBER  # far out they are linear, so an outlier is a row like any other
