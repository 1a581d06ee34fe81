"""`net`: how an algorithm's agents talk to each other. Every call is counted."""

from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from cadmm_cvx.common.communicator import Communicator
from cadmm_cvx.declare.errors import AlgorithmError
from cadmm_cvx.exchange.tree import Tree
from cadmm_cvx.exchange.tree_communicator import TreeCommunicator
from cadmm_cvx.exchange.wires import Wires, mixing_eigenvalues
from cadmm_cvx.linalg.matrices import Array, summed


class Net:
    """Each method takes an array X with a row for each agent of this process.

    A row may be a number or an array of any shape. One point stands for the same row for all.
    Given several arrays, a method sends them in one message, and returns a tuple.
    """

    def __init__(
        self, comm: Communicator, own: int, count: int, entries: int, tree: Tree | None = None
    ) -> None:
        """This process has `own` of the `count` agents, and a point has so many `entries`."""
        self._comm, self._own, self._count, self._entries = comm, own, count, entries
        self._tree = tree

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

    def _sums(self, arrays: tuple[Any, ...]) -> list[Any]:
        own = [summed(self._rows(X)) for X in arrays]
        parts = tuple((a.real, a.imag) if a.dtype.kind == "c" else a for a in own)
        return [a[0] + 1j * a[1] if type(a) is tuple else a for a in self._comm.sum(parts)]

    def sum(self, X: Any, *more: Any) -> Any:
        """The exact sum of all agents' rows: by the coordinator, over MPI or along a tree."""
        sums = self._sums((X, *more))
        return tuple(sums) if more else sums[0]

    def mean(self, X: Any, *more: Any) -> Any:
        """The exact mean of all agents' rows."""
        sums = self._sums((X, *more))
        return tuple(a / self._count for a in sums) if more else sums[0] / self._count

    def max(self, X: Any) -> Any:
        """The largest of all agents' rows, entry by entry."""
        return self._comm.largest(np.max(self._rows(X), axis=0, initial=-np.inf))

    def mix(self, X: Any, *more: Any) -> Any:
        """Each agent's average with its neighbours, by the weights 1/(1 + max(d_i, d_j)).

        A lost message's weight stays with the receiver. Without a network, each gets the mean.
        """
        arrays = tuple(map(self._rows, (X, *more)))
        if isinstance(self._comm, TreeCommunicator):
            kinds = [complex if a.dtype.kind == "c" else float for a in arrays]
            flat = [
                np.ascontiguousarray(a, kind).reshape(self._own, prod(a.shape[1:])).view(float)
                for a, kind in zip(arrays, kinds, strict=True)
            ]
            each = zip(self._wires.averaged(flat), kinds, arrays, strict=True)
            mixed = [rows.view(kind).reshape(a.shape) for rows, kind, a in each]
        else:
            mixed = [
                np.divide(a, self._count)[None].repeat(self._own, 0) for a in self._sums(arrays)
            ]
        return tuple(mixed) if more else mixed[0]

    @cached_property
    def eigenvalues(self) -> tuple[float, float]:
        """The least and the largest that `mix` has beside its 1, if no message is lost."""
        return mixing_eigenvalues(self._tree.links) if self._tree else (0.0, 0.0)

    @cached_property
    def _wires(self) -> Wires:
        comm = self._comm
        assert isinstance(comm, TreeCommunicator)
        if self._count != len(comm.homes):
            raise AlgorithmError(
                "net.mix needs a node for each row, and with regularizer_as_agent the regulariser "
                "and the constraints have rows but no nodes. Use agents.regularizer instead"
            )
        return Wires.on_all_edges(comm, comm.nodes(np.arange(self._own)))
