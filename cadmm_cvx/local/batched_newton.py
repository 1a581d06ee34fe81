"""Step 1 for many agents at once. Their Newton matrices are the blocks of one.

Each agent minimises Σ φ(B·z + c) + qᵀz + mu/2·‖u − v‖², where z is u and its private variables.

1. Semismooth Newton steps go from the last answer and its multipliers. They need no line search
   while few kinks and constraints change sides, and no new factorisation while none does.
2. If those do not finish, interior-point steps do, on the cones that "auto" has.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cadmm_cvx.common.clock import Clock
from cadmm_cvx.common.communicator import Communicator
from cadmm_cvx.linalg import grams, matrices
from cadmm_cvx.linalg.block_diagonal import BlockDiagonal
from cadmm_cvx.linalg.factors import Solver
from cadmm_cvx.linalg.matrices import EPSILON, Array, join
from cadmm_cvx.linalg.systems import System
from cadmm_cvx.local.cones.base import RIDGE, Cone
from cadmm_cvx.local.cones.choice import cone_for
from cadmm_cvx.local.cones.mehrotra import CENTRINGS, FIRST_GAP, Mehrotra
from cadmm_cvx.local.cones.smooth_losses import SmoothLoss
from cadmm_cvx.local.prox import ProxOperator
from cadmm_cvx.local.semismooth import SemismoothRows
from cadmm_cvx.local.workspaces import ACCURATE, Workspace
from cadmm_cvx.scale.frame import Frame

PRECISION = Workspace.accuracy / 10  # of an answer, in units. One more Newton step costs little.
NEWTON_STEPS = 8  # if they finish at all, they mostly take under 5
LONGEST_PAUSE = 8  # solves without Newton steps. The pause doubles each time that they fail.
INTERIOR_STEPS = 60  # three times what they take from a cold start
CENTRED = 1e-11  # a relative gap below which round cones need steps to the centre, and not on
SPENT = 4 * EPSILON  # a relative gap that is only rounding
SMOOTH_RIDGE = 1e-13  # with no stiff rows it need only exceed rounding. Any more slows the steps.
FEELS = 1e-3  # of an agent's typical slope: a gradient's size where the proximal term is lighter


class _Point(NamedTuple):
    """z and its rows t, with multipliers s. (u, subgradient) is the prox's pair near (t, s).

    `residual` is each agent's, relative, in the conditions t = u and gradient = 0.
    """

    z: Array
    s: Array
    t: Array
    u: Array
    subgradient: Array
    gradient: Array
    residual: Array

    @property
    def worst(self) -> float:
        return float(self.residual.max())


def takes(operators: list[ProxOperator] | None) -> bool:
    """Whether there are operators for all terms, with second derivatives that are worth having."""
    return bool(operators) and all(k.second_order and not k.linearised for k in operators or ())


class BatchedNewton:
    """The operators read the agents' unknowns end to end. `held` marks u, with a row for each.

    `z` and `s` are the last answer and its multipliers.
    """

    def __init__(
        self, operators: list[ProxOperator], frame: Frame, held: Array, clock: Clock
    ) -> None:
        self.frame, self.held, self.clock = frame, held.ravel(), clock
        self.count, self.size = count, size = held.shape
        heights = [len(operator.c) for operator in operators]
        self.rows = SemismoothRows(operators)
        self.parts = self.rows.parts
        self.B = sp.csr_array(matrices.stack([k.B for k in operators], heights, sparse=True))
        self.transpose, self.c = self.B.T, join([k.c for k in operators])
        self.owner = np.concatenate([k.owner for k in operators])
        self._length = join([k.length for k in operators])
        self._scaling = join([k.scaling * (not k.indicator) for k in operators])
        self.has_domains = any(k.constrained and not k.indicator for k in operators)
        dense = size <= grams.FEW or matrices.FULL * self.B.nnz > size * len(self.c)
        self._blocks = BlockDiagonal(count, size) if dense else None
        smooth = all(smooth for *_, smooth in self.parts)
        self._system = System(Communicator(), rough=smooth)
        self._ridge = SMOOTH_RIDGE if smooth else 1 / Cone.max_scaling
        self.z, self.s, self._mu = frame.centre.copy(), np.zeros(len(self.c)), np.zeros(count)
        self._wait = self._pause = 0

    def solve(self, v: Array, mu: Array, q: Array) -> tuple[Array, Array]:
        """z, and whether each agent's is as accurate as a conic solver's must be."""
        if (mu != self._mu).any():
            self._weigh(mu, q)
        self._v, self._q, self._wait = v, q, self._wait - 1
        point = start = self._at(self.z, self.s)
        if self._wait < 0:
            point = self._newton(start)
            failed = point.worst > Workspace.accuracy
            self._wait = self._pause = min(2 * self._pause + 1, LONGEST_PAUSE) * failed
        if point.worst > Workspace.accuracy:
            cones = self._cones()
            other = self._interior(start, cones) if cones else point
            point = self._better(point, other)
            self._wait *= bool(cones)
        solved = point.residual <= ACCURATE
        self.z = np.where(solved.repeat(self.size), point.z, self.z)
        self.s = np.where(solved[self.owner], point.s, self.s)
        return point.z, solved

    def report(self, duals: Array) -> None:
        """Write the constraints' multipliers to their places."""
        subgradient = self._at(self.z, self.s).subgradient
        for operator, rows, _ in self.parts:
            operator.report(subgradient[rows], duals)

    def reaction(self) -> tuple[Array, Array, Array]:
        """The constraints' gradient at the last answer; and each agent's slack and leak of a `Cut`.

        The multipliers are exact normals of their rows' sets, however inaccurate the answer is.
        """
        point = self._at(self.z, self.s)
        s = point.subgradient * (self._scaling == 0)
        gradient = self.transpose @ s
        leaks = self._of_columns(np.abs(gradient) * self.frame.unit * ~self.held)
        return gradient, np.abs(self._of_rows(s * (point.t - point.u))), leaks

    def _of_columns(self, values: Array) -> Array:
        """Each agent's sum."""
        return values.reshape(self.count, self.size) @ np.ones(self.size)

    def _of_rows(self, values: Array) -> Array:
        return np.bincount(self.owner, values, self.count)

    def _weigh(self, mu: Array, q: Array) -> None:
        """A loss's rows stand up to the proximal term, and a constraint's to the whole agent."""
        unit, size = self.frame.unit, self.size
        self._mu, self._weight = mu, mu.repeat(size) * self.held
        self.rows.forget()
        proximal = self._of_columns(self._weight * unit**2)
        whole = proximal + self._of_rows(self._scaling * self._length**2)
        whole += self._of_columns(np.abs(q) * unit)
        against = np.where(self._scaling > 0, proximal[self.owner], whole[self.owner]) / size
        self.rho = np.maximum(self._scaling, against / self._length**2)
        self._f_scale, self._curvature = float(whole.sum()), whole.repeat(size) / size / unit**2
        self._slopes = (self._weight + self._curvature * np.where(self.held, FEELS, 1.0)) * unit

    def _linear(self, z: Array) -> Array:
        """The gradient of what no row holds."""
        return self._weight * (z - self._v) + self._q

    def _at(self, z: Array, s: Array) -> _Point:
        t = self.B @ z + self.c
        u, subgradient = self.rows.paired(t, s, self.rho)
        gradient = self._linear(z) + self.transpose @ subgradient
        squares = self._of_columns((gradient / self._slopes) ** 2)
        squares += self._of_rows(((t - u) / self._length) ** 2)
        residual = np.fmin(np.sqrt(squares / self.size), np.inf)
        return _Point(z, s, t, u, subgradient, gradient, residual)

    def _better(self, first: _Point, second: _Point) -> _Point:
        """Agent by agent."""
        wins = second.residual < first.residual
        if wins.all() or not wins.any():
            return second if wins[0] else first
        z = np.where(wins.repeat(self.size), second.z, first.z)
        return self._at(z, np.where(wins[self.owner], second.s, first.s))

    def _solver(self, parts: list[Any]) -> Solver:
        """A ridge holds the private variables that nothing else does."""
        diagonal = self._weight + ~self.held * self._curvature * self._ridge
        if self._blocks:
            return self._blocks.solver(diagonal, parts)
        comm = self._system.comm
        matrix = grams.added([grams.diagonal(diagonal, comm), *parts], len(diagonal), comm)
        return self._system.solver(matrix, RIDGE)

    def _newton(self, point: _Point) -> _Point:
        for _ in range(NEWTON_STEPS):
            if not (going := point.residual > PRECISION).any():
                break
            self.clock.check()
            if (parts := self.rows.linearise(point.u, point.subgradient, self.rho)) is not None:
                self._solve = self._solver(parts)
            lag = self.rows.response(point.t - point.u)
            way = -self._solve(point.gradient + self.transpose @ lag)
            way = np.where(going.repeat(self.size), way, 0.0)
            s = point.subgradient + lag + self.rows.response(self.B @ way)
            point = self._at(point.z + way, np.where(going[self.owner], s, point.s))
        return point

    def _cones(self) -> list[Cone]:
        """None, unless all terms have one. The proximal term makes up for a smooth concave loss."""
        cones = []
        for operator, rows, smooth in self.parts:
            if not ((cone := cone_for(operator, self.rho[rows], None)) or smooth):
                return []
            cones.append(cone or SmoothLoss(operator, self.rho[rows]))
        return cones

    def _interior(self, point: _Point, cones: list[Cone]) -> _Point:
        """The nearer the start is to the answer, the smaller its first gap."""
        placed = [(cone, rows) for cone, (_, rows, _) in zip(cones, self.parts, strict=True)]
        steps, rho = Mehrotra(cones, self._system.comm, self._q, self._f_scale), self.rho
        steps.quadratic, shifted = self._weight, point.t + point.s / rho
        self.rows.forget()
        u = join([cone.operator.prox(shifted[rows], rho[rows]) for cone, rows in placed])
        gradient = self._linear(point.z) + self.transpose @ (s := rho * (shifted - u))
        square = rho @ (u - point.t) ** 2 + gradient @ (gradient / self._curvature)
        gap = FIRST_GAP * np.clip(square / self._f_scale, EPSILON, 1.0) * self._f_scale
        for cone, rows in placed:
            cone.begin(u[rows], s[rows], gap / max(steps.count, 1))

        best, error, late = point, 0.0, 0
        for _ in range(INTERIOR_STEPS):
            self.clock.check()
            for cone in cones:
                cone.follow(point.z - self.frame.centre)
            parts = [part for cone, rows in placed for part in cone.parts(point.t[rows])]
            steps.slope, steps.solve, gap = self._linear(point.z), self._solver(parts), steps.gap()
            late += bool(steps.round) and gap < CENTRED * self._f_scale
            least = np.inf if late % (CENTRINGS + 1) else error
            found = steps.step(steps.gradient([cone.aim(None) for cone in cones]), gap, least)
            if found is None:
                break
            point = self._at(point.z + found.move, join([cone.multipliers() for cone in cones]))
            before, best, error = best.worst, self._better(best, point), found.error
            stalls = before / 2 < best.worst <= ACCURATE / 10
            spent = steps.count and steps.gap() < SPENT * self._f_scale
            if best.worst <= Workspace.accuracy or stalls or spent:
                break
        return best
