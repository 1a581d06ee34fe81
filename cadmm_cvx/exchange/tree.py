"""A sum's way through the graph: up a spanning tree, and back down. It takes rounds, and numbers.

An agent passes its subtree's sum on when its own share and all its children's are there. With
faults, it sends a message again in each round until it is acknowledged, and the result comes down
along all edges that lead away from the root, since the first copy to arrive will do.

A linear system in the interface is solved the same way. Each subtree eliminates the columns that
nobody outside it holds, so that a message has the size of its edge's separator.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from cadmm_cvx.common.communicator import Effort
from cadmm_cvx.common.separators import by_level
from cadmm_cvx.exchange.network import Faults, Network, directed
from cadmm_cvx.linalg import csr
from cadmm_cvx.linalg.matrices import Array

SWEEPS = 4  # searches from far nodes, whose distances bound each node's eccentricity from below
CANDIDATES = 64  # for the root: so many of the nodes with the least bound are tried
ECHO = 3  # numbers: a node, its distance and its degree
STREAM = 0


class Tree:
    """`heard` is the round in which each agent had the last result, and `decided` the root's.

    `sent` counts the numbers in all messages so far, and `sums` the draws of their faults.
    It is `grown` by the first sum, or in an earlier solve.
    """

    def __init__(self, network: Network) -> None:
        self.network, self.links = network, network._links
        self.tails, self.heads, self.back = directed(self.links)
        self.faulty = bool(network.loss or network.delay)
        self.sums = self._copies = self.sent = self.decided = 0
        self.heard, self.grown, self.grown_by = np.zeros(self.links.shape[0], int), False, Effort()
        self._sources, self._candidates = _sweeps(self.links)
        self._separators: Array | None = None  # the size of each node's, towards its parent
        self._plant(min(self._candidates, key=self._shape))

    def _shape(self, root: int) -> tuple[float, int]:
        """The best tree is shallow, with few nodes at its full depth."""
        distances = dijkstra(self.links, indices=root, unweighted=True)
        return distances.max(), int(np.sum(distances == distances.max()))

    def _plant(self, root: int) -> None:
        self.root = root
        self.depths, self.parents = self._search(np.ones(len(self.tails)), root)
        self.depth = int(self.depths.max())
        self._up = self.parents[self.tails] == self.heads
        outwards = self.depths[self.tails] <= self.depths[self.heads]
        self._down = outwards if self.faulty else self._up[self.back]

    def hold(self, nodes: Array, columns: Array) -> None:
        """These nodes hold these columns. No agent will then learn the whole graph, either."""
        self._plant(self._candidates[0])
        self._separators = 0 * self.heard
        for below, _ in by_level(self.parents, self.depths, nodes, columns):
            np.add.at(self._separators, below, 1)

    @property
    def identity(self) -> tuple[Any, ...]:
        sizes = None if self._separators is None else self._separators.tobytes()
        return self.network._facts()["sha256"], sizes

    @property
    def rounds(self) -> int:
        return self.heard.item(self.heard.argmax())  # a third of the time of max

    @property
    def effort(self) -> Effort:
        return Effort(self.rounds, self.sent)

    def catch_up(self, backlog: Effort) -> None:
        """Work that an earlier solve began goes on from the first round. Later sums wait for it."""
        self.heard = np.maximum(self.heard, backlog.rounds)
        self.sent = max(self.sent, backlog.numbers)

    def latencies(self) -> Array:
        """Of a message on each edge. Each call has its own draws."""
        self.sums += 1
        return Faults(self.network, STREAM, self.sums - 1).latencies(len(self.tails))

    def repeats(self, latencies: Array) -> Array:
        """The copies of each edge's message."""
        return latencies + latencies[self.back] if self.faulty else np.ones_like(latencies)

    def _search(self, lengths: Array, source: int) -> tuple[Array, Array]:
        """When news from the source reaches each node, and from whom. An edge of inf is unused."""
        graph = csr.made(lengths * 1.0, self.links.indices, self.links.indptr, self.links.shape[0])
        rounds, parents = dijkstra(graph, indices=source, return_predecessors=True)
        return rounds.astype(int), np.maximum(parents, -1)

    def _climb(self, latencies: Array, up: Array, source: int) -> Array:
        """The rounds from each node to the source, along the edges `up`."""
        return self._search(np.where(up, latencies, np.inf)[self.back], source)[0]

    def _flood(self, source: int) -> tuple[Array, Array]:
        """A call, its echo, and the answer to that. Returns the echo's edges and latencies."""
        call, echo = self.latencies(), self.latencies()
        called, callers = self._search(call, source)
        ready = called.copy()  # when a node knows which of its neighbours will echo to it
        np.maximum.at(ready, self.heads, called[self.tails] + call)
        up = callers[self.tails] == self.heads
        self.decided = int(self.heard[source] + (ready + self._climb(echo, up, source)).max())
        self.heard = self.decided + self._search(np.where(up[self.back], echo, np.inf), source)[0]
        self.sent += int(self.repeats(call).sum())
        return up, echo

    def _grow(self) -> None:
        self.grown = True
        if self._separators is None:
            # The echo brings agent 0 the edges, and it tells each its place. A node's neighbours
            # are listed on each hop of its way, there and back.
            up, echo = self._flood(0)
            hops = self._climb(self.repeats(echo), up, 0)
            self.sent += int(2 * hops @ (1 + csr.counts(self.links)))
            return
        for source in (*self._sources, self.root):  # each echo names the next, with its distance
            up, echo = self._flood(source)
            self.sent += int(2 * ECHO * self.repeats(echo)[up].sum())
        self.eliminate(0, 0, matrix=False)  # the subtrees find their separators

    def carry(self, numbers: int) -> None:
        """A sum of so many numbers. Each agent's share is ready when it has heard the last."""
        self._trip(self._down)
        self.add(numbers)

    def _trip(self, down: Array) -> None:
        if not self.grown:
            self._grow()
            self.grown_by = self.effort
        if self.faulty:
            latencies = self.latencies()
            climb = self._climb(latencies, self._up, self.root)
            self._copies = int(self.repeats(latencies)[self._up].sum())
            latencies = self.latencies()  # the way down has its own, as some edges serve both ways
            descent = self._search(np.where(down, latencies, np.inf), self.root)[0]
            self._copies += int(self.repeats(latencies)[down].sum())
        else:
            climb, descent, self._copies = self.depths, self.depths, 2 * (len(self.depths) - 1)
            self.sums += 1
        self.decided = int((self.heard + climb).max())
        self.heard = self.decided + descent

    def add(self, numbers: int) -> None:
        """So many more numbers in the messages of the last sum."""
        self.sent += numbers * self._copies

    def eliminate(self, numbers: int, common: int, matrix: bool, timed: bool = True) -> None:
        """A sum that also carries the separators, whose values come down the tree's own edges.

        A `matrix` only goes up: a triangle, and its rows in the columns `common` to all agents.
        """
        sizes = self._separators
        assert sizes is not None
        if timed:
            self._trip(self._down if matrix else self._up[self.back])
        each = (sizes @ (sizes + 1) / 2 + common * sizes.sum()) / 2 if matrix else sizes.sum()
        self.sent += round(self._copies * (numbers + each / max(len(sizes) - 1, 1)))

    def saved(self) -> dict[str, Array]:
        counts = np.array([self.decided, self.sent, self.sums, self._copies])
        return {"heard": self.heard, "counts": counts}

    def restore(self, arrays: dict[str, Array]) -> None:
        self.heard = arrays["heard"]
        self.decided, self.sent, self.sums, self._copies = arrays["counts"].tolist()
        self.grown = self.sums > 0


def _sweeps(links: sp.csr_array) -> tuple[list[int], list[int]]:
    """The sources of the searches, and the candidates for the root, of which the best is first."""
    bound, sources = np.zeros(links.shape[0]), [0]
    nearest = bound + np.inf
    for _ in range(SWEEPS):
        distances = dijkstra(links, indices=sources[-1], unweighted=True)
        bound, nearest = np.maximum(bound, distances), np.minimum(nearest, distances)
        sources.append(int(nearest.argmax()))
    return sources[:-1], np.lexsort((-csr.counts(links), bound))[:CANDIDATES].tolist()
