"""The agents of a network as a team: each of its sums is a trip through the spanning tree.

A process adds up its own agents' shares at once, and ranks pass theirs on to their neighbours.
The tree says in which round each agent would have the result, and counts the messages.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse as sp

from cadmm_cvx.common import csr
from cadmm_cvx.common.matrices import Array
from cadmm_cvx.common.team import Team, flattened, refilled
from cadmm_cvx.declare.errors import ModelError
from cadmm_cvx.exchange.mpi import MpiTeam
from cadmm_cvx.exchange.network import Network
from cadmm_cvx.exchange.relay import Relay
from cadmm_cvx.exchange.tree import Tree
from cadmm_cvx.split.model import Group


class _Alone(Team):
    """The one process of a simulation. Its sums have the types that MPI's have."""

    def sum(self, own: Any) -> Any:
        return refilled(own, flattened(own))


def _count(value: Any) -> int:
    """The numbers in a description. A name counts as one."""
    if isinstance(value, tuple | list):
        return sum(map(_count, value))
    return 2 * value.nnz if sp.issparse(value) else int(np.size(value))


class TreeTeam(Team):
    """Rank r has the nodes from `tops[r]` to `tops[r + 1]`: its `counts[r]` agents, in their order.

    What all agents know, such as the regulariser, is computed by the rank's `hosts` entry.
    """

    apart = pooled = True

    def __init__(self, network: Network, ranks: Team, counts: list[int]) -> None:
        if (nodes := network._links.shape[0]) != sum(counts):
            raise ModelError(
                f"the network has {nodes:,} nodes, and the problem has {sum(counts):,} agents. "
                "It needs one node for each agent"
            )
        self.tree, self.rank, self.size = Tree(network), ranks.rank, ranks.size
        self.tops, self.homes = np.cumsum([0, *counts]), np.arange(self.size).repeat(counts)
        self.hosts = np.minimum(self.tops[:-1], nodes - 1)
        self._ranks: Team = _Alone()
        self.relay: Relay | None = None
        self._alongside = False
        if isinstance(ranks, MpiTeam) and ranks.size > 1:
            tails = np.append(self.homes[self.tree.tails], np.arange(self.size))
            heads = self.homes[np.append(self.tree.heads, self.hosts)]
            links = sp.csr_array((np.ones(len(tails)), (tails, heads)), (self.size,) * 2)
            ranks.comm = self.relay = Relay(ranks.comm, links)
            self._ranks = ranks

    @property
    def ranks(self) -> Team:
        return self._ranks

    @property
    def rounds(self) -> int:
        return self.tree.rounds

    def nodes(self, agents: Array) -> Array:
        """Of all this rank's agents, given by their numbers in any order."""
        return self.tops[self.rank] + np.argsort(np.argsort(agents))

    def degrees(self, groups: list[Group]) -> list[Array]:
        """Of each group's agents. A regulariser or constraints hang on one edge."""
        own = np.sort(np.concatenate([(), *(g.agents for g in groups if g.role == "agents")]))
        degrees = np.maximum(csr.counts(self.tree.links), 1)[self.tops[self.rank] :]
        return [
            degrees[own.searchsorted(g.agents)] if g.role == "agents" else np.ones(len(g.agents))
            for g in groups
        ]

    @contextmanager
    def alongside(self) -> Iterator[None]:
        before, self._alongside = self._alongside, True
        try:
            yield
        finally:
            self._alongside = before

    def _send(self, numbers: int) -> None:
        if numbers:  # a sum of the shared columns is empty where there are none
            (self.tree.add if self._alongside else self.tree.carry)(numbers)

    def count_unsent(self, numbers: int) -> None:
        self.tree.add(numbers)

    def sum(self, own: Any) -> Any:
        total = self._ranks.sum(numbers := flattened(own))
        self._send(len(numbers))
        return refilled(own, total)

    def largest(self, own: Any) -> Any:
        self._send(int(np.size(own)))
        return self._ranks.largest(own)

    def total(self, value: Any) -> Any:
        self._send(_count(value := self._ranks.total(value)))
        return value

    def gather(self, value: Any) -> list[Any]:
        """Descriptions are merged on their way, so a message is as long as the longest."""
        everyones = self._ranks.gather(value)
        self._send(max(map(_count, everyones)))
        return everyones

    def attempt(self, fallback: Any, work: Callable[..., Any], *args: Any) -> Any:
        return self._ranks.attempt(fallback, work, *args)

    def together(self, work: Callable[[], Any]) -> Any:
        return self._ranks.together(work)

    def where(self, rank: int) -> str:
        return self._ranks.where(rank)
