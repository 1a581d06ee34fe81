"""`net`: how an algorithm's agents talk to each other. Every call is counted."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from cadmm_cvx.common.communicator import Communicator
from cadmm_cvx.declare.errors import AlgorithmError
from cadmm_cvx.exchange.messenger import Messenger
from cadmm_cvx.exchange.mixing import mixing_eigenvalues
from cadmm_cvx.exchange.tree import Tree
from cadmm_cvx.exchange.tree_communicator import TreeCommunicator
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
        self._links = Messenger(comm, own, count) if isinstance(comm, TreeCommunicator) else None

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

    def aggregate(self, X: Any, *more: Any) -> tuple[Any, ...]:
        """How many agents are `active`, perhaps none, and the sum of their rows for each array.

        With few bits, what an agent's message rounds off is added to its next one. So send changes:
        their sums then add up to the right total.
        """
        if self._links is None:
            return self._count, *self._sums((X, *more))
        return self._links.aggregated([*map(self._rows, (X, *more))])

    def mix(self, X: Any, *more: Any, push: Sequence[Any] = ()) -> Any:
        """Each agent's average with its neighbours, by the weights 1/(1 + max(d_i, d_j)).

        With one-way links, an agent weighs itself and all its senders equally. The weight of a
        message that is lost, or not sent, stays with the receiver. An agent that sleeps keeps its
        row. With a coordinator, each gets the mean of those that are awake.

        The arrays in the list `push` go through `push` in the same round, and are returned last.
        """
        if not isinstance(push, list | tuple):
            raise AlgorithmError("net.mix needs a list of the arrays to push, as in push=[d]")
        return self._exchanged((X, *more, *push), mixed=1 + len(more))

    def push(self, X: Any, *more: Any) -> Any:
        """Each agent splits its row equally between itself and those it sends to, and adds up.

        That keeps the sum of the rows, unless a message is lost. An agent that sleeps keeps its
        whole row, and still receives. With a coordinator, it is `mix`.
        """
        return self._exchanged((X, *more), mixed=0)

    def _exchanged(self, given: tuple[Any, ...], mixed: int) -> Any:
        if self._links is None:
            found = [
                np.divide(a, self._count)[None].repeat(self._own, 0) for a in self._sums(given)
            ]
        else:
            found = self._links.exchanged([*map(self._rows, given)], mixed)
        return tuple(found) if len(given) > 1 else found[0]

    @property
    def active(self) -> Array:
        """For each agent of this process, whether it is awake in the round of the next message."""
        return np.ones(self._own, bool) if self._links is None else self._links.active()

    @property
    def properties(self) -> list[str]:
        """Which of "directed", "changing", "active", "bits" and "loss" the network has."""
        return self._tree.network._properties if self._tree else []

    @cached_property
    def eigenvalues(self) -> tuple[float, float]:
        """The least and the largest that `mix` has beside its 1, if no message is lost.

        Where `mix` changes, the least is that of any round, and the largest that of its mean. With
        one-way links they are the least of its symmetric part, and the largest modulus.
        """
        return mixing_eigenvalues(self._tree.topology) if self._tree else (0.0, 0.0)
