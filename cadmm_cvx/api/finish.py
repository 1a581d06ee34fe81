"""How one start ended, in the user's units."""

from dataclasses import dataclass

import numpy as np

from cadmm_cvx.api.start import Position
from cadmm_cvx.common.matrices import Array
from cadmm_cvx.common.status import Status


@dataclass
class Finish:
    """`private` is this rank's private variables, in the order of its groups.

    `duals` has the model's multipliers if the run converged. Values that differ by no more than
    `rounding_error` are equal.
    """

    status: Status
    message: str
    value: float
    point: Array
    private: Array
    rows: Array
    duals: Array | None = None
    rounding_error: float = 0.0
    position: Position | None = None
    price_history: Array | None = None

    @property
    def certified(self) -> bool:
        return self.status is Status.converged

    def beats(self, other: "Finish | None") -> bool:
        """A lower value wins, but between equal values a certified one does."""
        if other is None or self.status is Status.unbounded:
            return True
        if np.isclose(
            self.value, other.value, rtol=0, atol=max(self.rounding_error, other.rounding_error)
        ):
            return self.certified and not other.certified
        return self.value < other.value
