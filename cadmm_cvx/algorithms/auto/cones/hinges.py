"""Kinks, bounds and maxima: φ(t) is the largest s·t − compliance·s²/2 over a range of s."""

from functools import cached_property
from typing import Any

import numpy as np

from cadmm_cvx.algorithms.auto.cones.piece import Piece, Target, centred, longest
from cadmm_cvx.common.matrices import Array, row_squares
from cadmm_cvx.declare.losses import Range
from cadmm_cvx.local.kernels import SIDES, Bend, Kernel

SAMPLED_FIRST = 200  # plain iterations, whose Newton steps on very tall data need less memory


class Hinge(Piece):
    """For each end of the range, s has `room` to it, and t a `slack` on that side of the kink."""

    state: tuple[str, ...] = "s", "room", "slack"

    def __init__(self, kernel: Kernel, rho: Array, span: Range, far: Any = None) -> None:
        """`far` is added to the rows."""
        super().__init__(kernel, rho)
        self.span, self.far = span, far
        self.ends = [end for end in (span.low, span.high) if end is not None]
        self.count = len(self.ends) * rho.size
        self._signs = -SIDES[: len(self.ends)]
        self.delay = SAMPLED_FIRST * kernel.sampled

    @cached_property
    def _give(self) -> Array:
        compliance = self.span.compliance
        return 1 / (self.stiffest * self.rho) + (0.0 if compliance is None else compliance)

    def _beyond(self, t: Array, s: Array) -> Array:
        """What the slacks must make up."""
        t = t if self.far is None else t + self.far
        return t if self.span.compliance is None else t - self.span.compliance * s

    @property
    def standing(self) -> Array | float:
        """A budget stands against all its agents' bounds. As one among them, it is met too soon."""
        if self.kernel.role != "coupling" or type(self) is not Hinge:
            return 1.0
        seen = (self.kernel.B != 0) * 1.0
        return np.maximum(seen @ (1 / np.maximum(seen.sum(axis=0), 1.0)), 1.0)

    def begin(self, u: Array, s: Array, mu: Any) -> None:
        self.s, self.room = s, np.zeros((len(self.ends), len(s)))
        slacks = np.maximum(self._signs * self._beyond(u, s), 0.0)
        for room, end, slack in zip(self.room, self.ends, slacks, strict=True):
            room[:] = centred(np.abs(end - s) - self.rho * slack, self.rho * mu)
        if len(self.ends) == 2:
            self.room *= (self.span.high - self.span.low) / self.room.sum(axis=0)
        if self.ends:
            self.s, slacks = self.span.low + self.room[0], np.maximum(slacks, mu / self.room)
        self.slack = slacks

    def linearise(self, t: Array) -> list[Bend]:
        self._ratio, self._rows = self.slack / self.room, self._beyond(t, self.s)
        self._bend = 1 / sum(self._ratio, self._give)
        return [(self._bend, None, None)]

    def _offset(self, target: Target | None) -> Array:
        """The multipliers' change, if the rows stay."""
        if target is None or not self.ends:
            self._target = None
            return self._bend * self._rows
        self._target = own = (
            target.mu - target.correction * self._slacks * self._rooms
        ) / self.room
        return self._bend * (self._rows + (own[0] if len(own) == 1 else own[0] - own[1]))

    def aim(self, target: Target | None) -> Array:
        self._change = self._offset(target)
        return self.s + self._change

    def direct(self, move: Array) -> float:
        self._s = self._change + self._bend * move
        self._rooms = self._signs * -self._s
        self._slacks = -(self._ratio * self._rooms + self.slack)
        if self._target is not None:
            self._slacks += self._target
        return min(longest(self.room, self._rooms), longest(self.slack, self._slacks))

    def gap(self, step: float = 0.0) -> float:
        if not step:
            return float(np.vdot(self.room, self.slack))
        return float(np.vdot(self.room + step * self._rooms, self.slack + step * self._slacks))

    def curvature(self) -> float:
        compliance = self.span.compliance
        return 0.0 if compliance is None else float(self._s @ (compliance * self._s))

    def advance(self, step: float) -> None:
        self.room, self.slack = self.room + step * self._rooms, self.slack + step * self._slacks
        # Without an upper end, s may have been so large that its rounding outweighs its room.
        self.s = self.room[0] if len(self.ends) == 1 else self.s + step * self._s


class Equality(Hinge):
    """Its stiffness follows the size of its terms, which along a chain of states outgrow any unit.

    A stiffer row would drown the curvature along the chain in its own rounding.
    """

    def __init__(self, kernel: Kernel, rho: Array) -> None:
        super().__init__(kernel, rho, Range())

    def follow(self, offset: Array) -> None:
        growth = row_squares(self.kernel.rows, offset * offset) / self.kernel.length**2
        self._give = (1 + growth) / (self.stiffest * self.rho)


class Interval(Hinge):
    """|t| ≤ radius, as two inequalities."""

    def __init__(self, kernel: Kernel, rho: Array) -> None:
        super().__init__(kernel, np.tile(rho, 2), Range(0.0), -np.tile(kernel.params[0], 2))

    @staticmethod
    def _both(t: Array) -> Array:
        return np.concatenate([t, -t])

    def _net(self, s: Array) -> Array:
        return s[: len(s) // 2] - s[len(s) // 2 :]

    def begin(self, u: Array, s: Array, mu: float) -> None:
        super().begin(self._both(u), np.maximum(self._both(s), 0.0), mu)

    def linearise(self, t: Array) -> list[Bend]:
        super().linearise(self._both(t))
        return [(self._bend[: len(t)] + self._bend[len(t) :], None, None)]

    def aim(self, target: Target | None) -> Array:
        return self._net(super().aim(target))

    def direct(self, move: Array) -> float:
        return super().direct(self._both(move))

    def multipliers(self) -> Array:
        return self._net(self.s)


class Largest(Hinge):
    """The sum of a group's k largest rows: the least of k·level + Σ pos(t − level)."""

    state = *Hinge.state, "level"

    def __init__(self, kernel: Kernel, rho: Array, count: float) -> None:
        self.width, weight = kernel.width, kernel.term.weight
        super().__init__(kernel, rho, Range(0.0, None if count == 1 else self._spread(weight)))
        self.total, self.rank = count * weight, int(np.ceil(count))

    def _spread(self, by_group: Array) -> Array:
        return np.repeat(by_group, self.width)

    def _sums(self, by_row: Array) -> Array:
        return by_row.reshape(-1, self.width) @ np.ones(self.width)

    def begin(self, u: Array, s: Array, mu: float) -> None:
        self.level = np.partition(u.reshape(-1, self.width), -self.rank)[:, -self.rank]
        super().begin(u - self._spread(self.level), s, mu)

    def linearise(self, t: Array) -> list[Bend]:
        super().linearise(t - self._spread(self.level))
        self._stiffness = self._sums(self._bend)
        shares = self._bend.reshape(-1, self.width) / self._stiffness[:, None]
        return [(self._bend, shares, -self._stiffness)]

    def aim(self, target: Target | None) -> Array:
        s = super().aim(target)
        self._rise = (self._sums(s) - self.total) / self._stiffness
        return s - self._bend * self._spread(self._rise)

    def direct(self, move: Array) -> float:
        self._level = self._rise + self._sums(self._bend * move) / self._stiffness
        return super().direct(move - self._spread(self._level))

    def advance(self, step: float) -> None:
        super().advance(step)
        self.level = self.level + step * self._level


class Diamond(Hinge):
    """Σ|t| ≤ r, where r is the last row of each group: as ±t ≤ level and Σ level ≤ r."""

    state = *Hinge.state, "level"

    def __init__(self, kernel: Kernel, rho: Array) -> None:
        t, r = self._split(kernel, rho)
        super().__init__(kernel, np.hstack([t, t, r]).ravel(), Range(0.0))

    @staticmethod
    def _split(kernel: Kernel, rows: Array) -> tuple[Array, Array]:
        rows = rows.reshape(-1, kernel.width)
        return rows[:, :-1], rows[:, -1:]

    def _sides(self, a: Array) -> tuple[Array, Array, Array]:
        k = self.kernel.width - 1
        a = a.reshape(-1, 2 * k + 1)
        return a[:, :k], a[:, k:-1], a[:, -1:]

    def _excess(self, rows: Array, level: Array) -> Array:
        t, r = self._split(self.kernel, rows)
        return np.hstack([t - level, -t - level, level.sum(axis=1, keepdims=True) - r]).ravel()

    def _net(self, s: Array) -> Array:
        above, below, price = self._sides(s)
        return np.hstack([above - below, -price]).ravel()

    def begin(self, u: Array, s: Array, mu: float) -> None:
        self.level, (net, price) = (
            np.abs(self._split(self.kernel, u)[0]),
            self._split(self.kernel, s),
        )
        own = np.hstack([(net - price) / 2, (-net - price) / 2, -price]).ravel()
        super().begin(self._excess(u, self.level), np.maximum(own, 0.0), mu)

    def linearise(self, t: Array) -> list[Bend]:
        super().linearise(self._excess(t, self.level))
        above, below, last = self._sides(self._bend)
        self._soft = 1 / (above + below)
        self._lean = np.hstack([(above - below) * self._soft, -np.ones_like(last)])
        self._stiffness = 1 / (1 / last[:, 0] + self._soft.sum(axis=1))
        diagonal = np.hstack([4 * above * below * self._soft, 0 * last]).ravel()
        return [(diagonal, self._lean, self._stiffness)]

    def aim(self, target: Target | None) -> Array:
        above, below, price = self._sides(super().aim(target))
        surplus = above + below - price  # each level's, before the price rises
        rise = (self._stiffness * (surplus * self._soft).sum(axis=1))[:, None]
        self._rise = (surplus - rise) * self._soft
        net = above - below - self._lean[:, :-1] * (surplus - rise)
        return np.hstack([net, -price - rise]).ravel()

    def direct(self, move: Array) -> float:
        leaning = self._lean * move.reshape(self._lean.shape)
        rise = (self._stiffness * leaning.sum(axis=1))[:, None]
        self._level = self._rise + leaning[:, :-1] - rise * self._soft
        return super().direct(self._excess(move, self._level))

    def multipliers(self) -> Array:
        return self._net(self.s)

    def advance(self, step: float) -> None:
        super().advance(step)
        self.level = self.level + step * self._level
