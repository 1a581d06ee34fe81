"""Newton steps where maps are linearised, and every outer function has a closed form.

It is a primal-dual interior-point method on an exact penalty, whose steps are Levenberg's and
Marquardt's. For a sum of squares those steps are all there is. The maps are linearised at every y.
"""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from cadmm_cvx.algorithms.auto.line_search import DAMPING, Move, Search
from cadmm_cvx.algorithms.auto.merit import Derivatives, Merit
from cadmm_cvx.algorithms.auto.phase import SETTLED, Phase
from cadmm_cvx.algorithms.auto.schedule import SMALLEST, Schedule, Standing
from cadmm_cvx.algorithms.general.damping import Trapped
from cadmm_cvx.algorithms.general.iteration import (
    on_active_set,
)
from cadmm_cvx.algorithms.general.method import MARQUARDT
from cadmm_cvx.algorithms.general.metric import Metric
from cadmm_cvx.algorithms.general.progress import (
    DAMPED_STEPS,
)
from cadmm_cvx.algorithms.general.state import Iterate, Step, Strictness
from cadmm_cvx.certify.stationary import ROUNDING
from cadmm_cvx.common.matrices import Array
from cadmm_cvx.common.systems import System

FIRST_DAMPING, EASING = 1e-2, 0.2  # and its factor after a good step
GOOD, POOR = 0.5, 0.25  # the fall, over the model's
WHOLE = 0.2  # a step that kinks cut to less says nothing of the damping
HIDDEN = 10.0  # how much of the decrement a damping may hide, if it carries most of the step
# Rounding moves y among equal minimisers, and the multipliers lag behind. This damping stops that.
STEADY = DAMPING[0] ** 0.5
STILL = 1e-9  # of the size: a decrement at which the point may be a saddle
PINNED = 1e-9  # of a typical move: a coordinate this near to a kink or a bound is put on it
# Digits come cheaply here, so the gap and the violation count this much more than `tol` asks.
POLISH = 1e3, 1e4
FALL = 1e-7  # a relative fall of ψ that counts as progress: the default tolerance
RETURNS = 3  # how often it starts again from z, when it has settled at a worse point


@dataclass(eq=False)
class Marquardt(Phase):
    """`newton` is whether the model has the curvature of the losses' maps, or is Gauss's."""

    schedule: Schedule = field(init=False)
    failures: int = 0  # each keeps the next try closer to its start
    damping: float = 0.0
    newton: bool = False
    settled: bool = False  # whether the point is still, and has been found to be no saddle

    name = MARQUARDT

    def __post_init__(self) -> None:
        self.schedule, self._system = Schedule(self.metric), System(self.metric.team)

    @classmethod
    def if_it_applies(cls, metric: Metric) -> Self | None:
        applies = metric.traits.curved and not metric.traits.conic and metric.fits_newton
        return cls(metric) if applies else None

    def init(self, state: Iterate, earlier_rows: Array) -> None:
        super().init(state, earlier_rows)
        self.metric.maps.soften(False)
        self.metric.relinearise(state.y)
        self.metric.refresh(state)
        self.damping, self.schedule = FIRST_DAMPING, Schedule(self.metric)
        state.rho = np.maximum(state.rho, 2 * self.metric.alpha)

    def _hand_back(self, state: Iterate) -> None:
        state.y = state.z = state.y if state.merit == np.inf else state.z
        state.rho, state.lam = self.metric.natural, 0 * state.lam
        self.finished, self.failures = True, self.failures + 1
        self.metric.maps.soften(True)
        self.metric.relinearise(state.z)
        self.metric.refresh(state)

    def step(self, state: Iterate, strictness: Strictness) -> Step:
        metric, schedule, team = self.metric, self.schedule, self.metric.team
        active = self._active_set(state, sets=True)
        if not schedule.tau:
            schedule.open(state, self.failures)
        psi = schedule.merit(state.y, state.By)
        active, derivatives = team.sum((active, psi.derivatives(team)))
        found, solved = self._search(psi, derivatives)
        metric.relinearise(y := state.y + found.move)
        if (proposal := on_active_set(y, active)) is not y:
            proposal = np.where(
                np.abs(proposal - y) <= PINNED * metric.terms.local.spans, proposal, y
            )

        psi = schedule.merit(y, By := metric.terms.rows(y))
        multipliers, rounding = psi.multipliers, derivatives.rounding
        own = schedule.standing(psi)
        after, report, standing = self._outer_step(state, y, By, proposal, -multipliers, own)
        report.primal, report.dual = self._residuals(standing, found.decrement, rounding)
        strayed, claim = self._has_strayed(after, report), None
        if not strayed:  # where there is no objective, no multiplier is needed
            claim = self.claim(proposal, report, lambda: multipliers * (standing.size > 0))

        metric.refresh(after, products=False)
        schedule.advance(after, standing, solved, found.decrement, found.longest, rounding)
        after.rho, strict = (
            np.maximum(metric.natural, 2 * metric.alpha),
            report.stricter(strictness),
        )
        residual = max(strict.primal, strict.dual)
        self.progress.note(residual, found.fall > FALL * schedule.size)
        if schedule.trapped:
            raise Trapped
        strayed = residual < SETTLED and report.exceeds(after.merit)
        if strayed or self.progress.waited >= DAMPED_STEPS:
            self._hand_back(after)
            if strayed and self.failures <= RETURNS:
                self.init(after, By)
        return Step(after, self.name, y, proposal, report, claim, normals=lambda: multipliers)

    def _search(self, psi: Merit, at: Derivatives) -> tuple[Move, bool]:
        """The move of y, and whether the barrier problem is solved. It updates the multipliers."""
        metric, schedule = self.metric, self.schedule
        search = Search(psi, at, metric.terms.local.spans, schedule.size, self._system)
        step, self.damping = search.direction(self.damping, self.newton, metric.traits.elastic)
        found = search.along(step)
        damped = self.damping * search.dot(search.metric, step**2) > found.decrement / 2
        solved = found.decrement <= max(at.rounding, schedule.gap / HIDDEN**damped)
        wanders = damped and self.damping == DAMPING[0] and found.decrement <= at.rounding
        self._trust(found, at.rounding)
        self.damping = STEADY if wanders else self.damping
        off, still = None, found.decrement <= max(at.rounding, STILL * schedule.size)
        if still and not self.settled and (way := search.escape()).any():
            off = search.along(way, HIDDEN**2 * max(at.rounding, found.decrement))
        self.settled = still and schedule.gap <= STILL * schedule.size and not (off and off.fall)
        if off and off.fall:
            found, solved = off._replace(decrement=off.fall), False
        else:
            psi.update(step)
        return found, solved

    def _trust(self, found: Move, rounding: float) -> None:
        """Learn from a step how much damping the next needs, and which model is the better."""
        quality, expected = 1.0, found.expected
        if expected[0] > rounding:
            quality = found.fall / expected[int(self.newton and expected[1] > 0)]
            self.newton = bool(np.argmin(np.abs(found.fall - expected)))
        if found.fraction < found.longest:
            self.damping *= min(found.longest / found.fraction, HIDDEN**2)
        elif not quality > POOR:
            self.damping *= 2
        elif quality > GOOD and found.fraction >= WHOLE:
            self.damping *= EASING
        self.damping = float(np.clip(self.damping, *DAMPING))

    def _residuals(self, now: Standing, decrement: float, rounding: float) -> tuple[float, float]:
        schedule = self.schedule
        size = max(now.size or schedule.size, SMALLEST**2 * self.metric.energy)
        gap, decrement = (max(a - rounding, 0.0) for a in (schedule.gap, decrement))
        violation = max(now.infeasibility - ROUNDING * schedule.count, 0.0)
        return max(POLISH[0] * gap / size, POLISH[1] * violation), (decrement / size) ** 0.5
