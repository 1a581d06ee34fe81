"""The state that all methods hand to the driver and to each other, and the report of a step."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from cadmm_cvx.linalg.matrices import Array

CLEARLY = 1e-6  # a relative difference of f that is ten times the default tolerance
Strictness = tuple[float, float]  # what the certificate's residuals are, over those of a report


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
    diverges: bool = False  # whether y or the `normals` may prove that there is no solution
