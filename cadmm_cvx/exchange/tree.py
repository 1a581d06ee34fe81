"""A sum's way through the graph: up a spanning tree, and back down. It takes rounds, and numbers.

An agent passes its subtree's sum on when its own share and all its children's are there. With
faults, it sends a message again in each round until it is acknowledged, and the result comes down
along all edges that lead away from the root, since the first copy to arrive will do.

A linear system in the interface is solved the same way. Each subtree eliminates the columns that
nobody outside it holds, so that a message has the size of its edge's separator.

Here the graph is fixed and undirected, and no agent sleeps. So the rounds are the lengths of
shortest paths. `other_trees.py` has all other networks.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from cadmm_cvx.common.communicator import WORD, Effort
from cadmm_cvx.common.separators import by_level
from cadmm_cvx.exchange.network import Faults, Network
from cadmm_cvx.exchange.topology import Topology
from cadmm_cvx.linalg import csr
from cadmm_cvx.linalg.matrices import Array

SWEEPS = 4  # searches from far nodes, whose distances bound each node's eccentricity from below
CANDIDATES = 64  # for the root: so many of the nodes with the least bound are tried
ECHO = 3  # numbers: a node, its distance and its degree
STREAM = 0


class Tree:
    """`heard` is the round in which each node had the last result, and `decided` the root's.

    `sent` counts the numbers in all messages so far, and `spared` the bits that quantising has
    saved on them. `sums` counts the draws of their faults. The last sum took so many `copies` of
    messages on its way up, and down. The tree is `grown` by the first sum, or in an earlier solve.
    """

    has_neighbours = True  # whether agents can answer each other directly
    interface_load = 0.0  # if they cannot: how many columns of the interface a message has

    def __init__(self, network: Network, agents: int | None = None) -> None:
        self.topology = topology = Topology(network, agents or network._links.shape[0])
        self.network, self.links = network, topology.links
        self.tails, self.heads, self.back = topology.tails, topology.heads, topology.back
        self.faulty = bool(network.loss or network.delay) or not topology.always_open
        self.sums = self.sent = self.spared = self.decided = 0
        self.heard, self.grown, self.grown_by = np.zeros(self.links.shape[0], int), False, Effort()
        self.copies = 0, 0
        self._separators: Array | None = None  # the size of each node's, towards its parent
        self._plant()

    def _plant(self, for_interface: bool = False) -> None:
        """With an interface, no agent learns the whole graph, so the first candidate must do."""
        self._sources, candidates = _sweeps(self.links)
        self.root = candidates[0] if for_interface else min(candidates, key=self._shape)
        self.depths, self.parents = self._search(np.ones(len(self.tails)), self.root)
        self._up = self.parents[self.tails] == self.heads
        self._descent, self._branches = self.depths, self._up[self.back]
        outwards = self.depths[self.tails] <= self.depths[self.heads]
        self._down = outwards if self.faulty else self._branches

    def _shape(self, root: int) -> tuple[float, int]:
        """The best tree is shallow, with few nodes at its full depth."""
        distances = dijkstra(self.links, indices=root, unweighted=True)
        return distances.max(), int(np.sum(distances == distances.max()))

    def hold(self, nodes: Array, columns: Array) -> None:
        """These nodes hold these columns of the interface."""
        self._plant(for_interface=True)
        self._separators = 0 * self.heard
        for below, _ in by_level(self.parents, self.depths, nodes, columns):
            np.add.at(self._separators, below, 1)

    @property
    def depth(self) -> int:
        return int(self.depths.max())

    @property
    def identity(self) -> tuple[Any, ...]:
        sizes = None if self._separators is None else self._separators.tobytes()
        return self.network._identity, sizes

    @property
    def rounds(self) -> int:
        return self.heard.item(self.heard.argmax())  # a third of the time of max

    @property
    def effort(self) -> Effort:
        return Effort(self.rounds, self.sent)

    @property
    def bits(self) -> int:
        return WORD * self.sent - self.spared

    def catch_up(self, backlog: Effort) -> None:
        """Work that an earlier solve began goes on from the first round. Later sums wait for it."""
        self.heard = np.maximum(self.heard, backlog.rounds)
        self.sent = max(self.sent, backlog.numbers)

    def _faults(self) -> Faults:
        """Each call has its own draws."""
        self.sums += 1
        return Faults(self.network, STREAM, self.sums - 1)

    def _latencies(self) -> Array:
        """Of a message on each edge."""
        return self._faults().latencies(len(self.tails))

    def _repeats(self, latencies: Array, used: Any) -> Array:
        """The copies of a message on each of the `used` edges. It counts their acknowledgements."""
        if not self.faulty:
            return np.ones_like(latencies)[used]
        replies = latencies[self.back[used]]
        self.sent += int(replies.sum())
        return latencies[used] + replies

    def _search(self, lengths: Array, source: int) -> tuple[Array, Array]:
        """When news from the source reaches each node, and from whom. An edge of inf is unused."""
        graph = csr.made(lengths * 1.0, self.links.indices, self.links.indptr, self.links.shape[0])
        rounds, parents = dijkstra(graph, indices=source, return_predecessors=True)
        return rounds.astype(int), np.maximum(parents, -1)

    def _climb(self, latencies: Array, up: Array, source: int) -> Array:
        """The rounds from each node to the source, along the edges `up`."""
        return self._search(np.where(up, latencies, np.inf)[self.back], source)[0]

    def _flood(self, source: int) -> tuple[Array, Array]:
        """A call, its echo, and the answer to that. Returns the echo's edges, and its copies."""
        call, echo = self._latencies(), self._latencies()
        called, callers = self._search(call, source)
        ready = called.copy()  # when a node knows which of its neighbours will echo to it
        np.maximum.at(ready, self.heads, called[self.tails] + call)
        up = callers[self.tails] == self.heads
        self.decided = int(self.heard[source] + (ready + self._climb(echo, up, source)).max())
        self.heard = self.decided + self._search(np.where(up[self.back], echo, np.inf), source)[0]
        calls = int(self._repeats(call, slice(None)).sum())
        self.sent += calls
        return up, self._repeats(echo, up)

    def _grow(self) -> None:
        if self._separators is None:
            # The echo brings agent 0 the edges, and it tells each its place. A node's neighbours
            # are listed on each hop of its way, there and back.
            (up, copies), lengths = self._flood(0), np.zeros(len(self.tails))
            lengths[up] = copies
            self.sent += int(2 * self._climb(lengths, up, 0) @ (1 + csr.counts(self.links)))
            return
        for source in (*self._sources, self.root):  # each echo names the next, with its distance
            copies = self._flood(source)[1]
            self.sent += int(2 * ECHO * copies.sum())
        self.eliminate(0, 0, matrix=False)  # the subtrees find their separators

    def carry(self, numbers: float) -> None:
        """A sum of so many numbers. Each agent's share is ready when it has heard the last."""
        self._trip(self._down)
        self.add(numbers)

    def _trip(self, down: Array) -> None:
        if not self.grown:
            self.grown = True
            self._grow()
            self.grown_by = self.effort
        if self.faulty:
            return self._trip_with_faults(self._up, down)
        self.decided, self.sums = int((self.heard + self.depths).max()), self.sums + 1
        self.heard, self.copies = self.decided + self._descent, (len(self.depths) - 1,) * 2
        return None

    def _trip_with_faults(self, up: Array, down: Array) -> None:
        climb, descent = self._latencies(), self._latencies()  # as some edges serve both ways
        self.decided = int((self.heard + self._climb(climb, up, self.root)).max())
        self.heard = self.decided + self._search(np.where(down, descent, np.inf), self.root)[0]
        self.copies = int(self._repeats(climb, up).sum()), int(self._repeats(descent, down).sum())

    def add(self, numbers: float) -> None:
        """So many more numbers in the messages of the last sum."""
        self.sent += round(numbers * sum(self.copies))

    def hop(self, edges: Array) -> tuple[Array, Array]:
        """A message on each of these edges: the round in which it arrives, and its copies."""
        if not self.faulty:
            return self.heard[self.tails[edges]] + 1, np.ones_like(edges)
        latencies = self._latencies()
        return self.heard[self.tails[edges]] + latencies[edges], self._repeats(latencies, edges)

    def eliminate(self, numbers: int, common: int, matrix: bool, timed: bool = True) -> None:
        """A sum that also carries the separators, whose values come down the tree's own edges.

        A `matrix` only goes up: a triangle, and its rows in the columns `common` to all agents.
        """
        sizes = self._separators
        assert sizes is not None
        if timed:
            self._trip(self._down if matrix else self._branches)
        up = sizes * (sizes + 1) / 2 + common * sizes if matrix else sizes
        self.add(numbers + self._both_ways(up, matrix) / 2 / max(len(sizes) - 1, 1))

    def _both_ways(self, up: Array, matrix: bool) -> float:
        """The numbers of an elimination, in which each node passes so many `up`."""
        return up.sum() * (1 if matrix else 2)

    def saved(self) -> dict[str, Array]:
        counts = [self.decided, self.sent, self.sums, *self.copies, self.spared]
        return {"heard": self.heard, "counts": np.array(counts)}

    def restore(self, arrays: dict[str, Array]) -> None:
        """A release saved four counts, of which the last was that of all copies."""
        self.heard, counts = arrays["heard"], [*arrays["counts"].tolist(), 0, 0]
        self.decided, self.sent, self.sums, up, down, self.spared = counts[:6]
        self.copies, self.grown = (up, down), self.sums > 0


def _sweeps(links: sp.csr_array) -> tuple[list[int], list[int]]:
    """The sources of the searches, and the candidates for the root, of which the best is first."""
    bound, sources = np.zeros(links.shape[0]), [0]
    nearest = bound + np.inf
    for _ in range(SWEEPS):
        distances = dijkstra(links, indices=sources[-1], unweighted=True)
        bound, nearest = np.maximum(bound, distances), np.minimum(nearest, distances)
        sources.append(int(nearest.argmax()))
    return sources[:-1], np.lexsort((-csr.counts(links), bound))[:CANDIDATES].tolist()
