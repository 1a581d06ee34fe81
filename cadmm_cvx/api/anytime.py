"""An answer for whenever the rounds run out: plain ADMM between neighbours, from the first round.

The units and the certificate need sums over all agents, which may take more rounds than a
controller has. So under `max_rounds` the agents also run the edge form beside those sums.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from cadmm_cvx.algorithms.general.edge_variables import EdgeVariables
from cadmm_cvx.algorithms.general.edge_wiring import Wiring
from cadmm_cvx.algorithms.state import Iterate
from cadmm_cvx.api.plan import Plan
from cadmm_cvx.api.tracking import Estimates
from cadmm_cvx.common.communicator import WORD, Effort
from cadmm_cvx.exchange.quantiser import Differences
from cadmm_cvx.exchange.tree_communicator import TreeCommunicator
from cadmm_cvx.exchange.wires import Traffic
from cadmm_cvx.linalg import matrices
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.local.shares import Shares
from cadmm_cvx.scale import jacobi
from cadmm_cvx.scale.frame import Frame
from cadmm_cvx.scale.units import LOOSE, Settled, Units

LONGEST = 1000  # rounds. ADMM has by then most of the digits that it will get.
RHO = 0.5  # a quarter of the scaled diagonal, since moves that neighbours make together are softer
SHORTEST = 10  # rounds that tell enough to adapt the scales. Each further wait is twice as long.
STEP = 3.0  # the most that a scale changes at once, as the residuals of a few rounds are noisy
STRETCHES = 0.1, 100.0  # the least and the most. Unbounded, an idle column's would run away.


@dataclass
class AnytimeState:
    """What the agents keep for their next solve, whose first rounds go to the `backlog`.

    A column's scale is its `stretch` times Jacobi's.
    """

    jacobi: Array
    stretch: Array
    multipliers: tuple[Any, ...] = ()
    backlog: int = 0


@dataclass
class AnytimeAdmm:
    plan: Plan
    comm: TreeCommunicator

    @classmethod
    def if_it_applies(cls, plan: Plan) -> "AnytimeAdmm | None":
        """For convex agents that only the interface ties."""
        comm, options = plan.comm, plan.options
        if not (isinstance(comm, TreeCommunicator) and comm.has_interface and not comm.aligned):
            return None
        wanted = options.max_rounds is not None and options.checkpoint is None
        idle = plan.nonconvex or plan.is_derived or not comm.tree.has_neighbours
        return cls(plan, comm) if wanted and not idle else None

    @cached_property
    def _loads(self) -> tuple[Array, Array]:
        """The edges that it sends along, and the numbers in a message on each."""
        edges = self.comm.paths.edges
        return np.unique([edges, self.comm.tree.back[edges]], return_counts=True)

    def sent(self, rounds: float) -> tuple[int, int]:
        """The numbers and the bits that it has sent by this round."""
        tree, (edges, loads) = self.comm.tree, self._loads
        last = int(min(rounds, self.plan.max_rounds, LONGEST))
        messages = tree.topology.chances(edges, 0 * edges, np.full_like(edges, last))
        numbers, code = int(loads @ messages), Differences.on(tree.network)
        return numbers, WORD * numbers - (code.spared(numbers, int(messages.sum())) if code else 0)

    def run(self, x: Array, known: AnytimeState | None) -> tuple[Estimates | None, AnytimeState]:
        """From the user's point x. There are no estimates if its scales take all the rounds."""
        comm, tree, last = self.comm, self.comm.tree, int(min(self.plan.max_rounds, LONGEST))
        with comm.remembered():  # they are counted by `sent`
            tree.heard = 0 * tree.heard
            if not all(comm.ranks.gather(known is not None and known.jacobi.shape == x.shape)):
                scales = jacobi.scales(self.plan.model.on_rank(comm.rank), x, comm)
                known = AnytimeState(scales, np.ones(len(x)))
            assert known
            tree.catch_up(Effort(known.backlog))
            found, wait = None, SHORTEST
            while tree.rounds < last:
                found, known = self._iterate(x, known, min(tree.rounds + wait, last))
                x, wait = found.y, 2 * wait
            return found, replace(known, backlog=tree.rounds - last)

    def _iterate(self, x: Array, known: AnytimeState, last: int) -> tuple[Estimates, AnytimeState]:
        """Up to this round. Then the holders of each column may adapt its scale."""
        comm, tree, first = self.comm, self.comm.tree, self.comm.rounds
        agents, y = comm.together(lambda: self._agents(known.jacobi * known.stretch, x))
        edges, rows = EdgeVariables(wiring := Wiring(agents, comm), round=first), agents.rows(y)
        state = Iterate(y, y, 0 * rows, np.array([RHO]), rows, rows, np.inf)
        edges.start_with(known.multipliers, state)
        target, mu, u = edges.prepare(state), RHO * agents.weight, rows
        faults = wiring.wires.faults(first)
        for edges.round in range(first + 1, last + 1):
            comm.attempt(None, self.plan.clock.check)
            if edges.round == (first + last) // 2 + 1:
                halfway = np.array([u, u - target])
            traffic = Traffic.of(tree, faults, edges.round)
            found = comm.attempt(target, agents.prox, target, mu)
            u = np.where(traffic.sending[wiring.clocks], found, u)
            target = edges.exchange(u, traffic)
        owners = agents.frame.from_user(x + agents.own_offsets(u - rows)[: len(x)])
        y, tree.heard = comm.agreed(owners), np.full_like(tree.heard, last)
        stretch = known.stretch
        if last - first >= SHORTEST:
            stretch = self._stretched(stretch, agents, [u, u - target] - halfway)
        edges.restate(y, stretch / known.stretch)
        kept = AnytimeState(known.jacobi, stretch, edges.multipliers())
        return Estimates.of(agents, y, u - agents.rows(y)), kept

    def _stretched(self, stretch: Array, agents: Shares, changes: Array) -> Array:
        """Given the changes of the copies and of λ/ρ, a column's ρ goes towards ‖Δλ‖/(2‖Δx‖).

        That is the spectral step. It needs no residuals of single rounds, which losses distort.
        """
        moves, forces = self.comm.among_holders(np.array([*map(agents.adjoint, changes**2)]))
        step = np.nan_to_num(np.sqrt(2 * np.sqrt(moves / forces)), nan=1.0)
        step[self.comm.first_private :] = 1.0
        return np.clip(stretch * np.clip(step, 1 / STEP, STEP), *STRETCHES)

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
