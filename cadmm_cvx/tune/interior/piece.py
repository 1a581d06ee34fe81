"""What the interior-point iteration asks of a kernel; and the answer of a smooth one."""

from typing import NamedTuple

import numpy as np

from cadmm_cvx.common.matrices import Array
from cadmm_cvx.local.kernels import Bend, Kernel, bent

BOUNDARY = 0.9  # of its way to the edge of a domain: as far as a smooth loss's row goes in a step


def longest(values: Array, changes: Array) -> float:
    """The longest step that leaves all values positive."""
    steepest = float((changes / values).min(initial=0.0))
    return -1 / steepest if steepest < 0 else np.inf


class Target(NamedTuple):
    """Of each product; and the share of the last direction's second-order term to make up for."""

    mu: float
    correction: float


class Piece:
    """A kernel's rows t and their multipliers s, with slacks for its kinks or its constraints.

    After `linearise`, a move of the rows by Δt would make the multipliers `aim` + bends·Δt.
    `count` is the number of pairs of a slack and a multiplier whose product tends to 0.
    """

    count = 0
    constant = False  # whether its bends never change
    state: tuple[str, ...] = ()  # the names of the arrays that it carries between iterations
    s: Array

    def __init__(self, kernel: Kernel, rho: Array) -> None:
        """`rho` is each row's natural stiffness."""
        self.kernel, self.rho = kernel, rho

    def begin(self, u: Array, s: Array, mu: float) -> None:
        """Near u and its subgradient s, with all products at mu."""
        raise NotImplementedError

    def multipliers(self) -> Array:
        return self.s

    def linearise(self, t: Array) -> list[Bend]:
        raise NotImplementedError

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


class Smooth(Piece):
    """Its own u follows the rows, and stays in the domain while they are still outside."""

    state = "u", "s"

    def begin(self, u: Array, s: Array, mu: float) -> None:
        self.u, self.s = u, self.kernel.derivative(u)

    def linearise(self, t: Array) -> list[Bend]:
        self._bends, self._lag = [self.kernel.curvature(self.u)], t - self.u
        self._aim, self._values = self.s + bent(self._bends, self._lag), self.kernel.values(self.u)
        return self._bends

    def aim(self, target: Target | None) -> Array:
        return self._aim

    def direct(self, move: Array) -> float:
        self._move = move + self._lag
        positive = self.kernel.loss.positive
        return BOUNDARY * longest(self.u, self._move) if positive else np.inf

    def error(self, step: float) -> float:
        rises = self.kernel.values(self.u + step * self._move) - self._values
        return float(self.kernel.term.weight @ rises - step * (self.s @ self._move))

    def curvature(self) -> float:
        return float(self._move @ bent(self._bends, self._move))

    def advance(self, step: float) -> None:
        self.begin(self.u + step * self._move, self.s, 0.0)


class Quadratic(Piece):
    """A sum of squares, of which one step leaves nothing to do."""

    constant, state = True, ("s",)

    def begin(self, u: Array, s: Array, mu: float) -> None:
        self.s = s

    def linearise(self, t: Array) -> list[Bend]:
        self._aim, self._bend = self.kernel.derivative(t), 2 * self.kernel.term.weight
        return [(self._bend, None, None)]

    def aim(self, target: Target | None) -> Array:
        return self._aim

    def direct(self, move: Array) -> float:
        self._move = move
        return np.inf

    def curvature(self) -> float:
        return float(self._move @ (self._bend * self._move))

    def advance(self, step: float) -> None:
        self.s = self._aim + step * self._bend * self._move
