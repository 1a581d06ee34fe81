"""One Levenberg–Marquardt step on ψ. It bends with the maps, and takes sums of its own."""

from typing import Any, NamedTuple

import numpy as np

from cadmm_cvx.algorithms.auto.merit import Derivatives, Merit
from cadmm_cvx.common import grams, systems
from cadmm_cvx.common.matrices import EPSILON, Array

# Damping is a multiple of the metric in which a typical move costs the objective's own size.
DAMPING = 1e-10, 1e20  # its range. With less, y wanders among equal minimisers.
STIFFENING = 4.0  # its factor while the matrix is not definite, or the step too long
LONGEST = 3.0  # typical moves. A longer step may land on a plateau.
BENDING = 0.75  # of the step: a larger correction shows that the maps' model has failed
ENOUGH = 0.03  # Armijo's share of the fall that the slope promises; less lands on more plateaus
FAITHFUL = 0.9  # of the model's fall: with that much, a step is taken all the same
HALVINGS = 30
FLAT = 1e-6  # a negative curvature below this damping is rounding, or a symmetry
INVERSE_ITERATIONS = 30


class Move(NamedTuple):
    """`decrement` is −ψ′ along the whole step, of which the kinks left the fraction `longest`.

    `expected` is the fall by Gauss and Newton's model, and by Newton's.
    """

    move: Array
    decrement: float
    longest: float
    fraction: float
    fall: float
    expected: Array


class Search:
    """All decisions rest on sums, or on rank 0's numbers."""

    def __init__(
        self, psi: Merit, at: Derivatives, spans: Array, size: float, system: systems.System
    ) -> None:
        self.psi, self.at, self.spans, self.team = psi, at, spans, (team := system.team)
        self._solve: systems.Solver | None = None
        self._system = system
        self.metric = size / team.dot(*np.ones((2, len(spans)))) / spans**2

    def dot(self, a: Array, b: Array) -> Any:
        return self.team.owners.sum(self.team.mine(a) @ b)

    def _solver(self, parts: list[Any], damping: float) -> systems.Solver | None:
        matrix = sum(parts, self.at.outer + self.at.added)
        ridge = grams.diagonal(damping * self.metric, self.team)
        return self._system.factorise(matrix + ridge, EPSILON, sure=True)

    def _is_usable(self, step: Array) -> bool:
        """Downhill, and not too long."""
        beyond = ~(np.abs(step / self.spans) <= LONGEST)
        slope, count = self.dot(np.array([step * self.at.gradient, beyond]), np.ones(len(step)))
        return not (slope > 0 or count)

    def direction(self, damping: float, newton: bool, elastic: bool) -> tuple[Array, float]:
        """The step and its damping. Curvature is left out before the damping is raised for it."""
        at, step = self.at, None
        choices = [[at.limits, at.losses]] * newton + [[at.limits]] + [[]] * elastic
        while step is None and damping < DAMPING[1]:
            self._solve = next(filter(None, (self._solver(c, damping) for c in choices)), None)
            step = self._solve(-at.gradient) if self._solve else None
            if step is None or not self._is_usable(step):
                step, damping = None, damping * STIFFENING
        return self.team.agreed(0 * self.spans if step is None else step), damping

    def escape(self) -> Array:
        """A direction of negative curvature, or 0 if there is none to speak of."""
        at, damping, way = self.at, FLAT, 0 * self.spans
        while damping < DAMPING[1] and not (solve := self._solver([at.limits, at.losses], damping)):
            damping *= STIFFENING**2
        if FLAT < damping < DAMPING[1] and solve:
            self._solve, way = solve, self.spans * np.cos(np.arange(len(way)) ** 2)
            for _ in range(INVERSE_ITERATIONS):
                way = solve(self.metric * way)
                way /= 2 * self.team.owners.largest(np.abs(way / self.spans).max())
        return self.team.agreed(-way if self.dot(way, at.gradient) > 0 else way)

    def _turn(self, step: Array, fraction: float) -> Array | None:
        """The second-order correction of the whole step, as far as this fraction shows it."""
        team = self.team
        force = team.sum(team.forces(team.attempt(step, self.psi.turn, step, fraction)))
        turn = team.agreed(-self._solve(force) if self._solve else 0 * force)
        own, step = self.dot(np.square([turn, fraction * step]), self.metric)
        return turn / fraction**2 if own <= BENDING**2 * step else None

    def along(self, step: Array, least: float = -np.inf) -> Move:
        """Halve the step until ψ falls, by `least` or more: in the model, and then in fact."""
        at, psi, team = self.at, self.psi, self.team
        bend = at.added @ step + at.limits @ step
        slope, *bends = self.dot(np.array([at.gradient, bend, bend + at.losses @ step]), step)
        psi.aim(step)
        longest, turn = 0.0, None
        for fraction in 0.5 ** np.arange(HALVINGS):
            enough = max(-ENOUGH * fraction * slope - at.rounding, least)
            expected = (
                at.value - team.sum(psi.modelled(fraction)) - fraction**2 * np.array(bends) / 2
            )
            if not expected.max() >= enough:
                continue
            longest, turn = (
                longest or fraction,
                self._turn(step, fraction) if turn is None else turn,
            )
            move = fraction * step + (0.0 if turn is None else fraction**2 * turn)
            fall = at.value - team.sum(team.attempt(np.inf, psi.value, move))
            trusted = turn is not None or expected.max() <= at.rounding
            if fall >= enough and (trusted or fall >= FAITHFUL * expected.min()):
                return Move(move, -slope, longest, fraction, fall, expected)
        return Move(0 * step, -slope, longest, fraction, 0.0, expected)
