"""`agents.regularizer`: the regulariser with the shared constraints."""

from typing import Any

import numpy as np

from cadmm_cvx.common.communicator import Communicator
from cadmm_cvx.declare.space import Space
from cadmm_cvx.interface.points import Points, weights
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.local.objectives import Objectives, prox_of_sum


class Regularizer(Points):
    """It is zero, and false, if there are none.

    Its methods take one point, or a row for each agent of this process.

    Attributes:
        alpha: A bound on its weak-convexity modulus, or inf if none is known.
    """

    def __init__(
        self, parts: list[Objectives], space: Space, rows: int, comm: Communicator
    ) -> None:
        super().__init__(space, space.size)
        self._parts, self._rows, self._comm = parts, rows, comm
        self.alpha = float(sum(part.alpha.max() for part in parts))

    def __bool__(self) -> bool:
        return bool(self._parts)

    def value(self, x: Any) -> Any:
        """inf where x violates a constraint."""
        x = self._inside(x, self._rows, "regularizer.value")
        values = np.zeros(x.shape[:-1])
        for k in np.ndindex(values.shape) if self._parts else ():
            values[k] = self._comm.attempt(0.0, self._value, x[k])
        return values[()]

    def _value(self, x: Array) -> float:
        return sum(part.value(x).sum() for part in self._parts)

    def prox(self, v: Any, mu: Any) -> Array:
        """argmin r(x) + mu/2·‖x − v‖², within the constraints."""
        v, self._prox_called = self._inside(v, self._rows, "regularizer.prox"), True
        if not self._parts and isinstance(mu, float):
            return self._outside(v.copy())
        x = np.array(v, ndmin=2)
        mu = weights(mu, len(x), "regularizer.prox")
        if self._parts and len(x):
            x = self._comm.attempt(x, prox_of_sum, self._parts, x, mu)
        return self._outside(x.reshape(v.shape))
