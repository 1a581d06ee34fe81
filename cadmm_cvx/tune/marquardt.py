"""Newton steps where maps are linearised, and every outer function has a closed form."""

import os
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cadmm_cvx.certify.claim import FEASIBLE, Measure
from cadmm_cvx.common import systems
from cadmm_cvx.common.matrices import Array
from cadmm_cvx.local.kernels import Kernel
from cadmm_cvx.loop.damping import Trapped
from cadmm_cvx.loop.part import Part, empty
from cadmm_cvx.loop.state import LocalStep, Report, State, Trial
from cadmm_cvx.tune.barriers import Duals, Hinge, is_equality
from cadmm_cvx.tune.merit import Derivatives, Merit


def E(n, d): return float(os.environ.get(n, d))
FIRST_DAMPING, DAMPING = E("D0",1e-2), (1e-10, 1e20)
EASING, STIFFENING = E("EASE",0.2), 4.0
HALVINGS = 30
ENOUGH = 1e-3
BENDING = E("BEND",0.75)
LONGEST = E("CAP",3)
CENTRED = E("KAPPA",1)
SHRINK = E("SHR",0.1)
FIRST_TAU = E("TAU",0.1)
FIRST_PRICE = E("PRICE",1)
GROWTH = E("GROW",4.0)
FIRM = E("FIRM",1e2)
STIFFEST = E("STIFF",1e10)
POLISHED = 1e-4 * FEASIBLE
PATIENCE = 200
PROGRESS = 0.7, 1e-7


class Standing(NamedTuple):
    size: float
    infeasibility: float
    penalty: Array
    work: float


@dataclass(eq=False)
class Marquardt(Part):
    """It leads while `damping` is above 0."""

    due: int = -1
    spells: int = 0
    damping: float = 0.0
    newton: bool = False  # whether the losses' maps count with their curvature
    tau: float = 0.0
    size: float = 0.0
    count: float = 0.0
    violation: float = 0.0
    duals: Array = empty()
    least_residual: float = np.inf
    until: int = 0
    stuck: float = 0
    least_infeasibility: float = np.inf
    jams: int = 0
    least: float = np.inf

    def begin(self, state: State) -> None:
        metric = self.metric
        products = any(isinstance(gram, systems.Products) for gram in metric.grams)
        fits = metric.size <= systems.DENSE_LIMIT or (metric.team.size == 1 and not products)
        if metric.traits.curved and fits and not metric.traits.conic:
            self._lead(state)

    @property
    def leads(self) -> bool:
        return self.damping > 0

    def _lead(self, state: State) -> None:
        self.metric.agents.soften(False)
        self.metric.linearise(state, state.y)
        self.damping, self.tau = FIRST_DAMPING, 0.0
        self.least_residual, self.until = np.inf, state.t + PATIENCE
        state.rho = np.maximum(state.rho, 2 * self.metric.alpha)

    def restore(self, arrays: dict[str, Array]) -> None:
        super().restore(arrays)
        self.metric.agents.soften(not self.leads)

    def _merit(self, state: State) -> Merit:
        return Merit(self.metric.agents, state.y, state.By, self.duals, self.tau)

    def _size(self, By: Array) -> float:
        agents = self.metric.agents
        size = np.abs(agents.slope) @ agents.local.spans
        for block, rows in agents.parts:
            if isinstance(block, Kernel) and not block.limit:
                size += block.term.weight @ np.abs(block.values(By[rows]))
        return size + sum(np.abs(m.added_sum) @ m.spread for m in agents.models)

    def _open(self, state: State) -> None:
        metric = self.metric
        self.duals = np.zeros((len(Duals._fields), len(state.By)))
        count = sum(barrier.count for barrier, _ in self._merit(state).barriers)
        size, self.count, warm = metric.team.sum((self._size(state.By), count, state.lam.any()))
        warm = bool(warm)
        infeasibility = metric.team.sum(metric.team.attempt(Measure(), metric.agents.measure, state.y, state.By)).relative
        self.size = max(size, E("SI",0.1) * metric.energy * min(infeasibility, 1.0) ** 2) or metric.energy
        self.tau = FIRST_TAU * self.size / max(self.count, 1) * 1e-3**max(self.spells, warm)
        price = FIRST_PRICE * self.size / max(self.count, 1)**E("PW",1) * 1e2**self.spells
        self.violation, self.least, self.stuck, self.jams = np.inf, np.inf, 0, 0
        for block, rows in metric.agents.parts:
            if block.limit:
                Duals(*self.duals).ceiling[rows] = price * (1.0 if block.elastic else FIRM) / block.length + 10 * np.abs(state.lam[rows]).max()
        for model in metric.agents.models:
            for rows, tilt in zip(model.rows, metric.agents.of(model, Duals(*self.duals).tilt), strict=False):
                if rows.on_w is not None and not (warm or self.spells):
                    tilt[:] = np.sign(rows.on_w @ model.lifted.bulges) * np.log(E("TILT",100))
        self._recentre(state, True)
        for barrier, rows in self._merit(state).barriers:
            barrier.begin(state.By[rows], -state.lam[rows])

    def _limits(self, state: State) -> list[tuple[Hinge, Array]]:
        found = self._merit(state).barriers
        return [(b, state.By[rows]) for b, rows in found if isinstance(b, Hinge) and b.kernel.limit]

    def _recentre(self, state: State, first: bool = False, price: float = 0.0, factors: Any = (1.0, 1.0)) -> None:
        old = self._limits(state)
        multipliers = [0.0 if first else barrier.multiplier for barrier, _ in old]
        for (barrier, t), multiplier in zip(old, multipliers, strict=True):
            _, _, centre, ceiling, floor, tilt = barrier.duals
            kernel = barrier.kernel
            length = kernel.length[:: kernel.width]
            factor = factors[int(kernel.elastic)]
            ceiling *= factor
            tilt[:] = np.sign(tilt) * np.maximum(np.abs(tilt) - np.log(E("TD",3) if price else factor), 0)
            if price:
                ceiling[:] = np.clip(price * (1.0 if kernel.elastic else FIRM) / length, ceiling / GROWTH, ceiling)
            if is_equality(kernel):
                centre[:] = centre if factor > 1 else multiplier
                floor[:] = (ceiling * length) ** 2 * max(self.count, 1) / (2 * STIFFEST * self.size)
            else:
                centre[:] = -self.tau / np.maximum(barrier.slack(t), E("REF",0.1) * length)
        for (barrier, _), multiplier, (before, _) in zip(self._limits(state), multipliers, old, strict=True):
            if not first:
                barrier.aim(multiplier if is_equality(barrier.kernel) else multiplier - before.low + barrier.low)

    def pinned(self, y: Array, proposal: Array) -> Array:
        return np.where(np.abs(proposal - y) <= 1e-9 * self.metric.agents.local.spans, proposal, y)

    def curvature(self, state: State, local: LocalStep) -> Any:
        if not self.tau:
            self._open(state)
        self._psi = self._merit(state)
        return self._psi.derivatives(self.metric.team.size == 1)

    def _agreed(self, value: Any) -> Any:
        return self.metric.team.sum(self.metric.team.once(value))

    def _ridge(self, damping: float) -> Any:
        diagonal = damping * self._diagonal
        return sp.diags_array(diagonal, format="csr") if len(diagonal) > systems.SPARSE_FROM else np.diag(diagonal)

    def _direction(self, at: Derivatives) -> tuple[Array, systems.Solver]:
        size, spans = self.metric.size, self.metric.agents.local.spans
        choices = [[at.inner, at.residual]] * self.newton + [[at.inner]]
        if self.metric.traits.elastic and E("DROP",1):
            choices.append([at.inner * E("DK",0)])
        while self.damping < DAMPING[1]:
            for extra in choices:
                if solve := systems.definite([at.outer, at.added, *extra, self._ridge(self.damping)], size):
                    if np.abs((step := solve(-at.gradient)) / spans).max() <= LONGEST:
                        return step, solve
                    break
            self.damping *= STIFFENING
        return np.zeros(size), lambda r: 0 * r

    def _escape(self, at: Derivatives) -> tuple[Array, systems.Solver]:
        """A direction of negative curvature, or 0 if there is none to speak of."""
        size, spans = self.metric.size, self.metric.agents.local.spans
        hessian, shift = at.outer + at.added + at.inner + at.residual, 1e-6
        while not (solve := systems.definite([hessian, self._ridge(shift)], size)):
            if (shift := shift * STIFFENING**2) > DAMPING[1]:
                return 0 * spans, np.zeros_like
        if shift == 1e-6:
            return 0 * spans, solve
        way = spans * np.cos(np.arange(size) ** 2)
        for _ in range(30):
            way = solve(self._diagonal * way)
            way /= 2 * np.abs(way / spans).max()
        return way * (way @ (hessian @ way) < 0) * (-1 if way @ at.gradient > 0 else 1), solve

    def _search(self, at: Derivatives, step: Array, solve: systems.Solver, least: float = -np.inf) -> Any:
        team, psi = self.metric.team, self._psi
        known = [at.gradient @ step, step @ (at.inner @ step + at.added @ step), step @ (at.residual @ step)]
        slope, bend, more = self._agreed(np.array(known)).tolist()
        psi.aim(step)

        def enough(fall: float, fraction: float) -> bool:
            return fall >= max(-ENOUGH * fraction * slope - at.rounding, least)

        longest, turn, fraction = 0.0, None, 2.0
        for _ in range(HALVINGS if least < 0 else 10):
            fraction /= 2
            expected = at.value - team.sum(psi.modelled(fraction)) - fraction**2 * np.array([bend, bend + more]) / 2
            if not enough(expected.max(), fraction):
                continue
            longest = longest or fraction
            if turn is None:
                turn = self._agreed(-solve(team.sum(team.attempt(step, psi.turn, step, fraction))))
                lengths = self._agreed(self._diagonal @ np.transpose([turn, fraction * step]) ** 2)
                turn = turn / fraction**2 if lengths[0] <= BENDING**2 * lengths[1] else None
            if turn is not None or -slope * fraction <= at.rounding:
                tried = fraction * step + (0.0 if turn is None else fraction**2 * turn)
                fall = at.value - team.sum(team.attempt(np.inf, psi.value, tried))
                if enough(fall, fraction):
                    return tried, slope, longest, fraction, fall, expected
        return 0 * step, slope, longest, fraction, 0.0, expected

    def step(self, state: State, force: Array, plain: Array, at: Derivatives) -> Array:
        psi = self._psi
        self._diagonal = self.size / self.metric.size / self.metric.agents.local.spans**2
        step, solve = self._direction(at)
        step, self.damping = self._agreed(step), float(self._agreed(self.damping))
        move, slope, longest, fraction, fall, expected = self._search(at, step, solve)
        quality = 1.0
        if expected[0] > at.rounding:
            quality = fall / expected[int(self.newton and expected[1] > 0)]
            self.newton = bool(np.argmin(np.abs(fall - expected)))
        damped = self.damping * self._agreed(self._diagonal @ step**2)
        self._centred = -slope <= at.rounding or -slope * (1 if damped < -slope/2 else E("DM",10)) <= CENTRED * self.count * self.tau
        self._decrement, self._fall, self._rounding, self._fraction = -slope, fall, at.rounding, (longest, fraction)
        if fraction < longest:
            self.damping *= min(longest / fraction, 100)
        else:
            self.damping *= (EASING if fraction >= E("FE",0.2) else E("FS",1)) if quality > 0.5 else 1.0 if quality > 0.25 else 2.0
        self.damping = float(np.clip(self.damping, *DAMPING))
        if -slope <= max(at.rounding, 1e-9 * self.size) and E("ESC",1):
            way, solve = self._escape(at)
            if (way := self._agreed(way)).any():
                found = self._search(at, way, solve, max(1e2 * at.rounding, -10 * slope))
                if found[4] > 0:
                    self._centred, self._decrement, self._fall = False, found[4], found[4]
                    self.metric.relinearise(state.y + found[0])
                    return found[0]
                psi.aim(step)
        psi.update(1.0)
        self.metric.relinearise(state.y + move)
        return move

    def share(self, trial: Trial) -> Standing | None:
        if not self.leads:
            return None
        psi = Merit(self.metric.agents, trial.coordinated.y, trial.By, self.duals, self.tau)
        self._multipliers, infeasibility, penalty, work = psi.multipliers(), 0.0, np.zeros(2), 0.0
        for barrier, rows in psi.barriers:
            if isinstance(barrier, Hinge) and (kernel := barrier.kernel).limit:
                ceiling = barrier.duals.ceiling
                multiplier, excess = barrier.multiplier, kernel.values(trial.By[rows])
                saturated = barrier.saturated(E("SAT",0.8))
                length = kernel.length[:: kernel.width]
                infeasibility += (excess / length).sum()
                penalty[int(kernel.elastic)] += ceiling @ (excess * saturated)
                work += kernel.elastic * (multiplier**2 @ length**2)
        return Standing(self._size(trial.By), infeasibility, penalty, work)

    def residuals(self, report: Report, total: Standing) -> tuple[float, float, Array] | None:
        size, rounding = total.size or self.size, self._rounding
        gap = max(self.count * self.tau - rounding, 0.0) / max(size, 1e-20 * self.metric.energy)
        violation = max(total.infeasibility - 1e-15 * self.count, 0.0)
        dual = (max(self._decrement - rounding, 0.0) / max(size, 1e-30 * self.metric.energy)) ** 0.5
        return max(1e3 * gap, 1e4 * violation), dual, self._multipliers

    def adjust(self, state: State, trial: Trial, report: Report, total: Standing | None) -> None:
        if total is None:
            if 0 <= self.due <= state.t:
                self._lead(state)
            return
        metric, count = self.metric, max(self.count, 1)
        metric.linearise(state, None, exactly=False)
        floor = max(E("SMIN",1e-10) * metric.traits.constrained, E("SI",0.1) * min(total.infeasibility, 1.0) ** 2)
        self.size = max(total.size, floor * metric.energy) if total.size else self.size
        if total.infeasibility < 0.7 * self.least_infeasibility:
            self.least_infeasibility, self.stuck = total.infeasibility, 0
        penalty = total.penalty.sum()
        self.least = min(self.least, max(penalty, self.count * self.tau))
        if penalty and (self._centred or penalty > E("RUN",3) * self.least):
            lagging = penalty > E("LAG",0.9) * self.violation
            growth = E("G2",10) if lagging else E("G1",2)
            self.violation = self.least = growth * penalty
            self.stuck += 1 if lagging else 0.3
            self.least_infeasibility = total.infeasibility if self.stuck <= 1 else self.least_infeasibility
            self.tau = max(self.tau, min(FIRST_TAU * self.size, E("RT",0.1) * growth * penalty) / count)
            self._recentre(state, factors=np.where(total.penalty > 0, [10, growth], 1.0))
        elif self.count and self._centred:
            least = min(self.tau, max(0.01 * self._rounding, 1e-32 * metric.energy) / count)
            self.tau = max(min(self.tau, FIRST_TAU * self.size / count) * SHRINK ** (2 if self._decrement < 0.01 * count * self.tau else 1), least)
            self._recentre(state, price=E("KEEP",10) * max(total.work**0.5, self.size / count))
        elif self._fraction[0] <= E("JAM",0.13) and self.count and 3 * count * self.tau < min(self._decrement, self.size) * E("JD",0.3) * 0.9**self.jams:
            self.tau, self.jams = 3 * self.tau, self.jams + 1
            self._recentre(state)
        state.lam = -self._multipliers
        state.rho = np.maximum(metric.natural, 2 * metric.alpha)
        residual = max(report.primal, report.dual)
        if residual < PROGRESS[0] * self.least_residual or self._fall > PROGRESS[1] * self.size:
            self.least_residual, self.until = min(self.least_residual, residual), state.t + PATIENCE
        if self.stuck > 10 and (self.spells or not total.penalty[0]):
            raise Trapped
        if residual < 1e-6 and report.exceeds(state.merit) and self.spells < 3:
            self._hand_back(state)
            self._lead(state)
        elif state.t >= self.until or self.stuck > 10:
            self._hand_back(state)

    def _hand_back(self, state: State) -> None:
        metric = self.metric
        state.y = state.z = state.y if state.merit == np.inf else state.z
        state.rho, self.damping = metric.natural, 0.0
        self.due, self.spells = 2 * state.t - self.since, self.spells + 1
        state.lam = 0 * state.lam
        metric.agents.soften(True)
        metric.linearise(state, state.z)
