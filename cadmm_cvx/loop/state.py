"""The loop's state, which is plain arrays, and what one iteration computes on the way."""

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

Array = np.ndarray
FEASIBLE = 1e-7  # the largest total violation of the constraints that counts as none


def _empty() -> Any:
    return field(default_factory=lambda: np.zeros(0))


@dataclass
class State:
    """Everything that the next iteration depends on, apart from the blocks' own memory."""

    y: Array
    z: Array
    lam: Array
    seen: Array  # B·y + c
    seen_z: Array  # B·z + c
    rho: Array  # one for each family of rows
    natural: Array  # the families' ρ as estimated at the start, a yardstick for rounding
    floor: Array  # the families' sizes where y is 0
    merit: float  # f at the last accepted point; inf until one is feasible
    best: Array  # the point to return if the run is cut short
    best_value: float
    proposal: Array
    first_slope: Array = _empty()  # the size of the families' subgradients at the start
    value: float = np.inf  # f at the proposal
    violation: float = np.inf
    primal: float = np.inf
    disagreement: float = np.inf  # the part of the primal residual that ρ acts on
    dual: float = np.inf
    outer_step: float = np.inf  # ‖z⁺ − z‖ if the last iteration was accepted
    t: int = 0
    k: int = 0
    seconds: float = 0.0
    # The last review of ρ.
    tune_at: int = 2
    tuned_violation: float = np.inf
    tuned_lam: Array = _empty()
    tuned_seen: Array = _empty()
    # The polish: when it starts, and the ρ, y and λ to go back to. It runs while damping > 0.
    polish_at: int = 0
    damping: float = 0.0
    resting_rho: Array = _empty()
    resting_y: Array = _empty()
    resting_lam: Array = _empty()
    move: Array = _empty()  # the last change of B·y
    radius: float = np.inf  # the longest step to try
    strayed: bool = False  # the proposal is worse than z, so it may lie in another basin
    held: int = 0  # iterations since λ was updated
    polish_best: float = np.inf
    polish_until: int = 0
    # Anderson acceleration: the last few iterates, their residuals, and those residuals' products.
    extrapolated: bool = False
    past_points: Array = _empty()
    past_residuals: Array = _empty()
    past_products: Array = _empty()
    # The last look for divergence, and the last progress.
    look_at: int = 4
    looked_y: Array = _empty()
    looked_violation: float = np.inf
    progress_at: int = 0
    least_residual: float = np.inf
    least_value: float = np.inf

    def copy(self) -> "State":
        """A shallow copy, which is enough because no array is ever written to."""
        twin = object.__new__(State)
        twin.__dict__ = self.__dict__.copy()
        return twin

    def arrays(self) -> dict[str, Array]:
        return {f.name: np.asarray(getattr(self, f.name)) for f in fields(self)}

    @classmethod
    def restore(cls, arrays: dict[str, Array]) -> "State":
        values: dict[str, Any] = {f.name: arrays[f.name] for f in fields(cls)}
        return cls(**{key: a if a.ndim else a.item() for key, a in values.items()})


@dataclass(slots=True)
class Trial:
    """Steps 1 to 3 of one iteration, before they enter the state."""

    centre: Array
    u: Array
    step: Array  # y⁺ − y
    seen: Array  # B·y⁺ + c
    lam: Array
