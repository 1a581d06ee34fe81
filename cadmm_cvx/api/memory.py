"""What one call of `solve` leaves for a warm start, and the plan that makes use of it."""

from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from cadmm_cvx.api.models import Models, among, connected
from cadmm_cvx.api.options import Options
from cadmm_cvx.api.plan import Plan
from cadmm_cvx.api.restarts import Finish
from cadmm_cvx.api.setup import Setup, circumstances, layout
from cadmm_cvx.api.start import Position
from cadmm_cvx.common.clock import Clock
from cadmm_cvx.common.communicator import Communicator
from cadmm_cvx.exchange.tree_communicator import TreeCommunicator
from cadmm_cvx.scale.rescale import settled_point


@dataclass
class Memory:
    """For a warm start. On a network, it has only what the agents knew by `max_rounds`.

    `tree` tells which spanning tree they have grown. A copy keeps the `position` alone.
    """

    position: Position | None = None
    setup: Setup | None = None
    tree: Any = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Memory, (self.position,)

    def plan(
        self, models: Models, options: Options, ranks: Communicator, clock: Clock, released: bool
    ) -> Plan:
        """One sum tells the agents whether anybody's data has changed, and by much."""
        comm, router = models.on(options, ranks, released)
        if not isinstance(options.method, str):
            self._kept = None
            return Plan(router, options, comm, clock)
        connected(router, comm)
        warm = options.warm_start and options.checkpoint is None  # which keeps its own records
        if isinstance(comm, TreeCommunicator):
            comm.tree.grown = all(ranks.gather(warm and self.tree == comm.tree.identity))
        setup = self.setup if warm else None
        changed = far = drifted = 1.0
        if all(ranks.gather(setup and setup.circumstances == circumstances(options, comm))):
            assert setup
            changed, far, drifted = comm.sum(setup.change(models.values))
        with nullcontext() if changed else comm.remembered():
            router = among(router, comm, released)
            fits = not far and setup and setup.layout == layout(router.model, comm.rank)
            setup = setup if all(ranks.gather(fits)) else None
            self._kept = setup.recentred() if setup and drifted else setup
            return Plan(router, options, comm, clock, setup=self._kept)

    def note(self, models: Models, plan: Plan, finish: Finish) -> None:
        comm, kept = plan.channel, self._kept
        if isinstance(comm, TreeCommunicator) and comm.tree.grown_by <= plan.max_rounds:
            self.tree = comm.tree.identity
        self.position = finish.position or self.position
        if plan.users or finish.position is None or plan.settled_by > plan.max_rounds:
            self.setup = kept
            return
        answer = settled_point(plan.first, np.append(finish.point, finish.private))
        certified, values = finish.certified, models.values
        self.setup = Setup(
            circumstances(plan.options, comm),
            layout(plan.model, comm.rank),
            plan.first,
            plan.units if certified else plan.first,
            plan.reformulate if certified else None,
            plan.metric.system,
            kept.values if kept else values,
            values,
            kept.anchor if kept else answer,
            answer,
        )
