"""Sums over the ranks of an MPI job."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cadmm_cvx.common.communicator import Communicator, flattened, refilled
from cadmm_cvx.common.status import Halt


class MpiCommunicator(Communicator):
    """Ranks of an mpi4py communicator, or of a `Relay`.

    MPI requires `Allreduce` to give all ranks identical bits. Decisions rest on such sums alone,
    never on what each rank computed for itself, so that all ranks decide alike.
    """

    def __init__(self, comm: Any) -> None:
        self.mpi, self.rank, self.size = comm, comm.Get_rank(), comm.Get_size()
        self.apart = self.size > 1
        self.trouble: Exception | None = None
        self.raised: BaseException | None = None  # an exception that all ranks are raising

    def sum(self, own: Any) -> Any:
        sent = np.append(flattened(own), (*self.signals(), self.trouble is not None))
        received = np.empty_like(sent)
        self.mpi.Allreduce(sent, received)
        if received[-1]:
            self._raise_together()
        self._heard = bool(received[-3]), bool(received[-2])
        return refilled(own, received)

    def heard(self) -> tuple[bool, bool]:
        return self._heard

    def largest(self, own: Any) -> Any:
        return np.max(self.gather(own), axis=0)

    def total(self, value: Any) -> Any:
        return self.mpi.allreduce(value)

    def gather(self, value: Any) -> list[Any]:
        return self.mpi.allgather(value)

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
