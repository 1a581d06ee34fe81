"""An answer for whenever the rounds run out: plain ADMM between neighbours, from the first round.

The units and the certificate need sums over all agents, which may take more rounds than a
controller has. So under `max_rounds` the agents also run the edge form beside those sums.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from cadmm_cvx.algorithms.general.edge_variables import EdgeVariables
from cadmm_cvx.algorithms.general.edge_wiring import Wiring
from cadmm_cvx.algorithms.state import Iterate
from cadmm_cvx.api.plan import Plan
from cadmm_cvx.api.tracking import Estimates
from cadmm_cvx.exchange.tree_communicator import TreeCommunicator
from cadmm_cvx.linalg import matrices
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.local.shares import Shares
from cadmm_cvx.scale import jacobi
from cadmm_cvx.scale.frame import Frame
from cadmm_cvx.scale.units import LOOSE, Settled, Units

LONGEST = 1000  # rounds. Without tuning, ADMM has by then most of the digits that it will get.
RHO = 0.5  # a quarter of the scaled diagonal, since moves that neighbours make together are softer


@dataclass
class AnytimeState:
    """What the agents keep for their next solve."""

    scale: Array
    multipliers: tuple[Any, ...]


@dataclass
class AnytimeAdmm:
    plan: Plan
    comm: TreeCommunicator

    @classmethod
    def if_it_applies(cls, plan: Plan) -> "AnytimeAdmm | None":
        """For convex agents that only the interface ties. An edge form with units needs none."""
        comm, options = plan.comm, plan.options
        if not (isinstance(comm, TreeCommunicator) and comm.has_interface and not comm.aligned):
            return None
        wanted = options.max_rounds is not None and options.checkpoint is None
        idle = plan.nonconvex or plan.is_derived or (plan.copies and plan.kept is not None)
        return cls(plan, comm) if wanted and not idle else None

    def numbers(self, rounds: float) -> int:
        """Those that it has sent by this round."""
        return int(2 * len(self.comm.paths.edges) * min(rounds, self.plan.max_rounds, LONGEST))

    def run(self, x: Array, known: AnytimeState | None) -> tuple[Estimates, AnytimeState] | None:
        """From the user's point x. None if its own set-up takes all the rounds."""
        comm, tree = self.comm, self.comm.tree
        with comm.remembered():  # they are counted by `numbers`
            tree.heard = 0 * tree.heard
            if not all(comm.ranks.gather(known is not None and known.scale.shape == x.shape)):
                scale = jacobi.scales(self.plan.model.on_rank(comm.rank), x, comm)
                known = AnytimeState(scale, ())
            assert known
            if (first := tree.rounds) >= (last := int(min(self.plan.max_rounds, LONGEST))):
                return None
            agents, y = comm.together(lambda: self._agents(known.scale, x))
            edges, rows = EdgeVariables(Wiring(agents, comm), round=first), agents.rows(y)
            state = Iterate(y, y, 0 * rows, np.array([RHO]), rows, rows, np.inf)
            edges.start_with(known.multipliers, state)
            target, mu = edges.prepare(state), RHO * agents.weight
            faults, everyone = edges.wiring.wires.faults(first), np.ones(len(tree.heard), bool)
            for edges.round in range(first + 1, last + 1):
                comm.attempt(None, self.plan.clock.check)
                u = comm.attempt(target, agents.prox, target, mu)
                target = edges.exchange(u, everyone, faults)
            owners = agents.frame.from_user(x + agents.own_offsets(u - rows)[: len(x)])
            y = comm.agreed(owners)  # which also hears of any failure
        own = Estimates.of(agents, y, u - agents.rows(y))
        return own, AnytimeState(known.scale, edges.multipliers())

    def _agents(self, scale: Array, x: Array) -> tuple[Shares, Array]:
        """What an agent alone holds needs no consensus, and is all but freed from ρ."""
        plan, free = self.plan, np.arange(len(x)) >= self.comm.first_private
        unit = 10.0 ** (-LOOSE * free)
        change = matrices.tidy(sp.diags_array(scale / unit, format="csr"))
        frame = Frame(x * unit / scale, change, 0 * x, unit)
        units = Units(frame, [Settled.of(g, frame) for g in plan.model.on_rank(self.comm.rank)])
        routes = plan.router.routes(units, plan.options.solver, True, plan.clock)
        agents = Shares(routes, frame, plan.model)
        agents.start(frame.centre, x[:0])
        return agents, frame.centre
