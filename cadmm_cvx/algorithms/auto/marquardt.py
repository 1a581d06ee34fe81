"""Newton steps where maps are linearised, and every outer function has a closed form.

It is a primal-dual interior-point method on an exact penalty, whose steps are Levenberg's and
Marquardt's. For a sum of squares those steps are all there is. The maps are linearised at every y.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from cadmm_cvx.algorithms.auto.merit import Derivatives, Merit
from cadmm_cvx.algorithms.auto.phase import SETTLED, Phase
from cadmm_cvx.algorithms.auto.schedule import SHRINK, SMALLEST, Schedule, Standing
from cadmm_cvx.algorithms.general.iteration import on_active_set
from cadmm_cvx.algorithms.general.metric import Metric
from cadmm_cvx.algorithms.general.outer_steps import Trapped
from cadmm_cvx.algorithms.method import MARQUARDT
from cadmm_cvx.algorithms.progress import DAMPED_STEPS
from cadmm_cvx.algorithms.state import Iterate, Step, Strictness
from cadmm_cvx.certify.stationary import DEFAULT_TOL, ROUNDING
from cadmm_cvx.linalg import grams, systems
from cadmm_cvx.linalg.matrices import EPSILON, Array
from cadmm_cvx.linalg.systems import System

# Damping is a multiple of the metric in which a typical move costs the objective's own size.
DAMPING = 1e-10, 1e20  # its range. With less, y wanders among equal minimisers.
DAMPING_GROWTH = 4.0  # its factor while the matrix is not definite, or the step too long
LONGEST = 3.0  # typical moves. A longer step may land on a plateau.
LARGEST_CORRECTION = 0.75  # of the step: a larger correction shows that the maps' model has failed
ENOUGH = 0.03  # Armijo's share of the fall that the slope promises; less lands on more plateaus
FAITHFUL = 0.9  # of the model's fall: with that much, a step is taken all the same
HALVINGS = 30
FLAT = 1e-6  # a negative curvature below this damping is rounding, or a symmetry
INVERSE_ITERATIONS = 30
FIRST_DAMPING, EASING = 1e-2, 0.2  # and its factor after a good step
GOOD, POOR = 0.5, 0.25  # the fall, over the model's
WHOLE = 0.2  # a step that kinks cut to less says nothing of the damping
HIDDEN = 10.0  # how much of the decrement a damping may hide, if it carries most of the step
# Rounding moves y among equal minimisers, and the multipliers lag behind. This damping stops that.
STEADY = DAMPING[0] ** 0.5
STILL = 1e-9  # of the size: a decrement at which the point may be a saddle
ACTIVE = 1e-9  # of a typical move: a coordinate this near to a kink or a bound is put on it
# Digits come cheaply here, so the gap and the violation count this much more than `tol` asks.
POLISH = 1e3, 1e4
FALL = 1e-7  # a relative fall of ψ that counts as progress: the default tolerance
RETURNS = 3  # how often it starts again from z, when it has settled at a worse point
NOISY = 0.1  # of ψ's rounding: the least gap. Below it, multipliers are noise.
SNAGS = 8  # steps that fail or gain nothing, after which the kinks inside the maps are smoothed
ROUNDEST, SHARPEST = 1e-3, 1e-2  # that smoothing at first, in typical moves; and at last, over tol


class Move(NamedTuple):
    """`decrement` is −ψ′ along the whole step, of which the kinks left the fraction `longest`.

    `expected` is the fall by Gauss and Newton's model, and by Newton's.
    """

    move: Array
    decrement: float
    longest: float
    fraction: float
    fall: float
    expected: Array


class Search:
    """All decisions rest on sums, or on rank 0's numbers."""

    def __init__(
        self, psi: Merit, at: Derivatives, spans: Array, size: float, system: systems.System
    ) -> None:
        self.psi, self.at, self.spans, self.comm = psi, at, spans, (comm := system.comm)
        self._solve: systems.Solver | None = None
        self._system = system
        self.metric = size / comm.dot(*np.ones((2, len(spans)))) / spans**2

    def dot(self, a: Array, b: Array) -> Any:
        return self.comm.owners.sum(self.comm.mine(a) @ b)

    def _solver(self, parts: list[Any], damping: float) -> systems.Solver | None:
        matrix = sum(parts, self.at.outer + self.at.added)
        ridge = grams.diagonal(damping * self.metric, self.comm)
        return self._system.factorise(matrix + ridge, EPSILON, sure=True)

    def _is_usable(self, step: Array) -> bool:
        """Downhill, and not too long."""
        beyond = ~(np.abs(step / self.spans) <= LONGEST)
        slope, count = self.dot(np.array([step * self.at.gradient, beyond]), np.ones(len(step)))
        return not (slope > 0 or count)

    def direction(self, damping: float, newton: bool, elastic: bool) -> tuple[Array, float]:
        """The step and its damping. Curvature is left out before the damping is raised for it."""
        at, step = self.at, None
        choices = [[at.constraints, at.losses]] * newton + [[at.constraints]] + [[]] * elastic
        while step is None and damping < DAMPING[1]:
            self._solve = next(filter(None, (self._solver(c, damping) for c in choices)), None)
            step = self._solve(-at.gradient) if self._solve else None
            if step is None or not self._is_usable(step):
                step, damping = None, damping * DAMPING_GROWTH
        return self.comm.agreed(0 * self.spans if step is None else step), damping

    def escape(self) -> Array:
        """A direction of negative curvature, or 0 if there is none to speak of."""
        at, damping, way = self.at, FLAT, 0 * self.spans
        while damping < DAMPING[1] and not (
            solve := self._solver([at.constraints, at.losses], damping)
        ):
            damping *= DAMPING_GROWTH**2
        if FLAT < damping < DAMPING[1] and solve:
            self._solve, way = solve, self.spans * np.cos(np.arange(len(way)) ** 2)
            for _ in range(INVERSE_ITERATIONS):
                way = solve(self.metric * way)
                way /= 2 * self.comm.owners.largest(np.abs(way / self.spans).max())
        return self.comm.agreed(-way if self.dot(way, at.gradient) > 0 else way)

    def _turn(self, step: Array, fraction: float) -> Array | None:
        """The second-order correction of the whole step, as far as this fraction shows it."""
        comm = self.comm
        gradient = comm.sum(comm.gradients(comm.attempt(step, self.psi.turn, step, fraction)))
        turn = comm.agreed(-self._solve(gradient) if self._solve else 0 * gradient)
        own, step = self.dot(np.square([turn, fraction * step]), self.metric)
        return turn / fraction**2 if own <= LARGEST_CORRECTION**2 * step else None

    def along(self, step: Array, least: float = -np.inf) -> Move:
        """Halve the step until ψ falls, by `least` or more: in the model, and then in fact."""
        at, psi, comm = self.at, self.psi, self.comm
        product = at.added @ step + at.constraints @ step
        slope, *curvatures = self.dot(
            np.array([at.gradient, product, product + at.losses @ step]), step
        )
        psi.aim(step)
        longest, turn = 0.0, None
        for fraction in 0.5 ** np.arange(HALVINGS):
            enough = max(-ENOUGH * fraction * slope - at.rounding, least)
            expected = (
                at.value - comm.sum(psi.modelled(fraction)) - fraction**2 * np.array(curvatures) / 2
            )
            if not expected.max() >= enough:
                continue
            longest = longest or fraction
            turn = self._turn(step, fraction) if turn is None else turn
            move = fraction * step + (0.0 if turn is None else fraction**2 * turn)
            fall = at.value - comm.sum(comm.attempt(np.inf, psi.value, move))
            trusted = turn is not None or expected.max() <= at.rounding
            if fall >= enough and (trusted or fall >= FAITHFUL * expected.min()):
                return Move(move, -slope, longest, fraction, fall, expected)
        return Move(0 * step, -slope, longest, fraction, 0.0, expected)


@dataclass(eq=False)
class Marquardt(Phase):
    """`newton` is whether the model has the curvature of the losses' maps, or is Gauss's."""

    schedule: Schedule = field(init=False)
    failures: int = 0  # each keeps the next try closer to its start
    damping: float = 0.0
    newton: bool = False
    settled: bool = False  # whether the point is still, and has been found to be no saddle
    snags: int = 0
    smoothing: float = 0.0

    name = MARQUARDT

    def __post_init__(self) -> None:
        self.schedule, self._system = Schedule(self.metric), System(self.metric.comm)
        own = sum(model.rounded.state.size for model in self.metric.agents.closed_models)
        with self.metric.comm.alongside():
            self._kinked = bool(self.metric.comm.sum(float(own)))

    @classmethod
    def if_it_applies(cls, metric: Metric) -> Self | None:
        applies = metric.traits.composite and not metric.traits.conic and metric.fits_newton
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
        self.finished, self.failures, self.snags = True, self.failures + 1, 0
        self._smooth(0.0)
        self.metric.maps.soften(True)
        self.metric.relinearise(state.z)
        self.metric.refresh(state)

    def step(self, state: Iterate, strictness: Strictness) -> Step:
        metric, schedule, comm = self.metric, self.schedule, self.metric.comm
        active = self._active_set(state, sets=True)
        if not schedule.tau:
            schedule.open(state, self.failures)
        psi = schedule.merit(state.y, state.By)
        active, derivatives = comm.sum((active, psi.derivatives(comm)))
        found, solved = self._search(psi, derivatives)
        metric.relinearise(y := state.y + found.move)
        if (proposal := on_active_set(y, active)) is not y:
            proposal = np.where(
                np.abs(proposal - y) <= ACTIVE * metric.terms.local.spans, proposal, y
            )

        psi = schedule.merit(y, By := metric.terms.rows(y))
        multipliers, rounding = psi.multipliers, derivatives.rounding
        own = schedule.standing(psi)
        after, report, standing = self._outer_step(state, y, By, proposal, -multipliers, own)
        report.primal, report.dual = self._residuals(standing, found.decrement, rounding)
        report.primal = max(report.primal, self.smoothing / (2 * SHARPEST))
        strayed, claim = self._has_strayed(after, report), None
        if not strayed:  # where there is no objective, no multiplier is needed
            claim = self.claim(proposal, report, lambda: multipliers * (standing.size > 0))

        metric.refresh(after, products=False)
        needed = SHRINK**2 * metric.tol * self._size(standing) / (POLISH[0] * strictness[0])
        least = max(NOISY * rounding, min(schedule.gap, needed))
        schedule.advance(after, standing, solved, found.decrement, found.longest, least)
        after.rho = np.maximum(metric.natural, 2 * metric.alpha)
        strict = report.stricter(strictness)
        residual = max(strict.primal, strict.dual)
        self.progress.note(residual, found.fall > FALL * schedule.size)
        if schedule.trapped:
            raise Trapped
        if self._kinked:
            self._mind_kinks(after, found)
        strayed = residual < SETTLED and report.exceeds(after.merit)
        if strayed or self.progress.waited >= DAMPED_STEPS:
            self._hand_back(after)
            if strayed and self.failures <= RETURNS:
                self.init(after, By)
        return Step(after, self.name, y, proposal, report, claim, normals=lambda: multipliers)

    def _smooth(self, share: float) -> None:
        if share != self.smoothing:
            self.smoothing = share
            self.metric.maps.round_kinks(share)
            self.schedule.forget()

    def _mind_kinks(self, state: Iterate, found: Move) -> None:
        """Smoothing begins when they hold the steps up, and shrinks as each problem is solved."""
        share, least = self.smoothing, SHARPEST * (self.metric.tol or DEFAULT_TOL)
        self.snags += found.fraction < found.longest or self.progress.waited > 0
        if not share and self.snags >= SNAGS:
            share, self.damping = max(ROUNDEST ** (1 + self.failures), least), FIRST_DAMPING
        elif share and found.decrement <= SHRINK * share * self.schedule.size:
            share = max(SHRINK * share, least)
        if share == least and found.decrement <= STILL * self.schedule.size:
            self.damping = max(self.damping, STEADY)  # or y drifts to where the smoothing pays
        if share != self.smoothing:
            self._smooth(share)
            state.By = self.metric.terms.rows(state.y)

    def _search(self, psi: Merit, at: Derivatives) -> tuple[Move, bool]:
        """The move of y, and whether the barrier problem is solved. It updates the multipliers."""
        metric, schedule = self.metric, self.schedule
        search = Search(psi, at, metric.terms.local.spans, schedule.size, self._system)
        step, self.damping = search.direction(self.damping, self.newton, metric.traits.elastic)
        found = search.along(step)
        damped = self.damping * search.dot(search.metric, step**2) > found.decrement / 2
        solved = found.decrement <= max(at.rounding, schedule.gap / HIDDEN**damped)
        solved |= found.fraction == 1 and not damped and found.decrement <= schedule.former_gap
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
        else:  # Gauss's steps can circle a minimum, too closely for the values to show
            self.newton = True
        if found.fraction < found.longest:
            self.damping *= min(found.longest / found.fraction, HIDDEN**2)
        elif not quality > POOR:
            self.damping *= 2
        elif quality > GOOD and found.fraction >= WHOLE:
            self.damping *= EASING
        self.damping = float(np.clip(self.damping, *DAMPING))

    def _size(self, now: Standing) -> float:
        return max(now.size or self.schedule.size, SMALLEST**2 * self.metric.f_scale)

    def _residuals(self, now: Standing, decrement: float, rounding: float) -> tuple[float, float]:
        schedule, size = self.schedule, self._size(now)
        gap, decrement = (max(a - rounding, 0.0) for a in (schedule.gap, decrement))
        violation = max(now.infeasibility - ROUNDING * schedule.count, 0.0)
        return max(POLISH[0] * gap / size, POLISH[1] * violation), (decrement / size) ** 0.5
