"""When to ask for a certificate of stationarity, and when to give up on one."""

from dataclasses import dataclass, field

import numpy as np

from cadmm_cvx.algorithms.general.metric import Metric
from cadmm_cvx.algorithms.progress import WHOLE_RUN, Progress
from cadmm_cvx.algorithms.state import Claim, Iterate, Report, Strictness
from cadmm_cvx.certify import resolution, stationary
from cadmm_cvx.certify.critical import is_on_kink
from cadmm_cvx.common.stateful import Stateful
from cadmm_cvx.common.status import Halt, Status
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.local.restoration import Restored, restored
from cadmm_cvx.local.terms import Terms

FALL = 1e-8  # a relative fall of f that counts as progress: a tenth of the default tolerance
WAIT = 5  # iterations: the least that the residuals get to pass a stricter test
FIRST_CHECK = 32  # iterations. Later checks of the units come at each power of 2.
VANISHING = 1e-9  # of the objective's scale: a value that may be 0 but for rounding
LEAST = 1e-3  # times tol: a residual below this says nothing about the certificate's


@dataclass(eq=False)
class TerminationCheck(Stateful):
    """A certificate costs about two iterations, and may be stricter than the loop's residuals.

    After a refusal the residuals are multiplied by the `strictness` that it showed. The next try
    comes when they pass again, or else at iteration `retry`.
    """

    metric: Metric
    since: int  # the iteration at which the run began
    strictness: Array = field(default_factory=lambda: np.ones(2))
    retry: int = 0
    worst: int = -1  # the coordinate that the last refusal found furthest from stationary
    progress: Progress = field(default_factory=lambda: Progress(0.9))
    least_value: float = np.inf
    at_zero: int = 0  # iterations of "auto" at which the value was 0, and could be no lower

    @property
    def expected(self) -> Strictness:
        return tuple(self.strictness.tolist())

    def note(self, state: Iterate, report: Report) -> None:
        if fell := state.merit < self.least_value - FALL * abs(state.merit):
            self.least_value = state.merit
        self.progress.note(max(report.primal, report.dual), fell)
        metric, traits = self.metric, self.metric.traits
        if not traits.may_be_negative and isinstance(metric.agents, Terms):
            self.at_zero += bool(state.merit <= VANISHING * metric.f_scale)

    def is_due(self, claim: Claim, t: int) -> bool:
        """Whether the claim is worth a certificate."""
        if not self.retry:
            # The loop bounds a mean over rows, and the certificate the largest. So expect the
            # excess that the largest of so many normal draws has.
            excess = np.sqrt(1 + 2 * np.log(max(self.metric.height, 1)))
            self.strictness, self.retry = np.array([1.0, excess]), t + WAIT
        expected = claim.residuals * (self.strictness if t < self.retry else 1.0)
        return bool(expected.max() <= self.metric.tol)

    def zero_claim(self, state: Iterate) -> Claim | None:
        """Relative residuals may never pass at a value of 0. It is tried at growing intervals."""
        waits, rest = divmod(self.at_zero, WAIT)
        due = waits and not (rest or waits & (waits - 1))
        return Claim(state.z, 0 * state.lam, np.zeros(2)) if due else None

    def judge(self, claim: Claim, at_zero: bool = False) -> tuple[Restored, stationary.Verdict]:
        """The claim's point, put on the constraints that vanish there; and the verdict on that."""
        agents, maps, comm = self.metric.agents, self.metric.maps, self.metric.comm
        tol = self.metric.tol
        found = Restored(comm.balanced(claim.point), agents.private(), 0.0)
        if self.metric.traits.constrained:
            found = restored(agents, found.shared, found.private, comm, stationary.NEAR * tol)
            agents.set_private(found.private)
        y, s = found.shared, claim.subgradients
        shrink = maps.shrinkage(y, comm) if self.metric.traits.composite else None
        data, multipliers = comm.together(lambda: maps.snapshot(y, s, shrink))
        zero = resolution.rounding(agents.points(y, found.private), comm) if at_zero else None
        verdict = stationary.check(data, y, multipliers, self.metric.system, tol, zero)
        primal, dual = comm.alike(np.array(verdict[:2])).tolist()
        return found, verdict._replace(primal=primal, dual=dual)

    def refuse(self, claim: Claim, verdict: stationary.Verdict, t: int) -> None:
        tol = self.metric.tol
        residuals = np.nan_to_num(np.array(verdict[:2]), nan=1.0, posinf=1.0)
        self.strictness = np.maximum(2 * residuals / np.maximum(claim.residuals, LEAST * tol), 1.0)
        self.retry, self.worst = t + max(WAIT, (t - self.since) // 5), verdict.worst

    def resolve(self, point: Array, verdict: stationary.Verdict) -> None:
        """Raise `Halt` if a certified answer does not survive rounding."""
        agents = self.metric.agents
        points = agents.points(point, agents.private())
        if name := resolution.unresolved(points, verdict, self.metric.comm, self.metric.tol):
            raise Halt(
                Status.stalled,
                f"Double precision cannot decide: the rounding of {name} alone changes the answer. "
                "Centre or rescale that variable, or the data that multiplies it.",
            )

    def is_only_critical(self, point: Array) -> bool:
        agents, comm = self.metric.agents, self.metric.comm
        if not (self.metric.traits.linearised or self.metric.traits.composite):
            return False
        points = agents.points(point, agents.private())
        own = comm.together(lambda: any(is_on_kink(s.group, s.frame, x) for s, x in points))
        with comm.alongside():
            return bool(comm.sum(float(own)))

    def units_are_due(self, t: int) -> bool:
        """For a check."""
        age = t - self.since
        return age >= FIRST_CHECK and not age & (age - 1) and self.metric.tol > 0

    def has_stalled(self, t: int) -> bool:
        """Whether there was no progress in the second half of a long run."""
        return self.progress.waited > max(WHOLE_RUN, (t - self.since) / 2)
