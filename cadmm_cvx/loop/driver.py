"""Run iterations until a status is reached, and keep the tables' rows."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from math import isfinite

import numpy as np

from cadmm_cvx.loop import divergence
from cadmm_cvx.loop.agents import Array
from cadmm_cvx.loop.algorithm import iterate
from cadmm_cvx.loop.state import FEASIBLE, State, Trial
from cadmm_cvx.loop.status import Status
from cadmm_cvx.loop.steering import Steering, Sums
from cadmm_cvx.loop.team import Halt

COLUMNS = (
    *("t", "k", "accepted", "objective", "merit", "primal_residual", "dual_residual"),
    *("rho", "seconds", "violation", "step", "eps1", "eps2"),
)
Row = tuple[float, ...]


@dataclass(frozen=True)
class Limits:
    tol: float
    eps: float | None
    max_iter: int
    time_limit: float | None


@dataclass
class Run:
    """A run as far as it has got. `rows` has the `COLUMNS` of each iteration."""

    state: State
    rows: list[Row] = field(default_factory=list)
    status: Status | None = None
    message: str = ""

    def array(self) -> Array:
        return np.array(self.rows, float).reshape(-1, len(COLUMNS))


@dataclass
class Hooks:
    """The loop's contact with the outside."""

    errors: Callable[[Array, Array], Array] | None = None  # shares of ε₁ and ε₂, from y and u − By
    report: Callable[[Row], None] | None = None
    save: Callable[[Run], None] | None = None
    save_due: Callable[[], bool] = lambda: False
    interrupted: Callable[[], bool] = lambda: False


def run(current: Run, steering: Steering, limits: Limits, hooks: Hooks, started: float) -> None:
    """Continue `current` to its end. `started` is the clock's reading when this call began."""
    team = steering.metric.team
    steering.load(current.state)
    earlier = current.state.seconds  # of a resumed run
    flags = {"late": False, "signal": False}

    def observe(y: Array, trial: Trial) -> Sums:
        flags["signal"] = hooks.interrupted()
        flags["late"] = time.perf_counter() - started >= (limits.time_limit or np.inf)
        sums: Sums = {**flags, "save": hooks.save_due()}
        if hooks.errors:
            sums["errors"] = team.attempt(np.zeros(2), hooks.errors, y, trial.u - trial.seen)
        return sums

    try:
        while True:
            _check(current.state, limits)
            before = current.state
            state, trial, sums = iterate(before, steering, observe)
            if not isfinite(sums["work"]):
                raise _overflow(before)
            state.seconds = earlier + time.perf_counter() - started
            row = _row(before, state, sums)
            steering.adjust(before, state, trial, sums)
            current.state = state
            current.rows.append(row)
            if hooks.report:
                team.attempt(None, hooks.report, row)
            if not _converged(state, limits):
                divergence.judge(steering.metric, state, trial, sums, patient=not limits.tol)
                _check_clock(state, sums, flags, steering)
            if sums["save"] and hooks.save:
                team.attempt(None, hooks.save, current)
    except Halt as halt:
        current.status, current.message = halt.status, halt.message


def _row(before: State, state: State, sums: Sums) -> Row:
    return (
        *(state.t, state.k, state.k > before.k, state.value, state.merit, state.primal, state.dual),
        *(before.rho[-1] if len(before.rho) else np.nan, state.seconds),
        *(state.violation, state.outer_step, *sums.get("errors", (np.nan, np.nan))),
    )


def _converged(state: State, limits: Limits) -> bool:
    close = limits.tol > 0 and state.primal <= limits.tol and state.dual <= limits.tol
    return close and state.violation <= FEASIBLE and isfinite(state.value) and not state.strayed


def _residuals(state: State) -> str:
    text = f"residuals {state.primal:.1e} (primal) and {state.dual:.1e} (dual)"
    if state.best_value == np.inf and state.violation > FEASIBLE:
        text += f"; no feasible point yet, the violation is {state.violation:.1e}"
    return text


def _check(state: State, limits: Limits) -> None:
    if _converged(state, limits):
        message = f"Stationary to within tol={limits.tol:g}: {_residuals(state)}."
        if state.t == 1:
            message += " The start was stationary already, and may be a saddle or a maximum."
        raise Halt(Status.converged, message)
    if limits.eps is not None and state.outer_step < limits.eps:
        raise Halt(
            Status.small_step,
            f"‖z⁺ − z‖ fell below eps={limits.eps:g} at a point that is not stationary: "
            f"{_residuals(state)}. Leave eps out to go on.",
        )
    if state.t >= limits.max_iter:
        raise Halt(
            Status.max_iter,
            f"Stopped at max_iter={limits.max_iter} with {_residuals(state)}. Raise max_iter"
            f"{_advice(state)}",
        )


def _advice(state: State) -> str:
    if state.dual > 1e3 * state.primal:
        return ", or lower rho. If x keeps growing, there may be no minimiser."
    return ", or raise rho." if state.primal > 1e3 * state.dual else " to go on."


def _check_clock(state: State, sums: Sums, flags: dict[str, bool], steering: Steering) -> None:
    team = steering.metric.team
    if sums["signal"]:
        where = team.where(team.gather(flags["signal"]).index(True))
        raise Halt(Status.interrupted, f"{where}Interrupted. This is the best point so far.")
    if sums["late"]:
        where = team.where(team.gather(flags["late"]).index(True))
        raise Halt(Status.time_limit, f"{where}Out of time. Raise time_limit{_advice(state)}")


def _overflow(state: State) -> Halt:
    if state.best_value < -1e100:
        return Halt(Status.unbounded, "The objective fell below −1e100: it has no lower bound.")
    return Halt(
        Status.solver_error, "The iterates overflowed. Rescale the data, or try a larger rho."
    )
