"""What the driver runs, and the state and the reports that all such methods hand to it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from cadmm_cvx.algorithms.general.metric import Metric
from cadmm_cvx.common.stateful import Stateful
from cadmm_cvx.linalg.matrices import Array

CLEARLY = 1e-6  # a relative difference of f that is ten times the default tolerance
Strictness = tuple[float, float]  # what the certificate's residuals are, over those of a report
# The values of `history["phase"]`. A row of the history holds the position.
PHASES = ADMM, WORKING_SET, INTERIOR_POINT, NEWTON, MARQUARDT = (
    "admm",
    "working set",
    "interior point",
    "semismooth newton",
    "levenberg-marquardt",
)


@dataclass(slots=True)
class Iterate:
    """The paper's variables, in the solver's coordinates. No array is ever written to."""

    y: Array
    z: Array
    lam: Array
    rho: Array  # one for each family of rows
    By: Array  # B·y + c
    Bz: Array
    merit: float  # f at the last accepted point; inf until one is feasible
    t: int = 0  # inner iterations
    k: int = 0  # accepted steps


@dataclass(slots=True)
class Report:
    """What all ranks know of the point that a step proposes."""

    value: float  # f, constraints aside
    violation: float  # of the constraints, as declared
    infeasibility: float  # the same, each over its own scale
    merit: float  # f if the proposal is feasible, and else inf
    outer_step: float  # ‖proposal − z‖
    primal: float = 0.0  # the relative residuals
    dual: float = 0.0
    value_rounding: float = 0.0  # the error in f, with what tolerated violations can gain
    # The rest is known after steps 1 to 3 alone.
    disagreement: float = 0.0  # the part of the primal residual that ρ acts on
    proximal: float = 0.0  # Σ γ/2‖B(proposal − z)‖²
    inner_error: float = 0.0  # how far the inner problem is from solved, in units of f
    inner_move: float = 0.0  # and how far it has come from z, likewise

    def exceeds(self, merit: float) -> bool:
        """Whether the proposal is clearly worse, so that it may lie in another basin."""
        return self.merit - merit > max(
            CLEARLY * abs(self.merit), self.value_rounding / CLEARLY**0.5
        )

    def stricter(self, strictness: Strictness) -> "Report":
        """With the residuals that a certificate can be expected to find. Methods steer by these."""
        if strictness == (1.0, 1.0):
            return self
        primal, dual = strictness
        return replace(
            self,
            primal=self.primal * primal,
            dual=self.dual * dual,
            disagreement=self.disagreement * primal,
        )


class Claim(NamedTuple):
    """A point that may be stationary, with its subgradients and the method's residuals there.

    A method that has no subgradients leaves them empty, and the driver finds them.
    """

    point: Array
    subgradients: Array
    residuals: Array


class Step(NamedTuple):
    """One iteration, as the driver sees it.

    `proposal` is y, with the coordinates that step 1 put on a kink or a bound fixed there. If the
    constraints conflict, `normals` gives a guess at the plane that separates them.
    """

    state: Iterate
    phase: str
    y: Array
    proposal: Array
    report: Report
    claim: Claim | None
    gap: Array | None = None  # u − B·y − c; None if the agents have no other point than y
    normals: Callable[[], Array] | None = None
    gave_up: bool = False  # whether it did so without a feasible point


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
    def next_round(self) -> int:
        """On a network, the round before which the next iteration changes no estimate."""
        return self.metric.team.rounds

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
