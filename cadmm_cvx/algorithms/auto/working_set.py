"""Proximal Newton steps on the few coordinates that are not 0, where losses are smooth.

A step takes the gradient, and the second derivative on the working set, each as one sum. Rank 0
holds the penalties, and solves the small problem.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from cadmm_cvx.algorithms.auto.phase import Phase
from cadmm_cvx.algorithms.general.metric import Metric
from cadmm_cvx.algorithms.method import WORKING_SET
from cadmm_cvx.algorithms.progress import FULL_STEPS, Progress
from cadmm_cvx.algorithms.state import Iterate, Step, Strictness
from cadmm_cvx.certify.stationary import CONVEX, ROUNDING
from cadmm_cvx.common.stateful import empty
from cadmm_cvx.declare.losses import Indicator, Loss
from cadmm_cvx.linalg import grams, matrices
from cadmm_cvx.linalg.factors import cholesky
from cadmm_cvx.linalg.grams import Gram
from cadmm_cvx.linalg.matrices import Array, join
from cadmm_cvx.local.block import Block
from cadmm_cvx.local.prox import ProxOperator

STEPS = 1000  # of the gradient method, which the next working set goes on from
BURST = 10  # of them between two tries of Newton's step, which costs about as much
POWERS, MARGIN = 6, 1.2  # iterations for the largest eigenvalue, and the factor for what they miss
FIRST, GROWTH = 20, 2  # coordinates that may join at least; and the set's size over the support's
ROUGH, FINE = 0.1, 1e-4  # how well a small problem is solved while the set is short, and after
DAMPING = 1e-12, 1e-3, 1e12  # times the natural ρ: the least, the least after a rise, the most
DAMPING_GROWTH = 10.0
FALL = 1e-5  # a relative fall of f that counts as progress; with less, the set has stopped changing
EXACT = 1e-14  # of the objective's scale: the size of an objective that vanishes


class _Rows(NamedTuple):
    """Row k is weight·loss(factor·x[column] + offset)."""

    loss: Loss
    columns: Array
    factors: Array
    offsets: Array
    weights: Array
    params: list[Array]

    def at(self, x: Array) -> Array:
        return self.factors * x[self.columns] + self.offsets


class Penalties:
    """Operators of which no two rows see one coordinate, on the chosen coordinates alone."""

    def __init__(self, operators: list[ProxOperator], chosen: Array) -> None:
        self._parts, self.alpha = list[_Rows](), np.zeros(np.count_nonzero(chosen))
        for operator in operators:
            _, columns, factors = operator.selects
            own = chosen[columns]
            columns, factors = (np.cumsum(chosen) - 1)[columns[own]], factors[own]
            weights, params = operator.term.weight[own], [p[own] for p in operator.params]
            self._parts.append(
                _Rows(operator.loss, columns, factors, operator.c[own], weights, params)
            )
            self.alpha[columns] = operator.alpha[own] * factors**2

    def prox(self, v: Array, scaling: Array) -> tuple[Array, list[Array]]:
        """With the rows there, which are exactly on their kinks."""
        x, rows = v.copy(), []
        for part in self._parts:
            step = part.weights * part.factors**2 / scaling[part.columns]
            rows.append(part.loss.prox(part.at(v), step, *part.params))
            x[part.columns] = (rows[-1] - part.offsets) / part.factors
        return x, rows

    def value(self, x: Array) -> float:
        """At a point that meets the bounds."""
        losses = (part for part in self._parts if not isinstance(part.loss, Indicator))
        return sum((p.weights @ p.loss.value(p.at(x), *p.params) for p in losses), 0.0)

    def curvature(self, rows: list[Array]) -> Array:
        """Infinite for a coordinate that is held."""
        result = np.zeros(len(self.alpha))
        for part, t in zip(self._parts, rows, strict=True):
            own = part.loss.curvature(t, *part.params)
            result[part.columns] = part.weights * part.factors**2 * own
        return result


def _scaling(H: Array) -> Array:
    """A diagonal that should lie above H."""
    diagonal = H.diagonal()
    way = (1 + np.cos(np.arange(len(H)) ** 2)) / np.sqrt(diagonal)
    for _ in range(POWERS):
        image = H @ way
        top, way = (image @ (image / diagonal)) / (way @ image), image / diagonal
        way /= top
    return MARGIN * np.fmax(top, 1.0) * diagonal


def minimise(H: Array, gradient: Array, start: Array, penalties: Penalties, share: float) -> Array:
    """gᵀd + dᵀHd/2 + the penalties at start + d, until the steps are this `share` of the first.

    Accelerated proximal gradient steps find which coordinates are held, and Newton's the others.
    """
    scaling = np.maximum(_scaling(H), CONVEX * penalties.alpha)

    def forward(x: Array) -> tuple[Array, list[Array]]:
        return penalties.prox(x - (gradient + H @ (x - start)) / scaling, scaling)

    def value(x: Array) -> float:
        return (x - start) @ (gradient + H @ (x - start) / 2) + penalties.value(x)

    x = ahead = best = start
    least, first, age = np.inf, None, 0
    for count in range(1, STEPS + 1):
        new, rows = forward(ahead)
        residual = scaling * (ahead - new)
        size = residual @ (ahead - new)
        first = size if first is None else first
        if not size > share**2 * first:
            return new
        age = 0 if residual @ (new - x) > 0 else age + 1
        before, x, ahead = ahead, new, new + (new - x) * (age / (age + 3))
        if count % BURST:
            continue
        if (reached := value(x)) > least:  # the diagonal was too soft, or all is rounding
            if scaling[0] > len(H) * max(H[0, 0], penalties.alpha[0]):
                break
            x, ahead, scaling, age = best, best, 2 * scaling, 0
            continue
        curvature = penalties.curvature(rows)
        free = np.flatnonzero(np.isfinite(curvature))
        matrix = H[free][:, free]
        matrix[np.diag_indices_from(matrix)] += curvature[free]
        if solve := cholesky(matrix):
            newton = x.copy()
            newton[free] -= solve((residual + H @ (x - before))[free])
            if (lower := value(newton := forward(newton)[0])) < reached:
                x, ahead, reached, age = newton, newton, lower, 0
        best, least = x, reached
    return best


def _is_smooth(block: Block) -> bool:
    simple = isinstance(block, ProxOperator) and block.width == 1 and not block.linearised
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
    def _scaling(self) -> Array:
        return np.maximum(self.metric.natural @ self.metric.diagonals, matrices.EPSILON**4)

    def _suits(self) -> bool:
        """Each coordinate has one kink at most, and rank 0 has them all."""
        operators = [k for k in self._kinked if type(k) is ProxOperator and k.on_coordinates]
        columns = join([operator.selects[1] for operator in operators])
        apart = len(operators) == len(self._kinked) and len(np.unique(columns)) == len(columns)
        return apart and bool(operators) != bool(self.metric.comm.rank)

    @classmethod
    def if_it_applies(cls, metric: Metric) -> Self | None:
        traits, phase = metric.traits, cls(metric, progress=Progress(0.5))
        if traits.conic or traits.composite or metric.comm.has_private or not traits.has_active:
            return None
        worth = traits.nonconvex or metric.size > grams.FEW  # else all coordinates are few
        return phase if worth and not metric.comm.sum(float(not phase._suits())) else None

    def preferred_start(self, y: Array) -> Array:
        """Each penalised coordinate at its kink. From a dense start, few would ever reach it."""
        y = y.copy()
        for operator in self._kinked:
            _, columns, factors = operator.selects
            y[columns] = -operator.c / factors
        return self.metric.comm.agreed(y)

    def _own_gradient(self, By: Array) -> Array:
        self._slopes = {operator: operator.derivative(By[rows]) for operator, rows in self._losses}
        return sum((k.transpose @ s for k, s in self._slopes.items()), self.metric.terms.slope)

    def _scores(self, y: Array) -> tuple[Array, Array]:
        """What each coordinate would gain by itself, and whether it would then be free."""
        scaling = np.maximum(self._scaling, CONVEX * self._penalties.alpha)
        ahead, rows = self._penalties.prox(y - self.gradient / scaling, scaling)
        return scaling * (ahead - y) ** 2, np.isfinite(self._penalties.curvature(rows))

    def _chosen(self, y: Array) -> Array:
        """The coordinates that are off their kinks, and those that most want to be."""
        scores, free = self._scores(y)
        chosen = np.ones(len(y), bool)
        for operator in self._kinked:
            _, columns, factors = operator.selects
            chosen[columns] = y[columns] != -operator.c / factors
        waiting = np.flatnonzero(free & ~chosen)
        joining = max(FIRST, (GROWTH - 1) * int(chosen.sum()))
        chosen[waiting[np.argsort(-scores[waiting], kind="stable")[:joining]]] = True
        self._short = len(waiting) > joining
        return chosen

    def step(self, state: Iterate, strictness: Strictness) -> Step:
        metric = self.metric
        y = state.y + self._move(state, metric.comm.sum(self._hessian(state)))
        By = metric.terms.rows(y)
        own = self._own_gradient(By)
        after, report, self.gradient = self._outer_step(state, y, By, y, None, own)

        # The penalties' multipliers are those that balance the losses.
        size = np.fmin(abs(report.value), metric.f_scale) + EXACT * metric.f_scale
        gain = metric.comm.sum(metric.comm.once(self._scores(y)[0].sum()))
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
        comm = self.metric.comm
        if not len(self.gradient):
            self.gradient = comm.sum(self._own_gradient(state.By))
        self._set = comm.agreed(self._chosen(state.y)) > 0
        columns = np.flatnonzero(self._set)
        if len(columns) > grams.DENSE_LIMIT or not np.isfinite(self.gradient).all():
            return None
        self._blocks = [k.B if self._set.all() else k.B[:, columns] for k, _ in self._losses]
        curvatures = (operator.curvature(state.By[rows])[0] for operator, rows in self._losses)
        return (
            grams.dense_sum(map(Gram, self._blocks, curvatures), len(columns))
            if len(columns)
            else None
        )

    def _move(self, state: Iterate, H: Array | None) -> Array:
        comm, chosen, move = self.metric.comm, self._set, np.zeros(len(state.y))
        if H is None:
            self.finished = True
            return move
        penalties, start = Penalties(self._kinked, chosen), state.y[chosen]
        diagonal, share = H.diagonal().copy(), ROUGH if self._short else FINE
        while self.damping < DAMPING[2]:
            np.fill_diagonal(H, diagonal + self.damping * self._scaling[chosen])
            own = (
                start if comm.rank else minimise(H, self.gradient[chosen], start, penalties, share)
            )
            move[chosen] = (end := comm.sum(comm.once(own))) - start
            rise, size = comm.sum(self._rise(state, move))
            rise += comm.sum(penalties.value(end) - penalties.value(start))
            if rise <= ROUNDING * size or state.merit == np.inf and np.isfinite(rise):
                self.damping = max(self.damping / DAMPING_GROWTH, DAMPING[0])
                return move
            self.damping = max(self.damping * DAMPING_GROWTH, DAMPING[1])
        self.finished = True
        return 0 * move

    def _rise(self, state: Iterate, move: Array) -> Array:
        """Of this rank's losses; and the size of what that is the difference of."""
        sums = np.array([self.metric.terms.slope @ move, abs(state.merit)])
        for (operator, rows), B in zip(self._losses, self._blocks, strict=True):
            before, after = (
                operator.values(state.By[rows] + t) for t in (0.0, B @ move[self._set])
            )
            sums += operator.term.weight @ np.transpose([after - before, np.abs(before)])
        return sums
