"""Newton steps for the slow tail, where every term has a closed form.

With u eliminated by step 1, the augmented Lagrangian is a smooth function ψ of y, and step 2 is a
gradient step on it. This part takes a damped Newton step on ψ instead, and holds λ until ψ is
nearly minimal: a semismooth Newton method of multipliers. Its points are proposals like any
other, and it hands back to the plain iteration when it stops making progress.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cadmm_cvx.certify.claim import Measure
from cadmm_cvx.common import grams
from cadmm_cvx.common.matrices import EPSILON, Array
from cadmm_cvx.loop.part import Part, empty
from cadmm_cvx.loop.penalty import LOPSIDED, RANGE
from cadmm_cvx.loop.state import LocalStep, Report, State, Trial
from cadmm_cvx.tune.waiting import PLAIN_FIRST, plain_first

HALFWAY = 3e-4  # if the plain iteration has half of the digits by then, it gets as long again
FRACTIONS = (1.0, 1 / 2, 1 / 4, 1 / 8, 1 / 32, 1 / 256)  # of the step, for the line search
FULL = 0.9  # a larger fraction counts as the whole step
FIRST_DAMPING, EASING, STIFFENING = 0.1, 0.15, 8.0  # times H; after a full step; if not convex
DAMPING = 1e-12, 1e12  # its range. With less, y wanders among equal minimisers.
GROWTH, SHRINKAGE = 10.0, 0.7  # the next step is at most this many of the last, or of the radius
TETHER = 3.0  # holds a product's factors near the last update of λ; 1 to 10 do about as well
KAPPA = 0.05  # ψ is nearly minimal when its gradient is this share of the gap u − By
TALL = 10  # rows per unknown. With more, even a random gap has a small gradient, so κ² shrinks.
QUICK, EASY, HARD = 2, 10, 30  # steps per update of λ, at which ρ leaps, steps up, steps down
LEAP, STEP, WORTH = 10, 3, 1.5  # those factors, and the least that pays for new curvatures
DIGITS = 3e-9  # ρ grows only while the subgradients' relative rounding error stays below this
CONIC_RANGE = 1e3  # times the natural ρ. With more, a solver's error swamps the subgradients.
PATIENCE = 150  # iterations without progress
PROGRESS = 0.7, 1e-7  # progress is this factor on the residuals, or this relative fall of f
RUNAWAY = 1e12  # times the natural energy: y has left, and no point was feasible
ESCAPE = 30.0  # a violation of so many units, and times that where these steps began, is no detour
SETTLED = 1e-6  # a residual at which a point that is worse than z will not get better


class Step(NamedTuple):
    """What rank 0 knows of a Newton step."""

    damping: float
    length: float  # in the plain H
    gradient: float  # of ψ, squared, in H⁻¹
    slope: float  # of ψ along the step
    bend: float  # the tether's curvature along it


class Search(NamedTuple):
    """The slope of ψ at each fraction of the step. Slopes, unlike values, survive rounding."""

    slopes: Array
    step: Step
    gap: float  # Σ ρ·(u − By)², before the step


@dataclass(eq=False)
class Newton(Part):
    """It leads while `damping`, a multiple of the plain H, is above 0."""

    due: int = -1
    damping: float = 0.0
    radius: float = np.inf  # the longest step to try
    move: Array = empty()  # the last change of B·y
    held: int = 0  # iterations since λ was updated
    least_residual: float = np.inf
    until: int = 0
    anchor: Array = empty()  # y at the last update of λ
    plain_rho: Array = empty()  # what the plain iteration had, and gets back
    plain_y: Array = empty()
    plain_lam: Array = empty()

    def __post_init__(self) -> None:
        metric, self._plain, self._tethered = self.metric, None, self.metric.bilinear.any()
        if (
            metric.fits_newton
            and metric.names
            and not (metric.traits.first_order or metric.traits.curved)
        ):
            self.due = self.since + PLAIN_FIRST

    @property
    def _wait(self) -> int:
        return plain_first(self.metric.effort, self.metric.traits.conic)

    @property
    def leads(self) -> bool:
        return self.damping > 0

    def lesson(self) -> Array | None:
        return self.plain_rho if self.leads else None

    def learn(self, lesson: Array | None, state: State) -> None:
        if lesson is not None and self.due >= 0 and len(lesson) == len(state.rho):
            rho, state.rho = state.rho, lesson
            self._begin(state, 0 * state.By)
            state.rho = np.sqrt(rho * state.rho)

    def _begin(self, state: State, move: Array) -> None:
        state.rho = self.plain_rho = np.maximum(state.rho, 2 * self.metric.alpha)
        self.plain_y, self.plain_lam, self.move, self._plain = state.y, state.lam, move, None
        self.anchor = state.y
        self.damping, self.radius, self.held = FIRST_DAMPING, np.inf, 0
        self.least_residual, self.until = np.inf, state.t + PATIENCE

    def curvature(self, state: State, local: LocalStep) -> Any:
        pieces = self.metric.agents.hessian(local.centre, local.u, local.penalty.mu, self.move)
        return grams.added(pieces, self.metric.size, self.metric.team)

    def step(self, state: State, force: Array, plain: Array, curvature: Any) -> Array:
        metric, dot = self.metric, self.metric.team.dot
        if self._plain is None:
            self._plain = metric.matrix(self.plain_rho)
        tether = None
        if self._tethered:  # ψ falls without end along the level sets of a product
            excess = TETHER * metric.bilinear * metric.alpha**2 / (state.rho - metric.alpha)
            tether = metric.matrix(excess)
            force, curvature = force - tether @ (state.y - self.anchor), curvature + tether
            plain = metric.solver(state.rho)(force)
        step, damping = plain, self.damping
        while damping < DAMPING[1]:
            solver = metric.system.factorise(curvature + self._plain * damping)
            if solver and dot(newton := solver(force), force) >= 0:
                step = newton
                break
            damping *= STIFFENING
        length = dot(step, self._plain @ step) ** 0.5
        if length > self.radius:
            step, damping, length = step * (self.radius / length), 4 * damping, self.radius
        bend = 0.0 if tether is None else dot(step, tether @ step)
        known = np.array([damping, length, dot(force, plain), -dot(step, force), bend])
        self._step = Step(*metric.team.once(known).tolist())
        return step

    def share(self, trial: Trial) -> Search | None:
        if not self.leads:
            return None
        (penalty, centre, u), before = trial.local, trial.before
        self._move, slopes = trial.By - before.By, np.zeros(len(FRACTIONS))
        weighted, team = penalty.mu * self._move, self.metric.team
        asks = not team.apart or self.metric.traits.conic  # a sum costs less than conic solves
        for k, fraction in enumerate(FRACTIONS):
            shift = fraction * self._move if k else self._move
            lag = self.metric.agents.trial(centre + shift, penalty.mu)
            lag -= u
            lag -= shift
            slopes[k] = self._step.slope + fraction * self._step.bend - weighted @ lag
            if asks and team.sum(slopes[k]) <= 0:  # shorter steps would go unread
                break
        gap = u - before.By
        return Search(slopes, self._step, (penalty.rho * gap) @ gap)

    def adjust(self, state: State, trial: Trial, report: Report, total: Search | None) -> None:
        if total is None:
            hopeful = max(report.primal, report.dual) < HALFWAY
            if 0 <= self.due <= state.t and state.t >= self.since + (1 + hopeful) * self._wait:
                self._begin(state, state.By - trial.before.By)
            return
        radius = self.radius
        self._advance(state, trial.before, total)
        share = min(1, TALL * self.metric.width / self.metric.height)
        if self._is_stuck(state, trial.before, report):
            self._hand_back(state)
        elif self._is_escaping(state, report):
            self._stiffen(state)
        elif total.step.gradient <= KAPPA**2 * share * total.gap:
            self._update_multipliers(state, trial, report)
            # A last, short step on the old ψ says nothing about the new. But a short radius is
            # what holds a product's factors still, and keeps a solver's error out of the steps.
            if radius < np.inf and not (self._tethered or self.metric.traits.conic):
                self.radius = max(self.radius, radius)
        elif state.rho[0] > 2 * self.plain_rho[0]:
            stiff = self.held >= EASY and report.dual > LOPSIDED * report.primal
            state.rho = state.rho / STEP if stiff or self.held % HARD == 0 else state.rho

    def _advance(self, state: State, before: State, search: Search) -> None:
        """Take as much of the step as lowers ψ, hold λ, and learn how far to trust the next."""
        fraction, (damping, length, *_) = _line_search(search.slopes.tolist()), search.step
        if fraction < 1:
            state.y, self._move = before.y + fraction * (state.y - before.y), fraction * self._move
            state.By = before.By + self._move
        self.move = self._move if fraction else self.move
        damping *= EASING if fraction > FULL else 1 / max(fraction, FRACTIONS[-1] / 4)
        self.damping = max(damping, DAMPING[0])
        radius = SHRINKAGE * min(self.radius, GROWTH**4 * length)
        self.radius = max(GROWTH * fraction * length, radius) or np.inf
        state.lam, self.held = before.lam, self.held + 1

    def _is_stuck(self, state: State, before: State, report: Report) -> bool:
        residual, gain = max(report.primal, report.dual), before.merit - state.merit
        if residual < PROGRESS[0] * self.least_residual or gain > PROGRESS[1] * abs(state.merit):
            self.least_residual, self.until = min(self.least_residual, residual), state.t + PATIENCE
        energy = sum(n * a * a for n, a in zip(self.metric.natural, report.length, strict=True))
        runaway = state.merit == np.inf and energy > RUNAWAY * self.metric.energy
        strayed = (
            residual < SETTLED and self.metric.traits.nonconvex and report.exceeds(state.merit)
        )
        return state.t >= self.until or runaway or strayed

    def _is_escaping(self, state: State, report: Report) -> bool:
        """Whether negative curvature outweighs the penalty on the constraints, so that y leaves."""
        traits, team, agents = self.metric.traits, self.metric.team, self.metric.agents
        outside = max(report.primal, report.infeasibility) > 1
        if not (traits.nonconvex and traits.constrained and outside):
            return False
        points = state.y, self.plain_y
        own = (team.attempt(Measure(), agents.measure, y, agents.rows(y)) for y in points)
        now, before = team.sum(tuple(each.relative for each in own))
        return bool(now > ESCAPE * (1 + before))

    def _stiffen(self, state: State) -> None:
        """Begin again with a larger ρ. The plain iteration will need one too."""
        if self._headroom(state) < LEAP:
            self._hand_back(state)
            return
        state.y, state.By = self.plain_y, self.metric.agents.rows(self.plain_y)
        state.lam, self.anchor, self.plain_rho = self.plain_lam, self.plain_y, STEP * self.plain_rho
        state.rho, self.damping, self.held = LEAP * state.rho, FIRST_DAMPING, 0

    def _headroom(self, state: State) -> float:
        """The largest factor that ρ may still get."""
        limit = CONIC_RANGE if self.metric.traits.conic else RANGE
        return float(limit / (state.rho / self.metric.natural).max())

    def _hand_back(self, state: State) -> None:
        if state.merit == np.inf:  # no feasible point, so nothing worth keeping
            state.z, state.Bz = self.plain_y, self.metric.agents.rows(self.plain_y)
        state.y, state.By, state.lam, state.rho = state.z, state.Bz, self.plain_lam, self.plain_rho
        self.damping, self.due = 0.0, 2 * state.t - self.since

    def _update_multipliers(self, state: State, trial: Trial, report: Report) -> None:
        penalty, self.anchor = trial.local.penalty, state.y
        centre = state.By - state.lam / penalty.rho
        state.lam = penalty.rho * (self.metric.agents.trial(centre, penalty.mu) - centre)
        rounding = EPSILON * np.sqrt((state.rho * np.square(report.length)).sum())
        room = DIGITS * np.sqrt((np.square(report.subgradient) / state.rho).sum()) / rounding
        cap = self._headroom(state)
        growth = min(LEAP if self.held <= QUICK else STEP if self.held <= EASY else 1, room, cap)
        state.rho, self.held = state.rho * growth if growth > WORTH else state.rho, 0


def _line_search(slopes: list[float]) -> float:
    """Where ψ stops falling along the step. 0 if it rises at even the shortest fraction."""
    for k, fraction in enumerate(FRACTIONS):
        if slopes[k] <= 0:
            share = slopes[k] / (slopes[k] - slopes[k - 1]) if k and slopes[k - 1] > 0 else 0.0
            return fraction + share * (FRACTIONS[k - 1] - fraction)
    return 0.0
