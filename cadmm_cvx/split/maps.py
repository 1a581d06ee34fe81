"""The smooth functions of a form that are linearised. Each is NaN outside its domain."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.special import expit, ndtr

from cadmm_cvx.declare.exponentials import OF_ATOMS, Steep
from cadmm_cvx.declare.losses import LOGISTIC
from cadmm_cvx.declare.smooth import Function
from cadmm_cvx.linalg.matrices import Array, Matrix


class Map:
    """`trend` is 1 if it rises with its argument, −1 if it falls, and else 0."""

    name: str
    smooth, even, nonneg, trend = True, False, False, 0
    degree: float | None = None


@dataclass(frozen=True, eq=False)
class Curve(Map):
    """A function of one number, with its first two derivatives.

    Its argument must lie in the range `domain`. If it is `steep`, its slope is infinite at 0.
    """

    name: str
    formula: Callable[..., Array]
    slope: Callable[..., Array]
    curvature: Callable[..., Array]
    trend: int = 0
    nonneg: bool = False
    domain: tuple[float, float] | None = None
    steep: bool = False

    def value(self, t: Array, *params: Array) -> Array:
        if self.domain is None:
            return self.formula(t, *params)
        inside = (t >= self.domain[0]) & (t <= self.domain[1])
        return np.where(inside, self.formula(t, *params), np.nan)


def _power(name: str, **facts: Any) -> Curve:
    return Curve(
        name,
        np.power,
        lambda t, p: p * t ** (p - 1),
        lambda t, p: p * (p - 1) * t ** (p - 2),
        **facts,
    )


def _of_loss(loss: Steep) -> Curve:
    def signed(function: Callable[..., Array]) -> Callable[..., Array]:
        return function if loss.sign > 0 else lambda t: -function(t)

    value, slope, curvature = map(signed, (loss.value, loss.slope, loss.curvature))
    domain = POSITIVE if loss.positive else None
    return Curve(loss.name, value, slope, curvature, loss.trend, loss.nonneg, domain, loss.vertical)


def _bell(t: Array) -> Array:
    return np.exp(-t * t / 2) / np.sqrt(2 * np.pi)


_hump = LOGISTIC.curvature
POSITIVE = 0.0, np.inf
POLYNOMIAL = _power("polynomial")
POWER = _power("power", trend=1, nonneg=True, domain=POSITIVE)
HINGED_POWER = Curve(  # of pos(t), for p ≥ 2
    "power",
    lambda t, p: POWER.formula(np.maximum(t, 0.0), p),
    lambda t, p: POWER.slope(np.maximum(t, 0.0), p),
    lambda t, p: POWER.curvature(np.maximum(t, 0.0), p),
    1,
    True,
)
ROOT = _power("root", trend=1, nonneg=True, domain=POSITIVE, steep=True)
POLE = _power("inverse power", trend=-1, nonneg=True, domain=POSITIVE)
RECIPROCAL = Curve(
    "reciprocal", lambda t: 1 / t, lambda t: -1 / (t * t), lambda t: 2 / (t * t * t), -1
)
OF_LOSSES = {atom: _of_loss(loss) for atom, loss in OF_ATOMS.items()}
EXP, LOG, ENTR = OF_LOSSES[cp.exp], OF_LOSSES[cp.log], OF_LOSSES[cp.entr]
LOG1P = Curve(
    "log1p", np.log1p, lambda t: 1 / (1 + t), lambda t: -1 / (1 + t) ** 2, 1, domain=(-1, np.inf)
)
SIGMOID = Curve("sigmoid", expit, _hump, lambda t: -_hump(t) * np.tanh(t / 2), 1, True)
SIN = Curve("sin", np.sin, np.cos, lambda t: -np.sin(t))
COS = Curve("cos", np.cos, lambda t: -np.sin(t), lambda t: -np.cos(t))
TAN = Curve(
    "tan",
    np.tan,
    lambda t: np.cos(t) ** -2,
    lambda t: 2 * np.tan(t) / np.cos(t) ** 2,
    1,
    domain=(-np.pi / 2, np.pi / 2),
)
SINH = Curve("sinh", np.sinh, np.cosh, np.sinh, 1)
TANH = Curve(
    "tanh", np.tanh, lambda t: 4 * _hump(2 * t), lambda t: -8 * _hump(2 * t) * np.tanh(t), 1
)
ASINH = Curve(
    "asinh", np.arcsinh, lambda t: 1 / np.hypot(1, t), lambda t: -t / np.hypot(1, t) ** 3, 1
)
ATANH = Curve(
    "atanh",
    np.arctanh,
    lambda t: 1 / (1 - t * t),
    lambda t: 2 * t / (1 - t * t) ** 2,
    1,
    domain=(-1, 1),
)
NORMCDF = Curve("normcdf", ndtr, _bell, lambda t: -t * _bell(t), 1, True)


class Product(Map):
    """Of each two neighbours."""

    name, degree = "product", 2

    def value(self, t: Array) -> Array:
        return t[:, 0] * t[:, 1]

    def slope(self, t: Array) -> Array:
        return np.column_stack([t[:, 1], t[:, 0]])  # a reversed view is slow to copy


class LogSumExp(Map):
    """Of each group."""

    name, trend = "log_sum_exp", 1

    def value(self, t: Array) -> Array:
        top = np.asfortranarray(t).max(axis=1)  # numpy is slow along a short last axis
        return top + np.log(np.exp(t - top[:, None]) @ np.ones(t.shape[1]))

    def slope(self, t: Array) -> Array:
        shares = np.exp(t - np.asfortranarray(t).max(axis=1)[:, None])
        return shares / (shares @ np.ones(t.shape[1]))[:, None]

    def second_order(self, t: Array, value: Array, slope: Array) -> tuple[Array, Array]:
        """In each group, the second derivative is a diagonal less a factor times slope·slopeᵀ."""
        return slope, np.ones(len(t))


@dataclass(frozen=True)
class PowerMean(Map):
    """(Σ |t|ᵖ)^(1/p) of each group. For p < 1 the entries must be positive."""

    p: float
    name, nonneg, degree = "pnorm", True, 1

    @property
    def domain(self) -> tuple[float, float] | None:
        return POSITIVE if self.p < 1 else None

    def value(self, t: Array) -> Array:
        t = np.abs(t) if self.p > 1 else np.where(t < 0, np.nan, t)
        top = np.maximum(t.max(axis=1) if self.p > 0 else t.min(axis=1), np.finfo(float).tiny)
        return top * ((t / top[:, None]) ** self.p).sum(axis=1) ** (1 / self.p)

    def slope(self, t: Array) -> Array:
        return np.sign(t) * np.abs(t / self.value(t)[:, None]) ** (self.p - 1)

    def second_order(self, t: Array, value: Array, slope: Array) -> tuple[Array, Array]:
        return (self.p - 1) * slope / t, (self.p - 1) / value


@dataclass(frozen=True)
class GeometricMean(Map):
    """Of each group, with weights that add up to 1."""

    weights: tuple[float, ...]
    name, nonneg, degree, trend, domain = "geo_mean", True, 1, 1, POSITIVE

    def value(self, t: Array) -> Array:
        return np.exp(np.log(t) @ self.weights)

    def slope(self, t: Array) -> Array:
        return self.value(t)[:, None] * self.weights / t

    def second_order(self, t: Array, value: Array, slope: Array) -> tuple[Array, Array]:
        return -slope / t, -1 / value


PRODUCT, LOG_SUM_EXP = Product(), LogSumExp()


@dataclass(frozen=True)
class Numpy(Map):
    """From `cadmm.smooth`. It sees its whole argument, and its parameter picks from its value."""

    function: Function
    name: str = field(default="smooth", compare=False)

    def value(self, t: Array, pick: Array) -> Array:
        return self.function.value(t)[pick]

    def jacobian(self, t: Array, pick: Array) -> Matrix:
        return self.function.jacobian(t)[pick]

    def gradient(self, t: Array, weights: Array, pick: Array) -> Array:
        return np.bincount(pick, weights, self.function.size) @ self.function.jacobian(t)


@dataclass(frozen=True)
class Kink:
    """A convex function inside a map, which the model can keep whole.

    The last parameter of its term is each piece's place among all such pieces.
    """

    fn: Any
    smooth, degree = False, None

    @property
    def name(self) -> str:
        return self.fn.name

    def value(self, t: Array, *params: Array) -> Array:
        return self.fn.value(t, *params[:-1])
