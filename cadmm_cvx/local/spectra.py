"""Convex functions of a matrix's eigenvalues or singular values, which come as a row for each."""

from dataclasses import dataclass

import numpy as np

from cadmm_cvx.declare.exponentials import Steep
from cadmm_cvx.declare.losses import Indicator, Loss
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.local import gauges


class Spectrum(Loss):
    """`value` has a number for each row. `prox` takes a step for each."""

    even = False
    congruent = False  # whether D·M·D, for a diagonal D, changes it by no more than a constant

    def hessian_block(self, v: Array, u: Array, step: Array) -> Array:
        """For each row, the matrix I − the derivative of `prox` at v, whose prox is u."""
        raise NotImplementedError

    def variation_at(self, t: Array, length: Array) -> Array:
        """About how much it changes if each number moves by `length`."""
        raise NotImplementedError


def _diagonal(rows: Array) -> Array:
    return rows[:, :, None] * np.eye(rows.shape[1])


@dataclass(unsafe_hash=True)
class Summed(Spectrum):
    """The sum of a loss of each."""

    loss: Loss
    name: str
    congruent: bool = False

    def __post_init__(self) -> None:
        self.positive = self.loss.positive

    def value(self, t: Array) -> Array:
        return self.loss.value(np.maximum(t, 0.0) if self.positive else t).sum(axis=1)

    def prox(self, v: Array, step: Array) -> Array:
        return self.loss.prox(v, np.broadcast_to(step[:, None], v.shape))

    def hessian_block(self, v: Array, u: Array, step: Array) -> Array:
        return _diagonal(1 / (1 + 1 / (step[:, None] * self.loss.curvature(u))))

    def variation_at(self, t: Array, length: Array) -> Array:
        if isinstance(self.loss, Steep):
            return self.loss.variation_at(t, length[:, None]).sum(axis=1)
        return t.shape[1] * self.loss.variation(length)


@dataclass(unsafe_hash=True)
class LargestValues(Spectrum):
    """The sum of the `count` largest. Singular values have a `floor` of 0."""

    name: str
    count: float = 1
    floor: float = -np.inf

    def value(self, t: Array) -> Array:
        return gauges.largest(t, self.count)

    def prox(self, v: Array, step: Array) -> Array:
        theta = gauges.threshold(v, step, self.count)
        return gauges.lowered(v, step, np.maximum(theta, self.floor))

    def hessian_block(self, v: Array, u: Array, step: Array) -> Array:
        theta = gauges.threshold(v, step, self.count)
        ties = gauges.tied(v, step, np.maximum(theta, self.floor))
        shares = ties * (theta > self.floor) / np.maximum(ties.sum(axis=1, keepdims=True), 1)
        return _diagonal(ties) - ties[:, :, None] * shares[:, None, :]

    def variation_at(self, t: Array, length: Array) -> Array:
        return self.count * length


class Semidefinite(Spectrum, Indicator):
    """The constraint that none is negative."""

    name, congruent = "semidefinite", True

    def value(self, t: Array) -> Array:
        return np.maximum(-t.min(axis=1), 0.0)

    def prox(self, v: Array, step: Array) -> Array:
        return np.maximum(v, 0.0)

    def hessian_block(self, v: Array, u: Array, step: Array) -> Array:
        return _diagonal(1.0 * (v < 0))


SEMIDEFINITE = Semidefinite()
