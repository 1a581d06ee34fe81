"""The exchange between agents: nothing in a single process, and `Allreduce` under MPI."""

import sys
from collections.abc import Callable, Iterator
from numbers import Number
from typing import Any, NamedTuple

import numpy as np

from cadmm_cvx.common import launcher
from cadmm_cvx.common.status import Halt

SUMMED: Any = Number, np.ndarray, np.generic


class _Columns(NamedTuple):
    """An array by column, of which the `head` is summed, and then made `whole` again."""

    head: np.ndarray
    whole: Callable[[np.ndarray], np.ndarray]


class Uses(NamedTuple):
    """For each resource that several ranks touch: whether this one does, and whether it leads."""

    touched: np.ndarray
    leads: np.ndarray


NO_USES = Uses(np.zeros(0, bool), np.zeros(0, bool))


class Team:
    """One process, which holds all the agents.

    An array by column has the `shared` unknowns along its last axis, and then perhaps this rank's
    private ones. `has_private` says that there are several ranks, and that some have such columns.

    The private ones begin with the rank's `uses` of any resources, up to column `aligned`. A shared
    column has one value on all ranks, and its forces add up. A use is the other way round: its
    values add up to 0, and it is at rest when its force is the same on all ranks.
    """

    rank, size = 0, 1
    shared, aligned, has_private, uses = sys.maxsize, sys.maxsize, False, NO_USES

    def lay_out(self, shared: int, size: int, uses: Uses = NO_USES) -> None:
        """From now on, this rank's arrays by column have this size."""
        self.shared, self.aligned, self.uses = shared, shared + len(uses.leads), uses
        self.has_private = self.size > 1 and bool(self.sum(float(size > shared)))

    def sum(self, own: Any) -> Any:
        """The sum over all ranks of a number, an array, or a tuple or record of such.

        Anything else in a record, such as None, stays as it is.
        """
        return own

    def columns(self, own: np.ndarray) -> Any:
        """For `sum`: an array by column, whose private part stays with this rank."""
        if not self.has_private:
            return own
        tail = own[..., self.shared :]
        return _Columns(own[..., : self.shared], lambda head: np.concatenate([head, tail], axis=-1))

    def forces(self, own: np.ndarray) -> Any:
        """The same for a force. On a use, only what differs from the leading rank's is left."""
        return self._exchanged(own, self.uses.leads, self.uses.touched)

    def _exchanged(self, own: np.ndarray, sent: np.ndarray, taken: np.ndarray) -> Any:
        """The `taken` uses lose the sum of those that are `sent`."""
        if not len(sent):
            return self.columns(own)
        shared, uses, tail = np.split(own, [self.shared, self.aligned])

        def whole(head: np.ndarray) -> np.ndarray:
            left = np.where(self.uses.touched, uses - taken * head[self.shared :], 0.0)
            return np.concatenate([head[: self.shared], left, tail])

        return _Columns(np.append(shared, np.where(sent, uses, 0.0)), whole)

    def mine(self, known: np.ndarray) -> np.ndarray:
        """This rank's share of an array by column. The shared part is rank 0's."""
        return (
            known if not self.rank else np.where(np.arange(known.shape[-1]) < self.shared, 0, known)
        )

    def agreed(self, known: np.ndarray) -> np.ndarray:
        """A point or a move with rank 0's shared part, in which the leading uses take the rest."""
        return self.sum(self._exchanged(self.mine(known), self.uses.touched, self.uses.leads))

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


def _refilled(record: Any, numbers: Iterator[np.ndarray]) -> Any:
    if isinstance(record, tuple):
        fields = [_refilled(field, numbers) for field in record]
        if isinstance(record, _Columns):
            return record.whole(fields[0])
        return getattr(record, "_make", tuple)(fields)
    return next(numbers).reshape(np.shape(record))[()] if isinstance(record, SUMMED) else record


class MpiTeam(Team):
    """Ranks of an mpi4py communicator.

    MPI requires `Allreduce` to give all ranks identical bits. Decisions rest on such sums alone,
    never on what each rank computed for itself, so that all ranks decide alike.
    """

    def __init__(self, comm: Any) -> None:
        launcher.check(comm)
        self.comm, self.rank, self.size = comm, comm.Get_rank(), comm.Get_size()
        self.trouble: Exception | None = None
        self.raised: BaseException | None = None  # an exception that all ranks are raising

    def sum(self, own: Any) -> Any:
        parts = list(_numbers(own))
        sent = np.concatenate([*parts, [self.trouble is not None]], dtype=float)
        received = np.empty_like(sent)
        self.comm.Allreduce(sent, received)
        if received[-1]:
            self._raise_together()
        return _refilled(
            own, iter(np.split(received, np.cumsum([len(p) for p in parts], dtype=int)))
        )

    def largest(self, own: Any) -> Any:
        return np.max(self.gather(own), axis=0)

    def total(self, value: Any) -> Any:
        return self.comm.allreduce(value)

    def gather(self, value: Any) -> list[Any]:
        return self.comm.allgather(value)

    def attempt(self, fallback: Any, work: Callable[..., Any], *args: Any) -> Any:
        """A rank that fails goes on with `fallback` as far as the next sum, which ends the run."""
        try:
            return work(*args)
        except Exception as error:
            self.trouble = self.trouble or error
            return fallback

    def together(self, work: Callable[[], Any]) -> Any:
        result = self.attempt(None, work)
        self.sum(None)
        return result

    def where(self, rank: int) -> str:
        return f"rank {rank}: "

    def agrees_on(self, error: BaseException) -> bool:
        return error is self.raised

    def _raise_together(self) -> None:
        own, self.trouble = self.trouble, None
        report: Any = None
        if isinstance(own, Halt):
            report = own.status, own.message
        elif isinstance(own, ValueError) and type(own).__module__.startswith(("builtins", "cadmm")):
            report = type(own), str(own)
        elif own is not None:
            report = RuntimeError, f"{type(own).__name__}: {own}"
        rank, (kind, text) = next((k, r) for k, r in enumerate(self.gather(report)) if r)
        message = self.where(rank) + text
        self.raised = kind(message) if isinstance(kind, type) else Halt(kind, message)
        raise self.raised from own
