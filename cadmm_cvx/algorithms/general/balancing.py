"""The ρ rule: each family's ρ follows ‖Δλ‖/‖Δ(By)‖, at intervals that grow."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cadmm_cvx.algorithms.general.metric import LOPSIDED, RANGE, Metric
from cadmm_cvx.algorithms.general.residuals import Trial
from cadmm_cvx.algorithms.state import Iterate, Report
from cadmm_cvx.certify.claim import FEASIBLE
from cadmm_cvx.common.stateful import Stateful, empty
from cadmm_cvx.linalg.grams import DENSE_LIMIT
from cadmm_cvx.linalg.matrices import Array

LEAP = 10.0  # the largest factor on ρ at one review
LAGS = 10.0  # a residual this many times the other lags, and ρ does not move against it
SHRINKING = 0.99  # a violation that falls by less between reviews is not being worked off
WORTH = 1.2  # a smaller change does not pay for a new factorisation
IDLE = 1e-4  # no family falls further behind the largest, so that it can act when it is needed
OVER_ALPHA = 0.05  # below this, γ sets the length of the steps and a smaller ρ only slows λ
OVER_DAMPING = 0.5  # the same for the γ of a linearisation, which all rows do not share


class Changes(NamedTuple):
    """Squared norms of the changes since the last review."""

    lam: Array
    rows: Array


@dataclass(eq=False)
class Balancing(Stateful):
    """`lam`, `By` and `infeasibility` are those of the last review."""

    metric: Metric
    since: int  # the iteration at which the run began
    due: int = 0
    latest: int = -1  # the last iteration that it saw
    lam: Array = empty()
    By: Array = empty()
    infeasibility: float = np.inf

    def share(self, trial: Trial) -> Changes | None:
        """None unless a review is due."""
        before = trial.before
        if before.t != self.latest:  # it starts, or another phase has run
            self.lam, self.By, self.due = before.lam, before.By, before.t + self._interval(before.t)
        self.latest = before.t + 1
        if self.latest < self.due:
            return None
        squares = self.metric.squares
        return Changes(squares(trial.lam - self.lam, dual=True), squares(trial.By - self.By))

    def _interval(self, t: int) -> int:
        """A third of the run at first, a twentieth later; and at least a factorisation's time."""
        age, factorisation = t - self.since, min(self.metric.effort, DENSE_LIMIT) // 200
        return max(2, factorisation, min(age // 3, 200 + age // 20))

    def update(self, state: Iterate, report: Report, total: Changes) -> None:
        target, natural = np.sqrt(total.lam / total.rows), self.metric.natural
        factor = np.clip(np.sqrt(np.nan_to_num(target / state.rho, nan=1.0)), 1 / LEAP, LEAP)
        lag = report.dual / report.disagreement if report.disagreement else np.inf
        if lag > LAGS:
            factor = np.minimum(factor, 0.5 if lag > LOPSIDED else 1.0)
        elif lag < 1 / LAGS:
            factor = np.maximum(factor, 2.0 if lag < 1 / LOPSIDED else 1.0)
        if report.infeasibility > max(FEASIBLE, SHRINKING * self.infeasibility):
            factor = np.maximum(factor, 1.0)  # y is outrunning the sets
        concave = self.metric.traits.nonconvex and not self.metric.traits.composite
        if concave and report.infeasibility > max(1.0, self.infeasibility):
            factor = np.maximum(factor, LEAP)  # negative curvature outweighs their penalty
        rho = np.clip(state.rho * factor, natural / RANGE, natural * RANGE)
        rho = np.maximum(rho, OVER_ALPHA * self.metric.alpha)
        rho = np.maximum(rho, OVER_DAMPING * self.metric.damping * self.metric.damped * natural)
        rho = np.maximum(rho, IDLE * (rho / natural).max(initial=0.0) * natural)
        if (np.maximum(rho / state.rho, state.rho / rho) > WORTH).any():
            state.rho = rho
        self.lam, self.By, self.infeasibility = state.lam, state.By, report.infeasibility
        self.due = state.t + self._interval(state.t)
