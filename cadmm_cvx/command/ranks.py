"""The processes that run one command: one alone, or the ranks that an MPI launcher started."""

import time
from dataclasses import dataclass, field
from typing import Any

import click

from cadmm_cvx.common import launcher
from cadmm_cvx.study.messages import InputError

PATIENCE = 3.0  # seconds that a failed rank waits for the others before it ends the job


@dataclass
class Ranks:
    """Rank 0 speaks for all. The others' notes and errors reach it at each `meet`."""

    comm: Any = None
    rank: int = 0
    size: int = 1
    _private: Any = None  # a communicator on which no problem file or solver talks
    _notes: list[str] = field(default_factory=list)

    def join(self) -> None:
        """Start MPI if, and only if, a launcher started several processes."""
        started = launcher.launch()
        if started is None or started.size == 1:
            return
        try:
            from mpi4py import MPI
        except (ImportError, RuntimeError) as error:
            raise InputError(
                f"several ranks need mpi4py ({error}). Install it: pip install 'cadmm_cvx[mpi]'"
            ) from None
        world = MPI.COMM_WORLD
        launcher.check(world)
        if world.size > 1:
            self.comm, self._private = world, world.Dup()
            self.rank, self.size = world.rank, world.size

    def note(self, text: str) -> None:
        if self.size == 1:
            click.echo(f"Note: {text}", err=True)
        else:
            self._notes.append(text)

    def meet(self, value: Any = None) -> list[Any]:
        """Wait for all ranks and return each one's `value`; or exit, if one has failed."""
        return self._exchange(value, None, 0)

    def fail(self, message: str, code: int) -> None:
        """Report an error of this rank, and end every rank with the exit code `code`."""
        self._exchange(None, message, code)

    def _exchange(self, value: Any, message: str | None, code: int) -> list[Any]:
        reports = [(value, self._notes, message, code)]
        self._notes = []
        if self.size > 1:
            arrival, deadline = self._private.Ibarrier(), time.monotonic() + PATIENCE
            while not arrival.Test():
                if code and time.monotonic() > deadline:
                    # The others are busy, or are waiting for this rank in a sum.
                    click.echo(f"Error: rank {self.rank}: {message}", err=True)
                    time.sleep(0.2)  # for the launcher to pass the message on
                    self.comm.Abort(code)
                time.sleep(0.002)
            reports = self._private.allgather(reports[0])
        values, notes, messages, codes = zip(*reports, strict=True)
        if self.rank == 0:
            for note in list(dict.fromkeys(note for some in notes for note in some))[:20]:
                click.echo(f"Note: {note}", err=True)
            for text in list(dict.fromkeys(filter(None, messages)))[:20]:
                ranks = [str(rank) for rank, other in enumerate(messages) if other == text]
                who = "" if len(ranks) == self.size else f"rank {', '.join(ranks[:20])}: "
                click.echo(f"Error: {who}{text}", err=True)
        if any(codes):
            raise SystemExit(max(codes))
        return list(values)
