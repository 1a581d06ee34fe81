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
    `blur` are equal.
    """

    status: Status
    message: str
    value: float
    point: Array
    private: Array
    rows: Array
    duals: Array | None = None
    blur: float = 0.0
    position: Position | None = None
    market: Array | None = None  # the record of the prices

    @property
    def certified(self) -> bool:
        return self.status is Status.converged

    def beats(self, other: "Finish | None") -> bool:
        """A lower value wins, but between equal values a certified one does."""
        if other is None or self.status is Status.unbounded:
            return True
        if np.isclose(self.value, other.value, rtol=0, atol=max(self.blur, other.blur)):
            return self.certified and not other.certified
        return self.value < other.value
