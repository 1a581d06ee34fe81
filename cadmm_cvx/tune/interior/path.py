"""Follow the central path: when to begin, where, and when to hand back.

Its points are proposals like any other. It hands back to the plain iteration if it gets stuck, as
it does where there is no solution.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cadmm_cvx.common.matrices import EPSILON, Array, join
from cadmm_cvx.loop.part import Part, empty
from cadmm_cvx.loop.state import LocalStep, Report, State, Trial
from cadmm_cvx.tune.interior.mehrotra import Mehrotra
from cadmm_cvx.tune.interior.piece import Piece

FIRST_GAP = 10.0  # over the typical rise, and times the squared residual if a start is that good
POLISH = 100.0  # digits come cheaply here, so the gap counts this much more than `tol` asks
CENTRED, CENTRINGS = 1e-9, 2  # below this relative gap, so many steps to the centre follow each
PATIENCE, PROGRESS = 12, 0.7  # iterations in which some residual must fall by this factor
INDEFINITE = 6  # matrices. More show that no minimum is near.
BASIN = 0.3  # a larger net force shows a point that is still on its way to one
NEARLY = 1e-3  # a residual from which the other parts go on, rather than from where it began


class _Sums(NamedTuple):
    gap: float
    net: Array  # Σ Bᵀs


@dataclass(eq=False)
class Interior(Part):
    """It leads once: at once or from iteration `due`, to iteration `until`, which progress delays.

    `least` has the least gap, infeasibility and net force. `error` is that of the smooth losses'
    models in the last step. It falls back on `safe_y` and `safe_lam`: its start, or in a convex
    problem its `nearest` point to the answer, since rounding can end a run just short of that.
    """

    due: int = -1
    until: int = -1
    least: Array = field(default_factory=lambda: np.full(3, np.inf))
    gap: float = 0.0
    error: float = 0.0
    indefinite: int = 0
    centrings: int = 0  # that are still to come
    nearest: float = NEARLY
    safe_y: Array = empty()
    safe_lam: Array = empty()

    reads_plain_step = watched = False

    @cached_property
    def _steps(self) -> Mehrotra:
        return Mehrotra(self.metric)

    def _opened(self) -> list[Piece]:
        return self._steps.pieces if self.leads and len(self.safe_y) else []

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

    @property
    def pins(self) -> bool:  # type: ignore[override]
        """Further from the answer, they would only spoil a point."""
        return bool(self.gap < NEARLY * self.metric.energy)

    def begin(self, state: State) -> None:
        metric, traits = self.metric, self.metric.traits
        if traits.conic or traits.curved or not metric.names or not metric.fits_newton:
            return
        if (
            traits.nonconvex and metric.team.pooled
        ):  # the polish needs fewer rounds: two sums a step
            return
        if self._steps.complete:
            delay = self._steps.delay
            self.due, self.until = (state.t + delay, -1) if delay else (-1, state.t + PATIENCE)

    def start_from(self, y: Array) -> Array:
        """A convex problem gains nothing from chance."""
        return self.metric.frame.centre if self.leads else y

    def learn(self, lesson: None, state: State) -> None:
        if self.leads:
            state.rho = self.metric.natural

    def _open(self, state: State) -> None:
        """From a prox, which pairs each row with a subgradient."""
        self.until, self.safe_y, self.safe_lam = state.t + PATIENCE, state.y, state.lam
        metric, steps, rho = self.metric, self._steps, self._steps.rho
        if metric.traits.nonconvex:  # a wider barrier would smooth its basin away
            u, s, gap = state.By, -state.lam, min(abs(state.merit), metric.energy)
        else:
            u = metric.agents.trial(centre := state.By - state.lam / rho, rho)
            s = rho * (centre - u)
            own = rho @ (u - state.By) ** 2, steps.gradient(metric.agents.by_block(s))
            primal, net = metric.team.sum(own)
            square = np.clip(primal / metric.energy + self._dual(net) ** 2, EPSILON, 1.0)
            gap = FIRST_GAP * square * metric.energy
        for each, rows in steps.placed:
            each.begin(u[rows], s[rows], gap / max(steps.count, 1) * each.standing)
        self.gap = metric.team.sum(steps.gap())

    def _dual(self, net: Array) -> float:
        """The relative size of a net force."""
        metric, stiffness = self.metric, self.metric.natural @ self.metric.diagonals
        squares = metric.team.mine(np.where(stiffness > 0, net * net / stiffness, 0.0))
        return float(metric.team.owners.sum(squares.sum()) / metric.energy) ** 0.5

    def curvature(self, state: State, local: LocalStep) -> tuple[Any, Array]:
        if not len(self.safe_y):
            self._open(state)
        return self._steps.linearise(state.y, state.By)

    def step(self, state: State, force: Array, plain: Array, curvature: tuple[Any, Array]) -> Array:
        self.indefinite += not self._steps.factorise(curvature[0], state.By)
        found = self._steps.step(curvature[1], self.gap, np.inf if self.centrings else self.error)
        if found is None:
            self.until = state.t
        move, self.error = found or (0 * state.y, 0.0)
        return move

    def share(self, trial: Trial) -> _Sums | None:
        if not self.leads:
            return None
        s = [own.multipliers() for own in self._steps.pieces]
        self._multipliers = join(s)
        return _Sums(self._steps.gap(), self._steps.gradient(s))

    def residuals(self, report: Report, total: _Sums) -> tuple[float, float, Array]:
        """The typical rise sets no floor above rounding, since the units may be far off."""
        team, energy = self.metric.team, self.metric.energy
        self._size = np.fmin(abs(report.value) or np.inf, energy) + EPSILON**2 * energy
        dual, gap = self._dual(total.net), total.gap
        self._residuals = np.array([gap / energy, report.infeasibility, dual])
        if gap < NEARLY**2 * self._size:  # with what the net force would gain
            gap += abs(team.owners.sum(team.mine(total.net) @ self._steps.solve(total.net)))
        return max(float(POLISH * gap / self._size), report.infeasibility), dual, self._multipliers

    def adjust(self, state: State, trial: Trial, report: Report, total: _Sums | None) -> None:
        if total is None:
            near = report.dual <= BASIN or not self.metric.traits.nonconvex
            if 0 <= self.due <= state.t and near and max(report.primal, report.dual) > NEARLY**2:
                self.due, self.until = -1, state.t + PATIENCE
            return
        self.gap, state.lam, self._normals = total.gap, -self._multipliers, None
        if self._steps.round and (self.centrings or self.gap < CENTRED * self._size):
            self.centrings = (self.centrings - 1) % (CENTRINGS + 1)
        residuals = np.maximum(self._residuals, EPSILON)
        if (fallen := residuals < PROGRESS * self.least).any() and self.until >= state.t:
            self.least, self.until = np.where(fallen, residuals, self.least), state.t + PATIENCE
        nonconvex = self.metric.traits.nonconvex
        if residuals.max() < self.nearest and not nonconvex:
            self.nearest, self.safe_y, self.safe_lam = residuals.max(), state.y, state.lam
        spent = self._steps.count and self.gap < EPSILON**1.5 * self._size
        if state.t >= self.until or spent or self.indefinite > INDEFINITE:
            self.until = -1
            if state.merit == np.inf and self.nearest == NEARLY:
                self._normals = self._multipliers
            strayed = nonconvex and report.exceeds(state.merit)
            if strayed or not residuals.max() <= self.nearest:
                self._fall_back(state)

    def normals(self) -> Array | None:
        """Where it got stuck without a feasible point, the multipliers were running off."""
        return self._normals

    def _fall_back(self, state: State) -> None:
        """Only a non-convex run needs z to stay the best point. Else z may have run off."""
        if state.merit == np.inf or not self.metric.traits.nonconvex:
            state.z, state.Bz = self.safe_y, self.metric.agents.rows(self.safe_y)
        state.y, state.By, state.lam = state.z, state.Bz, self.safe_lam
