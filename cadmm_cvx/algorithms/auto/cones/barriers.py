"""A kernel with its kinks rounded by a barrier of weight τ, and its primal-dual Newton model."""

from collections.abc import Callable
from functools import wraps
from typing import Any, NamedTuple, TypeVar

import numpy as np

from cadmm_cvx.common.matrices import Array
from cadmm_cvx.declare.losses import POS, ZERO, Shifted
from cadmm_cvx.local.kernels import TINY, Bend, Kernel, bent

BOUNDARY = 0.005  # a multiplier keeps this share of its way to the end of its range
INSIDE = 1e-2  # of a row's length: the slack that the first step aims for, at least


Found = TypeVar("Found")


def kept(method: Callable[[Any, Array], Found]) -> Callable[[Any, Array], Found]:
    """Remember the answer for the first array. That is the point from which all steps are tried."""

    @wraps(method)
    def remembering(self: "Barrier", t: Array) -> Found:
        if method not in self.known:
            self.known[method] = t, method(self, t)
        first, found = self.known[method]
        return found if first is t else method(self, t)

    return remembering


class Duals(NamedTuple):
    """For each row; a piece with one multiplier repeats it. The arrays are written to.

    A multiplier lies `down` above the lower end of its range, and `up` below the upper. That of a
    norm is `down` itself, over its weight. A constraint's range reaches `ceiling` beyond its
    `centre`, and it has at least the barrier weight `floor`. An equality's reaches
    exp(|`tilt`|) times as far on the side where its set is convex.
    """

    up: Array
    down: Array
    centre: Array
    ceiling: Array
    floor: Array
    tilt: Array
    inner: Array  # of the norms inside a constraint, over the constraint's own


class Model(NamedTuple):
    """At the rows t: the gradient, and the second derivative that Newton's step uses."""

    gradient: Array
    bends: list[Bend]


class Barrier:
    """The base class is for a smooth loss, and for what a penalty adds to its kink."""

    count = 0  # of the barrier's terms, each of which costs about τ

    def __init__(self, kernel: Kernel, duals: Duals, tau: float) -> None:
        self.kernel, self.width, self.weight = kernel, kernel.width, kernel.term.weight
        self.loss, self.params = kernel.loss, kernel.params
        self.far: Array | float = 0.0
        if isinstance(self.loss, Shifted):
            self.loss, self.far, self.params = self.loss.loss, self.params[0], self.params[1:]
        self.duals, self.tau, self.known = duals, tau, dict[Any, tuple[Array, Any]]()
        self.kink: Array | float = 0.0  # the slope just beside it
        if not (self.loss.smooth or kernel.limit):
            self.kink = self.loss.slope(np.full(len(self.weight), TINY), *self.params)
        self.rest = self.loss.smooth or not self.loss.convex

    def _rows(self, by_piece: Array) -> Array:
        return by_piece if self.width == 1 else np.repeat(by_piece, self.width)

    @property
    def beside_kink(self) -> Array:
        """What a row's rounding costs on a kink, where its multiplier may well be 0."""
        return self._rows(self.weight * self.kink) / self.width

    def value(self, t: Array) -> float:
        if not self.rest:
            return 0.0
        size = self.kernel.norms(t) + self.far
        return float(self.weight @ (self.loss.value(size, *self.params) - self.kink * np.abs(size)))

    @kept
    def model(self, t: Array) -> Model:
        if not self.rest:
            return Model(0 * t, [])
        size = self.kernel.norms(t) + self.far
        size = np.where(size == 0, TINY, size)
        slope = self.weight * (self.loss.slope(size, *self.params) - self.kink * np.sign(size))
        curvature = self.weight * self.loss.curvature(size, *self.params)
        if self.width == 1:
            return Model(slope, [(curvature, None, None)])
        across, directions = slope / size, t.reshape(-1, self.width) / size[:, None]
        return Model(self._rows(across) * t, [(self._rows(across), directions, curvature - across)])

    def modelled(self, t: Array, move: Array) -> float:
        """The value after a move, with whatever `turned` corrects left out."""
        return self.value(t + move)

    def turned(self, t: Array, move: Array) -> Array | float:
        """The gradient that the kernel's own curving adds, along a move of its rows."""
        return 0.0

    def multipliers(self, t: Array) -> Array:
        return Barrier.model(self, t).gradient

    def begin(self, t: Array, s: Array) -> None:
        """Choose the first multipliers, near the guess s if that is not 0."""

    def update(self, t: Array, move: Array) -> None:
        """Change the multipliers, for a Newton step that would move the rows so."""


class Hinge(Barrier):
    """max(low·g, high·g), written as high·p − low·n with g = p − n, and a barrier on p and n.

    Here g is the row itself. With a range of multipliers, a constraint is an exact penalty.
    """

    def __init__(self, kernel: Kernel, duals: Duals, tau: float) -> None:
        super().__init__(kernel, duals, tau)
        self.count = len(self.weight)
        if self.width > 1:
            self.duals = Duals(*(a[:: self.width] for a in duals))
        self.length, self.equality = (
            kernel.length[:: self.width],
            type(self) is Hinge and self.loss is ZERO,
        )
        _, _, centre, ceiling, floor, tilt, _ = self.duals
        if self.equality:
            self.high = centre + ceiling * np.exp(np.maximum(tilt, 0))
            self.low = centre - ceiling * np.exp(np.maximum(-tilt, 0))
        elif kernel.limit:
            self.high, self.low = centre + ceiling, centre.copy()
        else:
            self.high = np.maximum(self.weight * self.kink, TINY)
            self.low = 0 * self.high if self.loss is POS else -self.high
        self.span, self.taus = self.high - self.low, np.maximum(tau, floor)
        self._blur = self.taus / self.span  # how far the kink is rounded

    @kept
    def _g(self, t: Array) -> Array:
        return t + self.far

    def _least(self, size: Array) -> Array:
        """The lesser slack where |g| has this size. Both are in units of the blur."""
        half = size / 2
        return 1 + 1 / (np.sqrt(half * half + 1) + half)

    @kept
    def _slacks(self, g: Array) -> tuple[Array, Array]:
        """The p and n that cost least."""
        least = self._blur * self._least(np.abs(g) / self._blur)
        return least + np.maximum(g, 0.0), least + np.maximum(-g, 0.0)

    def _sides(self) -> tuple[Array, Array]:
        """A kink's weight may have changed since."""
        up, down = self.duals.up, self.duals.down
        factor = self.span / (up + down)
        return up * factor, down * factor

    def _stiffness(self, p: Array, n: Array) -> Array:
        up, down = self._sides()
        return 1 / (p / up + n / down)

    @property
    def multiplier(self) -> Array:
        up, down = self._sides()
        return np.where(down < up, self.low + down, self.high - up)

    def level(self, factor: Array | float) -> None:
        """Bring the far end of a tilted range in."""
        tilt = self.duals.tilt
        tilt[:] = np.sign(tilt) * np.maximum(np.abs(tilt) - np.log(factor), 0.0)

    def widen(self, factor: Array | float) -> None:
        """Raise the ceiling, and leave the far end of a tilted range where it is."""
        self.duals.ceiling[:] *= factor
        self.level(factor)

    def saturated(self, share: float) -> Array:
        """Which constraints' multipliers have gone this far from the centre to an end."""
        up, down = self._sides()
        centre, rest = self.duals.centre, 1 - share
        return (up < rest * (self.high - centre)) | (down < rest * (centre - self.low))

    def _cost(self, g: Array) -> float:
        least = self._least(size := np.abs(g) / self._blur)
        rounded = self.taus @ (least - np.log(least * (least + size)))
        return float(np.maximum(self.high * g, self.low * g).sum() + rounded)

    def value(self, t: Array) -> float:
        return self._cost(self._g(t)) + super().value(t)

    def _newton(self, g: Array) -> tuple[Array, Array]:
        """The slope in g, and the stiffness."""
        p, n = self._slacks(g)
        slope = np.where(n > p, self.low + self.taus / n, self.high - self.taus / p)
        return slope, self._stiffness(p, n)

    def model(self, t: Array) -> Model:
        (slope, stiffness), rest = self._newton(self._g(t)), super().model(t)
        stiffness = sum((bend[0] for bend in rest.bends), stiffness)
        return Model(slope + rest.gradient, [(stiffness, None, None)])

    def multipliers(self, t: Array) -> Array:
        return self.multiplier + super().multipliers(t)

    def aim(self, multiplier: Array) -> None:
        """Put the multipliers here, or as near as their range allows."""
        least = np.minimum(self.taus / self.length, self.span / 2) * BOUNDARY
        self.duals.down[:] = np.clip(
            multiplier - self.low,
            least * (self.equality or not self.kernel.limit) + TINY,
            self.span - least,
        )
        self.duals.up[:] = np.maximum(self.span - self.duals.down, least)

    def slack(self, t: Array) -> Array:
        """Of an inequality, or else `INSIDE` its length."""
        return np.maximum(-self._g(t), INSIDE * self.length)

    def begin(self, t: Array, s: Array) -> None:
        if self.kernel.limit and not self.equality:
            s = np.minimum(self.low + np.maximum(s, self.taus / self.slack(t)), self.high / 2)
        elif not self.equality:
            s = s - super().multipliers(t)
            s = np.where(s == 0, (self.low + self.high) / 2, s)
        self.aim(s)

    def update(self, t: Array, move: Array) -> None:
        (p, n), (up, down) = self._slacks(self._g(t)), self._sides()
        change = self._stiffness(p, n) * move
        self.duals.up[:] = np.clip(self.taus / p - change, BOUNDARY * up, self.span)
        self.duals.down[:] = np.clip(self.taus / n + change, BOUNDARY * down, self.span)


class Cone(Barrier):
    """weight·√(‖t‖² + ε²) with ε = τ/weight, in the primal-dual form of Chan, Golub and Mulet."""

    def __init__(self, kernel: Kernel, duals: Duals, tau: float) -> None:
        super().__init__(kernel, duals, tau)
        self.count, self.high = len(self.weight), np.maximum(self.weight * self.kink, TINY)

    def _rounded(self, t: Array) -> Array:
        return np.hypot(self.kernel.norms(t), self.tau / self.high)

    def value(self, t: Array) -> float:
        return float(self.high @ self._rounded(t)) + super().value(t)

    def _own(self, t: Array) -> Model:
        size, length = self._rounded(t), np.maximum(self.kernel.norms(t), TINY)
        outwards = (self.duals.down * t).reshape(-1, self.width).sum(axis=1) / size
        across, directions = self.high / size, t.reshape(-1, self.width) / length[:, None]
        return Model(self._rows(across) * t, [(self._rows(across), directions, -across * outwards)])

    def model(self, t: Array) -> Model:
        own, rest = self._own(t), super().model(t)
        return Model(own.gradient + rest.gradient, own.bends + rest.bends)

    def multipliers(self, t: Array) -> Array:
        return self._rows(self.high) * self.duals.down + super().multipliers(t)

    def _put(self, s: Array) -> None:
        self.duals.down[:] = s / self._rows(np.maximum(self.kernel.norms(s), self.high))

    def begin(self, t: Array, s: Array) -> None:
        self._put(s)

    def update(self, t: Array, move: Array) -> None:
        gradient, bends = self._own(t)
        self._put(gradient + bent(bends, move))
