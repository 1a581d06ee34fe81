"""How agents combine numbers. This is the single process; `exchange/` has MPI and networks."""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from numbers import Number
from typing import Any, NamedTuple

import numpy as np

from cadmm_cvx.common.separators import Separators

SUMMED: Any = Number, np.ndarray, np.generic
WORD = 64  # bits of a number that is sent whole
FEW_USES = 200  # so many cost a dense system no time, and are all left open


class _Columns(NamedTuple):
    """An array by column, of which the `head` is summed, and then made `whole` again."""

    head: np.ndarray
    whole: Callable[[np.ndarray], np.ndarray]


class Uses(NamedTuple):
    """For each resource that several ranks touch: whether this one does, and whether it leads."""

    touched: np.ndarray
    leads: np.ndarray


class Interface(NamedTuple):
    """The columns that several agents hold, though they are not shared.

    `agents[k]` holds `columns[k]`, among the `size` that the whole model has after the shared ones.
    This rank has the `kept` ones, of which the first `length` are on the interface. Those that it
    holds with other ranks come first, and it `leads` one if it has the owner.
    """

    agents: np.ndarray
    columns: np.ndarray
    kept: np.ndarray
    size: int
    length: int
    leads: np.ndarray


class Effort(NamedTuple):
    """What some work takes on a network."""

    rounds: int = 0
    numbers: int = 0

    def beyond(self, limit: float) -> "Effort":
        """What is left for the next solve, if this one ends after so many rounds."""
        left = int(max(self.rounds - limit, 0))
        return Effort(left, self.numbers * left // max(self.rounds, 1))


_NONE = np.zeros(0, int)
NO_USES, NO_INTERFACE = Uses(_NONE > 0, _NONE > 0), Interface(_NONE, _NONE, _NONE, 0, 0, _NONE > 0)


class Communicator:
    """One process, which holds all the agents.

    Agents that are `apart`, on ranks or on a network, learn of each other by its sums alone. If
    they are `pooled`, that holds for those in one process too, and its sums take `rounds`.

    An array by column has the `shared` unknowns along its last axis, and then perhaps this rank's
    private ones. `has_private` says that the agents are apart, and that some have such columns.

    The private ones begin with the rank's `uses` of any resources, up to column `aligned`. A shared
    column has one value on all ranks, and its gradients add up. A use is the other way round: its
    values add up to 0, and it is at rest when its gradient is the same on all ranks. So one that a
    single rank touches is 0, and systems need only solve for the uses that are `open`.

    Next comes the `interface`. Its columns are like shared ones, but among their holders alone.
    """

    rank, size, apart, pooled = 0, 1, False, False
    shared, aligned, has_private, uses = sys.maxsize, sys.maxsize, False, NO_USES
    open, interface, separators = np.zeros(0, bool), NO_INTERFACE, Separators.none()
    trips = numbers = 0  # with a coordinator: the sums so far, and the numbers in their messages

    @staticmethod
    def signals() -> tuple[bool, bool]:
        """Whether this rank wants to stop, and to save. The driver replaces it."""
        return False, False

    def heard(self) -> tuple[bool, bool]:
        """Any rank's `signals`, as of the last sum, which carried them."""
        return self.signals()

    @property
    def ranks(self) -> "Communicator":
        """For what tells no agent anything new: checks between processes, files, the observer.

        On a network its sums are no messages, and cost no rounds.
        """
        return self

    @property
    def owners(self) -> "Communicator":
        """For facts about an array by column. All agents know them, unless some own columns."""
        return self if self.has_private else self.ranks

    @property
    def effort(self) -> Effort:
        """So far in this solve."""
        return Effort()

    @property
    def rounds(self) -> int:
        return self.effort.rounds

    @property
    def has_interface(self) -> bool:
        """On any rank."""
        return len(self.interface.columns) > 0

    @property
    def crossing(self) -> slice:
        """The columns of the interface that other ranks hold too."""
        return slice(self.aligned, self.aligned + len(self.interface.leads))

    @property
    def first_private(self) -> int:
        return self.aligned + self.interface.length

    def alongside(self) -> AbstractContextManager[None]:
        """Sums that need nothing from the one before. On a network they share its messages."""
        return nullcontext()

    def remembered(self) -> AbstractContextManager[None]:
        """Sums whose results all agents still have from the last solve. They cost nothing."""
        return nullcontext()

    def count_unsent(self, numbers: int) -> None:
        """The agents' last sum had so many more numbers, which no rank needs from another."""

    def lay_out(self, shared: int, size: int, uses: Uses = NO_USES) -> None:
        """From now on, this rank's arrays by column have this size."""
        self.shared, self.aligned, self.uses = shared, shared + len(uses.leads), uses
        self.has_private = self.apart and bool(self.sum(float(size > shared)))
        self.open = np.ones(len(uses.leads), bool)
        if len(uses.leads) > FEW_USES:
            self.open = self.ranks.sum(uses.touched * 1.0) != 1

    def sum(self, own: Any) -> Any:
        """The sum over all ranks of a number, an array, or a tuple or record of such.

        Anything else in a record, such as None, stays as it is.
        """
        return own

    def sum_of_fronts(self, own: Any, matrix: bool) -> Any:
        """A `sum` that ends an elimination of the interface, from a matrix or from a right side."""
        return self.sum(own)

    def among_holders(self, own: np.ndarray, combine: Any = np.add) -> np.ndarray:
        """Add up an array by column on the interface, in place. A maximum is not below 0."""
        if self.separators:
            own[..., self.crossing] = self.separators.combined(own[..., self.crossing], combine)
        return own

    def columns(self, own: np.ndarray) -> Any:
        """For `sum`: an array by column, whose private part stays with this rank."""
        if not self.has_private:
            return own
        tail = own[..., self.shared :]
        return _Columns(
            own[..., : self.shared],
            lambda head: self.among_holders(np.concatenate([head, tail], axis=-1)),
        )

    def gradients(self, own: np.ndarray) -> Any:
        """The same for a gradient. On a use, only what differs from the leading rank's is left."""
        if not len(self.uses.leads):
            return self.columns(own)
        return self._exchanged(own, self.uses.leads, self.uses.touched, self.among_holders)

    def _exchanged(self, own: np.ndarray, sent: np.ndarray, taken: np.ndarray, then: Any) -> Any:
        """The `taken` uses lose the sum of those that are `sent`."""
        shared, uses, tail = np.split(own, [self.shared, self.aligned])

        def whole(head: np.ndarray) -> np.ndarray:
            left = np.where(self.uses.touched, uses - taken * head[self.shared :], 0.0)
            return then(np.concatenate([head[: self.shared], left, tail]))

        return _Columns(np.append(shared, np.where(sent, uses, 0.0)), whole)

    def mine(self, known: np.ndarray) -> np.ndarray:
        """This rank's share of an array by column. The shared part is rank 0's."""
        if not (self.rank or self.separators):
            return known
        others = np.arange(known.shape[-1]) < self.shared * bool(self.rank)
        others[self.crossing] = ~self.interface.leads
        return np.where(others, 0, known)

    def agreed(self, known: np.ndarray) -> np.ndarray:
        """A point or a move as the leaders have it, in which the leading uses take the rest."""
        if not self.has_private:
            return self.ranks.sum(self.mine(known))
        comm, alike = self if len(self.uses.leads) else self.ranks, Communicator.among_holders
        own = self.mine(known), self.uses.touched, self.uses.leads
        return comm.sum(self._exchanged(*own, partial(alike, self)))

    def balanced(self, point: np.ndarray) -> np.ndarray:
        """With uses that add up to 0, and holders who agree. Rounding can spoil both."""
        if not (len(self.uses.leads) or self.has_interface):
            return point
        with self.alongside():
            return self.agreed(point)

    def nameable(self, known: np.ndarray) -> np.ndarray:
        """The part of an array by column whose variables all ranks know."""
        return known[: self.shared] if self.has_private else known

    def dot(self, a: np.ndarray, b: np.ndarray) -> Any:
        """Over the columns of all ranks."""
        return self.sum(self.mine(a) @ b) if self.has_private else a @ b

    def largest(self, own: Any) -> Any:
        """Over all ranks, of a number or of each entry of an array."""
        return own

    def once(self, value: Any) -> Any:
        """A share of a sum that makes rank 0's version of `value` everyone's."""
        return np.zeros_like(value) if self.rank else value

    def alike(self, value: Any) -> Any:
        """Rank 0's version of what all agents have worked out, so that no rounding parts them."""
        return self.ranks.sum(self.once(value))

    def total(self, value: Any) -> Any:
        """The sum of any objects that can be added, such as sparse matrices. Not for the loop."""
        return value

    def gather(self, value: Any) -> list[Any]:
        """Every rank's small description of itself. Not for the loop."""
        return [value]

    def attempt(self, fallback: Any, work: Callable[..., Any], *args: Any) -> Any:
        """Do local work that may fail."""
        return work(*args)

    def together(self, work: Callable[[], Any]) -> Any:
        """Do local work, and raise on all ranks if it raises on any."""
        return work()

    def where(self, rank: int) -> str:
        return ""

    def agrees_on(self, error: BaseException) -> bool:
        """Whether all ranks are raising this error."""
        return True


def _numbers(record: Any) -> Iterator[Any]:
    if isinstance(record, tuple):
        for field in record:
            yield from _numbers(field)
    elif isinstance(record, SUMMED):
        yield np.ravel(record)


def flattened(record: Any) -> np.ndarray:
    """The numbers that a sum of the record sends."""
    return np.concatenate([(), *_numbers(record)], dtype=float)


def refilled(record: Any, numbers: np.ndarray) -> Any:
    """The record with these `flattened` numbers in the place of its own."""
    end = 0

    def filled(field: Any) -> Any:
        nonlocal end
        if isinstance(field, tuple):
            fields = [filled(each) for each in field]
            if isinstance(field, _Columns):
                return field.whole(fields[0])
            return getattr(field, "_make", tuple)(fields)
        if not isinstance(field, SUMMED):
            return field
        top, end = end, end + np.size(field)
        return numbers[top:end].reshape(np.shape(field))[()]

    return filled(record)
