"""Closed forms for losses that have no one size: exponentials, logarithms and log_sum_exp."""

from dataclasses import replace

import numpy as np
from scipy.special import wrightomega

from cadmm_cvx.certify.claim import Cut, Local, Measure
from cadmm_cvx.declare.exponentials import Steep
from cadmm_cvx.declare.losses import Loss, find_root
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.local.gauges import level
from cadmm_cvx.local.prox import TINY, HessianBlock, ProxOperator
from cadmm_cvx.scale.frame import Frame
from cadmm_cvx.split import maps
from cadmm_cvx.split.form import Term

FLAT = (
    1e-6  # of the mean variation. An exponential has no floor, and a flatter row would only round.
)


class SteepProx(ProxOperator):
    """Σ weight·loss(u), sized where the rows are. A domain t ≥ 0 counts as its constraint."""

    loss: Steep

    def __init__(self, term: Term, columns: int, role: str) -> None:
        super().__init__(term, columns, role)
        self.constrained = self.loss.positive

    def settle(self, frame: Frame) -> None:
        super().settle(frame)
        self.has_active = self.constrained and len(self.selects[0]) > 0

    def _variation_at(self, t: Array, length: Array) -> Array:
        variation = self.loss.variation_at(t, length, *self.params)
        variation = np.clip(self.term.weight * variation, TINY, 1 / TINY)
        return variation if self.constrained else np.maximum(variation, FLAT * variation.mean())

    def _variation(self, length: Array) -> Array:
        """The centre places a row only to within its length. There it is most like the others."""
        t = self.B @ self.frame.centre + self.c
        return self._variation_at(np.clip(np.median(t), t - length, t + length), length)

    def locally(self, x: Array) -> Local:
        scaling = self._variation_at(self.B @ x + self.c, self.length) / self.length**2
        return Local(np.minimum(scaling / self.scaling, 1.0))

    def sharpened(self, x: Array, s: Array) -> Array:
        """Where an exponential has all but vanished, the loop's multiplier is rounding."""
        if self.constrained:
            return s
        return np.where(self.locally(x).softening < FLAT, self.derivative(self.B @ x + self.c), s)

    def _argument(self, u: Array) -> Array:
        """The loop meets the domain only to its own accuracy."""
        return np.maximum(u, 0.0) if self.constrained else u

    def derivative(self, t: Array) -> Array:
        return self.term.weight * self.loss.slope(self._argument(t), *self.params)

    def measure(self, x: Array, t: Array) -> Measure:
        outside = self._argument(t) - t
        return Measure(super().measure(x, t).value, outside.sum(), (outside / self.length).sum())

    def cut(self, v: Array) -> Cut:
        u = self._argument(v)
        return Cut(u, v - u)

    def _active(self, u: Array) -> Array:
        return u == 0


class LogSumExpLoss(Loss):
    """Unlike other losses, it takes a row of numbers for each value."""

    name, even, smooth = "log_sum_exp", False, True
    value, slope = maps.LOG_SUM_EXP.value, maps.LOG_SUM_EXP.slope

    def prox(self, v: Array, step: Array) -> Array:
        """If θ is the value at u, then v − u = step·exp(u − θ), and these moves add up to step."""
        below = v - v.max(axis=1, keepdims=True)
        logs = below + np.log(step)[:, None]

        def rising(theta: Array) -> tuple[Array, Array]:
            moves = wrightomega(logs - theta[:, None])
            total = moves.sum(axis=1)
            return np.log(step / total), (moves / (1 + moves)).sum(axis=1) / total

        high = self.value(below)
        low = np.maximum(level(below, step), high - step)
        moves = wrightomega(logs - find_root(rising, low, low, high, 1 + step)[:, None])
        return v - moves * (step / moves.sum(axis=1))[:, None]

    def variation(self, length: Array, *params: Array) -> Array:
        return length


LOG_SUM_EXP = LogSumExpLoss()


class SoftmaxProx(ProxOperator):
    """Σ weight·log Σ exp(u) over groups of rows."""

    def __init__(self, term: Term, columns: int, role: str) -> None:
        super().__init__(replace(term, fn=LOG_SUM_EXP), columns, role)

    def _argument(self, u: Array) -> Array:
        return u.reshape(-1, self.width)

    def values(self, u: Array) -> Array:
        return self.loss.value(self._argument(u))

    def prox(self, v: Array, mu: Array) -> Array:
        return self.loss.prox(self._argument(v), self.term.weight / mu[:: self.width]).ravel()

    def derivative(self, t: Array) -> Array:
        return self._rows(self.term.weight) * self.loss.slope(self._argument(t)).ravel()

    def curvature(self, t: Array) -> HessianBlock:
        """The second derivative, weights included."""
        shares = self.loss.slope(self._argument(t))
        return self._rows(self.term.weight) * shares.ravel(), shares, -self.term.weight

    def hessian_block(self, v: Array, u: Array, mu: Array, stride: float) -> HessianBlock:
        shares, weight = self.loss.slope(self._argument(u)), self.term.weight
        shares /= 1 + shares * (weight / mu[:: self.width])[:, None]
        return self._rows(weight) * shares.ravel(), shares, -weight / shares.sum(axis=1)
