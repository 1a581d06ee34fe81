"""Kinks and bounds: φ(t) is the largest s·t − compliance·s²/2 over a range of s."""

from typing import Any

import numpy as np

from cadmm_cvx.declare.losses import POS, ZERO, Range
from cadmm_cvx.linalg.matrices import Array, row_squares
from cadmm_cvx.local.cones.base import (
    ADMM_FIRST,
    BOUNDARY,
    INSIDE,
    Barrier,
    Cone,
    Multipliers,
    NewtonModel,
    Target,
    centred,
    kept,
    longest,
)
from cadmm_cvx.local.prox import SIDES, TINY, HessianBlock, ProxOperator

SAMPLED_FIRST = 200  # plain iterations, whose Newton steps on very tall data need less memory


class Hinge(Cone):
    """For each end of the range, s has a `dual_slack`, and t a `slack` on that side."""

    state: tuple[str, ...] = "s", "dual_slack", "slack"

    def __init__(self, operator: ProxOperator, rho: Array, span: Range, far: Any = None) -> None:
        """`far` is added to the rows."""
        super().__init__(operator, rho)
        self.span, self.far = span, far
        self.ends = [end for end in (span.low, span.high) if end is not None]
        self.count = len(self.ends) * rho.size
        self._signs = -SIDES[: len(self.ends)]
        self.delay = SAMPLED_FIRST * operator.sampled
        self._length = operator.length if len(rho) == len(operator.c) else np.inf
        self._grown: Array | float = 1.0  # the size of its terms, over their length

    @property
    def _give(self) -> Array:
        """Of a row under its multiplier. One that has outgrown its scale must still be free to."""
        compliance, grown = self.span.compliance, self._grown
        scaling = np.maximum(self.rho / grown**2, np.abs(self.s) / (self._length * grown))
        return 1 / (self.max_scaling * scaling) + (0.0 if compliance is None else compliance)

    def _beyond(self, t: Array, s: Array) -> Array:
        """What the slacks must make up."""
        t = t if self.far is None else t + self.far
        return t if self.span.compliance is None else t - self.span.compliance * s

    @property
    def standing(self) -> Array | float:
        """A budget stands against all its agents' bounds. As one among them, it is met too soon."""
        if self.operator.role != "coupling" or type(self) is not Hinge:
            return 1.0
        seen = (self.operator.B != 0) * 1.0
        return np.maximum(seen @ (1 / np.maximum(seen.sum(axis=0), 1.0)), 1.0)

    def begin(self, u: Array, s: Array, mu: Any) -> None:
        self.s, self.dual_slack = s, np.zeros((len(self.ends), len(s)))
        slacks = np.maximum(self._signs * self._beyond(u, s), 0.0)
        for dual_slack, end, slack in zip(self.dual_slack, self.ends, slacks, strict=True):
            dual_slack[:] = centred(np.abs(end - s) - self.rho * slack, self.rho * mu)
        if len(self.ends) == 2:
            self.dual_slack *= (self.span.high - self.span.low) / self.dual_slack.sum(axis=0)
        if self.ends:
            self.s = self.span.low + self.dual_slack[0]
            slacks = np.maximum(slacks, mu / self.dual_slack)
        self.slack = slacks

    def linearise(self, t: Array) -> list[HessianBlock]:
        self._ratio, self._rows = self.slack / self.dual_slack, self._beyond(t, self.s)
        self._hess = 1 / sum(self._ratio, self._give)
        return [(self._hess, None, None)]

    def _offset(self, target: Target | None) -> Array:
        """The multipliers' change, if the rows stay."""
        if target is None or not self.ends:
            self._target = None
            return self._hess * self._rows
        self._target = own = (
            target.mu - target.correction * self._slacks * self._dual_slacks
        ) / self.dual_slack
        if target.kept:
            own += target.kept * self.slack
        return self._hess * (self._rows + (own[0] if len(own) == 1 else own[0] - own[1]))

    def aim(self, target: Target | None) -> Array:
        self._change = self._offset(target)
        return self.s + self._change

    def direct(self, move: Array) -> float:
        self._s = self._change + self._hess * move
        self._dual_slacks = self._signs * -self._s
        self._slacks = -(self._ratio * self._dual_slacks + self.slack)
        if self._target is not None:
            self._slacks += self._target
        return min(longest(self.dual_slack, self._dual_slacks), longest(self.slack, self._slacks))

    def gap(self, step: float = 0.0) -> float:
        if not step:
            return float(np.vdot(self.dual_slack, self.slack))
        return float(
            np.vdot(self.dual_slack + step * self._dual_slacks, self.slack + step * self._slacks)
        )

    def curvature(self) -> float:
        compliance = self.span.compliance
        return 0.0 if compliance is None else float(self._s @ (compliance * self._s))

    def advance(self, step: float) -> None:
        self.dual_slack = self.dual_slack + step * self._dual_slacks
        self.slack = self.slack + step * self._slacks
        # Without an upper end, s may have been so large that its rounding outweighs its slack.
        self.s = self.dual_slack[0] if len(self.ends) == 1 else self.s + step * self._s


class Equality(Hinge):
    """Its scaling follows the size of its terms, which along a chain of states outgrow any unit.

    A heavier row would drown the curvature along the chain in its own rounding.
    """

    def __init__(self, operator: ProxOperator, rho: Array) -> None:
        super().__init__(operator, rho, Range())

    def follow(self, offset: Array) -> None:
        growth = row_squares(self.operator.rows, offset * offset) / self.operator.length**2
        self._grown = np.sqrt(1 + growth)


class Interval(Hinge):
    """|t| ≤ radius, as two inequalities."""

    def __init__(self, operator: ProxOperator, rho: Array) -> None:
        super().__init__(operator, np.tile(rho, 2), Range(0.0), -np.tile(operator.params[0], 2))

    @staticmethod
    def _both(t: Array) -> Array:
        return np.concatenate([t, -t])

    def _net(self, s: Array) -> Array:
        return s[: len(s) // 2] - s[len(s) // 2 :]

    def begin(self, u: Array, s: Array, mu: float) -> None:
        super().begin(self._both(u), np.maximum(self._both(s), 0.0), mu)

    def linearise(self, t: Array) -> list[HessianBlock]:
        super().linearise(self._both(t))
        return [(self._hess[: len(t)] + self._hess[len(t) :], None, None)]

    def aim(self, target: Target | None) -> Array:
        return self._net(super().aim(target))

    def direct(self, move: Array) -> float:
        return super().direct(self._both(move))

    def multipliers(self) -> Array:
        return self._net(self.s)


class SquareHinge(Hinge):
    """The slacks take up the square's curving, as they do any other residual."""

    state = *Hinge.state, "t"

    def __init__(self, operator: ProxOperator, rho: Array) -> None:
        weight = operator.term.weight
        super().__init__(operator, rho / operator.length**2, Range(-weight, weight))
        self._length = operator.length**2
        self.b = operator.params[0]
        self.delay += ADMM_FIRST

    def begin(self, u: Array, s: Array, mu: float) -> None:
        self.t, excess, near = u, u * u - self.b, mu / self.span.high
        least = (near + near * near / (np.hypot(excess, near) + np.abs(excess))) / 2
        self.slack = least + np.maximum(self._signs * excess, 0.0)
        self.dual_slack = mu / self.slack
        self.s = self.span.low + self.dual_slack[0]

    def multipliers(self) -> Array:
        return 2 * self.t * self.s

    def linearise(self, t: Array) -> list[HessianBlock]:
        self.t = t
        self._outer = 4 * t * t * super().linearise(t * t - self.b)[0][0]
        return [(self._outer + 2 * self.s, None, None)]

    def convex_parts(self, t: Array) -> list[Any]:
        return self.operator.gram((self._outer + 2 * np.maximum(self.s, 0.0), None, None))

    def aim(self, target: Target | None) -> Array:
        return 2 * self.t * super().aim(target)

    def direct(self, move: Array) -> float:
        self._move = move
        return super().direct(2 * self.t * move)

    def advance(self, step: float) -> None:
        super().advance(step)
        self.t = self.t + step * self._move


class HingeBarrier(Barrier):
    """max(low·g, high·g), written as high·p − low·n with g = p − n, and a barrier on p and n.

    Here g is the row itself. With a range of multipliers, a constraint is an exact penalty.
    """

    def __init__(self, operator: ProxOperator, duals: Multipliers, tau: float) -> None:
        super().__init__(operator, duals, tau)
        self.count = len(self.weight)
        if self.width > 1:
            self.duals = Multipliers(*(a[:: self.width] for a in duals))
        self.length = operator.length[:: self.width]
        self.equality = type(self) is HingeBarrier and self.loss is ZERO
        _, _, centre, penalty, floor, tilt, _ = self.duals
        if self.equality:
            self.high = centre + penalty * np.exp(np.maximum(tilt, 0))
            self.low = centre - penalty * np.exp(np.maximum(-tilt, 0))
        elif operator.indicator:
            self.high, self.low = centre + penalty, centre.copy()
        else:
            self.high = np.maximum(self.weight * self.kink, TINY)
            self.low = 0 * self.high if self.loss is POS else -self.high
        self.span, self.taus = self.high - self.low, np.maximum(tau, floor)
        self._smoothing = self.taus / self.span  # how far the kink is rounded

    @kept
    def _g(self, t: Array) -> Array:
        return t + self.far

    def _least(self, size: Array) -> Array:
        """The lesser slack where |g| has this size. Both are in units of the smoothing."""
        half = size / 2
        return 1 + 1 / (np.sqrt(half * half + 1) + half)

    @kept
    def _slacks(self, g: Array) -> tuple[Array, Array]:
        """The p and n that cost least."""
        least = self._smoothing * self._least(np.abs(g) / self._smoothing)
        return least + np.maximum(g, 0.0), least + np.maximum(-g, 0.0)

    def _sides(self) -> tuple[Array, Array]:
        """A kink's weight may have changed since."""
        up, down = self.duals.up, self.duals.down
        factor = self.span / (up + down)
        return up * factor, down * factor

    def _scaling(self, p: Array, n: Array) -> Array:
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
        """Raise the penalty, and leave the far end of a tilted range where it is."""
        self.duals.penalty[:] *= factor
        self.level(factor)

    def saturated(self, share: float) -> Array:
        """Which constraints' multipliers have gone this far from the centre to an end."""
        up, down = self._sides()
        centre, rest = self.duals.centre, 1 - share
        return (up < rest * (self.high - centre)) | (down < rest * (centre - self.low))

    def _cost(self, g: Array) -> float:
        least = self._least(size := np.abs(g) / self._smoothing)
        rounded = self.taus @ (least - np.log(least * (least + size)))
        return float(np.maximum(self.high * g, self.low * g).sum() + rounded)

    def value(self, t: Array) -> float:
        return self._cost(self._g(t)) + super().value(t)

    def _newton(self, g: Array) -> tuple[Array, Array]:
        """The slope in g, and the scaling."""
        p, n = self._slacks(g)
        slope = np.where(n > p, self.low + self.taus / n, self.high - self.taus / p)
        return slope, self._scaling(p, n)

    def model(self, t: Array) -> NewtonModel:
        (slope, scaling), rest = self._newton(self._g(t)), super().model(t)
        scaling = sum((hess[0] for hess in rest.hessians), scaling)
        return NewtonModel(slope + rest.gradient, [(scaling, None, None)])

    def multipliers(self, t: Array) -> Array:
        return self.multiplier + super().multipliers(t)

    def aim(self, multiplier: Array) -> None:
        """Put the multipliers here, or as near as their range allows."""
        least = np.minimum(self.taus / self.length, self.span / 2) * BOUNDARY
        self.duals.down[:] = np.clip(
            multiplier - self.low,
            least * (self.equality or not self.operator.indicator) + TINY,
            self.span - least,
        )
        self.duals.up[:] = np.maximum(self.span - self.duals.down, least)

    def slack(self, t: Array) -> Array:
        """Of an inequality, or else `INSIDE` its length."""
        return np.maximum(-self._g(t), INSIDE * self.length)

    def begin(self, t: Array, s: Array) -> None:
        if self.operator.indicator and not self.equality:
            s = np.minimum(self.low + np.maximum(s, self.taus / self.slack(t)), self.high / 2)
        elif not self.equality:
            s = s - super().multipliers(t)
            s = np.where(s == 0, (self.low + self.high) / 2, s)
        self.aim(s)

    def update(self, t: Array, move: Array) -> None:
        (p, n), (up, down) = self._slacks(self._g(t)), self._sides()
        change = self._scaling(p, n) * move
        self.duals.up[:] = np.clip(self.taus / p - change, BOUNDARY * up, self.span)
        self.duals.down[:] = np.clip(self.taus / n + change, BOUNDARY * down, self.span)
