"""The loop's state, and the records that one iteration fills in."""

from dataclasses import dataclass
from typing import NamedTuple

from cadmm_cvx.common.matrices import Array
from cadmm_cvx.loop.penalty import Penalty

CLEARLY = 1e-6  # a relative difference of f that no tolerance accounts for


@dataclass(slots=True)
class State:
    """The paper's variables. No array is ever written to."""

    y: Array
    z: Array
    lam: Array
    rho: Array  # one for each family of rows
    By: Array  # B·y + c
    Bz: Array
    merit: float  # f at the last accepted point; inf until one is feasible
    t: int = 0  # inner iterations
    k: int = 0  # accepted steps


class LocalStep(NamedTuple):
    """Step 1: u is the prox of `centre`, so μ·(centre − u) is a subgradient at u."""

    penalty: Penalty
    centre: Array
    u: Array


class GlobalStep(NamedTuple):
    """Step 2. `proposal` is y, with the coordinates that step 1 put on a kink or bound fixed there.

    `imbalance` is gᵀH⁻¹g, where g is the net force on y.
    """

    y: Array
    By: Array
    proposal: Array
    imbalance: float


class Trial(NamedTuple):
    """Steps 1 to 3, from the state `before`."""

    before: State
    local: LocalStep
    coordinated: GlobalStep
    By: Array
    lam: Array
    Bp: Array  # B·proposal + c


@dataclass(slots=True)
class Report:
    """What all ranks know of a proposal. Lists have an entry for each family."""

    value: float  # f, constraints aside
    violation: float  # of the constraints, as declared
    infeasibility: float  # the same, each over its own scale
    merit: float  # f if the proposal is feasible, and else inf
    proximal: float  # Σ γ/2‖B(proposal − z)‖²
    outer_step: float  # ‖proposal − z‖
    primal: float  # the relative residuals
    dual: float
    disagreement: float  # the part of the primal residual that ρ acts on
    inner_error: float  # how far the inner problem is from solved, in units of f
    inner_move: float  # and how far it has come from z, likewise
    imbalance: float
    subgradient: list[float]  # norms
    length: list[float]  # of B·y, from the centre of the data
    rounding: list[float]  # the error in B·y
    value_rounding: float  # and in f, with what tolerated violations can gain

    def exceeds(self, merit: float) -> bool:
        """Whether the proposal is clearly worse, so that it may lie in another basin."""
        return self.merit - merit > max(
            CLEARLY * abs(self.merit), self.value_rounding / CLEARLY**0.5
        )
