"""When to ask for a certificate of stationarity, and when to give up on one."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from cadmm_cvx.certify import resolution, stationary
from cadmm_cvx.certify.critical import is_on_kink
from cadmm_cvx.common.matrices import Array
from cadmm_cvx.common.status import Halt, Status
from cadmm_cvx.local.restoration import Restored, restored
from cadmm_cvx.loop.part import Part
from cadmm_cvx.loop.state import Report, State, Trial

STALL = 3000  # iterations without progress, and half of the run
PROGRESS = 0.9, 1e-8  # progress is this factor on the residuals, or this relative fall of f
WAIT = 5  # iterations: the least that the residuals get to pass a stricter test
FIRST_CHECK = 32  # iterations. Later checks of the units come at each power of 2.
LEAST = 1e-3  # times tol: a residual below this says nothing about the certificate's


class Claim(NamedTuple):
    """A proposal with its subgradients, and the loop's own residuals there."""

    point: Array
    subgradients: Array
    residuals: Array


@dataclass(eq=False)
class Gate(Part):
    """A certificate costs about two iterations, and may be stricter than the loop's residuals.

    After a refusal the residuals are multiplied by the `strictness` that it showed. The next try
    comes when they pass again, or else at iteration `retry`.
    """

    strictness: Array = field(default_factory=lambda: np.ones(2))
    retry: int = 0
    worst: int = -1  # the coordinate that the last refusal found furthest from stationary
    least_residual: float = np.inf
    least_value: float = np.inf
    progress_at: int = 0

    def stricter(self, report: Report) -> Report:
        """The report that the parts steer by."""
        if not self.retry:
            return report
        primal, dual = self.strictness.tolist()
        return replace(
            report,
            primal=report.primal * primal,
            dual=report.dual * dual,
            disagreement=report.disagreement * primal,
        )

    def adjust(self, state: State, trial: Trial, report: Report, total: None) -> None:
        if (residual := max(report.primal, report.dual)) < PROGRESS[0] * self.least_residual:
            self.least_residual, self.progress_at = residual, state.t
        if state.merit < self.least_value - PROGRESS[1] * abs(state.merit):
            self.least_value, self.progress_at = state.merit, state.t

    def is_due(self, claim: Claim, t: int, tol: float) -> bool:
        """Whether the claim is worth a certificate."""
        if not self.retry:
            # The loop bounds a mean over rows, and the certificate the largest. So expect the
            # excess that the largest of so many normal draws has.
            excess = np.sqrt(1 + 2 * np.log(max(self.metric.height, 1)))
            self.strictness, self.retry = np.array([1.0, excess]), t + WAIT
        return bool((claim.residuals * (self.strictness if t < self.retry else 1.0)).max() <= tol)

    def judge(self, claim: Claim, tol: float) -> tuple[Restored, stationary.Verdict]:
        """The claim's point, put on the constraints that vanish there; and the verdict on that."""
        agents, team = self.metric.agents, self.metric.team
        found = Restored(claim.point, agents.private(), 0.0)
        if self.metric.traits.constrained:
            found = restored(agents, claim.point, found.private, team, stationary.NEAR * tol)
            for block, _, place in agents.holders:
                block.private[:] = found.private[place]
        y, s = found.shared, claim.subgradients
        shrink = agents.shrinkage(y, team) if self.metric.traits.curved else None
        data, multipliers = team.together(lambda: agents.snapshot(y, s, shrink))
        verdict = stationary.check(data, y, multipliers, self.metric.system, tol)
        primal, dual = team.alike(np.array(verdict[:2])).tolist()
        return found, verdict._replace(primal=primal, dual=dual)

    def refuse(self, claim: Claim, verdict: stationary.Verdict, t: int, tol: float) -> None:
        residuals = np.nan_to_num(np.array(verdict[:2]), nan=1.0, posinf=1.0)
        self.strictness = np.maximum(2 * residuals / np.maximum(claim.residuals, LEAST * tol), 1.0)
        self.retry, self.worst = t + max(WAIT, (t - self.since) // 5), verdict.worst

    def resolve(self, point: Array, verdict: stationary.Verdict, tol: float) -> None:
        """Raise `Halt` if a certified answer does not survive rounding."""
        agents = self.metric.agents
        points = agents.points(point, agents.private())
        if name := resolution.unresolved(points, verdict, self.metric.team, tol):
            raise Halt(
                Status.stalled,
                f"Double precision cannot decide: the rounding of {name} alone changes the answer. "
                "Centre or rescale that variable, or the data that multiplies it.",
            )

    def is_only_critical(self, point: Array) -> bool:
        agents, team = self.metric.agents, self.metric.team
        if not self.metric.traits.nonconvex:
            return False
        points = agents.points(point, agents.private())
        own = team.together(lambda: any(is_on_kink(s.group, s.frame, x) for s, x in points))
        with team.alongside():
            return bool(team.sum(float(own)))

    def is_late(self, t: int) -> bool:
        """Whether the units are due for a check."""
        age = t - self.since
        return age >= FIRST_CHECK and not age & (age - 1)

    def has_stalled(self, t: int) -> bool:
        return t - max(self.progress_at, self.since) > max(STALL, self.progress_at - self.since)
