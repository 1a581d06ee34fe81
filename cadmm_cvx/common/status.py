"""How a run can end."""

from dataclasses import dataclass
from enum import StrEnum


class Status(StrEnum):
    """`converged`, `infeasible` and `unbounded` are certified. The others claim nothing."""

    converged = "converged"
    small_step = "small_step"
    stalled = "stalled"
    max_iter = "max_iter"
    time_limit = "time_limit"
    infeasible = "infeasible"
    unbounded = "unbounded"
    solver_error = "solver_error"
    interrupted = "interrupted"


@dataclass
class Halt(Exception):
    """Ends the run. Raised in one rank's own work, it reaches the others at the next sum."""

    status: Status
    message: str


class Critical(Halt):
    """The certificate holds for one slope of a kink that is linearised, and there are others."""

    def __init__(self, words: str) -> None:
        more = "A term that is linearised has a kink there, so some direction may still descend."
        super().__init__(Status.converged, f"Critical {words} {more} Try more starts.")
        self.stationary = Halt(Status.converged, f"Stationary {words}")


class DeadEnd(Halt):
    """This start leads nowhere, but another may."""

    def __init__(self, message: str) -> None:
        super().__init__(Status.stalled, message)
