"""What one call of `solve` leaves for a warm start, and the plan that makes use of it."""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cadmm_cvx.api.anytime import AnytimeState
from cadmm_cvx.api.confirming import PROVED
from cadmm_cvx.api.models import Models, among, connected
from cadmm_cvx.api.options import Options
from cadmm_cvx.api.plan import Plan
from cadmm_cvx.api.restarts import Finish
from cadmm_cvx.api.setup import Change, Setup, circumstances, layout
from cadmm_cvx.api.start import Position
from cadmm_cvx.certify.stationary import ROUNDING
from cadmm_cvx.common.clock import Clock
from cadmm_cvx.common.communicator import Communicator, Effort
from cadmm_cvx.common.status import Status
from cadmm_cvx.exchange.tree_communicator import TreeCommunicator
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.scale.rescale import by_column, settled_point


@dataclass
class Memory:
    """For a warm start. On a network, what `max_rounds` has cut short is finished in later solves.

    `tree` tells which spanning tree the agents grow, and its `backlog` what that still needs.
    `certified` is the last finish, if it was so on a network, with its `tol`. A copy keeps the
    `position` alone.
    """

    position: Position | None = None
    setup: Setup | None = None
    tree: Any = None
    backlog: Effort = Effort()
    anytime: AnytimeState | None = None
    certified: tuple[Finish, float] | None = None
    _unchanged: bool = False

    def __reduce__(self) -> tuple[Any, ...]:
        return Memory, (self.position,)

    def plan(
        self, models: Models, options: Options, ranks: Communicator, clock: Clock, released: bool
    ) -> Plan:
        """One sum tells the agents whether anybody's data has changed, and by much."""
        comm, router = models.on(options, ranks, released)
        self._unchanged = False
        if not isinstance(options.method, str):
            return Plan(router, options, comm, clock)
        connected(router, comm)
        warm = options.warm_start and options.checkpoint is None  # which keeps its own records
        tree = comm.tree if isinstance(comm, TreeCommunicator) else None
        if tree and all(ranks.gather(warm and self.tree == tree.identity)):
            tree.grown, tree.grown_by = True, self.backlog
            tree.catch_up(self.backlog)
        setup = self.setup if warm else None
        change = Change(True, True, True, True)
        if all(ranks.gather(setup and setup.circumstances == circumstances(options, comm))):
            change = comm.sum(setup and setup.change(models.values))
        with nullcontext() if change.since_last else comm.remembered():
            router = among(router, comm, released)
            fits = setup and not change.large and setup.layout == layout(router.model, comm.rank)
            if not (all(ranks.gather(fits)) and setup):
                return Plan(router, options, comm, clock)
            if change.drifted:
                shared = router.model.space.size
                setup = setup.recentred(slice(shared, shared + len(router.model.uses.leads)))
            self._unchanged, setup.dated = not change.since_last, bool(change.since_units)
            plan = Plan(router, options, comm, clock, setup=setup)
        if tree:
            tree.catch_up(setup.backlog)
        plan.settled_by = comm.effort
        return plan

    def standing(self, plan: Plan) -> Finish | None:
        """The last finish, if neither the problem nor any variable's value has changed since."""
        options = plan.options
        if not (self._unchanged and self.certified and options.starts == 1 and plan.x0 is None):
            return None
        finish, tol = self.certified
        parts: list[tuple[Any, Array]] = [(plan.model.space, finish.point)]
        parts += [(space, finish.private[place]) for space, place in plan.unknowns.privates]
        same = all(np.allclose(space.current(x), x, ROUNDING, 0) for space, x in parts)
        return finish if all(plan.comm.ranks.gather(same and tol <= options.tol)) else None

    def note(
        self, models: Models, plan: Plan, finish: Finish, anytime: AnytimeState | None
    ) -> None:
        comm, kept, certified = plan.channel, plan.kept, finish.certified
        self.position, self.certified = finish.position or self.position, None
        self.anytime = anytime or (self.anytime if kept else None)
        if isinstance(comm, TreeCommunicator):
            self.tree, self.backlog = comm.tree.identity, comm.tree.grown_by.beyond(plan.max_rounds)
            self.certified = (finish, plan.options.tol) if certified else None
        if plan.users or plan.unbuilt or finish.status in (*PROVED, Status.solver_error):
            self.setup = None
            return
        answer = settled_point(plan.first, np.append(finish.point, finish.private))
        backlog = plan.settled_by.beyond(plan.max_rounds)
        if kept and kept.dated and not certified:  # nothing vouches for the units with this data
            self.setup = replace(kept, answer=answer, backlog=backlog)
            return
        if backlog.rounds:  # there is no answer yet
            answer = by_column(plan.first, "centre")
        value = finish.value if np.isfinite(finish.value) else plan.metric.f_scale
        self.setup = Setup(
            circumstances(plan.options, comm),
            layout(plan.model, comm.rank),
            plan.first,
            plan.units if certified else plan.first,
            plan.reformulate if certified else None,
            plan.metric.system if models.values else None,  # it can be large
            kept.values if kept else models.values,
            models.values,
            kept.anchor if kept else answer,
            answer,
            kept.value if kept and kept.dated else value,
            backlog,
        )
