"""What the interior-point iteration asks of a kernel."""

from typing import Any, NamedTuple

import numpy as np

from cadmm_cvx.common.matrices import EPSILON, Array
from cadmm_cvx.local.kernels import Bend, Kernel

RIDGE = 4 * EPSILON  # of the diagonal of Newton's matrix: just more than its rounding


def centred(difference: Array, product: Array | float) -> Array:
    """The a > 0 with a − b = difference and a·b = product."""
    larger = np.abs(difference) / 2 + np.sqrt(difference * difference / 4 + product)
    return np.where(difference > 0, larger, product / larger)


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
    round = False  # whether it has a curved cone, off whose centre x errs by the gap's root
    delay = 0  # plain iterations that cost no more than a run of steps on it, and may be enough
    # Times natural: the most that a row stiffens Newton's matrix by. An equality always does.
    # The multipliers then take proximal steps, which leaves the answer as it is.
    stiffest = 1e8
    state: tuple[str, ...] = ()  # the names of the arrays that it carries between iterations
    s: Array

    def __init__(self, kernel: Kernel, rho: Array) -> None:
        """`rho` is each row's natural stiffness."""
        self.kernel, self.rho = kernel, rho

    @property
    def standing(self) -> Array | float:
        """The factor on its first products."""
        return 1.0

    def begin(self, u: Array, s: Array, mu: Any) -> None:
        """Near u and its subgradient s, with all products at mu."""
        raise NotImplementedError

    def multipliers(self) -> Array:
        return self.s

    def linearise(self, t: Array) -> list[Bend]:
        raise NotImplementedError

    def follow(self, offset: Array) -> None:
        """Take note that y is this far from the data's centre."""

    def parts(self, t: Array) -> list[Any]:
        """Linearise, and give the parts of Bᵀ·bends·B."""
        return [part for bend in self.linearise(t) for part in self.kernel.gram(bend)]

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
