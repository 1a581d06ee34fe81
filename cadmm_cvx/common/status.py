"""How a run can end."""

from dataclasses import dataclass
from enum import StrEnum


class Status(StrEnum):
    """How a run ended. Each member equals its name as text.

    Attributes:
        converged: The point is certified as feasible and stationary.
        small_step: The paper's stop, `eps`, fired at a point that is not certified.
        stalled: The run stopped making progress.
        max_iter: It reached `max_iter` or `max_rounds`.
        time_limit: It reached `time_limit`.
        infeasible: It is proved that no point meets the constraints.
        unbounded: It is proved that the objective has no lower bound.
        solver_error: A subproblem failed, or the iterates overflowed.
        interrupted: Ctrl-C or SIGTERM ended it.
    """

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
