"""Newton steps where maps are linearised, and every outer function has a closed form.

It is a primal-dual interior-point method on an exact penalty, whose steps are Levenberg's and
Marquardt's. For a sum of squares those steps are all there is. The maps are linearised at every y.
Its points are proposals like any other, and it hands back to the plain iteration if it gets stuck.
"""

from dataclasses import dataclass

import numpy as np

from cadmm_cvx.certify.stationary import ROUNDING
from cadmm_cvx.common.matrices import Array
from cadmm_cvx.common.systems import System
from cadmm_cvx.loop.damping import Trapped
from cadmm_cvx.loop.part import Part
from cadmm_cvx.loop.state import LocalStep, Report, State, Trial
from cadmm_cvx.tune.merit import Derivatives
from cadmm_cvx.tune.schedule import SMALLEST, Schedule, Standing
from cadmm_cvx.tune.search import DAMPING, Move, Search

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
PATIENCE = 200  # iterations without progress
PROGRESS = 0.7, 1e-7  # progress is this factor on the residuals, or this relative fall of ψ
SETTLED = 1e-6  # a residual at which a point that is worse than z will not get better
RETURNS = 3  # how often it then starts again from z


@dataclass(eq=False)
class Marquardt(Part):
    """It leads while `damping` is above 0. `newton` is whether the losses' maps have curvature."""

    due: int = -1
    spells: int = 0
    damping: float = 0.0
    newton: bool = False
    least_residual: float = np.inf
    until: int = 0
    settled: bool = False  # whether the point is still, and has been found to be no saddle

    reads_plain_step = False

    def __post_init__(self) -> None:
        self._schedule, self._system = Schedule(self.metric), System(self.metric.team)

    def saved(self) -> dict[str, Array]:
        return super().saved() | {f"schedule.{k}": a for k, a in self._schedule.saved().items()}

    def restore(self, arrays: dict[str, Array]) -> None:
        super().restore({key: a for key, a in arrays.items() if "." not in key})
        self._schedule.restore({k.partition(".")[2]: a for k, a in arrays.items() if "." in k})
        self.metric.agents.soften(not self.leads)

    def begin(self, state: State) -> None:
        metric = self.metric
        if metric.traits.curved and not metric.traits.conic and metric.fits_newton:
            self._lead(state)

    @property
    def leads(self) -> bool:
        return self.damping > 0

    def _lead(self, state: State) -> None:
        self.metric.agents.soften(False)
        self.metric.relinearise(state.y)
        self.metric.refresh(state)
        self.damping, self._schedule = FIRST_DAMPING, Schedule(self.metric)
        self.least_residual, self.until = np.inf, state.t + PATIENCE
        state.rho = np.maximum(state.rho, 2 * self.metric.alpha)

    def _hand_back(self, state: State) -> None:
        state.y = state.z = state.y if state.merit == np.inf else state.z
        state.rho, state.lam, self.damping = self.metric.natural, 0 * state.lam, 0.0
        self.due, self.spells = 2 * state.t - self.since, self.spells + 1
        self.metric.agents.soften(True)
        self.metric.relinearise(state.z)
        self.metric.refresh(state)

    def curvature(self, state: State, local: LocalStep) -> Derivatives:
        if not self._schedule.tau:
            self._schedule.open(state, self.spells)
        self._psi = self._schedule.merit(state.y, state.By)
        return self._psi.derivatives(self.metric.team)

    def step(self, state: State, force: Array, plain: Array, at: Derivatives) -> Array:
        metric, schedule = self.metric, self._schedule
        search = Search(self._psi, at, metric.agents.local.spans, schedule.size, self._system)
        step, self.damping = search.direction(self.damping, self.newton, metric.traits.elastic)
        found = search.along(step)
        damped = self.damping * search.dot(search.metric, step**2) > found.decrement / 2
        self._solved = found.decrement <= max(at.rounding, schedule.gap / HIDDEN**damped)
        wanders = damped and self.damping == DAMPING[0] and found.decrement <= at.rounding
        self._trust(found, at.rounding)
        self.damping = STEADY if wanders else self.damping
        off, still = None, found.decrement <= max(at.rounding, STILL * schedule.size)
        if still and not self.settled and (way := search.escape()).any():
            off = search.along(way, HIDDEN**2 * max(at.rounding, found.decrement))
        self.settled = still and schedule.gap <= STILL * schedule.size and not (off and off.fall)
        if off and off.fall:
            found, self._solved = off._replace(decrement=off.fall), False
        else:
            self._psi.update(step)
        self._found, self._rounding = found, at.rounding
        metric.relinearise(state.y + found.move)
        return found.move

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

    def pinned(self, y: Array, proposal: Array) -> Array:
        return np.where(
            np.abs(proposal - y) <= PINNED * self.metric.agents.local.spans, proposal, y
        )

    def share(self, trial: Trial) -> Standing | None:
        if not self.leads:
            return None
        psi = self._schedule.merit(trial.coordinated.y, trial.By)
        self._multipliers = psi.multipliers
        return self._schedule.standing(psi)

    def residuals(self, report: Report, total: Standing) -> tuple[float, float, Array]:
        schedule = self._schedule
        size = max(total.size or schedule.size, SMALLEST**2 * self.metric.energy)
        gap, decrement = (
            max(a - self._rounding, 0.0) for a in (schedule.gap, self._found.decrement)
        )
        violation = max(total.infeasibility - ROUNDING * schedule.count, 0.0)
        primal = max(POLISH[0] * gap / size, POLISH[1] * violation)
        multipliers = self._multipliers * (total.size > 0)  # no objective needs no force
        return primal, (decrement / size) ** 0.5, multipliers

    def adjust(self, state: State, trial: Trial, report: Report, total: Standing | None) -> None:
        if total is None:
            if 0 <= self.due <= state.t:
                self._lead(state)
            return
        metric, schedule, found = self.metric, self._schedule, self._found
        metric.refresh(state, products=False)
        schedule.advance(state, total, self._solved, found.decrement, found.longest, self._rounding)
        state.lam, state.rho = -self._multipliers, np.maximum(metric.natural, 2 * metric.alpha)
        residual = max(report.primal, report.dual)
        if residual < PROGRESS[0] * self.least_residual or found.fall > PROGRESS[1] * schedule.size:
            self.least_residual, self.until = min(self.least_residual, residual), state.t + PATIENCE
        if schedule.trapped:
            raise Trapped
        strayed = residual < SETTLED and report.exceeds(state.merit)
        if strayed or state.t >= self.until:
            self._hand_back(state)
            if strayed and self.spells <= RETURNS:
                self._lead(state)
