"""The agents of a network as a communicator: each sum is a trip through the spanning tree.

A process adds up its own agents' shares at once, and ranks pass theirs on to their neighbours.
The tree says in which round each agent would have the result, and counts the messages.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse as sp

from cadmm_cvx.common.communicator import Communicator, Effort, Interface, flattened, refilled
from cadmm_cvx.declare.errors import ModelError
from cadmm_cvx.exchange.counting import Counting
from cadmm_cvx.exchange.graphs import is_symmetric
from cadmm_cvx.exchange.mpi import MpiCommunicator
from cadmm_cvx.exchange.network import Network
from cadmm_cvx.exchange.other_trees import tree_for
from cadmm_cvx.exchange.paths import Paths
from cadmm_cvx.exchange.relay import OneWayRelay, Relay
from cadmm_cvx.linalg import csr
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.split.group import Group


class _Alone(Communicator):
    """The one process of a simulation. Its sums have the types that MPI's have."""

    def sum(self, own: Any) -> Any:
        as_it_is = type(own) is np.ndarray and own.ndim and own.dtype == float
        return own.copy() if as_it_is else refilled(own, flattened(own))


class TreeCommunicator(Counting):
    """Rank r has the nodes from `tops[r]` to `tops[r + 1]`: its `counts[r]` agents, in their order.

    What all agents know, such as the regulariser, is computed by the rank's `hosts` entry.
    """

    apart = pooled = True

    def __init__(self, network: Network, ranks: Communicator, counts: list[int]) -> None:
        nodes = network._links.shape[0] if network._graphs else sum(counts)
        if nodes != sum(counts):
            raise ModelError(
                f"the network has {nodes:,} nodes, and the problem has {sum(counts):,} agents. "
                "It needs one node for each agent"
            )
        if not nodes:
            raise ModelError("there are no agents")
        super().__init__(ranks if ranks.size > 1 else _Alone(), counts)
        self.tree, self.tops = tree_for(network, nodes), np.cumsum([0, *counts])
        self.hosts = np.minimum(self.tops[:-1], nodes - 1)
        if isinstance(ranks, MpiCommunicator) and ranks.size > 1:
            kind = Relay if is_symmetric(links := self._links_of_ranks()) else OneWayRelay
            ranks.mpi = self.relay = kind(ranks.mpi, links)

    def _links_of_ranks(self) -> sp.csr_array:
        """Each rank also has a two-way link to that of its host. Rank 0 has any coordinator."""
        homes, own, hosts = np.append(self.homes, 0), np.arange(self.size), self.homes[self.hosts]
        tails = np.concatenate([homes[self.tree.tails], own, hosts])
        heads = np.concatenate([homes[self.tree.heads], hosts, own])
        return sp.csr_array((np.ones(len(tails)), (tails, heads)), (self.size,) * 2).sign()

    def connect(self, interface: Interface) -> None:
        super().connect(interface)
        if self.has_interface:
            self.tree.hold(interface.agents, interface.columns)
        if self.has_interface and self.tree.has_neighbours:
            self.paths = Paths(self.tree, interface.agents, interface.columns)

    @property
    def effort(self) -> Effort:
        return self.tree.effort

    def nodes(self, numbers: Array, otherwise: int) -> Array:
        """Of all this rank's agents, given by their numbers in any order. −1 is no agent."""
        nodes, agents = np.full(len(numbers), otherwise), numbers >= 0
        nodes[agents] = self.tops[self.rank] + np.argsort(np.argsort(numbers[agents]))
        return nodes

    def degrees(self, groups: list[Group]) -> list[Array]:
        """Of each group's agents. A regulariser or constraints hang on one edge."""
        own = np.sort(np.concatenate([(), *(g.agents for g in groups if g.role == "agents")]))
        degrees = np.maximum(csr.counts(self.tree.links), 1)[self.tops[self.rank] :]
        return [
            degrees[own.searchsorted(g.agents)] if g.role == "agents" else np.ones(len(g.agents))
            for g in groups
        ]

    def _send(self, numbers: float) -> None:
        if numbers:  # a sum of the shared columns is empty where there are none
            (self.tree.add if self._alongside else self.tree.carry)(numbers)

    @contextmanager
    def remembered(self) -> Iterator[None]:
        counts = self.tree.saved()
        yield
        self.tree.restore(counts)

    def _send_to_holders(self, numbers: int) -> None:
        if self.tree.has_neighbours:
            self.paths.carry(numbers, timed=not self._alongside)
        else:
            self._send(numbers * self.tree.interface_load)

    def sum_of_fronts(self, own: Any, matrix: bool) -> Any:
        if not self.has_interface:
            return self.sum(own)
        total = self._ranks.sum(numbers := flattened(own))
        self.tree.eliminate(len(numbers), self.aligned, matrix, timed=not self._alongside)
        return refilled(own, total)

    def count_unsent(self, numbers: int) -> None:
        self.tree.add(numbers)

    def sum(self, own: Any) -> Any:
        total = self._ranks.sum(numbers := flattened(own))
        self._send(len(numbers))
        return refilled(own, total)
