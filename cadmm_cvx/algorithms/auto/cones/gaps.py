"""|t² − b|, a hinge of a square. It is not convex, so the plain iteration finds its basin first."""

from typing import Any

import numpy as np

from cadmm_cvx.algorithms.auto.cones.hinges import Hinge, Range
from cadmm_cvx.algorithms.auto.cones.piece import Target
from cadmm_cvx.algorithms.auto.phase import ADMM_FIRST
from cadmm_cvx.common.matrices import Array
from cadmm_cvx.local.kernels import Bend, Kernel


class Gap(Hinge):
    """The slacks take up the square's curving, as they do any other residual."""

    state = *Hinge.state, "t"

    def __init__(self, kernel: Kernel, rho: Array) -> None:
        weight = kernel.term.weight
        super().__init__(kernel, rho / kernel.length**2, Range(-weight, weight))
        self.b = kernel.params[0]
        self.delay += ADMM_FIRST

    def begin(self, u: Array, s: Array, mu: float) -> None:
        self.t, excess, near = u, u * u - self.b, mu / self.span.high
        least = (near + near * near / (np.hypot(excess, near) + np.abs(excess))) / 2
        self.slack = least + np.maximum(self._signs * excess, 0.0)
        self.room = mu / self.slack
        self.s = self.span.low + self.room[0]

    def multipliers(self) -> Array:
        return 2 * self.t * self.s

    def linearise(self, t: Array) -> list[Bend]:
        self.t = t
        self._outer = 4 * t * t * super().linearise(t * t - self.b)[0][0]
        return [(self._outer + 2 * self.s, None, None)]

    def convex_parts(self, t: Array) -> list[Any]:
        return self.kernel.gram((self._outer + 2 * np.maximum(self.s, 0.0), None, None))

    def aim(self, target: Target | None) -> Array:
        return 2 * self.t * super().aim(target)

    def direct(self, move: Array) -> float:
        self._move = move
        return super().direct(2 * self.t * move)

    def advance(self, step: float) -> None:
        super().advance(step)
        self.t = self.t + step * self._move
