"""Step 4. A test says whether a proposal counts as an outer step, and whether z moves to it.

Where maps are linearised, it also finds γ and the weights of their constraints. A model is sound at
y if it errs there by no more than γ/2‖y − z‖². Then the inner problem's solution lowers the merit,
which is f plus the weighted violations, and Lemma 2 holds for it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from math import inf, isfinite, isnan
from typing import NamedTuple

import numpy as np

from cadmm_cvx.algorithms.general.metric import Metric
from cadmm_cvx.algorithms.general.residuals import Trial
from cadmm_cvx.algorithms.progress import HEAVIEST_PENALTIES, Progress
from cadmm_cvx.algorithms.state import Iterate, Report
from cadmm_cvx.certify.claim import FEASIBLE, Measure
from cadmm_cvx.common.stateful import Stateful
from cadmm_cvx.common.status import DeadEnd
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.local.linearisation import Fit

Test = Callable[[Iterate, Report], tuple[bool, bool]]
NEARLY_SOLVED = 0.01  # the inner problem's squared error, over its squared way from z: one digit
FIRST = 0.1  # γ over the natural ρ, at the start
RANGE = 1e-9, 1e18  # of the same
RAISE = 2.0, 10.0  # the least and the largest factor on γ, after a model that was not sound
EASE = 0.5  # the factor after a step at which the model would have been sound with EASE² of γ
ANSWERS = 0.9  # a step answers to the weights if it lessens their penalty by this factor
FUNNEL = 0.3  # no step adds to a violation above this: the merit may have no bottom out there
SHRINKING = 0.99  # under the heaviest weights, a violation that falls by less is making no progress


def always(state: Iterate, report: Report) -> tuple[bool, bool]:
    """Classical ADMM."""
    return True, True


def descent(state: Iterate, report: Report) -> tuple[bool, bool]:
    """The paper's test."""
    accepted = report.merit + report.proximal < state.merit
    return accepted, accepted or is_undecided(state, report)


def is_undecided(state: Iterate, report: Report) -> bool:
    """Whether z should move although the test did not pass.

    The inner problem's exact solution would pass it. So z moves when that problem is solved to
    rounding; or nearly solved, while the test cannot tell, because the proposal is not yet
    feasible or the two values differ by rounding alone.
    """
    if report.inner_error <= 0:
        return True
    if report.inner_error > NEARLY_SOLVED * report.inner_move:
        return False
    excess = report.merit + report.proximal - state.merit
    return report.merit == inf or excess <= report.value_rounding


class Trapped(DeadEnd):
    """The violation is at a local minimum, which proves nothing."""

    def __init__(self) -> None:
        super().__init__(
            "The iterates stay outside the constraints, which proves nothing about the problem. "
            "Try another x0, or more starts."
        )


class _Fits(NamedTuple):
    fit: Fit
    anchor: Measure | None  # at z, if that is not known


@dataclass(eq=False)
class Damping(Stateful):
    """`value` is f at z, or inf if z violates a convex constraint, or NaN if it is not known."""

    metric: Metric
    factor: float = FIRST
    value: float = np.nan
    progress: Progress = field(default_factory=lambda: Progress(SHRINKING))

    def gamma(self) -> Array:
        """What each row's γ gains. The agents' private variables are held as firmly."""
        metric = self.metric
        metric.damping = self.factor
        return metric.maps.damped(self.factor, metric.rows(metric.natural))

    def share(self, trial: Trial) -> _Fits:
        agents, comm, before = self.metric.agents, self.metric.comm, trial.before
        anchor, maps = None, self.metric.maps
        if isnan(self.value):
            anchor = comm.attempt(Measure(), agents.measure, before.z, before.Bz)
            own = comm.attempt(Fit(), maps.fit, before.z).infeasibility
            anchor = anchor._replace(relative=anchor.relative - own)
        return _Fits(comm.attempt(Fit(), maps.fit, trial.proposal), anchor)

    def test(self, state: Iterate, report: Report, total: _Fits, plain: Test) -> tuple[bool, bool]:
        """As a `Test`, for a method whose own is `plain`."""
        fit, anchor = total
        if anchor is not None:
            self.value = anchor.value if anchor.relative <= FEASIBLE else inf
        proximal, rounding = report.proximal + fit.proximal, fit.rounding
        self._allowed, self._moves, self._strays = proximal + rounding, False, False
        if not isfinite(fit.error) or isnan(report.value):
            return False, False
        moves = accepted = sound = fit.error <= self._allowed
        if plain is not always:
            value = report.value if report.infeasibility - fit.infeasibility <= FEASIBLE else inf
            falls = value + fit.penalty + proximal < self.value + fit.anchor_penalty < inf
            moved = report.inner_move + 2 * fit.proximal
            moves = falls or (sound and report.inner_error <= NEARLY_SOLVED * moved)
            accepted = moves and report.merit + proximal < state.merit
        self._strays = moves and fit.infeasibility > FUNNEL and fit.penalty > fit.anchor_penalty
        self._moves = moves and not self._strays
        return accepted and self._moves, self._moves

    def update(self, state: Iterate, trial: Trial, report: Report, total: _Fits) -> None:
        fit = total.fit
        excess = fit.error / self._allowed if self._allowed else np.sign(fit.error) * inf
        if self._strays:
            self.factor *= RAISE[0]
            self._reweigh(trial, fit, bool(report.inner_move))
        elif not self._moves and not excess <= 1 and self._allowed:
            self.factor *= RAISE[1] if isnan(excess) else float(np.clip(excess, *RAISE))
        elif self._moves and fit.error + fit.rounding < EASE**2 * (self._allowed - fit.rounding):
            self.factor *= EASE
        self.factor = float(np.clip(self.factor, *RANGE))
        if self._moves:
            hard = report.infeasibility - fit.infeasibility
            self.value = report.value if hard <= FEASIBLE else inf
            self._reweigh(trial, fit, bool(report.inner_move))
            self.metric.relinearise(state.z)
            self.metric.refresh(state)

    def _reweigh(self, trial: Trial, fit: Fit, moving: bool) -> None:
        metric = self.metric
        if not metric.traits.elastic:
            return
        answered = fit.penalty < ANSWERS * fit.anchor_penalty
        s, price = trial.subgradients(), metric.price
        capped = metric.comm.attempt(False, metric.maps.reweigh, s, answered, price)
        if metric.comm.sum(float(capped)) or not moving:
            self.progress.note(fit.infeasibility)
        else:
            self.progress = Progress(SHRINKING, fit.infeasibility)
        if self.progress.waited > HEAVIEST_PENALTIES and fit.infeasibility > FEASIBLE:
            raise Trapped
