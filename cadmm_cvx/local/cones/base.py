"""What the Newton methods ask of a kink, a bound or a cone.

Mehrotra's method holds slacks and multipliers, and asks for a `Cone`. Levenberg and Marquardt's
needs a merit for its line search, so it asks for a `Barrier`, whose slacks are minimised out.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, NamedTuple, TypeVar

import numpy as np

from cadmm_cvx.declare.losses import Shifted
from cadmm_cvx.linalg.matrices import EPSILON, Array
from cadmm_cvx.local.prox import TINY, HessianBlock, ProxOperator

RIDGE = 4 * EPSILON  # of the diagonal of Newton's matrix: just more than its rounding
BOUNDARY = 0.005  # a multiplier keeps this share of its way to the end of its range
INSIDE = 1e-2  # of a row's length: the slack that the first step aims for, at least
ADMM_FIRST = 6  # iterations of ADMM, which find the basin and a first ρ for a Newton step's cost
Found = TypeVar("Found")


def centred(difference: Array, product: Array | float) -> Array:
    """The a > 0 with a − b = difference and a·b = product."""
    larger = np.abs(difference) / 2 + np.sqrt(difference * difference / 4 + product)
    return np.where(difference > 0, larger, product / larger)


def longest(values: Array, changes: Array) -> float:
    """The longest step that leaves all values positive."""
    steepest = float((changes / values).min(initial=0.0))
    return -1 / steepest if steepest < 0 else np.inf


class Target(NamedTuple):
    """Each product is to be `mu`, plus the share `kept` of what it is now.

    `correction` is the share of the last direction's second-order term to make up for.
    """

    mu: float
    correction: float = 0.0
    kept: float = 0.0


class Cone:
    """An operator's rows t and their multipliers s, with slacks for its kinks or its constraints.

    After `linearise`, a move of the rows by Δt would make the multipliers `aim` + H·Δt.
    `count` is the number of pairs of a slack and a multiplier whose product tends to 0.
    """

    count = 0
    constant = False  # whether its Hessian H never changes
    round = False  # whether it has a round cone, off whose centre x errs by the gap's root
    delay = 0  # plain iterations that cost no more than a run of steps on it, and may be enough
    # Times natural: the most that a row adds to Newton's matrix. An equality always does.
    # The multipliers then take proximal steps, which leaves the answer as it is.
    max_scaling = 1e8
    state: tuple[str, ...] = ()  # the names of the arrays that it carries between iterations
    s: Array

    def __init__(self, operator: ProxOperator, rho: Array) -> None:
        """`rho` is each row's natural scaling."""
        self.operator, self.rho = operator, rho

    @property
    def standing(self) -> Array | float:
        """The factor on its first products."""
        return 1.0

    def begin(self, u: Array, s: Array, mu: Any) -> None:
        """Near u and its subgradient s, with all products at mu."""
        raise NotImplementedError

    def multipliers(self) -> Array:
        return self.s

    def linearise(self, t: Array) -> list[HessianBlock]:
        raise NotImplementedError

    def follow(self, offset: Array) -> None:
        """Take note that y is this far from the data's centre."""

    def parts(self, t: Array) -> list[Any]:
        """Linearise, and give the parts of Bᵀ·H·B."""
        return [part for hess in self.linearise(t) for part in self.operator.gram(hess)]

    def convex_parts(self, t: Array) -> list[Any]:
        """The same, without any negative curvature."""
        return self.parts(t)

    def aim(self, target: Target | None) -> Array:
        """Without a target it predicts: all products are to be 0."""
        raise NotImplementedError

    def direct(self, move: Array) -> float:
        """Complete the direction in which the rows make this move. Returns its longest step."""
        raise NotImplementedError

    def gap(self, step: float = 0.0) -> float:
        """The sum of the products, after a step along the direction."""
        return 0.0

    def error(self, step: float) -> float:
        """What a step adds to the loss, beyond its tangent."""
        return 0.0

    def curvature(self) -> float:
        """Of the loss, along the direction."""
        return 0.0

    def advance(self, step: float) -> None:
        raise NotImplementedError


def kept(method: Callable[[Any, Array], Found]) -> Callable[[Any, Array], Found]:
    """Remember the answer for the first array. That is the point from which all steps are tried."""

    @wraps(method)
    def remembering(self: "Barrier", t: Array) -> Found:
        if method not in self.known:
            self.known[method] = t, method(self, t)
        first, found = self.known[method]
        return found if first is t else method(self, t)

    return remembering


class Multipliers(NamedTuple):
    """For each row; a term with one multiplier repeats it. The arrays are written to.

    A multiplier lies `down` above the lower end of its range, and `up` below the upper. That of a
    norm is `down` itself, over its weight. A constraint's range reaches `penalty` beyond its
    `centre`, and it has at least the barrier weight `floor`. An equality's reaches
    exp(|`tilt`|) times as far on the side where its set is convex.
    """

    up: Array
    down: Array
    centre: Array
    penalty: Array
    floor: Array
    tilt: Array
    inner: Array  # of the norms inside a constraint, over the constraint's own


class NewtonModel(NamedTuple):
    """At the rows t: the gradient, and the second derivative that Newton's step uses."""

    gradient: Array
    hessians: list[HessianBlock]


class Barrier:
    """The base class is for a smooth loss, and for what a penalty adds to its kink."""

    count = 0  # of the barrier's terms, each of which costs about τ

    def __init__(self, operator: ProxOperator, duals: Multipliers, tau: float) -> None:
        self.operator, self.width, self.weight = operator, operator.width, operator.term.weight
        self.loss, self.params = operator.loss, operator.params
        self.far: Array | float = 0.0
        if isinstance(self.loss, Shifted):
            self.loss, self.far, self.params = self.loss.loss, self.params[0], self.params[1:]
        self.duals, self.tau, self.known = duals, tau, dict[Any, tuple[Array, Any]]()
        self.kink: Array | float = 0.0  # the slope just beside it
        if not (self.loss.smooth or operator.indicator):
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
        size = self.operator.norms(t) + self.far
        return float(self.weight @ (self.loss.value(size, *self.params) - self.kink * np.abs(size)))

    @kept
    def model(self, t: Array) -> NewtonModel:
        if not self.rest:
            return NewtonModel(0 * t, [])
        size = self.operator.norms(t) + self.far
        size = np.where(size == 0, TINY, size)
        slope = self.weight * (self.loss.slope(size, *self.params) - self.kink * np.sign(size))
        curvature = self.weight * self.loss.curvature(size, *self.params)
        if self.width == 1:
            return NewtonModel(slope, [(curvature, None, None)])
        across, directions = slope / size, t.reshape(-1, self.width) / size[:, None]
        return NewtonModel(
            self._rows(across) * t, [(self._rows(across), directions, curvature - across)]
        )

    def modelled(self, t: Array, move: Array) -> float:
        """The value after a move, with whatever `turned` corrects left out."""
        return self.value(t + move)

    def turned(self, t: Array, move: Array) -> Array | float:
        """The gradient that the constraint's own curvature adds, along a move of its rows."""
        return 0.0

    def multipliers(self, t: Array) -> Array:
        return Barrier.model(self, t).gradient

    def begin(self, t: Array, s: Array) -> None:
        """Choose the first multipliers, near the guess s if that is not 0."""

    def update(self, t: Array, move: Array) -> None:
        """Change the multipliers, for a Newton step that would move the rows so."""
