"""The kernel for log_sum_exp, as in multinomial regression."""

from dataclasses import replace

import numpy as np
from scipy.special import wrightomega

from cadmm_cvx.common.matrices import Array
from cadmm_cvx.declare.losses import Loss, find_root
from cadmm_cvx.local.gauges import level
from cadmm_cvx.local.kernels import Bend, Kernel
from cadmm_cvx.split import maps
from cadmm_cvx.split.form import Term


class LogSumExpLoss(Loss):
    """Unlike other losses, it takes a row of numbers for each value."""

    name, even, smooth = "log_sum_exp", False, True
    value, slope = maps.LOG_SUM_EXP.value, maps.LOG_SUM_EXP.slope

    def prox(self, v: Array, step: Array) -> Array:
        """If θ is the value at u, then v − u = step·exp(u − θ), and these pulls add up to step."""
        below = v - v.max(axis=1, keepdims=True)
        logs = below + np.log(step)[:, None]

        def rising(theta: Array) -> tuple[Array, Array]:
            pulls = wrightomega(logs - theta[:, None])
            total = pulls.sum(axis=1)
            return np.log(step / total), (pulls / (1 + pulls)).sum(axis=1) / total

        high = self.value(below)
        low = np.maximum(level(below, step), high - step)
        pulls = wrightomega(logs - find_root(rising, low, low, high, 1 + step)[:, None])
        return v - pulls * (step / pulls.sum(axis=1))[:, None]

    def rise(self, length: Array, *params: Array) -> Array:
        return length


LOG_SUM_EXP = LogSumExpLoss()


class SoftmaxKernel(Kernel):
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

    def curvature(self, t: Array) -> Bend:
        """The second derivative, weights included."""
        shares = self.loss.slope(self._argument(t))
        return self._rows(self.term.weight) * shares.ravel(), shares, -self.term.weight

    def bend(self, v: Array, u: Array, mu: Array, stride: float) -> Bend:
        shares, weight = self.loss.slope(self._argument(u)), self.term.weight
        shares /= 1 + shares * (weight / mu[:: self.width])[:, None]
        return self._rows(weight) * shares.ravel(), shares, -weight / shares.sum(axis=1)
