"""One step of Mehrotra's predictor and corrector, on the normal equations in y.

Its matrix is one sum over the agents' rows, like H. All decisions rest on sums over the ranks.
"""

from typing import Any

import numpy as np

from cadmm_cvx.algorithms.auto.cones.piece import RIDGE, Piece, Target
from cadmm_cvx.algorithms.auto.cones.pieces import piece
from cadmm_cvx.algorithms.auto.cones.standard import Standard
from cadmm_cvx.algorithms.general.metric import Metric
from cadmm_cvx.common import grams
from cadmm_cvx.common.factors import Solver
from cadmm_cvx.common.matrices import Array

TRUSTED = 0.5  # a predictor's step from which on its second-order term is corrected in full
# Of the longest step, by how far the predictor went: for flat cones and for round ones.
BOUNDARY = (0.99, 0.9999), (0.9, 0.99)
ARMIJO = 0.9  # of the fall that a smooth loss's slope promises: the most that its bending may undo
# A rank's matrix is singular where its uses cost it nothing, and is factorised on its own. So with
# uses, the ridge must leave digits to refine on; and the rows are softer, so that it stays small.
SPANNING = 1e6, 1e-11
HALVINGS, NEGLIGIBLE = 60, 1e-10  # of a step; and the error, over the typical rise, that needs none


class Mehrotra:
    """This rank's pieces. Of all ranks, it knows whether they are `complete`, and their kinds."""

    def __init__(self, metric: Metric) -> None:
        self.metric, self.team, self.rho = metric, metric.team, metric.rows(metric.natural)
        pooled = None if self.team.apart else metric.terms.blocks
        found = ((piece(block, self.rho[rows], pooled), rows) for block, rows in metric.terms.parts)
        self.placed = [(own, rows) for own, rows in found if own]
        self.pieces = pieces = [own for own, _ in self.placed]
        self._standard = next((own for own in pieces if isinstance(own, Standard)), None)
        stiffest, self._ridge = SPANNING if len(self.team.uses.leads) else (Piece.stiffest, RIDGE)
        for each in pieces:
            each.stiffest = Standard.stiffest if self._standard else stiffest
        lacking = len(metric.terms.blocks) - len(pieces)
        counts = sum(p.count for p in pieces), sum(p.round for p in pieces)
        smooth = sum(type(p).error is not Piece.error for p in pieces)
        with self.team.alongside():
            lacking, self.count, self.round, self._smooth = self.team.sum(
                (lacking, *counts, smooth)
            )
            self.delay = int(self.team.largest(max((own.delay for own in pieces), default=0)))
        self.complete = not lacking
        self._constant: Any = None

    def gap(self, step: float = 0.0) -> float:
        """This rank's share."""
        return sum(own.gap(step) for own in self.pieces)

    def gradient(self, multipliers: list[Array]) -> Any:
        """This rank's share."""
        pairs = zip(self.pieces, multipliers, strict=True)
        parts = (own.kernel.transpose @ s for own, s in pairs)
        return self.team.forces(sum(parts, self.metric.terms.slope))

    def _added(self, parts: list[Any]) -> Any:
        return grams.added(parts, self.metric.size, self.team)

    def linearise(self, y: Array, By: Array) -> tuple[Any, Any]:
        """This rank's shares of the matrix, and of the predictor's gradient."""
        parts, constant, offset = list[Any](), list[Any](), y - self.metric.frame.centre
        for own, rows in self.placed:
            own.follow(offset)
            (constant if own.constant else parts).extend(own.parts(By[rows]))
        if constant:
            self._constant = self._added(constant) if self._constant is None else self._constant
            parts.append(self._constant)
        return self._added(parts), self.gradient([own.aim(None) for own in self.pieces])

    def factorise(self, matrix: Any, By: Array) -> bool:
        """False if negative curvature had to be left out."""
        system, found = self.metric.system, None
        if self._standard:
            self.solve: Solver = self._standard.solver(matrix)
            return True
        if nonconvex := self.metric.traits.nonconvex:
            found = system.factorise(matrix, self._ridge, sure=True)
        if nonconvex and not found:
            parts = [own.convex_parts(By[rows]) for own, rows in self.placed]
            matrix = self.team.sum(self._added(parts))
        self.solve = found or system.solver(matrix, self._ridge)
        return bool(found) or not nonconvex

    def _direct(self, gradient: Array) -> tuple[Array, float]:
        """The direction, and its longest step."""
        way = self.team.agreed(-self.solve(gradient))
        longest = min((own.direct(own.kernel.B @ way) for own in self.pieces), default=np.inf)
        return way, -self.team.largest(-longest)

    def step(self, gradient: Array, gap: float, least: float) -> tuple[Array, float] | None:
        """The move of y, towards a gap between these two; and the smooth losses' error in it.

        None if the numbers have broken down.
        """
        team, (way, longest) = self.team, self._direct(gradient)
        if self.count or self.round:
            predicted = min(longest, 1.0)
            share = min(team.sum(self.gap(predicted)) / (gap or 1.0), 1.0)
            trust = 0.0 if least == np.inf else min(predicted / TRUSTED, 1.0)
            target = Target(max(share**3 * gap, min(least, gap)) / max(self.count, 1), trust)
            aims = [own.aim(target) for own in self.pieces]
            way, longest = self._direct(team.sum(self.gradient(aims)))
            low, high = BOUNDARY[bool(self.round)]
            longest *= min(max(1 - share, low), high)
        step = min(longest, 1.0)
        step, error = self._faithful(step, gap) if self._smooth else (step, 0.0)
        with team.alongside():
            if not np.isfinite(team.dot(way, way) * step):
                return None
        failed = self._fails(step)
        return None if self.round and team.sum(failed) else (step * way, error)

    def _faithful(self, step: float, gap: float) -> tuple[float, float]:
        """Halve the step until the smooth losses keep to their models."""
        team, pieces, promised = self.team, self.pieces, 0.0
        for _ in range(HALVINGS):
            error = team.sum(sum(own.error(step) for own in pieces))
            if not (excess := error - NEGLIGIBLE * self.metric.energy) <= 0:
                promised = promised or team.sum(sum(own.curvature() for own in pieces)) + gap
            if excess <= ARMIJO * step * promised:
                break
            step /= 2
        return step, error

    def _fails(self, step: float) -> float:
        """Take the step. Rounding may leave a round cone's matrix without a factor."""
        try:
            for own in self.pieces:
                own.advance(step)
        except np.linalg.LinAlgError:
            return 1.0
        return 0.0
