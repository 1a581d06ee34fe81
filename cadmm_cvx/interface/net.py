"""`net`: how an algorithm's agents talk to each other. Every call is counted."""

from functools import cached_property
from typing import Any

import numpy as np

from cadmm_cvx.common.communicator import Communicator
from cadmm_cvx.declare.errors import AlgorithmError
from cadmm_cvx.exchange.tree_communicator import TreeCommunicator
from cadmm_cvx.exchange.wires import Wires
from cadmm_cvx.linalg.matrices import Array


class Net:
    """Each method takes an array X with a row for each agent of this process.

    A row may be a number or an array of any shape. One point stands for the same row for all.
    """

    def __init__(self, comm: Communicator, own: int, count: int, entries: int) -> None:
        """This process has `own` of the `count` agents, and a point has so many `entries`."""
        self._comm, self._own, self._count, self._entries = comm, own, count, entries

    def _rows(self, X: Any) -> Array:
        X = np.asarray(X)
        if X.shape[:1] == (self._own,):
            return X
        if X.shape in ((), (self._entries,)):
            return np.broadcast_to(X, (self._own, *X.shape))
        raise AlgorithmError(
            f"net needs a row for each of this process's {self._own} agents, and got the "
            f"shape {X.shape}"
        )

    def sum(self, X: Any) -> Any:
        """The exact sum of all agents' rows: by the coordinator, over MPI or along a tree."""
        own = np.add.reduce(self._rows(X))
        if own.dtype.kind != "c":
            return self._comm.sum(own)
        real, imaginary = self._comm.sum((own.real, own.imag))
        return real + 1j * imaginary

    def mean(self, X: Any) -> Any:
        """The exact mean of all agents' rows."""
        return self.sum(X) / self._count

    def mix(self, X: Any) -> Array:
        """Each agent's average with its neighbours, by the weights 1/(1 + max(d_i, d_j)).

        A lost message's weight stays with the receiver. Without a network, each gets the mean.
        """
        X = self._rows(X)
        if not isinstance(self._comm, TreeCommunicator):
            return np.repeat([self.sum(X) / self._count], self._own, axis=0)
        kind = complex if X.dtype.kind == "c" else float
        rows = np.ascontiguousarray(X, kind).reshape(self._own, np.prod(X.shape[1:], dtype=int))
        return self._wires.averaged(rows.view(float)).view(kind).reshape(X.shape)

    @cached_property
    def _wires(self) -> Wires:
        comm = self._comm
        assert isinstance(comm, TreeCommunicator)
        if self._count != len(comm.homes):
            raise AlgorithmError(
                "net.mix needs a node for each row, and with regularizer_as_agent the regulariser "
                "and the constraints have rows but no nodes. Use agents.regularizer instead"
            )
        return Wires(comm, comm.nodes(np.arange(self._own)))
