"""Follow the central path: where to begin, and when to give up, as where there is no solution."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np

from cadmm_cvx.algorithms.auto.cones.piece import Piece
from cadmm_cvx.algorithms.auto.mehrotra import Mehrotra
from cadmm_cvx.algorithms.auto.phase import Phase
from cadmm_cvx.algorithms.general.iteration import (
    on_active_set,
)
from cadmm_cvx.algorithms.general.method import INTERIOR_POINT
from cadmm_cvx.algorithms.general.metric import Metric
from cadmm_cvx.algorithms.general.progress import (
    FULL_STEPS,
    Progress,
)
from cadmm_cvx.algorithms.general.state import Iterate, Report, Step, Strictness
from cadmm_cvx.common.matrices import EPSILON, Array, join
from cadmm_cvx.common.stateful import empty

FIRST_GAP = 10.0  # over the typical rise, and times the squared residual if a start is that good
POLISH = 100.0  # digits come cheaply here, so the gap counts this much more than `tol` asks
CENTRED, CENTRINGS = 1e-9, 2  # below this relative gap, so many steps to the centre follow each
INDEFINITE = 6  # matrices. More show that no minimum is near.
NEARLY = 1e-3  # a residual from which ADMM goes on, rather than from where it began


@dataclass(eq=False)
class InteriorPoint(Phase):
    """`progress` is that of the gap. `error` is that of the smooth losses' models in the last step.

    It falls back on `safe_y` and `safe_lam`: its start, or in a convex problem its `nearest` point
    to the answer, since rounding can end a run just short of that.
    """

    primal_progress: Progress = field(default_factory=Progress)
    dual_progress: Progress = field(default_factory=Progress)
    gap: float = 0.0
    error: float = 0.0
    indefinite: int = 0
    centrings: int = 0  # that are still to come
    nearest: float = NEARLY
    safe_y: Array = empty()
    safe_lam: Array = empty()

    name, may_diverge = INTERIOR_POINT, False

    @cached_property
    def _steps(self) -> Mehrotra:
        return Mehrotra(self.metric)

    def _opened(self) -> list[Piece]:
        return self._steps.pieces if len(self.safe_y) and not self.finished else []

    def saved(self) -> dict[str, Array]:
        pieces = enumerate(self._opened())
        own = {f"{k}.{key}": getattr(each, key) for k, each in pieces for key in each.state}
        return super().saved() | own

    def restore(self, arrays: dict[str, Array]) -> None:
        super().restore(arrays)
        for k, each in enumerate(self._opened()):
            vars(each).update({key: arrays[f"{k}.{key}"] for key in each.state})

    @classmethod
    def if_it_applies(cls, metric: Metric) -> Self | None:
        if metric.traits.conic or metric.traits.curved or not (metric.names and metric.fits_newton):
            return None
        return phase if (phase := cls(metric))._steps.complete else None

    @property
    def delay(self) -> int:
        """The iterations that ADMM should have first."""
        return self._steps.delay

    def preferred_start(self, y: Array) -> Array:
        """A convex problem gains nothing from chance."""
        return self.metric.frame.centre

    def _open(self, state: Iterate) -> None:
        """From a prox, which pairs each row with a subgradient."""
        self.safe_y, self.safe_lam = state.y, state.lam
        metric, steps, rho = self.metric, self._steps, self._steps.rho
        if metric.traits.nonconvex:  # a wider barrier would smooth its basin away
            u, s, gap = state.By, -state.lam, min(abs(state.merit), metric.energy)
        else:
            u = metric.terms.trial(centre := state.By - state.lam / rho, rho)
            s = rho * (centre - u)
            own = rho @ (u - state.By) ** 2, steps.gradient(metric.terms.by_block(s))
            primal, net = metric.team.sum(own)
            square = np.clip(primal / metric.energy + self._dual(net) ** 2, EPSILON, 1.0)
            gap = FIRST_GAP * square * metric.energy
        for each, rows in steps.placed:
            each.begin(u[rows], s[rows], gap / max(steps.count, 1) * each.standing)
        self.gap = metric.team.sum(steps.gap())

    def _dual(self, net: Array) -> float:
        """The relative size of a net force."""
        metric, stiffness = self.metric, self.metric.natural @ self.metric.diagonals
        squares = metric.team.mine(np.where(stiffness > 0, net * net / stiffness, 0.0))
        return float(metric.team.owners.sum(squares.sum()) / metric.energy) ** 0.5

    def step(self, state: Iterate, strictness: Strictness) -> Step:
        metric, steps, team = self.metric, self._steps, self.metric.team
        near = self.gap < NEARLY * metric.energy  # further out, an active set only spoils a point
        active = self._active_set(state, sets=False) if near else None
        if not len(self.safe_y):
            self._open(state)
        active, (matrix, gradient) = team.sum((active, steps.linearise(state.y, state.By)))
        self.indefinite += not steps.factorise(matrix, state.By)
        found = steps.step(gradient, self.gap, np.inf if self.centrings else self.error)
        move, self.error = found or (0 * state.y, 0.0)

        y, s = state.y + move, [own.multipliers() for own in steps.pieces]
        proposal, multipliers, own = (
            on_active_set(y, active),
            join(s),
            (steps.gap(), steps.gradient(s)),
        )
        By = metric.terms.rows(y)
        after, report, (self.gap, net) = self._outer_step(state, y, By, proposal, -multipliers, own)

        # The objective's typical size sets no floor above rounding, since the units may be far off.
        size = np.fmin(abs(report.value) or np.inf, metric.energy) + EPSILON**2 * metric.energy
        report.dual, gap = self._dual(net), self.gap
        if gap < NEARLY**2 * size:  # with what the net force would gain
            gap += abs(team.owners.sum(team.mine(net) @ steps.solve(net)))
        report.primal = max(float(POLISH * gap / size), report.infeasibility)
        strayed = self._has_strayed(after, report)
        claim = None if strayed else self.claim(proposal, report, lambda: multipliers)

        if steps.round and (self.centrings or self.gap < CENTRED * size):
            self.centrings = (self.centrings - 1) % (CENTRINGS + 1)
        residual = self._note_progress(after, report)
        spent = steps.count and self.gap < EPSILON**1.5 * size
        self.finished |= bool(found is None or spent or self.indefinite > INDEFINITE)
        lost = self.finished and after.merit == np.inf and self.nearest == NEARLY
        if self.finished and (strayed or not residual <= self.nearest):
            self._fall_back(after)
        return Step(after, self.name, y, proposal, report, claim, None, lambda: multipliers, lost)

    def _note_progress(self, state: Iterate, report: Report) -> float:
        """It needs progress in any one of three residuals. Returns the largest."""
        monitors = self.progress, self.primal_progress, self.dual_progress
        each = np.maximum(
            [self.gap / self.metric.energy, report.infeasibility, report.dual], EPSILON
        )
        for monitor, residual in zip(monitors, each.tolist(), strict=True):
            monitor.note(residual)
        self.finished = min(monitor.waited for monitor in monitors) >= FULL_STEPS
        if each.max() < self.nearest and not self.metric.traits.nonconvex:
            self.nearest, self.safe_y, self.safe_lam = each.max(), state.y, state.lam
        return float(each.max())

    def _fall_back(self, state: Iterate) -> None:
        """Only a non-convex run needs z to stay the best point. Else z may have run off."""
        if state.merit == np.inf or not self.metric.traits.nonconvex:
            state.z, state.Bz = self.safe_y, self.metric.terms.rows(self.safe_y)
        state.y, state.By, state.lam = state.z, state.Bz, self.safe_lam
