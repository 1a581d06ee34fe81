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
    """An array by column, of which the `head` is summed. A list is never summed."""

    head: np.ndarray
    tail: list[np.ndarray]


class Team:
    """One process, which holds all the agents.

    An array by column has the `shared` unknowns along its last axis, and then perhaps this rank's
    private ones. `has_private` says that there are several ranks, and that some have such columns.
    """

    rank, size = 0, 1
    shared, has_private = sys.maxsize, False

    def lay_out(self, shared: int, size: int) -> None:
        """From now on, this rank's arrays by column have this size."""
        self.shared = shared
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
        return _Columns(own[..., : self.shared], [own[..., self.shared :]])

    def mine(self, known: np.ndarray) -> np.ndarray:
        """This rank's share of an array by column. The shared part is rank 0's."""
        return (
            known if not self.rank else np.where(np.arange(known.shape[-1]) < self.shared, 0, known)
        )

    def agreed(self, known: np.ndarray) -> np.ndarray:
        """An array by column, with rank 0's version of the shared part."""
        return self.sum(self.columns(self.mine(known)))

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
            return np.concatenate([fields[0], *record.tail], axis=-1)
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
