"""A method is the plain iteration with a γ, an acceptance test and any parts. It takes the sums."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from cadmm_cvx.common.matrices import Array
from cadmm_cvx.loop import residuals
from cadmm_cvx.loop.acceptance import Test
from cadmm_cvx.loop.damping import Damping
from cadmm_cvx.loop.market import Market
from cadmm_cvx.loop.part import Part
from cadmm_cvx.loop.penalty import Metric, Penalty
from cadmm_cvx.loop.state import GlobalStep, LocalStep, Report, State, Trial


class Gamma(NamedTuple):
    """Each row's γ is the largest of a constant, a multiple of its α, and a multiple of its ρ."""

    constant: float = 0.0
    over_alpha: float = 0.0
    over_rho: float = 0.0


class Method:
    """`tuners` change the state, and `observers` only look on."""

    def __init__(
        self, metric: Metric, gamma: Gamma, test: Test, tuners: Sequence[Part], tol: float
    ) -> None:
        self.metric, self.agents, self.team = metric, metric.agents, metric.team
        self.gamma, self._test, self.tuners, self.tol = gamma, test, list(tuners), tol
        self.damping = Damping(metric) if metric.traits.curved else None
        self.observers: list[Part] = []
        self.market: Market | None = None
        self.leader: Part | None = None
        self._known: tuple[Array, Part | None, Penalty] | None = None
        self._totals: list[tuple[Part, Any]] = []

    def penalty(self, rho: Array) -> Penalty:
        """The penalty of the iteration that is about to begin."""
        leaders = [part for part in self.tuners if part.leads]
        self.leader = leaders[0] if leaders else None
        known = self._known and self._known[0] is rho and self._known[1] is self.leader
        if not known or self.damping:  # a linearisation changes it all the time
            rule, rows = Gamma() if self.leader else self.gamma, self.metric.rows(rho)
            gamma = np.maximum(rule.over_alpha * self.agents.alpha, rule.over_rho * rows)
            gamma = np.maximum(gamma, rule.constant)
            if damping := None if self.leader else self.damping:
                self.metric.damping = damping.factor
                more = damping.factor * self.agents.damping(self.metric.rows(self.metric.natural))
                gamma = gamma + more
                self.agents.damp(more)
            proximal = any(rule) or bool(damping)
            solve = self.metric.solver(rho) if self.is_plain else np.zeros_like
            penalty = Penalty(rows, gamma, rows + gamma, proximal, solve)
            self._known = rho, self.leader, penalty
        assert self._known
        return self._known[2]

    @property
    def parts(self) -> list[Part]:
        """Those with a state to save."""
        return list(filter(None, (*self.tuners, self.damping)))

    @property
    def elapsed(self) -> int:
        """On a network, the round before which the next iteration changes no estimate."""
        return self.team.rounds

    def rounds(self, state: State) -> Iterable[Array]:
        """The Bz that the agents have in each round up to the next test."""
        return (state.Bz,)

    def prox(self, centre: Array, mu: Array) -> Array:
        """Step 1. A leader with steps of its own reads only what it puts on kinks and bounds."""
        if self.leader is None or self.leader.reads_plain_step:
            return self.team.attempt(centre, self.agents.prox, centre, mu)
        if not self.leader.pins:
            return centre
        return self.team.attempt(centre, self.agents.snap, centre, mu, self.watched)

    @property
    def is_plain(self) -> bool:
        """Whether this iteration has the plain step 1, and reads the plain step 2."""
        return self.leader is None or self.leader.reads_plain_step

    @property
    def watched(self) -> bool:
        return self.leader is None or self.leader.watched

    @property
    def will_be_watched(self) -> bool:
        """The same of the next iteration, whose leader is not yet chosen."""
        return all(part.watched or not part.leads for part in self.tuners)

    def coordinate(self, state: State, local: LocalStep, By: Array, lam: Array) -> GlobalStep:
        """Step 2 for consensus, as a step from the last y, so that H may be singular."""
        agents, team, leader, (penalty, _, u) = self.agents, self.team, self.leader, local
        force, pins = 0 * state.y, None
        if self.is_plain:
            force = agents.adjoint(penalty.rho * (u - By) + lam) - agents.linear
        if self.metric.traits.pinning and (leader is None or leader.pins):
            pins = agents.pins(u, state.y, self.watched)
            pins[:, team.shared : team.aligned] = 0.0  # the uses must still add up
            pins = team.columns(pins)
        curvature = leader.curvature(state, local) if leader else None
        force, pins, curvature = team.sum((team.forces(force), pins, curvature))
        plain = penalty.solve(force)
        proposal = y = state.y + (leader.step(state, force, plain, curvature) if leader else plain)
        if pins is not None and np.count_nonzero(pins[0]):
            proposal = np.where(pins[0] > 0, pins[1] / np.maximum(pins[0], 1), y)
            proposal = leader.pinned(y, proposal) if leader else proposal
        imbalance = team.dot(force, plain) if self.is_plain else 0.0
        return GlobalStep(y, agents.rows(y), proposal, imbalance)

    def proposed(self, coordinated: GlobalStep) -> Array:
        """The proposal's rows."""
        y, By, proposal, _ = coordinated
        return By if proposal is y else self.agents.rows(proposal)

    def gap(self, trial: Trial) -> Array:
        """u − B·y − c. A part with steps of its own leaves the agents no other point than y."""
        return (trial.local.u - trial.By) * self.is_plain

    def survey(self, trial: Trial) -> Report:
        """Step 4's sum, which also carries the residuals and the parts' shares."""
        plain = [self.damping, *self.tuners] if self.damping else self.tuners
        parts = ([self.leader] if self.leader else plain) + self.observers
        shares = (residuals.share(self.metric, trial), *[part.share(trial) for part in parts])
        sums, *totals = self.team.sum(shares)
        self._totals = list(zip(parts, totals, strict=True))
        report = residuals.report(self.metric, sums, trial.before.rho, self.tol)
        self._subgradients = None
        if self.leader and (own := self.leader.residuals(report, totals[0])):
            report.primal, report.dual, self._subgradients = own
        return report

    def subgradients(self, local: LocalStep) -> Array:
        """Those that the last report is about."""
        own = self._subgradients
        return local.penalty.mu * (local.centre - local.u) if own is None else own

    def test(self, state: State, report: Report) -> tuple[bool, bool]:
        """Step 4: whether the step is accepted, and whether z moves."""
        if self.damping is None:
            return self._test(state, report)
        if self.leader:
            self.damping.value = np.nan
            return (report.merit < state.merit,) * 2
        return self.damping.test(state, report, self._totals[0][1], self._test)

    def adjust(self, state: State, trial: Trial, report: Report) -> None:
        """Give each part its sum."""
        for part, total in self._totals:
            part.adjust(state, trial, report, total)
