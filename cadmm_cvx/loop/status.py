"""How a run can end."""

from enum import StrEnum


class Status(StrEnum):
    """Only `converged` says that the stationarity test held at the returned point."""

    converged = "converged"
    small_step = "small_step"
    stalled = "stalled"
    max_iter = "max_iter"
    time_limit = "time_limit"
    infeasible = "infeasible"
    unbounded = "unbounded"
    solver_error = "solver_error"
    interrupted = "interrupted"
