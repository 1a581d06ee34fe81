"""One iteration of Algorithm 1, for agreement on u = B·y + c. With B = I, u is the agents' x_i."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cadmm_cvx.algorithms.general import residuals
from cadmm_cvx.algorithms.general.anderson import WARM_UP, Anderson
from cadmm_cvx.algorithms.general.balancing import Balancing
from cadmm_cvx.algorithms.general.metric import Metric, Weights
from cadmm_cvx.algorithms.general.outer_steps import Damping, Test, always
from cadmm_cvx.algorithms.general.residuals import Trial
from cadmm_cvx.algorithms.method import ADMM, Method
from cadmm_cvx.algorithms.state import Iterate, Report, Step, Strictness
from cadmm_cvx.linalg.matrices import Array


class Gamma(NamedTuple):
    """Each row's γ is the largest of a constant, a multiple of its α, and a multiple of its ρ."""

    constant: float = 0.0
    over_alpha: float = 0.0
    over_rho: float = 0.0

    def at(self, alpha: Any, rho: Any) -> Any:
        return np.maximum(np.maximum(self.over_alpha * alpha, self.over_rho * rho), self.constant)


def local_step(
    metric: Metric, penalty: Weights, By: Array, Bz: Array, lam: Array
) -> tuple[Array, Array]:
    """Step 1: u minimises φ(u) + γ/2‖u − Bz‖² + λᵀu + ρ/2‖u − By‖². It is the prox of a centre."""
    centre = By - (lam + penalty.gamma * (By - Bz) if penalty.proximal else lam) / penalty.mu
    return centre, metric.comm.attempt(centre, metric.agents.prox, centre, penalty.mu)


def downhill(metric: Metric, penalty: Weights, u: Array, By: Array, lam: Array) -> Any:
    """This rank's share of minus the augmented Lagrangian's gradient in y."""
    agents = metric.agents
    return metric.comm.gradients(agents.adjoint(penalty.rho * (u - By) + lam) - agents.linear)


def active_set(metric: Metric, u: Array, y: Array, sets: bool = True) -> Any:
    """This rank's share of the coordinates that u has on a kink or a bound, for `on_active_set`."""
    if not metric.traits.has_active:
        return None
    comm, own = metric.comm, metric.agents.active_set(u, y, sets)
    own[:, comm.shared : comm.aligned] = 0.0  # the uses must still add up
    return comm.columns(own)


def on_active_set(y: Array, active: Array | None) -> Array:
    """The proposal. It has exact zeros and meets the bounds, which y does only in the limit."""
    if active is None or not np.count_nonzero(active[0]):
        return y
    return np.where(active[0] > 0, active[1] / np.maximum(active[0], 1), y)


def outer_step(
    metric: Metric, trial: Trial, report: Report, accepted: bool, moves: bool
) -> Iterate:
    """The state after step 4."""
    before = trial.before
    z, Bz = (trial.proposal, trial.Bp) if moves else (before.z, before.Bz)
    if moves:
        metric.comm.attempt(None, metric.agents.anchor, z)
    merit, t, k = report.merit if accepted else before.merit, before.t + 1, before.k + accepted
    return Iterate(trial.y, z, trial.lam, before.rho, trial.By, Bz, merit, t, k)


@dataclass(eq=False)
class GeneralAdmm(Method):
    """Steps 2 and 4 each take one sum over all agents, which is all the communication there is.

    `balancing` tunes ρ. `damping` finds γ where maps are linearised. `anderson` extrapolates.
    """

    gamma: Gamma
    test: Test
    balancing: Balancing | None
    damping: Damping | None
    anderson: Anderson | None

    def __post_init__(self) -> None:
        self._known: tuple[Array, Weights] | None = None  # for this very ρ

    def step(self, state: Iterate, strictness: Strictness) -> Step:
        metric, damping, balancing = self.metric, self.damping, self.balancing
        trial = self.inner_steps(state, self.penalty(state.rho))

        # Step 4: z ← y if f(y) + γ/2‖B(y − z)‖² < f(z). Its sum also carries the residuals.
        own = tuple(part and part.share(trial) for part in (damping, balancing, self.anderson))
        observed = self.test is always and not (damping or balancing or metric.comm.pooled)
        comm = metric.comm.ranks if observed else metric.comm  # plain ADMM needs none of it
        (totals, norms), (fit, changes, products) = comm.sum((residuals.shares(metric, trial), own))
        report = residuals.report(metric, state.rho.tolist(), totals, residuals.by_family(norms))
        verdict = (
            damping.test(state, report, fit, self.test) if damping else self.test(state, report)
        )
        after = outer_step(metric, trial, report, *verdict)

        claim, gap = self.claim(trial.proposal, report, trial.subgradients), self.gap(trial)
        if damping:
            damping.update(after, trial, report, fit)
        if balancing and changes is not None:
            balancing.update(after, report.stricter(strictness), changes)
        if self.anderson and products is not None:
            self.anderson.update(after, trial, products)

        def normals() -> Array:
            return trial.penalty.rho * (trial.By - trial.u)

        return Step(after, ADMM, trial.y, trial.proposal, report, claim, gap, normals)

    def inner_steps(self, state: Iterate, penalty: Weights) -> Trial:
        metric, agents, comm = self.metric, self.metric.agents, self.metric.comm
        centre, u = local_step(metric, penalty, state.By, state.Bz, state.lam)

        # Step 2: y solves H·y = Bᵀ(ρu + λ). It is a step from the last y, so H may be singular.
        own = downhill(metric, penalty, u, state.By, state.lam), active_set(metric, u, state.y)
        rhs, active = comm.sum(own)
        y = state.y + (move := penalty.solve(rhs))
        By, proposal = agents.rows(y), on_active_set(y, active)

        # Step 3: λ ← λ + ρ(u − By).
        lam = state.lam + penalty.rho * (u - By)

        Bp = By if proposal is y else agents.rows(proposal)
        return Trial(state, penalty, centre, u, y, By, lam, proposal, Bp, comm.dot(rhs, move))

    def gap(self, trial: Trial) -> Array:
        return trial.u - trial.By

    def penalty(self, rho: Array) -> Weights:
        metric, damping = self.metric, self.damping
        if self._known is None or self._known[0] is not rho or damping:
            rows = metric.rows(rho)
            gamma = self.gamma.at(metric.agents.alpha, rows)
            gamma = gamma + damping.gamma() if damping else gamma
            proximal = any(self.gamma) or bool(damping)
            self._known = rho, Weights(rows, gamma, rows + gamma, proximal, metric.solver(rho))
        return self._known[1]

    def prepare(self, state: Iterate) -> None:
        self.penalty(state.rho)

    def for_warm_start(self) -> dict[str, Any]:
        return {"age": self.balancing.latest - self.balancing.since} if self.balancing else {}

    def warm_start(self, known: dict[str, Any], state: Iterate) -> None:
        """A ρ that took long to find is not reviewed at once."""
        if self.balancing:
            self.balancing.since -= max(known.get("age", 0), 0)
        if self.anderson:
            self.anderson.first -= WARM_UP
