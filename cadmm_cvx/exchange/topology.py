"""A network's directed edges, and which of them can carry a message in each round."""

from functools import lru_cache

import numpy as np
import scipy.sparse as sp

from cadmm_cvx.exchange.network import Network
from cadmm_cvx.linalg import csr
from cadmm_cvx.linalg.matrices import Array

NO_EDGE = -2  # the way back, where a link is one-way
STREAM = 2
BLOCK = 64  # rounds whose sleepers are drawn at once
KEPT = 8  # blocks. A sum looks back over its own rounds alone.


def ends(links: sp.csr_array) -> tuple[Array, Array]:
    """The sender and the receiver of each edge."""
    return np.arange(links.shape[0]).repeat(csr.counts(links)), links.indices.astype(int)


class Topology:
    """Edge k of the graphs' union leads from `tails[k]` to `heads[k]`, and `back[k]` the other way.

    `in_use` has a row for each graph, with its edges. The first graph is that of round 1.
    On average, an edge is open in a `share` of the rounds.
    A coordinator is one more node after the `agents`, in the middle of a star, and never sleeps.
    """

    def __init__(self, network: Network, agents: int) -> None:
        self.network, self.agents = network, agents
        self.links = network._links if network._graphs else _star(agents)
        self.graphs = network._graphs or [self.links]
        self.tails, self.heads = ends(self.links)
        size = self.links.shape[0]
        self._keys = np.append(self.tails * size + self.heads, size * size)  # the last fits no edge
        self.back = self.edges(self.heads, self.tails)
        self.in_use = np.zeros((len(self.graphs), len(self.tails)), bool)
        for row, graph in zip(self.in_use, self.graphs, strict=True):
            row[self.edges(*ends(graph))] = True
        self.always_open = len(self.graphs) == 1 and network.active == 1
        self.share = network.active * (self.in_use.mean() if self.in_use.size else 1.0)
        self._block = lru_cache(KEPT)(self._drawn)

    def edges(self, tails: Array, heads: Array) -> Array:
        """Those between these nodes, or `NO_EDGE`."""
        places = self._keys.searchsorted(wanted := tails * self.links.shape[0] + heads)
        return np.where(self._keys[places] == wanted, places, NO_EDGE)

    def turn(self, now: int | Array) -> int | Array:
        """Which graph is in use in this round."""
        return (now - 1) % len(self.graphs)

    def awake(self, now: int) -> Array:
        """For each node."""
        return self._block(0 if self.always_open else now // BLOCK)[0][now % BLOCK]

    def open(self, now: int) -> Array:
        """For each edge: whether it is in use, and its sender awake."""
        return self._block(0 if self.always_open else now // BLOCK)[1][now % BLOCK]

    def chances(self, edges: Array, after: Array, until: Array) -> Array:
        """In how many rounds each of these edges is open, `after` one round and `until` another."""
        if self.always_open or not len(edges):
            return until - after
        counts = np.zeros(len(edges), int)
        for block in range(after.min() // BLOCK, until.max() // BLOCK + 1):
            rounds = block * BLOCK + np.arange(BLOCK)[:, None]
            within = (after < rounds) & (rounds <= until)
            counts += (self._block(block)[1][:, edges] & within).sum(axis=0)
        return counts

    def listed(self) -> dict[str, Array]:
        """The columns of a result's `edges`. A coordinator's links are not among them."""
        once = (self.tails < self.heads) | self.network._directed
        graphs, edges = np.nonzero(self.in_use & once & bool(self.network._graphs))
        columns = {"from": self.tails[edges], "to": self.heads[edges]}
        return columns | ({"graph": graphs} if len(self.graphs) > 1 else {})

    def _drawn(self, block: int) -> tuple[Array, Array]:
        rng = np.random.default_rng([self.network.seed, STREAM, block])
        awake = rng.random((BLOCK, self.links.shape[0])) < self.network.active
        awake[:, self.agents :] = True
        in_use = self.in_use[self.turn(block * BLOCK + np.arange(BLOCK))]
        return awake, in_use & awake.take(self.tails, axis=1)


def _star(agents: int) -> sp.csr_array:
    spokes, hub = np.arange(agents), np.full(agents, agents)
    pairs = np.append(spokes, hub), np.append(hub, spokes)
    return sp.csr_array((np.ones(2 * agents), pairs), (agents + 1,) * 2)
