"""The kernel for a loss that has no one size, and may have a domain."""

import numpy as np

from cadmm_cvx.certify.claim import Cut, Local, Measure
from cadmm_cvx.common.matrices import Array
from cadmm_cvx.declare.steep import Steep
from cadmm_cvx.local.kernels import TINY, Kernel
from cadmm_cvx.scale.frame import Frame
from cadmm_cvx.split.form import Term

FLAT = 1e-6  # of the mean rise. An exponential has no floor, and a flatter row would only round.


class SteepKernel(Kernel):
    """Σ weight·loss(u), sized where the rows are. A domain t ≥ 0 counts as its constraint."""

    loss: Steep

    def __init__(self, term: Term, columns: int, role: str) -> None:
        super().__init__(term, columns, role)
        self.constrained = self.loss.positive

    def settle(self, frame: Frame) -> None:
        super().settle(frame)
        self.pinning = self.constrained and len(self.selects[0]) > 0

    def _rise_at(self, t: Array, length: Array) -> Array:
        rise = self.loss.rise_around(t, length, *self.params)
        rise = np.clip(self.term.weight * rise, TINY, 1 / TINY)
        return rise if self.constrained else np.maximum(rise, FLAT * rise.mean())

    def _rise(self, length: Array) -> Array:
        """The centre places a row only to within its length. There it is most like the others."""
        t = self.B @ self.frame.centre + self.c
        return self._rise_at(np.clip(np.median(t), t - length, t + length), length)

    def locally(self, x: Array) -> Local:
        stiffness = self._rise_at(self.B @ x + self.c, self.length) / self.length**2
        return Local(np.minimum(stiffness / self.stiffness, 1.0))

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

    def _pinned(self, u: Array) -> Array:
        return u == 0
