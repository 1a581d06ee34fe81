"""Sums on changing graphs, among agents that sleep, over one-way links, and by a coordinator."""

import numpy as np
from scipy.sparse.csgraph import dijkstra

from cadmm_cvx.exchange.delivery import Delivery, deliver
from cadmm_cvx.exchange.graphs import is_symmetric
from cadmm_cvx.exchange.network import Network
from cadmm_cvx.exchange.tree import Tree
from cadmm_cvx.linalg.matrices import Array

RECORD = 2  # numbers: a node, and the first hop of its way to the root


def tree_for(network: Network, agents: int) -> Tree:
    if not network._graphs:
        return Star(network, agents)
    if not is_symmetric(network._links):
        return DirectedTrees(network)
    intermittent = {"changing", "active"}.intersection(network._properties)
    return IntermittentTree(network) if intermittent else Tree(network)


class IntermittentTree(Tree):
    """The tree spans the union of the graphs. A message waits for its edge, and for its sender."""

    _turnaround = 0  # the rounds that the root gains by answering at once

    def _deliver(self, used: Array, ready: Array, needs: Array) -> Delivery:
        found = deliver(self.topology, self._faults(), np.flatnonzero(used), ready, needs)
        self.sent += found.acknowledgements
        return found

    def _inwards(self, up: Array, ready: Array) -> Delivery:
        """A node waits for all its children."""
        return self._deliver(up, ready, np.bincount(self.heads[up], minlength=len(ready)))

    def _outwards(self, down: Array, source: int, begin: int) -> Delivery:
        """The first copy to arrive will do."""
        needs = np.zeros_like(self.heard)
        needs[self.heads[down]], needs[source] = 1, 0
        return self._deliver(down, np.full_like(needs, begin), needs)

    def _flood(self, source: int) -> tuple[Array, Array]:
        call = self._outwards(np.ones(len(self.tails), bool), source, self.heard[source])
        ready, callers = call.known.copy(), np.full(len(self.heard), -1)
        np.maximum.at(ready, self.heads, call.arrivals)
        first = call.arrivals == call.known[self.heads]
        callers[self.heads[first]] = self.tails[first]
        up = callers[self.tails] == self.heads
        echo = self._inwards(up, ready)
        self.decided = int(echo.known[source])
        self.heard = self._outwards(up[self.back], source, self.decided).known
        self.sent += int(call.copies.sum())
        return up, echo.copies

    def _trip_with_faults(self, up: Array, down: Array) -> None:
        """Without an acknowledgement, a share goes again and again until the result is back.

        So does a result, until the next one is. Those copies count with that next sum.
        """
        before, shares = self.heard, self._inwards(up, self.heard)
        self.decided = int(shares.known[self.root])
        result = self._outwards(down, self.root, self.decided - self._turnaround)
        self.heard = result.known
        self.copies = self._copies(shares, up, shares.known), self._copies(result, down, before)

    def _copies(self, delivery: Delivery, used: Array, begins: Array) -> int:
        edges = np.flatnonzero(used)[delivery.unanswered]
        senders = self.tails[edges]
        repeats = self.topology.chances(edges, begins[senders], self.heard[senders])
        return int(delivery.copies.sum() + repeats.sum())

    def hop(self, edges: Array) -> tuple[Array, Array]:
        found = deliver(self.topology, self._faults(), edges, self.heard, 0 * self.heard)
        self.sent += found.acknowledgements
        return found.arrivals, found.copies


class DirectedTrees(IntermittentTree):
    """One tree leads towards agent 0, and another away from it. `parents` are those of the first.

    A parent cannot answer its children. So it passes their eliminated rows on to the root, which
    sends the whole interface down.
    """

    has_neighbours = False

    def _plant(self, for_interface: bool = False) -> None:
        self.root = 0
        depths, parents = dijkstra(self.links.T, indices=0, return_predecessors=True)
        self.depths, self.parents = depths.astype(int), np.maximum(parents, -1)
        self._descent, sources = self._search(np.ones(len(self.tails)), 0)
        self._up = self.parents[self.tails] == self.heads
        self._down = self._branches = sources[self.heads] == self.tails

    def hold(self, nodes: Array, columns: Array) -> None:
        super().hold(nodes, columns)
        self.interface_load = len(np.unique(columns))

    def _grow(self) -> None:
        """No agent knows which way the root lies. So all flood a record, and it floods the trees.

        With losses or delays an agent repeats all that it knows, until it has its place.
        """
        begun, edges, nodes = self.heard, np.arange(len(self.tails)), len(self.heard)
        self._trip(self._down)
        copies = np.ones_like(edges)
        if self.network.loss or self.network.delay:
            copies = self.topology.chances(edges, begun[self.tails], self.heard[self.tails])
        self.sent += nodes * int(RECORD * copies.sum() + len(edges))
        if self._separators is not None:
            self.eliminate(0, 0, matrix=False)

    def _both_ways(self, up: Array, matrix: bool) -> float:
        return self.depths @ up + (0 if matrix else self.interface_load * (len(up) - 1))


class Star(IntermittentTree):
    """The coordinator is the root, and answers in the same round. No tree needs to be grown."""

    has_neighbours, _turnaround = False, 1

    def _plant(self, for_interface: bool = False) -> None:
        self.root, nodes = self.topology.agents, np.arange(len(self.heard))
        self.depths, self._descent = (nodes != self.root) * 1, 0 * nodes
        self.parents = np.where(nodes != self.root, self.root, -1)
        self._up = self.heads == self.root
        self._down = self._branches = ~self._up

    def hold(self, nodes: Array, columns: Array) -> None:
        super().hold(nodes, columns)
        self.interface_load = len(columns) / self.root

    def _grow(self) -> None:
        pass

    def sample(self, chosen: Array, numbers: int) -> None:
        """A sum that only the `chosen` nodes take part in. It takes a round, even if none does."""
        first, spokes = self.rounds, chosen[np.minimum(self.tails, self.heads)]
        self.heard = np.full_like(self.heard, first)
        self._trip_with_faults(self._up & spokes, self._down & spokes)
        self.heard = np.full_like(self.heard, max(self.rounds, first + 1))
        self.add(numbers)
