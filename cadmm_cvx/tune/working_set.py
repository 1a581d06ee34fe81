"""Proximal Newton steps on the few coordinates that are not 0, where losses are smooth.

A step takes the gradient, and the second derivative on the working set, each as one sum. Rank 0
holds the penalties, and solves the small problem. Its points are proposals like any other.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cadmm_cvx.certify.stationary import CONVEX, ROUNDING
from cadmm_cvx.common import grams, matrices
from cadmm_cvx.common.grams import Gram
from cadmm_cvx.common.matrices import Array, join
from cadmm_cvx.local.block import Block
from cadmm_cvx.local.kernels import Kernel
from cadmm_cvx.loop.part import Part, empty
from cadmm_cvx.loop.state import LocalStep, Report, State, Trial
from cadmm_cvx.tune.separable import Penalties, minimise

FIRST, GROWTH = 20, 2  # coordinates that may join at least; and the set's size over the support's
ROUGH, FINE = 0.1, 1e-4  # how well a small problem is solved while the set is short, and after
DAMPING = 1e-12, 1e-3, 1e12  # times the natural ρ: the least, the least after a rise, the most
STIFFENING = 10.0
PATIENCE, PROGRESS = 20, 0.5  # iterations in which the residual must fall by this factor
FALL = 1e-5  # or else the objective by this share
EXACT = 1e-14  # of the typical rise: the size of an objective that vanishes


def _is_smooth(block: Block) -> bool:
    simple = isinstance(block, Kernel) and block.width == 1 and not block.linearised
    return simple and block.loss.smooth and block.convex and not block.constrained  # type: ignore[attr-defined]


@dataclass(eq=False)
class WorkingSet(Part):
    """It leads until iteration `until`, which progress puts off. `gradient` is the losses' at y."""

    until: int = -1
    least_residual: float = np.inf
    damping: float = DAMPING[0]
    gradient: Array = empty()

    reads_plain_step = watched = pins = False

    @cached_property
    def _losses(self) -> list[tuple[Any, slice]]:
        return [(block, rows) for block, rows in self.metric.agents.parts if _is_smooth(block)]

    @cached_property
    def _kinked(self) -> list[Any]:
        return [block for block in self.metric.agents.blocks if not _is_smooth(block)]

    @cached_property
    def _penalties(self) -> Penalties:
        return Penalties(self._kinked, np.ones(self.metric.size, bool))

    @cached_property
    def _stiffness(self) -> Array:
        return np.maximum(self.metric.natural @ self.metric.diagonals, matrices.EPSILON**4)

    @property
    def leads(self) -> bool:
        return self.until >= 0

    def _suits(self) -> bool:
        """Each coordinate has one kink at most, and rank 0 has them all."""
        kernels = [k for k in self._kinked if type(k) is Kernel and k.on_coordinates]
        columns = join([kernel.selects[1] for kernel in kernels])
        apart = len(kernels) == len(self._kinked) and len(np.unique(columns)) == len(columns)
        return apart and bool(kernels) != bool(self.metric.team.rank)

    def begin(self, state: State) -> None:
        metric, traits = self.metric, self.metric.traits
        if traits.conic or traits.curved or metric.team.has_private or not traits.pinning:
            return
        worth = traits.nonconvex or metric.size > grams.FEW  # else all coordinates are few
        if worth and not metric.team.sum(float(not self._suits())):
            self.until = state.t + PATIENCE

    def start_from(self, y: Array) -> Array:
        """Each penalised coordinate at its kink. From a dense start, few would ever reach it."""
        if not self.leads:
            return y
        y = y.copy()
        for kernel in self._kinked:
            _, columns, factors = kernel.selects
            y[columns] = -kernel.c / factors
        return self.metric.team.agreed(y)

    def _own_gradient(self, By: Array) -> Array:
        self._slopes = {kernel: kernel.derivative(By[rows]) for kernel, rows in self._losses}
        return sum((k.transpose @ s for k, s in self._slopes.items()), self.metric.agents.slope)

    def _scores(self, y: Array) -> tuple[Array, Array]:
        """What each coordinate would gain by itself, and whether it would then be free."""
        stiffness = np.maximum(self._stiffness, CONVEX * self._penalties.alpha)
        ahead, rows = self._penalties.prox(y - self.gradient / stiffness, stiffness)
        return stiffness * (ahead - y) ** 2, np.isfinite(self._penalties.curvature(rows))

    def _chosen(self, y: Array) -> Array:
        """The coordinates that are off their kinks, and those that most want to be."""
        scores, free = self._scores(y)
        chosen = np.ones(len(y), bool)
        for kernel in self._kinked:
            _, columns, factors = kernel.selects
            chosen[columns] = y[columns] != -kernel.c / factors
        waiting = np.flatnonzero(free & ~chosen)
        room = max(FIRST, (GROWTH - 1) * int(chosen.sum()))
        chosen[waiting[np.argsort(-scores[waiting], kind="stable")[:room]]] = True
        self._short = len(waiting) > room
        return chosen

    def curvature(self, state: State, local: LocalStep) -> Array | None:
        team = self.metric.team
        if not len(self.gradient):
            self.gradient = team.sum(self._own_gradient(state.By))
        self._set = team.agreed(self._chosen(state.y)) > 0
        columns = np.flatnonzero(self._set)
        if len(columns) > grams.DENSE_LIMIT or not np.isfinite(self.gradient).all():
            return None
        self._blocks = [k.B if self._set.all() else k.B[:, columns] for k, _ in self._losses]
        bends = (kernel.curvature(state.By[rows])[0] for kernel, rows in self._losses)
        return (
            grams.dense_sum(map(Gram, self._blocks, bends), len(columns)) if len(columns) else None
        )

    def step(self, state: State, force: Array, plain: Array, H: Array | None) -> Array:
        team, chosen, move = self.metric.team, self._set, np.zeros(len(state.y))
        if H is None:
            self.until = state.t
            return move
        penalties, start = Penalties(self._kinked, chosen), state.y[chosen]
        diagonal, share = H.diagonal().copy(), ROUGH if self._short else FINE
        while self.damping < DAMPING[2]:
            np.fill_diagonal(H, diagonal + self.damping * self._stiffness[chosen])
            own = (
                start if team.rank else minimise(H, self.gradient[chosen], start, penalties, share)
            )
            move[chosen] = (end := team.sum(team.once(own))) - start
            rise, size = team.sum(self._rise(state, move))
            rise += team.sum(penalties.value(end) - penalties.value(start))
            if rise <= ROUNDING * size or state.merit == np.inf and np.isfinite(rise):
                self.damping = max(self.damping / STIFFENING, DAMPING[0])
                return move
            self.damping = max(self.damping * STIFFENING, DAMPING[1])
        self.until = state.t
        return 0 * move

    def _rise(self, state: State, move: Array) -> Array:
        """Of this rank's losses; and the size of what that is the difference of."""
        sums = np.array([self.metric.agents.slope @ move, abs(state.merit)])
        for (kernel, rows), B in zip(self._losses, self._blocks, strict=True):
            before, after = (kernel.values(state.By[rows] + t) for t in (0.0, B @ move[self._set]))
            sums += kernel.term.weight @ np.transpose([after - before, np.abs(before)])
        return sums

    def share(self, trial: Trial) -> Array | None:
        self._y = trial.coordinated.y
        return self._own_gradient(trial.By) if self.leads else None

    def residuals(self, report: Report, total: Array) -> tuple[float, float, Array]:
        """The penalties' multipliers are those that balance the losses."""
        metric, self.gradient = self.metric, total
        size = np.fmin(abs(report.value), metric.energy) + EXACT * metric.energy
        gain = metric.team.sum(metric.team.once(self._scores(self._y)[0].sum()))
        own = self._slopes | {k: -total[k.selects[1]] / k.selects[2] for k in self._kinked}
        residual = float(gain / size) ** 0.5
        self._multipliers = join([own[block] for block in metric.agents.blocks])
        return residual, residual, self._multipliers

    def adjust(self, state: State, trial: Trial, report: Report, total: Array | None) -> None:
        if total is None:
            return
        falls = trial.before.merit - state.merit > FALL * abs(state.merit)
        if (falls or report.primal < PROGRESS * self.least_residual) and self.until >= state.t:
            self.least_residual, self.until = report.primal, state.t + PATIENCE
        state.lam = -self._multipliers
        self.until = self.until if state.t < self.until else -1
