"""Look out for a run that will never converge, and take any evidence to its certificate."""

from dataclasses import dataclass

import numpy as np

from cadmm_cvx.algorithms.general.metric import Metric
from cadmm_cvx.algorithms.state import Iterate, Report, Step
from cadmm_cvx.certify import infeasible
from cadmm_cvx.certify.claim import FEASIBLE
from cadmm_cvx.certify.unbounded import Rays
from cadmm_cvx.common.stateful import Stateful, empty
from cadmm_cvx.common.status import Halt, Status
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.local.conflict import in_conflict
from cadmm_cvx.local.copies import Copies
from cadmm_cvx.scale.survey import FAR

FIRST_LOOK = 4  # iterations; each later look comes when the run is half as long again
# A violation that keeps this share from look to look may be that of disjoint sets. The second is
# for the paper's methods without closed forms, where a try for the proof costs tens of iterations.
STUCK = 0.5, 0.95
RESTING = 10.0  # the primal residual over the dual, if the iterates rest between disjoint sets
SLOWING = 0.9  # looks grow apart, so a run whose way shrinks by this factor follows no ray
NEAR = 10.0  # units. With maps, steps grow with the distance, so a fall soon leads further.
# Along a valley without a bottom, x is far out, and from look to look it grows by this factor
# while the objective falls by no more than this share.
GROWTH, LEVELLING, LOOKS = 1.2, 1e-3, 3


@dataclass(eq=False)
class DivergenceCheck(Stateful):
    """The fields after `due` are those of the last look. `drifts` counts looks along a valley."""

    metric: Metric
    since: int  # the iteration at which the run began
    due: int = FIRST_LOOK
    y: Array = empty()
    private: Array = empty()
    infeasibility: float = np.inf
    reach: float = np.inf  # of the `farthest` coordinate from the data, in its units
    farthest: int = 0
    merit: float = np.inf
    drifts: int = 0
    stride: float = np.inf  # the way since the look before, in units

    def note(self, step: Step, report: Report) -> None:
        state, self._evidence, self._slowing = step.state, None, False
        if state.t < self.since + self.due:
            return
        costly = self.metric.traits.conic and isinstance(self.metric.agents, Copies)
        stuck = report.infeasibility > max(FEASIBLE, self.infeasibility * STUCK[costly])
        stuck &= report.primal > RESTING * report.dual
        self._evidence = self.y, self.private, stuck and state.merit == np.inf
        y, frame = step.y, self.metric.frame
        if len(self.y) and self.metric.traits.may_fall:
            way = np.abs((frame.offset(y) - frame.offset(self.y)) / frame.unit).max()
            stride, self.stride = self.stride, float(self.metric.comm.owners.largest(way))
            self._slowing = self.stride < SLOWING * stride
        self.y, self.private = y, self.metric.agents.private()
        self.infeasibility, self.due = report.infeasibility, self.due + max(2, self.due // 2)
        if self.metric.traits.composite:
            self._follow(state)

    def _follow(self, state: Iterate) -> None:
        frame, comm = self.metric.agents.frame, self.metric.comm
        steps = comm.nameable(comm.agreed(np.abs(frame.offset(self.y) / frame.unit)))
        if not len(steps):
            return
        outwards = steps.max() > max(FAR, GROWTH * self.reach)
        level = self.merit - state.merit < LEVELLING * abs(state.merit)
        self.drifts = self.drifts + 1 if outwards and level else 0
        self.reach, self.farthest, self.merit = float(steps.max()), int(steps.argmax()), state.merit

    @property
    def adrift(self) -> bool:
        return self.drifts >= LOOKS

    def follow_ray(
        self, y: Array, private: Array, since: tuple[Array, Array] | None = None
    ) -> None:
        """Raise `Halt` if the way from the centre, or `since` a point, leads to a falling ray."""
        agents, frame = self.metric.agents, self.metric.frame

        def offset(y: Array, private: Array) -> Array:
            own = (s.frame.offset(x)[len(y) :] for s, x in agents.points(y, private))
            return np.concatenate([frame.offset(y), *own])

        points = [(s.group, s.frame, x) for s, x in agents.points(y, private)]
        rays = Rays(points, frame.unit, self.metric.comm, self.metric.traits.composite)
        if rays.prove(offset(y, private) - (offset(*since) if since else 0.0)):
            raise Halt(
                Status.unbounded,
                "The objective has no lower bound: it keeps falling along a feasible ray. "
                "Check the signs, or add a constraint or a regulariser.",
            )

    def conclude(self, step: Step, may_diverge: bool) -> None:
        """Raise `Halt` if the last evidence is a proof. `unbounded` also needs a feasible point."""
        if step.report.merit == -np.inf:
            raise Halt(
                Status.unbounded,
                "The objective has no lower bound: it is -inf at a feasible point, as log(x) is at "
                "0. Check the signs, or keep such an argument away from 0.",
            )
        stuck, traits = step.diverges and step.state.merit == np.inf, self.metric.traits
        if step.diverges and traits.may_fall:
            since = (self.y, self.private) if len(self.y) and self.y is not step.y else None
            self.follow_ray(step.y, self.metric.agents.private(), since)
        if self._evidence is not None and may_diverge:
            y, private, stuck = self._evidence
            near = self.reach < NEAR if traits.composite else self._slowing and not traits.conic
            if len(y) and traits.may_fall and not near:
                self.follow_ray(self.y, self.private, since=(y, private))
        if stuck and step.normals:
            # If the sets are disjoint, λ grows without end along the normals of a plane between.
            self._separate(step.y, step.normals())

    def _separate(self, y: Array, guess: Array) -> None:
        """Raise `Halt` if normals near the guess prove that no point is feasible."""
        agents, comm = self.metric.agents, self.metric.comm
        guesses = agents.by_block(guess, linear=False)
        normals = infeasible.separates(agents, y, guesses, self.metric.system)
        if normals is None:
            return
        names = in_conflict(agents, normals, comm)
        raise Halt(Status.infeasible, f"No point meets all the constraints. In conflict: {names}.")
