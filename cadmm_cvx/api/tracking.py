"""The paper's errors: ε₁ = ‖y − y*‖∞, and ε₂, the mean of ‖x_i − y*‖∞."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cadmm_cvx.common.matrices import Array
from cadmm_cvx.declare.errors import ModelError
from cadmm_cvx.declare.space import Space
from cadmm_cvx.local.terms import Terms

Symmetry = str | Callable[[Any, Any], Any] | None


def check_symmetry(symmetry: Any) -> None:
    if not (symmetry is None or callable(symmetry) or symmetry in ("sign", "phase")):
        raise ModelError(f"symmetry must be 'sign', 'phase' or a function; got {symmetry!r}")


@dataclass
class Errors:
    """This rank's share of ε₁ and ε₂. `count` is the number of agents on all ranks."""

    space: Space
    agents: Terms
    truth: Array
    symmetry: Symmetry
    count: int
    lead: bool

    def _nearest(self, y: Array) -> Array:
        """The entries of the copy of the truth that is nearest to y."""
        space, symmetry = self.space, self.symmetry
        if callable(symmetry):
            copy = symmetry(space.unpack(self.truth), space.unpack(y))
            return space.entries(space.pack(copy, "what symmetry returns"))
        truth = space.entries(self.truth)
        if symmetry is None:
            return truth
        overlap = np.vdot(truth, space.entries(y))
        overlap = overlap.real if symmetry == "sign" else overlap
        return truth * (overlap / abs(overlap)) if overlap else truth

    def __call__(self, y: Array, gap: Array) -> Array:
        y = self.agents.frame.to_user(y)[: self.space.size]
        error = self.space.entries(y) - self._nearest(y)
        spread = sum(
            np.abs(self.space.entries(offsets) + error).max(axis=1).sum()
            for offsets in self.agents.offsets(gap, len(y))
        )
        return np.array([np.abs(error).max() * self.lead, spread / self.count])
