"""What the driver runs: the paper's methods, "auto" and its phases, or a user's `Algorithm`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from cadmm_cvx.algorithms.general.metric import Metric
from cadmm_cvx.algorithms.state import Claim, Iterate, Report, Step, Strictness
from cadmm_cvx.common.stateful import Stateful
from cadmm_cvx.linalg.matrices import Array

# The values of `history["phase"]`. A row of the history holds the position.
PHASES = ADMM, WORKING_SET, INTERIOR_POINT, NEWTON, MARQUARDT = (
    "admm",
    "working set",
    "interior point",
    "semismooth newton",
    "levenberg-marquardt",
)


@dataclass(eq=False)
class Method(Stateful):
    """Its fields are its own state. All ranks must decide alike, so by the results of sums."""

    metric: Metric

    is_admm: ClassVar[bool] = True  # or built on it, so that advice on ρ applies
    lead = 0.0  # the seconds that it has spent on iterations that it has yet to hand over

    def step(self, state: Iterate, strictness: Strictness) -> Step:
        raise NotImplementedError

    @property
    def may_diverge(self) -> bool:
        """Whether the next steps would show that there is no solution, or that units are wrong."""
        return True

    @property
    def was_refused(self) -> bool:
        """Whether a point at which it had come to rest has failed the certificate."""
        return False

    @property
    def next_round(self) -> int:
        """On a network, the round before which the next iteration changes no estimate."""
        return self.metric.comm.rounds

    def preferred_start(self, y: Array) -> Array:
        """The point to take in the place of a random first start y."""
        return y

    def for_warm_start(self) -> dict[str, Any]:
        """What the next solve should know, beyond the point, the multipliers and ρ."""
        return {}

    def warm_start(self, known: dict[str, Any], state: Iterate) -> None:
        """Take that up. It may come from another method."""

    def prepare(self, state: Iterate) -> None:
        """After a checkpoint, redo the one-off sums that the saved counts include."""

    def claim(
        self, point: Array, report: Report, subgradients: Callable[[], Array]
    ) -> Claim | None:
        """If the residuals pass."""
        if not (self.metric.tol and max(report.primal, report.dual) <= self.metric.tol):
            return None
        return Claim(point, subgradients(), np.array([report.primal, report.dual]))
