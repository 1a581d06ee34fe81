"""Smooth losses, which Newton's method needs no slacks for, unless they have a domain."""

from typing import Any

import numpy as np

from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.local.cones.base import Cone, Target, centred, longest
from cadmm_cvx.local.prox import HessianBlock, hessian_times


class SmoothLoss(Cone):
    """Its own u starts where the loss is moderate, and catches up with the rows."""

    operator: Any  # one with a `derivative`
    state: tuple[str, ...] = "u", "s"

    def begin(self, u: Array, s: Array, mu: float) -> None:
        self.u, self.s = u, self.operator.derivative(u)

    def linearise(self, t: Array) -> list[HessianBlock]:
        self._hessians, self._lag = [self.operator.curvature(self.u)], t - self.u
        self._aim = self.s + hessian_times(self._hessians, self._lag)
        self._values = self.operator.values(self.u)
        return self._hessians

    def aim(self, target: Target | None) -> Array:
        return self._aim

    def direct(self, move: Array) -> float:
        self._move = move + self._lag
        return np.inf

    def error(self, step: float) -> float:
        rises = self.operator.values(self.u + step * self._move) - self._values
        return float(self.operator.term.weight @ rises - step * (self.s @ self._move))

    def curvature(self) -> float:
        return float(self._move @ hessian_times(self._hessians, self._move))

    def advance(self, step: float) -> None:
        self.u = self.u + step * self._move
        self.s = self.operator.derivative(self.u)


class PositiveLoss(SmoothLoss):
    """For a loss on t ≥ 0. u is the slack of that constraint, and `push` its multiplier."""

    state = *SmoothLoss.state, "push"

    @property
    def count(self) -> int:  # type: ignore[override]
        return len(self.rho)

    def begin(self, u: Array, s: Array, mu: float) -> None:
        super().begin(centred(u, mu / self.rho), s, mu)
        self.push = mu / self.u

    def multipliers(self) -> Array:
        return self.s - self.push

    def linearise(self, t: Array) -> list[HessianBlock]:
        self._ratio = self.push / self.u
        return [(super().linearise(t)[0][0] + self._ratio, None, None)]

    def aim(self, target: Target | None) -> Array:
        self._target: Array | float = 0.0
        if target is not None:
            self._target = (target.mu - target.correction * self._move * self._push) / self.u
        return self._aim + self._ratio * self._lag - self._target

    def direct(self, move: Array) -> float:
        super().direct(move)
        self._push = self._target - self._ratio * self._move - self.push
        return min(longest(self.u, self._move), longest(self.push, self._push))

    def gap(self, step: float = 0.0) -> float:
        if not step:
            return float(self.u @ self.push)
        return float((self.u + step * self._move) @ (self.push + step * self._push))

    def advance(self, step: float) -> None:
        super().advance(step)
        self.push = self.push + step * self._push


class Quadratic(Cone):
    """A sum of squares, of which one step leaves nothing to do."""

    operator: Any
    constant, state = True, ("s",)

    def begin(self, u: Array, s: Array, mu: float) -> None:
        self.s = s

    def linearise(self, t: Array) -> list[HessianBlock]:
        self._aim, self._hess = self.operator.derivative(t), 2 * self.operator.term.weight
        return [(self._hess, None, None)]

    def aim(self, target: Target | None) -> Array:
        return self._aim

    def direct(self, move: Array) -> float:
        self._move = move
        return np.inf

    def curvature(self) -> float:
        return float(self._move @ (self._hess * self._move))

    def advance(self, step: float) -> None:
        self.s = self._aim + step * self._hess * self._move
