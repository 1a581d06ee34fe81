"""Communicators that count what their agents send. The ranks underneath do the sums."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cadmm_cvx.common.communicator import NO_USES, Communicator, Interface, Uses
from cadmm_cvx.common.separators import Separators
from cadmm_cvx.exchange.mpi import MpiCommunicator
from cadmm_cvx.exchange.relay import Relay
from cadmm_cvx.linalg.grams import Sum
from cadmm_cvx.linalg.matrices import Array


def _count(value: Any) -> int:
    """The numbers in a description. A name counts as one."""
    if isinstance(value, tuple | list):
        return sum(map(_count, value))
    return 2 * value.nnz if sp.issparse(value) else int(np.size(value))


def _links(holders: Array, columns: Array, size: int) -> sp.csr_array:
    """Between ranks that hold a column together; and from rank 0 to each part that is cut off."""
    held = sp.csr_array((np.ones(len(holders)), (holders, columns)), (size, columns.max() + 1))
    firsts = np.unique(connected_components(links := held @ held.T)[1], return_index=True)[1]
    joins = sp.csr_array((np.ones(len(firsts)), (0 * firsts, firsts)), (size, size))
    return sp.csr_array(links + joins + joins.T).sorted_indices()


class Counting(Communicator):
    """A subclass says what a sum of so many numbers costs. `homes` has each agent's rank."""

    relay: Relay | None = None

    def __init__(self, ranks: Communicator, counts: list[int]) -> None:
        self._ranks, self.rank, self.size, self._alongside = ranks, ranks.rank, ranks.size, False
        self._counts = counts

    @cached_property
    def homes(self) -> Array:
        return np.arange(self.size).repeat(self._counts)

    def connect(self, interface: Interface) -> None:
        """Ranks that hold a column together reach each other along a tree."""
        self.interface, ranks = interface, self._ranks
        if self.has_interface and isinstance(ranks, MpiCommunicator) and ranks.size > 1:
            holders, own = self.homes[interface.agents], interface.kept[: len(interface.leads)]
            post = self.relay or Relay(ranks.mpi, _links(holders, interface.columns, self.size))
            self.separators = Separators.of(post, holders, interface.columns, own)

    def among_holders(self, own: Array, combine: Any = np.add) -> Array:
        if self.has_interface:
            self._send_to_holders(prod(own.shape[:-1]))
        return super().among_holders(own, combine)

    def _send_to_holders(self, numbers: int) -> None:
        """So many for each column of the interface."""
        raise NotImplementedError

    @property
    def ranks(self) -> Communicator:
        return self._ranks

    @contextmanager
    def alongside(self) -> Iterator[None]:
        before, self._alongside = self._alongside, True
        try:
            yield
        finally:
            self._alongside = before

    def _send(self, numbers: int) -> None:
        raise NotImplementedError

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


class Coordinator(Counting):
    """A sum is one round: a message from each agent, and one back. Sums `alongside` are free.

    In one process, no matrix or private part is ever packed. They count as if they were.
    """

    def __init__(self, ranks: Communicator, counts: list[int], held: Array) -> None:
        """`held` has the numbers that each agent sends beside the shared ones, for one vector."""
        super().__init__(ranks, counts)
        self.apart, self._agents, self._width = ranks.apart, max(sum(counts), 1), -1
        self._held = int(held.sum()) / self._agents, int(held @ held) / self._agents

    def lay_out(self, shared: int, size: int, uses: Uses = NO_USES) -> None:
        super().lay_out(shared, size, uses)
        self._width = size if size > shared and not self.apart else -1

    def _send(self, numbers: float) -> None:
        if numbers and not self._alongside:
            self.trips += 1
            self.numbers += round(2 * self._agents * numbers)

    def _send_to_holders(self, numbers: int) -> None:
        self._send(numbers * self._held[0])

    def sum_of_fronts(self, own: Any, matrix: bool) -> Any:
        self._send(self._size(own) + self._held[matrix])
        return self._ranks.sum(own)

    def _size(self, own: Any) -> float:
        """Of an average agent's message."""
        if type(own) is float or type(own) is np.float64:  # most are, and need no further look
            return 1
        if isinstance(own, np.ndarray):
            if self._width not in own.shape:
                return own.size
            each = self.shared + self._held[0]
            return prod(each if n == self._width else n for n in own.shape)
        if isinstance(own, tuple):
            return sum(map(self._size, own))
        if isinstance(own, Sum) and not self.apart:
            shared = min(own.size, self.shared)
            return shared * (shared + 2 * self._held[0]) + self._held[1]
        return isinstance(own, (float, int, np.generic))

    def sum(self, own: Any) -> Any:
        self._send(self._size(own))
        return self._ranks.sum(own)
