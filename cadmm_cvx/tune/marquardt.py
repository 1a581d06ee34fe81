"""Newton steps where maps are linearised, and every outer function has a closed form.

It is a method of multipliers. Between updates of λ it lowers the augmented Lagrangian ψ, with the
true maps in it, by Levenberg–Marquardt steps that bend with the maps. For a sum of squares, that
is all there is. The maps are linearised anew at every y.
"""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from cadmm_cvx.certify.claim import FEASIBLE
from cadmm_cvx.common import systems
from cadmm_cvx.common.matrices import Array
from cadmm_cvx.loop.damping import Trapped
from cadmm_cvx.loop.part import Part, empty
from cadmm_cvx.loop.state import LocalStep, Report, State, Trial
from cadmm_cvx.tune.lagrangian import Derivatives, Lagrangian


def E(n, d): return float(os.environ.get(n, d))
FIRST_DAMPING, DAMPING = E("D0",1e-2), (1e-20, 1e20)
EASING, STIFFENING = E("EASE",0.2), 4.0
HALVINGS = int(E("HALV",12))
ENOUGH = 1e-3
BENDING = E("BEND",0.75)
KAPPA = E("KAPPA",0.1)
QUICK = 3
SHRINKS = E("SHR",0.25)
GROWTH = E("GROW",5.0)
STIFFEST = 1e9
SOFTEST = E("SOFT",1e-2)
POLISHED = 1e-4 * FEASIBLE
PATIENCE = 200
PROGRESS = 0.7, 1e-7
RUNAWAY = 1e2


@dataclass(eq=False)
class Marquardt(Part):
    """It leads while `damping` is above 0."""

    due: int = -1
    damping: float = 0.0
    newton: bool = False  # whether the losses' maps count with their curvature
    metric_diagonal: Array = empty()
    move: Array = empty()
    gaps: Array = empty()
    held: int = 0
    least_residual: float = np.inf
    least_value: float = np.inf
    until: int = 0
    polishing: bool = False

    def begin(self, state: State) -> None:
        metric = self.metric
        products = any(isinstance(gram, systems.Products) for gram in metric.grams)
        fits = metric.size <= systems.DENSE_LIMIT or (metric.team.size == 1 and not products)
        if metric.traits.curved and fits and not metric.traits.conic:
            self._lead(state)

    @property
    def leads(self) -> bool:
        return self.damping > 0

    @property
    def settled(self) -> bool:
        return not self.polishing

    def _lead(self, state: State) -> None:
        metric = self.metric
        metric.agents.soften(False)
        metric.linearise(state, state.y)
        self.damping, self.move, self.held = FIRST_DAMPING, 0 * state.By, 0
        self.gaps, self.metric_diagonal = np.full(len(state.rho), np.inf), np.zeros(metric.size)
        self.least_residual = self.least_value = np.inf
        self.until = state.t + PATIENCE
        if state.merit == np.inf and not state.lam.any():
            state.rho = state.rho * np.where(metric.elastic, SOFTEST, 1.0)
        self._settle(state)

    def _settle(self, state: State) -> None:
        """Each smooth term's multiplier is its slope, and no kernel is left concave."""
        state.lam = state.lam.copy()
        for block, rows in self.metric.agents.parts:
            if (slope := block.slope(state.By[rows])) is not None:
                state.lam[rows] = -slope
        state.rho = np.maximum(state.rho, 2 * self.metric.alpha)

    def restore(self, arrays: dict[str, Array]) -> None:
        super().restore(arrays)
        self.metric.agents.soften(not self.leads)

    def curvature(self, state: State, local: LocalStep) -> Any:
        self._psi = Lagrangian(self.metric.agents, state.y, state.By, state.lam, local.penalty.rho)
        return self._psi.derivatives(self.move)

    def _agreed(self, value: Any) -> Any:
        return self.metric.team.sum(self.metric.team.once(value))

    def _direction(self, at: Derivatives) -> tuple[Array, systems.Solver]:
        metric, size = self.metric, self.metric.size
        mode = E("MET", 0)
        own = metric.natural @ metric.diagonals
        rel = metric.energy / size / metric.agents.local.spans**2
        if mode == 0: diagonal = own
        elif mode == 1: diagonal = np.maximum(own, self.metric_diagonal * E("MDEC",1))
        else: diagonal = rel
        self.metric_diagonal = diagonal
        ridge = sp.diags_array(diagonal, format="csr") if size > systems.DENSE_LIMIT else np.diag(diagonal)
        while self.damping < DAMPING[1]:
            for extra in ([at.residual], []) if self.newton else ([],):
                solve = systems.factorise([at.outer, at.inner, *extra, ridge * self.damping], size, 1e-15)
                if solve and (step := solve(-at.gradient)) @ at.gradient <= 0:
                    return step, solve
            self.damping *= STIFFENING
        return np.zeros(size), lambda r: 0 * r

    def step(self, state: State, force: Array, plain: Array, at: Derivatives) -> Array:
        team, psi = self.metric.team, self._psi
        step, solve = self._direction(at)
        known = [self.damping, at.gradient @ step, step @ (at.outer @ step + at.inner @ step), step @ (at.residual @ step)]
        step, (self.damping, slope, bend, more) = self._agreed(step), self._agreed(np.array(known)).tolist()
        fraction, turn, fall = 1.0, None, -np.inf
        for _ in range(HALVINGS):
            if turn is None:
                turn = self._agreed(-solve(team.sum(team.attempt(force, psi.turn, fraction * step))))
                lengths = self._agreed(self.metric_diagonal @ np.transpose([turn, fraction * step]) ** 2)
                turn = turn / fraction**2 if lengths[0] <= BENDING**2 * lengths[1] else None
            blurred = -slope * fraction <= at.rounding
            if turn is not None or blurred:
                move = fraction * step + (0.0 if turn is None else fraction**2 * turn)
                fall = at.value - team.sum(team.attempt(np.inf, psi.value, state.y + move))
                if fall >= -ENOUGH * fraction * slope - at.rounding:
                    break
            fraction /= 2
        else:
            move, fraction, fall = 0 * step, 2.0**-HALVINGS, 0.0
        expected = -fraction * slope - fraction**2 * np.array([bend, bend + more]) / 2
        if expected[0] > at.rounding:
            quality = fall / expected[int(self.newton and expected[1] > 0)]
            self.newton = bool(np.argmin(np.abs(fall - expected)))
        else:
            quality = 1.0
        self.damping *= 1 / fraction if fraction < 1 else EASING if quality > 0.5 else 1.0 if quality > 0.25 else 2.0
        self.damping = float(np.clip(self.damping, *DAMPING))
        self._decrement, self._fall = (-slope if -slope > at.rounding else 0.0), fall
        self._before = state.By
        self.metric.relinearise(state.y + move)
        return move

    def share(self, trial: Trial) -> Array | None:
        """The squared gap u − By of each family, at the new y."""
        if not self.leads:
            return None
        agents, rho, lam = self.metric.agents, trial.local.penalty.rho, trial.before.lam
        self._gap = agents.prox(trial.By - lam / rho, rho) - trial.By
        for block, rows in agents.parts:
            self._gap[rows] *= not block.exact
        return self.metric.squares(self._gap)

    def adjust(self, state: State, trial: Trial, report: Report, gaps: Array | None) -> None:
        if gaps is None:
            if 0 <= self.due <= state.t:
                self._lead(state)
            return
        metric, before = self.metric, trial.before
        state.lam, self.move, self.held = before.lam, state.By - before.By, self.held + 1
        gap = float(state.rho @ gaps)
        self.polishing = POLISHED < report.infeasibility and metric.traits.elastic and gap < 0.5 * state.rho @ self.gaps
        if gap and self._decrement <= KAPPA**2 * gap:
            state.lam = before.lam + trial.local.penalty.rho * self._gap
            slow = gaps > (SHRINKS if self.held > QUICK or report.infeasibility > 1e-3 else 0.01) ** 2 * self.gaps
            slow &= gaps * metric.natural > (1e-14) ** 2 * metric.energy
            rho = np.where(slow, GROWTH * state.rho, state.rho)
            trapped = (metric.elastic & (rho > STIFFEST * metric.natural) & (gaps > 0.9 * self.gaps)).any()
            if trapped and report.infeasibility > FEASIBLE:
                raise Trapped
            state.rho = np.minimum(rho, STIFFEST * metric.natural)
            self.gaps, self.held = gaps, 0
        metric.linearise(state, None)
        self._settle(state)
        residual = max(report.primal, report.dual)
        if residual < PROGRESS[0] * self.least_residual or self._fall > PROGRESS[1] * abs(report.value):
            self.least_residual, self.until = min(self.least_residual, residual), state.t + PATIENCE
        if state.t >= self.until:
            self._hand_back(state)

    def _hand_back(self, state: State) -> None:
        metric = self.metric
        state.y = state.z = state.y if state.merit == np.inf else state.z
        state.rho, self.damping, self.polishing = metric.natural, 0.0, False
        self.due = 2 * state.t - self.since
        metric.agents.soften(True)
        metric.linearise(state, state.z)
