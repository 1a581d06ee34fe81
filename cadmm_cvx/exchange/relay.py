"""What `MpiCommunicator` asks of MPI, from messages between neighbouring ranks alone."""

import operator
import os
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, dijkstra

from cadmm_cvx.linalg.matrices import Array

ALONG_THE_TREE, ALONG_EDGES = 7701, 7702  # tags, well apart from those that a user's script has
give_way = getattr(os, "sched_yield", lambda: None)


class Relay:
    """`links` has an entry (i, j) if rank i can send to rank j. Rank 0 is the root.

    A sum climbs to the `parent`, and its result comes from the `source` and goes to the `targets`.
    """

    needs_all = False  # whether every rank must help a parent to answer its children

    def __init__(self, comm: Any, links: sp.csr_array) -> None:
        self.comm, self.rank = comm, comm.Get_rank()
        self.parents = breadth_first_order(links.T, 0)[1]
        self.depths = dijkstra(links.T, indices=0, unweighted=True).astype(int)
        sources = breadth_first_order(links, 0)[1]
        self.parent, self.source = int(self.parents[self.rank]), int(sources[self.rank])
        self.children = np.flatnonzero(self.parents == self.rank).tolist()
        self.targets = np.flatnonzero(sources == self.rank).tolist()

    def _wait(self, source: int, tag: int) -> None:
        """MPI's own wait spins, which starves the sender where ranks outnumber cores."""
        while not self.comm.Iprobe(source=source, tag=tag):
            give_way()

    def send(self, value: Any, rank: int) -> None:
        self.comm.send(value, dest=rank, tag=ALONG_THE_TREE)

    def received(self, source: int) -> Any:
        self._wait(source, ALONG_THE_TREE)
        return self.comm.recv(source=source, tag=ALONG_THE_TREE)

    def allreduce(self, value: Any, op: Callable[[Any, Any], Any] = operator.add) -> Any:
        """The root's result goes to all, so all have the same bits."""
        for child in self.children:
            value = op(value, self.received(child))
        if self.rank:
            self.send(value, self.parent)
            value = self.received(self.source)
        for target in self.targets:
            self.send(value, target)
        return value

    def from_parent(self, expected: bool) -> Any:
        """Its answer, if one is expected. `to_children` must follow."""
        return self.received(self.parent) if expected else None

    def to_children(self, answers: dict[int, Any]) -> None:
        for child, answer in answers.items():
            self.send(answer, child)

    def Allreduce(self, sent: Array, received: Array) -> None:
        received[:] = self.allreduce(sent)

    def allgather(self, value: Any) -> list[Any]:
        everyones = self.allreduce({self.rank: value}, operator.or_)
        return [everyones[rank] for rank in range(len(everyones))]

    def swap(self, messages: dict[int, Array], shapes: dict[int, Any]) -> dict[int, Array]:
        """Send these ranks an array each, and get arrays of these shapes from those."""
        sends = [self.comm.Isend(a, dest=rank, tag=ALONG_EDGES) for rank, a in messages.items()]
        answers = {rank: np.empty(shape) for rank, shape in shapes.items()}
        for rank, answer in answers.items():
            self._wait(rank, ALONG_EDGES)
            self.comm.Recv(answer, source=rank, tag=ALONG_EDGES)
        for send in sends:
            send.Wait()
        return answers


class OneWayRelay(Relay):
    """A parent may have no link to its child. So each level's answers go round by the root."""

    needs_all = True

    def from_parent(self, expected: bool) -> Any:
        answers = {}
        for _ in range(self.depths[self.rank]):
            answers = self.allreduce({}, operator.or_)
        return answers.get(self.rank)

    def to_children(self, answers: dict[int, Any]) -> None:
        for _ in range(self.depths[self.rank], self.depths.max()):
            self.allreduce(answers, operator.or_)
            answers = {}
