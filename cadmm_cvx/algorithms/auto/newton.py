"""A semismooth Newton method of multipliers, for the slow tail of ADMM.

With u eliminated by step 1, the augmented Lagrangian is a smooth function ψ of y, and ADMM's step 2
is a gradient step on it. This takes a damped Newton step on ψ instead, and holds λ until ψ is
nearly minimal.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from cadmm_cvx.algorithms.auto.phase import SETTLED, Phase
from cadmm_cvx.algorithms.general import residuals
from cadmm_cvx.algorithms.general.iteration import (
    active_set,
    downhill,
    local_step,
    on_active_set,
    outer_step,
)
from cadmm_cvx.algorithms.general.metric import LOPSIDED, RANGE, Metric, Weights
from cadmm_cvx.algorithms.general.outer_steps import descent
from cadmm_cvx.algorithms.general.residuals import Trial
from cadmm_cvx.algorithms.method import NEWTON
from cadmm_cvx.algorithms.progress import DAMPED_STEPS
from cadmm_cvx.algorithms.state import Iterate, Report, Step, Strictness
from cadmm_cvx.certify.claim import Measure
from cadmm_cvx.common.stateful import empty
from cadmm_cvx.linalg import grams
from cadmm_cvx.linalg.matrices import EPSILON, Array

FRACTIONS = (1.0, 1 / 2, 1 / 4, 1 / 8, 1 / 32, 1 / 256)  # of the step, for the line search
FULL = 0.9  # a larger fraction counts as the whole step
FIRST_DAMPING, EASING, DAMPING_GROWTH = 0.1, 0.15, 8.0  # times H; after a full step; if not convex
DAMPING = 1e-12, 1e12  # its range. With less, y wanders among equal minimisers.
GROWTH, SHRINKAGE = 10.0, 0.7  # the next step is at most this many of the last, or of the radius
TETHER = 3.0  # holds a product's factors near the last update of λ; 1 to 10 do about as well
KAPPA = 0.05  # ψ is nearly minimal when its gradient is this share of the gap u − By
TALL = 10  # rows per unknown. With more, even a random gap has a small gradient, so κ² shrinks.
QUICK, EASY, HARD = 2, 10, 30  # steps per update of λ, at which ρ leaps, steps up, steps down
LEAP, STEP, WORTH = 10, 3, 1.5  # those factors, and the least that pays for new curvatures
DIGITS = 3e-9  # ρ grows only while the subgradients' relative rounding error stays below this
CONIC_RANGE = 1e3  # times the natural ρ. With more, a solver's error swamps the subgradients.
FALL = 1e-7  # a relative fall of f that counts as progress: the default tolerance
RUNAWAY = 1e12  # times the objective's scale: y has left, and no point was feasible
ESCAPE = 30.0  # a violation of so many units, and times that where these steps began, is no detour


class _Direction(NamedTuple):
    """What rank 0 knows of a Newton step."""

    damping: float
    length: float  # in the plain H
    gradient: float  # of ψ, squared, in H⁻¹
    slope: float  # of ψ along the step
    curving: float  # the tether's curvature along it


class _Slopes(NamedTuple):
    """The slope of ψ at each fraction of the step. Slopes, unlike values, survive rounding."""

    slopes: Array
    step: _Direction
    gap: float  # Σ ρ·(u − By)², before the step


@dataclass(eq=False)
class SemismoothNewton(Phase):
    """`damping` is a multiple of ADMM's H."""

    damping: float = 0.0
    radius: float = np.inf  # the longest step to try
    move: Array = empty()  # the last change of B·y
    held: int = 0  # iterations since λ was updated
    anchor: Array = empty()  # y at the last update of λ
    plain_rho: Array = empty()  # what ADMM had, and gets back
    plain_y: Array = empty()
    plain_lam: Array = empty()

    name = NEWTON

    def __post_init__(self) -> None:
        self._plain, self._tethered = None, self.metric.bilinear.any()

    @classmethod
    def if_it_applies(cls, metric: Metric) -> Self | None:
        unsuited = metric.traits.first_order or metric.traits.composite
        return cls(metric) if metric.fits_newton and metric.names and not unsuited else None

    def init(self, state: Iterate, earlier_rows: Array) -> None:
        super().init(state, earlier_rows)
        state.rho = self.plain_rho = np.maximum(state.rho, 2 * self.metric.alpha)
        self.plain_y, self.plain_lam, self._plain = state.y, state.lam, None
        self.anchor, self.move = state.y, state.By - earlier_rows
        self.damping, self.radius, self.held = FIRST_DAMPING, np.inf, 0

    def for_warm_start(self) -> dict[str, Any]:
        return {"plain rho": self.plain_rho}

    def resumes(self, known: dict[str, Any], state: Iterate) -> bool:
        """Take over from the last solve's steps, if there were any, with a ρ between its two."""
        if "plain rho" not in known or len(known["plain rho"]) != len(state.rho):
            return False
        rho, state.rho = state.rho, known["plain rho"]
        self.init(state, state.By)
        state.rho = np.sqrt(rho * state.rho)
        return True

    def prepare(self, state: Iterate) -> None:
        self.metric.solver(state.rho)

    def step(self, state: Iterate, strictness: Strictness) -> Step:
        metric, comm, terms = self.metric, self.metric.comm, self.metric.terms
        rho = metric.rows(state.rho)
        penalty = Weights(rho, 0 * rho, rho, False, metric.solver(state.rho))
        centre, u = local_step(metric, penalty, state.By, state.Bz, state.lam)
        own = downhill(metric, penalty, u, state.By, state.lam), active_set(metric, u, state.y)
        hessian = grams.added(terms.hessian(centre, u, rho, self.move), metric.size, comm)
        (rhs, active), hessian = comm.sum((own, hessian))
        plain = penalty.solve(rhs)
        y = state.y + self._direction(state, rhs, plain, hessian)
        By, proposal, imbalance = terms.rows(y), on_active_set(y, active), comm.dot(rhs, plain)
        Bp = By if proposal is y else terms.rows(proposal)
        trial = Trial(state, penalty, centre, u, y, By, state.lam, proposal, Bp, imbalance)

        (totals, norms), slopes = comm.sum((residuals.shares(metric, trial), self._slopes(trial)))
        report = residuals.report(metric, state.rho.tolist(), totals, residuals.by_family(norms))
        after = outer_step(metric, trial, report, *descent(state, report))
        strayed = self._has_strayed(after, report)
        claim = None if strayed else self.claim(proposal, report, trial.subgradients)
        self._update(after, trial, report.stricter(strictness), norms, slopes)
        return Step(after, self.name, y, proposal, report, claim, u - By, lambda: rho * (By - u))

    def _direction(self, state: Iterate, rhs: Array, plain: Array, curvature: Any) -> Array:
        """The `plain` step is ADMM's."""
        metric, dot = self.metric, self.metric.comm.dot
        if self._plain is None:
            self._plain = metric.matrix(self.plain_rho)
        tether = None
        if self._tethered:  # ψ falls without end along the level sets of a product
            excess = TETHER * metric.bilinear * metric.alpha**2 / (state.rho - metric.alpha)
            tether = metric.matrix(excess)
            rhs, curvature = rhs - tether @ (state.y - self.anchor), curvature + tether
            plain = metric.solver(state.rho)(rhs)
        step, damping = plain, self.damping
        while damping < DAMPING[1]:
            solver = metric.system.factorise(curvature + self._plain * damping)
            if solver and dot(newton := solver(rhs), rhs) >= 0:
                step = newton
                break
            damping *= DAMPING_GROWTH
        length = dot(step, self._plain @ step) ** 0.5
        if length > self.radius:
            step, damping, length = step * (self.radius / length), 4 * damping, self.radius
        curving = 0.0 if tether is None else dot(step, tether @ step)
        known = np.array([damping, length, dot(rhs, plain), -dot(step, rhs), curving])
        self._step = _Direction(*metric.comm.once(known).tolist())
        return step

    def _slopes(self, trial: Trial) -> _Slopes:
        before, penalty, centre, u = trial[:4]
        self._move, slopes = trial.By - before.By, np.zeros(len(FRACTIONS))
        weighted, comm = penalty.mu * self._move, self.metric.comm
        asks = not comm.apart or self.metric.traits.conic  # a sum costs less than conic solves
        for k, fraction in enumerate(FRACTIONS):
            shift = fraction * self._move if k else self._move
            lag = self.metric.terms.trial(centre + shift, penalty.mu)
            lag -= u
            lag -= shift
            slopes[k] = self._step.slope + fraction * self._step.curving - weighted @ lag
            if asks and comm.sum(slopes[k]) <= 0:  # shorter steps would go unread
                break
        gap = u - before.By
        return _Slopes(slopes, self._step, (penalty.rho * gap) @ gap)

    def _update(
        self, state: Iterate, trial: Trial, report: Report, norms: residuals.Norms, total: _Slopes
    ) -> None:
        radius = self.radius
        self._advance(state, trial.before, total)
        share = min(1, TALL * self.metric.width / self.metric.height)
        if self._is_stuck(state, trial.before, report, norms.length):
            self._hand_back(state)
        elif self._is_escaping(state, report):
            self._raise_rho(state)
        elif total.step.gradient <= KAPPA**2 * share * total.gap:
            self._update_multipliers(state, trial.penalty, norms)
            # A last, short step on the old ψ says nothing about the new. But a short radius is
            # what holds a product's factors still, and keeps a solver's error out of the steps.
            if radius < np.inf and not (self._tethered or self.metric.traits.conic):
                self.radius = max(self.radius, radius)
        elif state.rho[0] > 2 * self.plain_rho[0]:
            too_large = self.held >= EASY and report.dual > LOPSIDED * report.primal
            state.rho = state.rho / STEP if too_large or self.held % HARD == 0 else state.rho

    def _advance(self, state: Iterate, before: Iterate, search: _Slopes) -> None:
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
        self.held += 1

    def _is_stuck(self, state: Iterate, before: Iterate, report: Report, lengths: Array) -> bool:
        metric, residual = self.metric, max(report.primal, report.dual)
        self.progress.note(residual, before.merit - state.merit > FALL * abs(state.merit))
        runaway = state.merit == np.inf and sum(metric.natural * lengths) > RUNAWAY * metric.f_scale
        strayed = residual < SETTLED and self._has_strayed(state, report)
        return self.progress.waited >= DAMPED_STEPS or runaway or strayed

    def _is_escaping(self, state: Iterate, report: Report) -> bool:
        """Whether negative curvature outweighs the penalty on the constraints, so that y leaves."""
        traits, comm, agents = self.metric.traits, self.metric.comm, self.metric.terms
        outside = max(report.primal, report.infeasibility) > 1
        if not (traits.nonconvex and traits.constrained and outside):
            return False
        points = state.y, self.plain_y
        own = (comm.attempt(Measure(), agents.measure, y, agents.rows(y)) for y in points)
        now, before = comm.sum(tuple(each.relative for each in own))
        return bool(now > ESCAPE * (1 + before))

    def _raise_rho(self, state: Iterate) -> None:
        """Begin again with a larger ρ. ADMM will need one too."""
        if self._headroom(state) < LEAP:
            self._hand_back(state)
            return
        state.y, state.By = self.plain_y, self.metric.terms.rows(self.plain_y)
        state.lam, self.anchor, self.plain_rho = self.plain_lam, self.plain_y, STEP * self.plain_rho
        state.rho, self.damping, self.held = LEAP * state.rho, FIRST_DAMPING, 0

    def _headroom(self, state: Iterate) -> float:
        """The largest factor that ρ may still get."""
        limit = CONIC_RANGE if self.metric.traits.conic else RANGE
        return float(limit / (state.rho / self.metric.natural).max())

    def _hand_back(self, state: Iterate) -> None:
        if state.merit == np.inf:  # no feasible point, so nothing worth keeping
            state.z, state.Bz = self.plain_y, self.metric.terms.rows(self.plain_y)
        state.y, state.By, state.lam, state.rho = state.z, state.Bz, self.plain_lam, self.plain_rho
        self.finished = True

    def _update_multipliers(self, state: Iterate, penalty: Weights, norms: residuals.Norms) -> None:
        self.anchor = state.y
        centre = state.By - state.lam / penalty.rho
        state.lam = penalty.rho * (self.metric.terms.trial(centre, penalty.mu) - centre)
        rounding = EPSILON * np.sqrt((state.rho * norms.length).sum())
        headroom = DIGITS * np.sqrt((norms.subgradient / state.rho).sum()) / rounding
        cap = self._headroom(state)
        growth = min(
            LEAP if self.held <= QUICK else STEP if self.held <= EASY else 1, headroom, cap
        )
        state.rho, self.held = state.rho * growth if growth > WORTH else state.rho, 0


def _line_search(slopes: list[float]) -> float:
    """Where ψ stops falling along the step. 0 if it rises at even the shortest fraction."""
    for k, fraction in enumerate(FRACTIONS):
        if slopes[k] <= 0:
            share = slopes[k] / (slopes[k] - slopes[k - 1]) if k and slopes[k - 1] > 0 else 0.0
            return fraction + share * (FRACTIONS[k - 1] - fraction)
    return 0.0
