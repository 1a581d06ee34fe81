"""One step of Mehrotra's predictor and corrector, for a sum of cones.

Where the predictor is blocked at once, the answer is far away or there is none. The step is then
that of the homogeneous self-dual embedding, whose τ falls until the iterates reach that far.
"""

from typing import Any, NamedTuple

import numpy as np

from cadmm_cvx.common.communicator import Communicator
from cadmm_cvx.linalg.factors import Solver
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.local.cones.base import Cone, Target

FIRST_GAP = 10.0  # over the objective's scale, and times the squared residual of a good start
CENTRINGS = (
    2  # steps that bring a round cone to its centre, off which x errs by the root of the gap
)
TRUSTED = 0.5  # a predictor's step from which on its second-order term is corrected in full
# Of the longest step, by how far the predictor went: for flat cones and for round ones.
TO_BOUNDARY = (0.99, 0.9999), (0.9, 0.99)
ARMIJO = 0.9  # of the fall that a smooth loss's slope promises: the most that curvature may undo
HALVINGS = 60  # of a step, which leave nothing of it
NEGLIGIBLE = 1e-10  # an error of a smooth loss's model, over the objective's scale
BLOCKED = 0.1  # a predictor's step below which the embedding's gains more
SIGMA = 0.2  # the embedding's centring parameter. With less, its own steps are blocked too.
FALLING = 0.5  # if its τ would fall by less, the iterates are far enough out, and only off centre
LEAST_SHARE = 1e-3  # of the residuals that it aims to remove, so that its direction can be scaled


class Advance(NamedTuple):
    """The move of y, the smooth losses' error in it, and the factor on the embedding's τ."""

    move: Array
    error: float = 0.0
    tau: float = 1.0


class Mehrotra:
    """The caller linearises the `cones`, and sets `solve` to the inverse of Newton's matrix.

    What no cone holds has the gradient `slope`, and the diagonal Hessian `quadratic`.
    """

    solve: Solver
    quadratic: Array | float = 0.0
    embeds = False  # whether the problem is convex, and may have no solution

    def __init__(self, cones: list[Cone], comm: Communicator, slope: Array, f_scale: float) -> None:
        self.cones, self.comm, self.slope, self.f_scale = cones, comm, slope, f_scale
        counts = sum(own.count for own in cones), sum(own.round for own in cones)
        smooth = sum(type(own).error is not Cone.error for own in cones)
        with comm.alongside():
            self.count, self.round, self._smooth = comm.sum((*counts, smooth))

    def gap(self, step: float = 0.0) -> float:
        """This rank's share."""
        return sum(own.gap(step) for own in self.cones)

    def gradient(self, multipliers: list[Array]) -> Any:
        """This rank's share."""
        pairs = zip(self.cones, multipliers, strict=True)
        parts = (own.operator.transpose @ s for own, s in pairs)
        return self.comm.gradients(sum(parts, self.slope))

    def _direct(self, gradient: Array) -> tuple[Array, float]:
        """The direction, and its longest step."""
        way = self.comm.agreed(-self.solve(gradient))
        longest = min((own.direct(own.operator.B @ way) for own in self.cones), default=np.inf)
        self._way = way
        return way, -self.comm.largest(-longest)

    def _towards(self, target: Target | None) -> tuple[Array, float]:
        return self._direct(self.comm.sum(self.gradient([own.aim(target) for own in self.cones])))

    def step(self, gradient: Array, gap: float, least: float) -> Advance | None:
        """Towards a gap between these two. None if the numbers have broken down."""
        comm, (way, longest), tau = self.comm, self._direct(gradient), 1.0
        blocked = longest < BLOCKED and self.embeds and not self._smooth and least < np.inf
        if blocked and (found := self._homogeneous(gap)):
            way, longest, tau = found
        elif self.count or self.round:
            if blocked:  # the cones hold another direction now
                way, longest = self._towards(None)
            predicted = min(longest, 1.0)
            share = min(comm.sum(self.gap(predicted)) / (gap or 1.0), 1.0)
            trust = 0.0 if least == np.inf else min(predicted / TRUSTED, 1.0)
            mu = max(share**3 * gap, min(least, gap)) / max(self.count, 1)
            way, longest = self._towards(Target(mu, trust))
            low, high = TO_BOUNDARY[bool(self.round)]
            longest *= min(max(1 - share, low), high)
        step = min(longest, 1.0)
        step, error = self._faithful(step, gap) if self._smooth else (step, 0.0)
        with comm.alongside():
            if not np.isfinite(comm.dot(way, way) * step):
                return None
        failed = self._fails(step)
        return None if self.round and comm.sum(failed) else Advance(step * way, error, tau)

    def _homogeneous(self, gap: float) -> tuple[Array, float, float] | None:
        """The direction, the step and the new τ, from τ = 1 and κ = μ. None if τ would hardly fall.

        In the variables over τ, the embedding's direction removes the share a = η + Δτ of the
        residuals, and changes the products by σμ − (1 + 2Δτ)·xz. That is a times one of ours.
        """
        mu, eta = gap / self.count, 1 - SIGMA
        fixed = eta * self._coupling(Target(SIGMA * mu / eta, kept=-SIGMA / eta), gap)
        pivot = max(gap + mu - self._coupling(Target(0.0, kept=-1.0), gap), mu)
        a = max(eta + fixed / pivot, LEAST_SHARE)
        if (change := a - eta) > -FALLING:
            return None
        way, longest = self._towards(Target(SIGMA * mu / a, kept=1 - (1 + 2 * change) / a))
        room = a - longest * change
        alpha = min(TO_BOUNDARY[True][0] * longest / room, 1.0) if room > 0 else 1.0
        return way, a * alpha / (1 + alpha * change), 1 + alpha * change

    def _coupling(self, target: Target, gap: float) -> float:
        """What a direction adds to the embedding's row for κ: its product with the residuals.

        By skew symmetry that is Δx·Δz, which is the gap's second-order term, less the curvature.
        """
        self._towards(target)
        curvature = sum(own.curvature() for own in self.cones)
        return float(self.comm.sum((self.gap(1.0) + self.gap(-1.0)) / 2 - curvature)) - gap

    def _faithful(self, step: float, gap: float) -> tuple[float, float]:
        """Halve the step until the smooth losses keep to their models."""
        comm, cones, promised = self.comm, self.cones, 0.0
        for _ in range(HALVINGS):
            error = comm.sum(sum(own.error(step) for own in cones))
            if not (excess := error - NEGLIGIBLE * self.f_scale) <= 0:
                curved = self._way @ (self.quadratic * self._way)
                promised = promised or comm.sum(sum((k.curvature() for k in cones), curved)) + gap
            if excess <= ARMIJO * step * promised:
                break
            step /= 2
        return step, error

    def _fails(self, step: float) -> float:
        """Take the step. Rounding may leave a round cone's matrix without a factor."""
        try:
            for own in self.cones:
                own.advance(step)
        except np.linalg.LinAlgError:
            return 1.0
        return 0.0
