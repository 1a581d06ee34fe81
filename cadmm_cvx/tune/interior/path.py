"""Mehrotra's predictor and corrector, on the normal equations in y.

Its matrix is one sum over the agents' rows, like H. Its points are proposals like any other, and
it hands back to the plain iteration if it gets stuck, as it does where there is no solution.
"""

import os
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cadmm_cvx.common import grams, systems
from cadmm_cvx.common.matrices import EPSILON, Array, join
from cadmm_cvx.loop.part import Part, empty
from cadmm_cvx.loop.state import LocalStep, Report, State, Trial
from cadmm_cvx.tune.interior.piece import Piece, Target
from cadmm_cvx.tune.interior.pieces import piece

COLD, WARM = (
    float(os.environ.get("COLD", 10.0)),
    float(os.environ.get("WARM", 1e-4)),
)  # the first gap, over the objective's rise in a typical move
BOUNDARY = (
    float(os.environ.get("BOUNDARY", 0.99)),
    0.9999,
)  # of the longest step: at first, and as the gap falls faster
TRUSTED = float(os.environ.get("TR", 0.5))
RIDGE = 4 * EPSILON
ARMIJO = 0.9  # of the fall that a smooth loss's slope promises: the most that its bending may undo
HALVINGS = 60
POLISH = 100.0  # digits come cheaply here, so the gap counts this much more than `tol` asks
EXACT = 1e-5  # of the typical rise: the size of an objective that vanishes
PATIENCE, PROGRESS = 12, 0.5  # iterations in which the residuals must fall by this factor
NEARLY = 1e-3  # a residual at which the other parts go on from its point, and not from the start


class _Sums(NamedTuple):
    gap: float
    net: Array  # Σ Bᵀs


@dataclass(eq=False)
class Interior(Part):
    """It leads until iteration `until`, which progress puts off."""

    until: int = -1
    least: Array = field(default_factory=lambda: np.full(3, np.inf))  # of each residual
    gap: float = 0.0
    error: float = 0.0  # of the smooth losses' models, in the last step
    first_y: Array = empty()

    reads_plain_step = watched = False

    @cached_property
    def _pieces(self) -> list[Piece]:
        rho, parts = self.metric.rows(self.metric.natural), self.metric.agents.parts
        return [own for block, rows in parts if (own := piece(block, rho[rows]))]

    @cached_property
    def _count(self) -> float:
        return self.metric.team.sum(sum(own.count for own in self._pieces))

    def saved(self) -> dict[str, Array]:
        pieces = enumerate(self._pieces if self.leads and len(self.first_y) else ())
        own = {f"{k}.{key}": getattr(each, key) for k, each in pieces for key in each.state}
        return super().saved() | own

    def restore(self, arrays: dict[str, Array]) -> None:
        super().restore({key: a for key, a in arrays.items() if "." not in key})
        for k, each in enumerate(self._pieces if self.leads and len(self.first_y) else ()):
            vars(each).update({key: arrays[f"{k}.{key}"] for key in each.state})

    @property
    def leads(self) -> bool:
        return self.until >= 0

    def begin(self, state: State) -> None:
        metric, traits = self.metric, self.metric.traits
        if traits.nonconvex or traits.conic or traits.curved or not metric.names:
            return
        lacking = metric.team.sum(len(metric.agents.blocks) - len(self._pieces))
        if not lacking and metric.fits_newton:
            self.until, self.gap = state.t + PATIENCE, COLD * metric.energy

    def learn(self, lesson: None, state: State) -> None:
        if self.leads:
            state.rho, self.gap = self.metric.natural, WARM * self.metric.energy

    def _open(self, state: State) -> None:
        self.until, self.first_y = state.t + PATIENCE, state.y
        metric, mu = self.metric, self.gap / max(self._count, 1)
        rho = metric.rows(metric.natural)
        centre = state.By - state.lam / rho
        u = metric.agents.trial(centre, rho)
        s = rho * (centre - u)
        for own, (_, rows) in zip(self._pieces, metric.agents.parts, strict=True):
            own.begin(u[rows], s[rows], mu)
        self.gap = metric.team.sum(sum(own.gap() for own in self._pieces))

    def _gradient(self, rows: list[Array]) -> Array:
        """This rank's share."""
        parts = (own.kernel.transpose @ s for own, s in zip(self._pieces, rows, strict=True))
        return self.metric.team.columns(sum(parts, self.metric.agents.slope))

    def curvature(self, state: State, local: LocalStep) -> tuple[Any, Array]:
        metric, parts, constant = self.metric, [], []
        if not len(self.first_y):
            self._open(state)
        for own, (_, rows) in zip(self._pieces, metric.agents.parts, strict=True):
            bends = own.linearise(state.By[rows])
            if not own.constant or not hasattr(self, "_constant"):
                (constant if own.constant else parts).extend(map(own.kernel.gram, bends))
        if not hasattr(self, "_constant"):
            self._constant = grams.added(constant, metric.size, metric.team)
        matrix = grams.added([self._constant, *parts], metric.size, metric.team)
        return matrix, self._gradient([own.aim(None) for own in self._pieces])

    def _direct(self, solve: systems.Solver, gradient: Array) -> tuple[Array, float]:
        """The direction, and its longest step."""
        team = self.metric.team
        way = team.agreed(-solve(gradient))
        longest = min((own.direct(own.kernel.B @ way) for own in self._pieces), default=np.inf)
        return way, -team.largest(-longest)

    def step(self, state: State, force: Array, plain: Array, curvature: tuple[Any, Array]) -> Array:
        team, pieces, solve = (
            self.metric.team,
            self._pieces,
            self.metric.system.solver(curvature[0], RIDGE),
        )
        way, longest = self._direct(solve, curvature[1])
        if self._count:
            share = team.sum(sum(own.gap(min(longest, 1.0)) for own in pieces)) / self.gap
            gap = max(min(share, 1.0) ** 3 * self.gap, min(self.error, self.gap))
            target = Target(gap / self._count, min(1.0, longest / TRUSTED))
            gradient = team.sum(self._gradient([own.aim(target) for own in pieces]))
            way, longest = self._direct(solve, gradient)
            longest *= min(max(1 - share, BOUNDARY[0]), BOUNDARY[1])
        step = self._faithful(min(longest, 1.0))
        if not np.isfinite(team.dot(way, way) * step):
            self.until = state.t
            return np.zeros_like(way)
        for own in pieces:
            own.advance(step)
        return step * way

    def _faithful(self, step: float) -> float:
        """Halve the step until the smooth losses keep to their models."""
        team, pieces = self.metric.team, self._pieces
        promised = team.sum(sum(own.curvature() for own in pieces))
        for _ in range(HALVINGS):
            error = team.sum(sum(own.error(step) for own in pieces))
            if error <= ARMIJO * step * (promised + self.gap) + EXACT**2 * self.metric.energy:
                break
            step /= 2
        self.error = error
        return step

    def share(self, trial: Trial) -> _Sums | None:
        if not self.leads:
            return None
        s = [own.multipliers() for own in self._pieces]
        self._multipliers = join(s)
        return _Sums(sum(own.gap() for own in self._pieces), self._gradient(s))

    def residuals(self, report: Report, total: _Sums) -> tuple[float, float, Array]:
        metric = self.metric
        size = np.fmin(abs(report.value), metric.energy) + EXACT * metric.energy
        stiffness = metric.natural @ metric.diagonals
        squares = np.where(stiffness > 0, total.net**2 / stiffness, 0.0)
        dual = metric.team.sum(metric.team.mine(squares).sum()) / metric.energy
        primal = max(POLISH * total.gap / size, report.infeasibility)
        self._residuals = np.array([total.gap / metric.energy, report.infeasibility, dual**0.5])
        return float(primal), float(dual) ** 0.5, self._multipliers

    def adjust(self, state: State, trial: Trial, report: Report, total: _Sums | None) -> None:
        if total is None:
            return
        self.gap, state.lam = total.gap, -self._multipliers
        residuals = np.maximum(self._residuals, EPSILON)
        if (fallen := residuals < PROGRESS * self.least).any() and self.until >= state.t:
            self.least, self.until = np.where(fallen, residuals, self.least), state.t + PATIENCE
        if state.t >= self.until or self._count and self.gap < EPSILON**1.5 * self.metric.energy:
            self.until = -1
            if not residuals.max() < NEARLY:
                state.y = state.z = self.first_y
                state.By = state.Bz = self.metric.agents.rows(state.y)
                state.lam = np.zeros(len(state.lam))
