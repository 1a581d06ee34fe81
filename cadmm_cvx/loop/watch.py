"""Look out for a run that will never converge, and take any evidence to its certificate."""

from dataclasses import dataclass

import numpy as np

from cadmm_cvx.certify import infeasible, unbounded
from cadmm_cvx.certify.claim import FEASIBLE
from cadmm_cvx.certify.unbounded import DISTANCES, Ray
from cadmm_cvx.common.matrices import Array
from cadmm_cvx.common.status import Halt, Status
from cadmm_cvx.loop.part import Part, empty
from cadmm_cvx.loop.state import Report, State, Trial

FIRST_LOOK = 4  # iterations; each later look comes when the run is half as long again
CULPRIT = 1e-2  # an agent with a smaller share of the largest normal is not named


@dataclass(eq=False)
class Watch(Part):
    """`y`, `private` and `infeasibility` are those of the last look. `ending` is what it found."""

    due: int = FIRST_LOOK
    y: Array = empty()
    private: Array = empty()
    infeasibility: float = np.inf

    def share(self, trial: Trial) -> Ray | None:
        """The objective far along the way since the last look."""
        metric, y = self.metric, trial.coordinated.y
        if (
            trial.before.t + 1 < self.since + self.due
            or not len(self.y)
            or not metric.traits.may_fall
        ):
            return None
        return metric.team.attempt(Ray(np.zeros(len(DISTANCES)), 0.0, 0.0), self._ray, y)

    def _ray(self, y: Array) -> Ray:
        agents, frame = self.metric.agents, self.metric.frame
        now, then = agents.points(y, agents.private()), agents.points(self.y, self.private)
        longest = np.abs((frame.offset(y) - frame.offset(self.y)) / frame.unit).max() or 1.0
        rays = [Ray(np.zeros(len(DISTANCES)), 0.0, 0.0)]
        for (settled, x), (_, earlier) in zip(now, then, strict=True):
            own = settled.frame
            way = unbounded.cleaned(own.offset(x) - own.offset(earlier), own.unit, longest)
            rays.append(unbounded.follow(settled.group, own, x, way))
        return Ray(*map(sum, zip(*rays, strict=True)))

    def adjust(self, state: State, trial: Trial, report: Report, total: Ray | None) -> None:
        self._evidence = None
        if state.t < self.since + self.due:
            return
        stuck = state.merit == np.inf and report.infeasibility > max(
            FEASIBLE, self.infeasibility / 2
        )
        self._evidence = total, trial if stuck else None
        self.y, self.private = trial.coordinated.y, self.metric.agents.private()
        self.infeasibility, self.due = report.infeasibility, self.due + max(2, self.due // 2)

    def judge(self) -> None:
        """Raise `Halt` if the last iteration's evidence is a proof. `unbounded` needs a feasible point."""
        ray, trial = self._evidence or (None, None)
        if ray is not None and ray.falls():
            raise Halt(
                Status.unbounded,
                "The objective has no lower bound: it keeps falling along a feasible ray. "
                "Check the signs, or add a constraint or a regulariser.",
            )
        if trial is None:
            return
        # If the sets are disjoint, λ grows without end along the normals of a plane between them.
        agents, team, (penalty, _, u) = self.metric.agents, self.metric.team, trial.local
        guesses = agents.by_block(penalty.rho * (trial.By - u), linear=False)
        if (normals := infeasible.separates(agents, trial.coordinated.y, guesses, team)) is None:
            return
        reports = enumerate(team.gather(agents.blame(normals)))
        found = sorted(
            ((size, team.where(k) + name) for k, r in reports for size, name in r), reverse=True
        )
        names = sorted({name for size, name in found[:4] if size >= CULPRIT * found[0][0]})
        raise Halt(
            Status.infeasible,
            f"No point meets all the constraints. In conflict: {', '.join(names)}.",
        )
