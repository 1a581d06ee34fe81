"""The one sum over all agents: nothing in a single process, and `Allreduce` under MPI."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cadmm_cvx.local.block import SubproblemFailure
from cadmm_cvx.loop.status import Status


@dataclass
class Halt(Exception):
    """Ends the run on every rank, in the same iteration."""

    status: Status
    message: str


class Team:
    """One process, which holds all the agents."""

    rank, size = 0, 1

    def sum(self, own: dict[str, Any], lead: dict[str, Any] | None = None) -> dict[str, Any]:
        """Each entry of `own` summed over all ranks, and rank 0's version of each in `lead`."""
        return own | lead if lead else own

    def total(self, value: Any) -> Any:
        """The sum of any objects that can be added, such as sparse matrices. For set-up only."""
        return value

    def gather(self, value: Any) -> list[Any]:
        """Every rank's small description of itself. For set-up and for the last message only."""
        return [value]

    def attempt(self, fallback: Any, work: Callable[..., Any], *args: Any) -> Any:
        """Do local work that may fail."""
        try:
            return work(*args)
        except SubproblemFailure as failure:
            raise Halt(Status(failure.kind), failure.message) from failure

    def together(self, work: Callable[[], Any]) -> Any:
        """Do local work, and raise on all ranks if it raises on any."""
        return work()

    def where(self, rank: int) -> str:
        return ""

    def agrees_on(self, error: BaseException) -> bool:
        """Whether all ranks are raising this error."""
        return True


class MpiTeam(Team):
    """Ranks of an mpi4py communicator.

    MPI requires `Allreduce` to give all ranks identical bits. Decisions rest on such sums alone,
    never on what each rank computed for itself, so that all ranks decide alike.
    """

    def __init__(self, comm: Any) -> None:
        self.comm, self.rank, self.size = comm, comm.Get_rank(), comm.Get_size()
        self.trouble: Exception | None = None
        self.agreed: BaseException | None = None  # an exception that all ranks are raising

    def sum(self, own: dict[str, Any], lead: dict[str, Any] | None = None) -> dict[str, Any]:
        lead = {key: np.zeros_like(a) if self.rank else a for key, a in (lead or {}).items()}
        parts = {key: np.asarray(a, float) for key, a in (own | lead).items()}
        sent = np.concatenate([*parts.values(), [self.trouble is not None]], axis=None, dtype=float)
        received = np.empty_like(sent)
        self.comm.Allreduce(sent, received)
        if received[-1]:
            self._raise_together()
        sums, top = {}, 0
        for key, a in parts.items():
            sums[key] = received[top : top + a.size].reshape(a.shape) if a.ndim else received[top]
            top += a.size
        return sums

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
        self.sum({})
        return result

    def where(self, rank: int) -> str:
        return f"rank {rank}: "

    def agrees_on(self, error: BaseException) -> bool:
        return error is self.agreed

    def _raise_together(self) -> None:
        own, self.trouble = self.trouble, None
        report: Any = None
        if isinstance(own, SubproblemFailure):
            report = own.kind, own.message
        elif isinstance(own, ValueError) and type(own).__module__.startswith(("builtins", "cadmm")):
            report = type(own), str(own)
        elif own is not None:
            report = RuntimeError, f"{type(own).__name__}: {own}"
        rank, (kind, text) = next((k, r) for k, r in enumerate(self.gather(report)) if r)
        message = self.where(rank) + text
        self.agreed = Halt(Status(kind), message) if isinstance(kind, str) else kind(message)
        raise self.agreed from own
