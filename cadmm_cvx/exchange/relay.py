"""What `MpiTeam` asks of a communicator, from messages between neighbouring ranks alone."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from cadmm_cvx.common.matrices import Array

ALONG_THE_TREE, ALONG_EDGES = 7701, 7702  # tags, well apart from those that a user's script has


class Relay:
    """`links` has an entry for each pair of neighbouring ranks. Rank 0 is the root."""

    def __init__(self, comm: Any, links: sp.csr_array) -> None:
        self.comm, self.rank = comm, comm.Get_rank()
        parents = breadth_first_order(links, 0, directed=False)[1]
        self.parent = int(parents[self.rank])
        self.children = np.flatnonzero(parents == self.rank).tolist()

    def allreduce(self, value: Any, op: Callable[[Any, Any], Any] = operator.add) -> Any:
        """The root's result goes to all, so all have the same bits."""
        for child in self.children:
            value = op(value, self.comm.recv(source=child, tag=ALONG_THE_TREE))
        if self.rank:
            self.comm.send(value, dest=self.parent, tag=ALONG_THE_TREE)
            value = self.comm.recv(source=self.parent, tag=ALONG_THE_TREE)
        for child in self.children:
            self.comm.send(value, dest=child, tag=ALONG_THE_TREE)
        return value

    def Allreduce(self, sent: Array, received: Array) -> None:
        received[:] = self.allreduce(sent)

    def allgather(self, value: Any) -> list[Any]:
        everyones = self.allreduce({self.rank: value}, operator.or_)
        return [everyones[rank] for rank in range(len(everyones))]

    def swap(self, messages: dict[int, Array]) -> dict[int, Array]:
        """Send each of these neighbours an array, and get one of the same shape from each."""
        sends = [self.comm.Isend(a, dest=rank, tag=ALONG_EDGES) for rank, a in messages.items()]
        answers = {rank: np.empty_like(a) for rank, a in messages.items()}
        for rank, answer in answers.items():
            self.comm.Recv(answer, source=rank, tag=ALONG_EDGES)
        for send in sends:
            send.Wait()
        return answers
