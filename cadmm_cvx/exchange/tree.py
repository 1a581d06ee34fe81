"""A sum's way through the graph: up a spanning tree, and back down. It takes rounds, and numbers.

An agent passes its subtree's sum on when its own share and all its children's are there. With
faults, it sends a message again in each round until it is acknowledged, and the result comes down
along all edges that lead away from the root, since the first copy to arrive will do.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from cadmm_cvx.exchange.network import Faults, Network, directed
from cadmm_cvx.linalg import csr
from cadmm_cvx.linalg.matrices import Array

SWEEPS = 4  # searches from far nodes, whose distances bound each node's eccentricity from below
CANDIDATES = 64  # for the root: so many of the nodes with the least bound are tried
STREAM = 0


class Tree:
    """`heard` is the round in which each agent had the last result, and `decided` the root's.

    `sent` counts the numbers in all messages so far, and `sums` the trips.
    """

    def __init__(self, network: Network) -> None:
        self.network, self.links = network, network._links
        self.tails, self.heads, self.back = directed(self.links)
        self.faulty = bool(network.loss or network.delay)
        self.root = _centre(self.links)
        self.depths, self.parents = self._search(np.ones(len(self.tails)), self.root)
        self.depth = int(self.depths.max())
        self._up = self.parents[self.tails] == self.heads
        outwards = self.depths[self.tails] <= self.depths[self.heads]
        self._down = outwards if self.faulty else self._up[self.back]
        self.sums = self._copies = self.sent = self.decided = 0
        self.heard = np.zeros(len(self.depths), int)

    @property
    def rounds(self) -> int:
        return self.heard.item(self.heard.argmax())  # a third of the time of max

    def _latencies(self) -> Array:
        return Faults(self.network, STREAM, self.sums).latencies(len(self.tails))

    def _search(self, lengths: Array, source: int) -> tuple[Array, Array]:
        """When news from the source reaches each node, and from whom. An edge of inf is unused."""
        graph = csr.made(lengths * 1.0, self.links.indices, self.links.indptr, self.links.shape[0])
        rounds, parents = dijkstra(graph, indices=source, return_predecessors=True)
        return rounds.astype(int), np.maximum(parents, -1)

    def _climb(self, latencies: Array, up: Array, source: int) -> Array:
        """The rounds from each node to the source, along the edges `up`."""
        return self._search(np.where(up, latencies, np.inf)[self.back], source)[0]

    def _repeats(self, latencies: Array) -> Array:
        """The copies of each edge's message."""
        return latencies + latencies[self.back] if self.faulty else np.ones_like(latencies)

    def _grow(self) -> None:
        """Agent 0 floods a call. The echo brings it the edges, and it tells each its place."""
        call, self.sums = self._latencies(), self.sums + 1
        echo, self.sums = self._latencies(), self.sums + 1
        called, callers = self._search(call, 0)
        ready = called.copy()  # when a node knows which of its neighbours will echo to it
        np.maximum.at(ready, self.heads, called[self.tails] + call)
        up = callers[self.tails] == self.heads
        self.decided = self.rounds + int((ready + self._climb(echo, up, 0)).max())
        self.heard = self.decided + self._search(np.where(up[self.back], echo, np.inf), 0)[0]
        # A node's neighbours are listed on each hop of its way, there and back.
        hops = self._climb(self._repeats(echo), up, 0)
        self.sent += int(self._repeats(call).sum() + 2 * hops @ (1 + csr.counts(self.links)))

    def carry(self, numbers: int) -> None:
        """A sum of so many numbers. Each agent's share is ready when it has heard the last."""
        if not self.sums:
            self._grow()
        if self.faulty:
            latencies = self._latencies()
            climb = self._climb(latencies, self._up, self.root)
            self.sums += 1  # the way down has its own draws, as some edges serve both ways
            self._copies = int(self._repeats(latencies)[self._up].sum())
            latencies = self._latencies()
            descent = self._search(np.where(self._down, latencies, np.inf), self.root)[0]
            self._copies += int(self._repeats(latencies)[self._down].sum())
        else:
            climb, descent, self._copies = self.depths, self.depths, 2 * (len(self.depths) - 1)
        self.sums += 1
        self.decided = int((self.heard + climb).max())
        self.heard = self.decided + descent
        self.add(numbers)

    def add(self, numbers: int) -> None:
        """So many more numbers in the messages of the last sum."""
        self.sent += numbers * self._copies

    def saved(self) -> dict[str, Array]:
        counts = np.array([self.decided, self.sent, self.sums, self._copies])
        return {"heard": self.heard, "counts": counts}

    def restore(self, arrays: dict[str, Array]) -> None:
        self.heard = arrays["heard"]
        self.decided, self.sent, self.sums, self._copies = arrays["counts"].tolist()


def _centre(links: sp.csr_array) -> int:
    """The root that makes the tree shallow, with few nodes at its full depth."""
    bound, far = np.zeros(links.shape[0]), 0
    nearest = bound + np.inf
    for _ in range(SWEEPS):
        distances = dijkstra(links, indices=far, unweighted=True)
        bound, nearest = np.maximum(bound, distances), np.minimum(nearest, distances)
        far = int(nearest.argmax())

    def shape(node: int) -> tuple[float, int]:
        distances = dijkstra(links, indices=node, unweighted=True)
        return distances.max(), int(np.sum(distances == distances.max()))

    return min(np.lexsort((-csr.counts(links), bound))[:CANDIDATES].tolist(), key=shape)
