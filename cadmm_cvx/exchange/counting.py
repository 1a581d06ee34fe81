"""Communicators that count what their agents send. The ranks underneath do the sums."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp

from cadmm_cvx.common.communicator import NO_USES, Communicator, Uses
from cadmm_cvx.linalg.grams import Sum


def _count(value: Any) -> int:
    """The numbers in a description. A name counts as one."""
    if isinstance(value, tuple | list):
        return sum(map(_count, value))
    return 2 * value.nnz if sp.issparse(value) else int(np.size(value))


class Counting(Communicator):
    """A subclass says what a sum of so many numbers costs."""

    def __init__(self, ranks: Communicator) -> None:
        self._ranks, self.rank, self.size, self._alongside = ranks, ranks.rank, ranks.size, False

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

    In one process, no matrix or private part is ever packed. They count as MPI would send them.
    """

    def __init__(self, ranks: Communicator, agents: int, resources: int) -> None:
        super().__init__(ranks)
        self.apart, self._agents, self._resources, self._width = ranks.apart, agents, resources, -1

    def lay_out(self, shared: int, size: int, uses: Uses = NO_USES) -> None:
        super().lay_out(shared, size, uses)
        self._width = size if size > shared and not self.apart else -1

    def _send(self, numbers: int) -> None:
        if numbers and not self._alongside:
            self.trips, self.numbers = self.trips + 1, self.numbers + 2 * self._agents * numbers

    def _size(self, own: Any) -> int:
        if type(own) is float or type(own) is np.float64:  # most are, and need no further look
            return 1
        if isinstance(own, np.ndarray):
            if self._width not in own.shape:
                return own.size
            return prod(self.shared + self._resources if n == self._width else n for n in own.shape)
        if isinstance(own, tuple):
            return sum(map(self._size, own))
        if isinstance(own, Sum) and not self.apart:
            return min(own.size, self.shared + self._resources) ** 2
        return isinstance(own, (float, int, np.generic))

    def sum(self, own: Any) -> Any:
        self._send(self._size(own))
        return self._ranks.sum(own)
