"""At a point that is only critical, try the other pieces of the kinks that were linearised."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product, repeat
from math import prod
from typing import NamedTuple

import numpy as np

from cadmm_cvx.api import start
from cadmm_cvx.api.confirming import CUT_SHORT, derived
from cadmm_cvx.api.plan import Plan
from cadmm_cvx.api.restarts import Finish
from cadmm_cvx.common.status import Halt
from cadmm_cvx.driver.run import Point, Run
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.split.group import Group
from cadmm_cvx.split.model import Model
from cadmm_cvx.split.ties import Ties

MOST_CHOICES = 16  # of one piece from each tie. Each costs a solve.
LONGEST = 200  # iterations for such a solve: enough for one change of units or of route
CLEARLY = 10.0  # times the certificate's tolerance: a fall that is no mere polishing

UserPoint = tuple[Array, Array]  # the shared and the private variables, in the user's units


class Finding(NamedTuple):
    """A lower point, or else whether it is proved that no direction descends."""

    lower: UserPoint | None = None
    stationary: bool = False


@dataclass
class TieSearch:
    """`solve` runs a plan from a point."""

    plan: Plan
    run: Run
    solve: Callable[[Plan, UserPoint], Finish]

    def outcome(self) -> Finding:
        comm = self.plan.comm
        passes = [self._pass(group, repeat(0))[1] for group in self._groups()]
        own = [count for ties in passes for count in ties.counts]
        facts = all(t.complete for t in passes), all(t.all_subtracted for t in passes)
        counts, complete, subtracted = zip(*comm.gather((own[:MOST_CHOICES], *facts)), strict=True)
        every = [count for rank in counts for count in rank]
        if not (all(complete) and 1 < prod(every) <= MOST_CHOICES):
            return self._at_random() if all(subtracted) else Finding()
        first, proved = sum(map(len, counts[: comm.rank])), True
        for choice in product(*map(range, every)):
            found = self._tried(self._with(choice[first:]), self._point(self.run.best))
            if self._is_lower(found):
                return Finding((found.point, found.private))
            proved &= found.certified or found.status == "infeasible"
            if not (proved or all(subtracted)):  # the others are as hard, and seldom descend
                break
        return Finding(stationary=proved)

    def _at_random(self) -> Finding:
        """A small move picks a piece of every tie."""
        point = start.nudge(self.plan, self.run.best, self.run.state.t)
        found = self._tried(self.plan.model, self._point(point))
        return Finding((found.point, found.private) if self._is_lower(found) else None)

    def _point(self, point: Point) -> UserPoint:
        return self.plan.unknowns.to_user(point.shared, point.private)

    def _is_lower(self, found: Finish) -> bool:
        assert self.run.verdict
        lower = found.value < self.run.verdict.value - CLEARLY * self.run.verdict.tolerance
        return bool(self.plan.comm.alike(float(lower)))

    def _tried(self, model: Model, point: UserPoint) -> Finish:
        found = self.solve(derived(self.plan, model, proof=False, max_iter=LONGEST), point)
        self.plan.lay_out()
        if found.status in CUT_SHORT:
            raise Halt(found.status, found.message)
        return found

    def _groups(self) -> list[Group]:
        """Those of this rank, in the model's order."""
        own = {settled.declared for settled in self.plan.units.groups}
        return [group for group in self.plan.model.every if group in own]

    def _pass(self, group: Group, choices: Iterator[int]) -> tuple[Group, Ties]:
        frame = next(s.frame for s in self.plan.units.groups if s.declared is group)
        x, private = self._point(self.run.best)
        places = dict(self.plan.unknowns.privates)
        x = np.append(
            x, private if self.plan.coupled else private[places.get(group.private, slice(0))]
        )
        ties = Ties(x, frame.kept().move_from(x), choices)
        return ties.chosen(group), ties

    def _with(self, choice: tuple[int, ...]) -> Model:
        """The model with these pieces for this rank's ties, in turn."""
        choices = iter(choice)
        changed = {group: self._pass(group, choices)[0] for group in self._groups()}
        return self.plan.model.changed(lambda group: changed.get(group, group))
