"""Proximal Newton steps on the few coordinates that are not 0, where losses are smooth.

A step takes the gradient, and the second derivative on the working set, each as one sum. Rank 0
holds the penalties, and solves the small problem.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from cadmm_cvx.algorithms.auto.phase import Phase
from cadmm_cvx.algorithms.auto.separable import Penalties, minimise
from cadmm_cvx.algorithms.general.method import WORKING_SET
from cadmm_cvx.algorithms.general.metric import Metric
from cadmm_cvx.algorithms.general.progress import FULL_STEPS, Progress
from cadmm_cvx.algorithms.general.state import Iterate, Step, Strictness
from cadmm_cvx.certify.stationary import CONVEX, ROUNDING
from cadmm_cvx.common import grams, matrices
from cadmm_cvx.common.grams import Gram
from cadmm_cvx.common.matrices import Array, join
from cadmm_cvx.common.stateful import empty
from cadmm_cvx.local.block import Block
from cadmm_cvx.local.kernels import Kernel

FIRST, GROWTH = 20, 2  # coordinates that may join at least; and the set's size over the support's
ROUGH, FINE = 0.1, 1e-4  # how well a small problem is solved while the set is short, and after
DAMPING = 1e-12, 1e-3, 1e12  # times the natural ρ: the least, the least after a rise, the most
STIFFENING = 10.0
FALL = 1e-5  # a relative fall of f that counts as progress; with less, the set has stopped changing
EXACT = 1e-14  # of the typical rise: the size of an objective that vanishes


def _is_smooth(block: Block) -> bool:
    simple = isinstance(block, Kernel) and block.width == 1 and not block.linearised
    return simple and block.loss.smooth and block.convex and not block.constrained  # type: ignore[attr-defined]


@dataclass(eq=False)
class WorkingSet(Phase):
    """`gradient` is that of the losses at y."""

    damping: float = DAMPING[0]
    gradient: Array = empty()

    name, may_diverge = WORKING_SET, False

    @cached_property
    def _losses(self) -> list[tuple[Any, slice]]:
        return [(block, rows) for block, rows in self.metric.terms.parts if _is_smooth(block)]

    @cached_property
    def _kinked(self) -> list[Any]:
        return [block for block in self.metric.terms.blocks if not _is_smooth(block)]

    @cached_property
    def _penalties(self) -> Penalties:
        return Penalties(self._kinked, np.ones(self.metric.size, bool))

    @cached_property
    def _stiffness(self) -> Array:
        return np.maximum(self.metric.natural @ self.metric.diagonals, matrices.EPSILON**4)

    def _suits(self) -> bool:
        """Each coordinate has one kink at most, and rank 0 has them all."""
        kernels = [k for k in self._kinked if type(k) is Kernel and k.on_coordinates]
        columns = join([kernel.selects[1] for kernel in kernels])
        apart = len(kernels) == len(self._kinked) and len(np.unique(columns)) == len(columns)
        return apart and bool(kernels) != bool(self.metric.team.rank)

    @classmethod
    def if_it_applies(cls, metric: Metric) -> Self | None:
        traits, phase = metric.traits, cls(metric, progress=Progress(0.5))
        if traits.conic or traits.curved or metric.team.has_private or not traits.pinning:
            return None
        worth = traits.nonconvex or metric.size > grams.FEW  # else all coordinates are few
        return phase if worth and not metric.team.sum(float(not phase._suits())) else None

    def preferred_start(self, y: Array) -> Array:
        """Each penalised coordinate at its kink. From a dense start, few would ever reach it."""
        y = y.copy()
        for kernel in self._kinked:
            _, columns, factors = kernel.selects
            y[columns] = -kernel.c / factors
        return self.metric.team.agreed(y)

    def _own_gradient(self, By: Array) -> Array:
        self._slopes = {kernel: kernel.derivative(By[rows]) for kernel, rows in self._losses}
        return sum((k.transpose @ s for k, s in self._slopes.items()), self.metric.terms.slope)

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

    def step(self, state: Iterate, strictness: Strictness) -> Step:
        metric = self.metric
        y = state.y + self._move(state, metric.team.sum(self._hessian(state)))
        By = metric.terms.rows(y)
        own = self._own_gradient(By)
        after, report, self.gradient = self._outer_step(state, y, By, y, None, own)

        # The penalties' multipliers are those that balance the losses.
        size = np.fmin(abs(report.value), metric.energy) + EXACT * metric.energy
        gain = metric.team.sum(metric.team.once(self._scores(y)[0].sum()))
        slopes = self._slopes | {
            k: -self.gradient[k.selects[1]] / k.selects[2] for k in self._kinked
        }
        multipliers = join([slopes[block] for block in metric.terms.blocks])
        report.primal = report.dual = float(gain / size) ** 0.5
        claim = (
            None if self._has_strayed(after, report) else self.claim(y, report, lambda: multipliers)
        )

        after.lam, fell = -multipliers, state.merit - after.merit > FALL * abs(after.merit)
        self.progress.note(report.stricter(strictness).primal, fell)
        self.finished |= self.progress.waited >= FULL_STEPS
        return Step(after, self.name, y, y, report, claim)

    def _hessian(self, state: Iterate) -> Array | None:
        """This rank's share, on a new working set. None if that is empty or too large."""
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

    def _move(self, state: Iterate, H: Array | None) -> Array:
        team, chosen, move = self.metric.team, self._set, np.zeros(len(state.y))
        if H is None:
            self.finished = True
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
        self.finished = True
        return 0 * move

    def _rise(self, state: Iterate, move: Array) -> Array:
        """Of this rank's losses; and the size of what that is the difference of."""
        sums = np.array([self.metric.terms.slope @ move, abs(state.merit)])
        for (kernel, rows), B in zip(self._losses, self._blocks, strict=True):
            before, after = (kernel.values(state.By[rows] + t) for t in (0.0, B @ move[self._set]))
            sums += kernel.term.weight @ np.transpose([after - before, np.abs(before)])
        return sums
