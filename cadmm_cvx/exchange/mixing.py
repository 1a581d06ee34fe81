"""Averaging with neighbours, for `net.mix` and `net.push`: the weights, and one round."""

from functools import cached_property
from itertools import count
from math import gcd

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, eigsh

from cadmm_cvx.exchange.network import LOST
from cadmm_cvx.exchange.quantiser import Differences
from cadmm_cvx.exchange.topology import Topology, ends
from cadmm_cvx.exchange.wires import Traffic, Wires
from cadmm_cvx.linalg.matrices import Array

DENSE = 300  # nodes, up to which all eigenvalues cost no more than two by Lanczos's method
ROUGHLY = 1e-3  # the tolerance of those two, which only set a default step
POWER_STEPS = 4000  # they resolve a spectral gap down to about 1e-4


def weights(topology: Topology) -> Array:
    """A row for each graph: the weight that each edge's receiver gives its message.

    They are Metropolis's, 1/(1 + max(d_i, d_j)). With one-way links they are 1/(1 + in-degree).
    """
    degrees = np.array([graph.sum(axis=0) for graph in topology.graphs])
    larger = degrees[:, topology.heads]
    if not topology.network._directed:
        larger = np.maximum(larger, degrees[:, topology.tails])
    return topology.in_use / (1 + larger)


def mixing_matrix(links: sp.csr_array, by_edge: Array) -> sp.csr_array:
    """Each node keeps the weight that its edges leave."""
    tails, heads = ends(links)
    heard = sp.csr_array((by_edge, (heads, tails)), links.shape)
    return sp.csr_array(heard + sp.diags_array(1 - heard.sum(axis=1)))


def mixing_eigenvalues(topology: Topology) -> tuple[float, float]:
    """The least of any round's symmetric part, and the largest of the mean, beside the 1."""
    active, directed = topology.network.active, topology.network._directed
    if not topology.network._graphs:
        return 0.0, 1 - active
    each = weights(topology)
    spectra = [_ends(mixing_matrix(topology.links, row)) for row in each]
    if topology.always_open and not directed:
        return spectra[0]
    mean = mixing_matrix(topology.links, active**2 * each.mean(axis=0))  # both ends must be awake
    return min(least for least, _ in spectra), _rate(mean) if directed else _ends(mean)[1]


def _ends(W: sp.csr_array) -> tuple[float, float]:
    """Of the spectrum of its symmetric part, with 0 in the place of the mean's 1."""
    W, size = (W + W.T) / 2, W.shape[0]
    if size <= DENSE:
        values = np.linalg.eigvalsh(W.toarray() - 1 / size)
    else:
        rest = LinearOperator(W.shape, lambda x: W @ x - x.mean(), dtype=float)
        values = eigsh(rest, 2, which="BE", v0=_start(size), tol=ROUGHLY)[0]
    return float(values.min()), float(values.max())


def _rate(W: sp.csr_array) -> float:
    """The largest modulus beside the 1. Arnoldi's method fails on a long ring, so this iterates."""
    if (size := W.shape[0]) <= DENSE:
        return float(np.abs(np.linalg.eigvals(W.toarray() - 1 / size)).max())
    x, factors = _start(size), []
    for _ in range(POWER_STEPS):
        x = W @ (x - x.mean())
        factors.append(np.linalg.norm(x - x.mean()))
        x /= factors[-1] or 1.0
    return float(np.exp(np.log(factors[POWER_STEPS // 2 :]).mean()))


def _start(size: int) -> Array:
    """A fixed vector with no pattern."""
    return np.cos(np.arange(size) ** 2.0)


class Mixing:
    """Its methods take this rank's rows, the round `now`, and what few bits need to remember."""

    def __init__(self, wires: Wires) -> None:
        self.wires, self.tree = wires, wires.comm.tree
        self.topology, network = self.tree.topology, self.tree.network
        self._weights = np.pad(weights(self.topology), ((0, 0), (0, 2)))  # as in `Traffic`
        hindered = wires.comm.relay or network.loss or "bits" in network._properties
        self._is_a_product = self.topology.always_open and not hindered

        # A node cannot tell a late message from a lost one, so it waits for the longest delay. It
        # waits a little longer where it would else meet only some of the graphs.
        turns = len(self.topology.graphs)
        self.duration = next(n for n in count(1 + network.delay) if gcd(n, turns) == 1)

    @cached_property
    def _matrix(self) -> sp.csr_array:
        return mixing_matrix(self.topology.links, self._weights[0, :-2])

    @cached_property
    def _shares(self) -> Array:
        """A row for each graph: 1/(1 + out-degree) of each end's node."""
        degrees = np.array([graph.sum(axis=1) for graph in self.topology.graphs])
        return 1 / (1 + degrees[:, self.wires.clocks[self.wires.holders]])

    def mixed(self, rows: Array, now: int, code: Differences | None) -> Array:
        """On two-way links both ends use the rows as decoded, which keeps the agents' mean."""
        wires = self.wires
        if self._is_a_product:
            self.tree.sent += rows.shape[1] * len(self.tree.tails)
            return self._matrix @ rows
        own = rows[wires.holders]
        traffic, sent, heard, arrived = self._exchange(own, now, code)
        taken = arrived & traffic.sending[wires.clocks[wires.holders]]
        moves = np.where(taken[:, None], heard - (own if self.tree.network._directed else sent), 0)
        each = self._weights[self.topology.turn(now), wires.incoming]
        return rows + wires.incidence @ (moves * each[:, None])

    def pushed(self, rows: Array, now: int, code: Differences | None) -> Array:
        """A sender keeps what rounding has left over, so only a lost message changes the sum."""
        wires = self.wires
        shares = rows[wires.holders] * self._shares[self.topology.turn(now), :, None]
        traffic, sent, heard, arrived = self._exchange(shares, now, code)
        given = np.where(traffic.sent[wires.outgoing, None], sent, 0.0)
        return rows + wires.incidence @ (np.where(arrived[:, None], heard, 0.0) - given)

    def _exchange(
        self, rows: Array, now: int, code: Differences | None
    ) -> tuple[Traffic, Array, Array, Array]:
        """For each end: what it has sent, what it has heard, and whether that has arrived."""
        wires, traffic = self.wires, Traffic.of(self.tree, self.wires.faults(now - 1), now)
        if code and code.base.shape != rows.shape:
            code.begin(np.zeros_like(rows))
        sent = wires.encoded(rows, traffic, code)
        arrived = wires.carry(messages := sent.copy(), traffic) != LOST
        heard = code.decoded(messages[wires.sources], arrived) if code else messages[wires.sources]
        return traffic, sent[:, : rows.shape[1]], heard, arrived
