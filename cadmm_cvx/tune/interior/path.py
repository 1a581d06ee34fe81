"""Mehrotra's predictor and corrector, on the normal equations in y.

Its matrix is one sum over the agents' rows, like H. Its points are proposals like any other, and
it hands back to the plain iteration if it gets stuck, as it does where there is no solution.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cadmm_cvx.common import grams
from cadmm_cvx.common.elimination import Solver
from cadmm_cvx.common.matrices import EPSILON, Array, join
from cadmm_cvx.loop.part import Part, empty
from cadmm_cvx.loop.state import LocalStep, Report, State, Trial
from cadmm_cvx.tune.interior.piece import Piece, Target
from cadmm_cvx.tune.interior.pieces import piece

FIRST_GAP = 10.0  # over the typical rise, and times the squared residual if a start is that good
TRUSTED = 0.5  # a predictor's step from which on its second-order term is corrected in full
# Of the longest step, by how far the predictor went: for flat cones and for round ones.
BOUNDARY = (0.99, 0.9999), (0.9, 0.99)
RIDGE = 4 * EPSILON
ARMIJO = 0.9  # of the fall that a smooth loss's slope promises: the most that its bending may undo
HALVINGS, NEGLIGIBLE = 60, 1e-10  # of a step; and the error, over the typical rise, that needs none
POLISH = 100.0  # digits come cheaply here, so the gap counts this much more than `tol` asks
CENTRED, CENTRINGS = 1e-9, 2  # below this relative gap, so many steps to the centre follow each
PATIENCE, PROGRESS = 12, 0.7  # iterations in which some residual must fall by this factor
INDEFINITE = 6  # matrices, after which it gives up
NEARLY = 1e-3  # a residual from which the other parts go on, rather than from where it began


class _Kinds(NamedTuple):
    """Of all ranks' pieces: three sums, and the longest delay."""

    lacking: float
    count: float
    round: float
    delay: float


class _Sums(NamedTuple):
    gap: float
    net: Array  # Σ Bᵀs


@dataclass(eq=False)
class Interior(Part):
    """It leads once: at once or from iteration `due`, to iteration `until`. Progress puts that off.

    `least` has the least gap, infeasibility and net force. `error` is that of the smooth losses'
    models in the last step. It falls back on `first_y` and `first_lam`.
    """

    due: int = -1
    until: int = -1
    least: Array = field(default_factory=lambda: np.full(3, np.inf))
    gap: float = 0.0
    error: float = 0.0
    indefinite: int = 0
    centrings: int = 0  # that are still to come
    first_y: Array = empty()
    first_lam: Array = empty()

    reads_plain_step = watched = False

    @cached_property
    def _pieces(self) -> list[Piece]:
        rho, parts = self.metric.rows(self.metric.natural), self.metric.agents.parts
        return [own for block, rows in parts if (own := piece(block, rho[rows]))]

    @cached_property
    def _kinds(self) -> _Kinds:
        pieces, team = self._pieces, self.metric.team
        lacking = len(self.metric.agents.blocks) - len(pieces)
        sums = team.sum((lacking, sum(p.count for p in pieces), sum(p.round for p in pieces)))
        return _Kinds(*sums, team.largest(max((own.delay for own in pieces), default=0)))

    def _opened(self) -> list[Piece]:
        return self._pieces if self.leads and len(self.first_y) else []

    def saved(self) -> dict[str, Array]:
        pieces = enumerate(self._opened())
        own = {f"{k}.{key}": getattr(each, key) for k, each in pieces for key in each.state}
        return super().saved() | own

    def restore(self, arrays: dict[str, Array]) -> None:
        super().restore({key: a for key, a in arrays.items() if "." not in key})
        for k, each in enumerate(self._opened()):
            vars(each).update({key: arrays[f"{k}.{key}"] for key in each.state})

    @property
    def leads(self) -> bool:
        return self.until >= 0

    def begin(self, state: State) -> None:
        metric, traits = self.metric, self.metric.traits
        if traits.conic or traits.curved or not metric.names:
            return
        if metric.fits_newton and not self._kinds.lacking:
            delay = int(self._kinds.delay)
            self.due, self.until = (state.t + delay, -1) if delay else (-1, state.t + PATIENCE)

    def start_from(self, y: Array) -> Array:
        """A convex problem gains nothing from chance."""
        return self.metric.frame.centre if self.leads else y

    def learn(self, lesson: None, state: State) -> None:
        if self.leads:
            state.rho = self.metric.natural

    def _open(self, state: State) -> None:
        self.until, self.first_y, self.first_lam = state.t + PATIENCE, state.y, state.lam
        metric, team = self.metric, self.metric.team
        rho = metric.rows(metric.natural)
        centre = state.By - state.lam / rho
        u = metric.agents.trial(centre, rho)
        s = rho * (centre - u)
        own = rho @ (u - state.By) ** 2, self._gradient(metric.agents.by_block(s))
        primal, net = team.sum(own)
        gap = FIRST_GAP * np.clip(primal / metric.energy + self._dual(net) ** 2, EPSILON, 1.0)
        mu = gap * metric.energy / max(self._kinds.count, 1)
        if metric.traits.nonconvex:  # a wider barrier would smooth its basin away
            u, mu = state.By, min(abs(state.merit), metric.energy) / self._kinds.count
        for each, rows in self._placed():
            each.begin(u[rows], s[rows], mu)
        self.gap = team.sum(sum(each.gap() for each in self._pieces))

    def _dual(self, net: Array) -> float:
        """The relative size of a net force."""
        metric, stiffness = self.metric, self.metric.natural @ self.metric.diagonals
        squares = metric.team.mine(np.where(stiffness > 0, net * net / stiffness, 0.0))
        return float(metric.team.sum(squares.sum()) / metric.energy) ** 0.5

    def _gradient(self, rows: list[Array]) -> Array:
        """This rank's share."""
        parts = (own.kernel.transpose @ s for own, s in zip(self._pieces, rows, strict=True))
        return self.metric.team.columns(sum(parts, self.metric.agents.slope))

    def curvature(self, state: State, local: LocalStep) -> tuple[Any, Array]:
        metric, parts, constant = self.metric, list[Any](), list[Any]()
        if not len(self.first_y):
            self._open(state)
        for own, rows in self._placed():
            own.follow(state.y - metric.frame.centre)
            (constant if own.constant else parts).extend(own.parts(state.By[rows]))
        if constant:
            if not hasattr(self, "_constant"):
                self._constant = grams.added(constant, metric.size, metric.team)
            parts.append(self._constant)
        matrix = grams.added(parts, metric.size, metric.team)
        return matrix, self._gradient([own.aim(None) for own in self._pieces])

    def _direct(self, solve: Solver, gradient: Array) -> tuple[Array, float]:
        """The direction, and its longest step."""
        team = self.metric.team
        way = team.agreed(-solve(gradient))
        longest = min((own.direct(own.kernel.B @ way) for own in self._pieces), default=np.inf)
        return way, -team.largest(-longest)

    def _corrected(self, solve: Solver, predicted: float) -> tuple[Array, float]:
        """The same, towards the products that a predictor's step of this length shows in reach."""
        team, pieces, kinds = self.metric.team, self._pieces, self._kinds
        share = min(team.sum(sum(own.gap(predicted) for own in pieces)) / (self.gap or 1.0), 1.0)
        gap, trust = max(share**3 * self.gap, min(self.error, self.gap)), predicted / TRUSTED
        if self.centrings:
            gap, trust = self.gap, 0.0
        target = Target(gap / max(kinds.count, 1), min(trust, 1.0))
        way, longest = self._direct(
            solve, team.sum(self._gradient([p.aim(target) for p in pieces]))
        )
        low, high = BOUNDARY[bool(kinds.round)]
        return way, longest * min(max(1 - share, low), high)

    def _solver(self, matrix: Any, state: State) -> Solver:
        """Negative curvature is left out a few times. More shows that no minimum is near."""
        metric = self.metric
        if metric.traits.nonconvex and (solve := metric.system.factorise(matrix, RIDGE, sure=True)):
            return solve
        if metric.traits.nonconvex:
            self.indefinite += 1
            parts = [own.convex_parts(state.By[rows]) for own, rows in self._placed()]
            matrix = metric.team.sum(grams.added(parts, metric.size, metric.team))
        return metric.system.solver(matrix, RIDGE)

    def _placed(self) -> Iterator[tuple[Piece, slice]]:
        return zip(self._pieces, (rows for _, rows in self.metric.agents.parts), strict=True)

    def step(self, state: State, force: Array, plain: Array, curvature: tuple[Any, Array]) -> Array:
        team, solve = self.metric.team, self._solver(curvature[0], state)
        self._solve = solve
        way, longest = self._direct(solve, curvature[1])
        if self._kinds.count or self._kinds.round:
            way, longest = self._corrected(solve, min(longest, 1.0))
        step = self._faithful(min(longest, 1.0))
        if not np.isfinite(team.dot(way, way) * step) or team.sum(self._fails(step)):
            self.until = state.t
            return np.zeros_like(way)
        return step * way

    def _fails(self, step: float) -> float:
        """Take the step. Rounding may leave a matrix without a factor."""
        try:
            for own in self._pieces:
                own.advance(step)
        except np.linalg.LinAlgError:
            return 1.0
        return 0.0

    def _faithful(self, step: float) -> float:
        """Halve the step until the smooth losses keep to their models."""
        team, pieces, promised = self.metric.team, self._pieces, None
        for _ in range(HALVINGS):
            self.error = team.sum(sum(own.error(step) for own in pieces))
            if not (excess := self.error - NEGLIGIBLE * self.metric.energy) <= 0:
                promised = promised or team.sum(sum(own.curvature() for own in pieces)) + self.gap
            if excess <= ARMIJO * step * (promised or 0.0):
                break
            step /= 2
        return step

    def share(self, trial: Trial) -> _Sums | None:
        if not self.leads:
            return None
        s = [own.multipliers() for own in self._pieces]
        self._multipliers = join(s)
        return _Sums(sum(own.gap() for own in self._pieces), self._gradient(s))

    def residuals(self, report: Report, total: _Sums) -> tuple[float, float, Array]:
        metric = self.metric
        # The typical rise sets no floor above rounding, since the units may be far off.
        self._size = (
            np.fmin(abs(report.value) or np.inf, metric.energy) + EPSILON**2 * metric.energy
        )
        dual, gap = self._dual(total.net), total.gap
        self._residuals = np.array([gap / metric.energy, report.infeasibility, dual])
        if gap < NEARLY * self._size:  # with what the net force would gain
            gap += abs(metric.team.sum(metric.team.mine(total.net) @ self._solve(total.net)))
        return max(float(POLISH * gap / self._size), report.infeasibility), dual, self._multipliers

    def adjust(self, state: State, trial: Trial, report: Report, total: _Sums | None) -> None:
        if total is None:
            if 0 <= self.due <= state.t and max(report.primal, report.dual) > NEARLY**2:
                self.due, self.until = -1, state.t + PATIENCE
            return
        self.gap, state.lam = total.gap, -self._multipliers
        if self._kinds.round and (self.centrings or self.gap < CENTRED * self._size):
            self.centrings = (self.centrings - 1) % (CENTRINGS + 1)
        residuals = np.maximum(self._residuals, EPSILON)
        if (fallen := residuals < PROGRESS * self.least).any() and self.until >= state.t:
            self.least, self.until = np.where(fallen, residuals, self.least), state.t + PATIENCE
        spent = self._kinds.count and self.gap < EPSILON**1.5 * self._size
        if state.t >= self.until or spent or self.indefinite > INDEFINITE:
            self.until = -1
            if (
                not residuals.max() < NEARLY
                or self.metric.traits.nonconvex
                and report.exceeds(state.merit)
            ):
                self._fall_back(state)

    def _fall_back(self, state: State) -> None:
        """Only a non-convex run needs z to stay the best point. Else z may have run off."""
        if state.merit == np.inf or not self.metric.traits.nonconvex:
            state.z, state.Bz = self.first_y, self.metric.agents.rows(self.first_y)
        state.y, state.By, state.lam = state.z, state.Bz, self.first_lam
