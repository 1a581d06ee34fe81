"""Iterate until a status is reached. Only the driver watches the limits."""

from collections.abc import Callable
from dataclasses import dataclass, field
from math import inf, isfinite, nan
from typing import Any, NamedTuple, NoReturn, Protocol

import numpy as np

from cadmm_cvx.certify.claim import FEASIBLE
from cadmm_cvx.certify.stationary import Verdict
from cadmm_cvx.common.clock import MESSAGES, Clock
from cadmm_cvx.common.matrices import Array
from cadmm_cvx.common.status import DeadEnd, Halt, Status
from cadmm_cvx.loop.algorithm import iterate
from cadmm_cvx.loop.gate import Claim
from cadmm_cvx.loop.method import Method
from cadmm_cvx.loop.part import Part
from cadmm_cvx.loop.penalty import LOPSIDED
from cadmm_cvx.loop.run import Point, Row, Run
from cadmm_cvx.loop.state import Report, State, Trial

STRICTER = 10.0  # on the primal residual, after a violation that the loop's units do not show


@dataclass(frozen=True)
class Limits:
    tol: float
    eps: float | None
    max_iter: int
    clock: Clock
    max_rounds: float = inf


class OutOfRounds(Halt):
    def __init__(self, limit: float) -> None:
        super().__init__(Status.max_iter, f"Stopped at max_rounds={limit:.0f}. Raise it to go on.")


class UnitChecks(Protocol):
    """Each may end the loop, for the run to go on in other units."""

    def passed(self, point: Point, verdict: Verdict) -> None: ...
    def violated(self, point: Point, clearly: bool) -> None: ...
    def delayed(self, run: Run) -> None: ...


@dataclass
class Hooks:
    """The loop's contact with the outside."""

    name: Callable[[int], str]  # of a shared coordinate
    units: UnitChecks
    errors: Callable[[Array, Array], Array] | None = None  # ε₂ and ε₁ by rank, from y and u − By
    observe: Callable[[Run, Trial, Row], Row] = lambda run, trial, row: row
    report: Callable[[Row], None] | None = None
    save: Callable[[Run], None] = lambda run: None
    save_due: Callable[[], bool] = lambda: False


class _Signs(NamedTuple):
    stop: float
    save: float
    errors: Any


@dataclass(eq=False)
class _Outside(Part):
    """Carries what each rank has heard from outside to all, so that they act together."""

    hooks: Hooks = field(kw_only=True)
    clock: Clock = field(kw_only=True)
    method: Method = field(kw_only=True)

    def share(self, trial: Trial) -> _Signs:
        self.reason, errors, team = self.clock.reason(), None, self.metric.team
        if self.hooks.errors:
            point, gap = trial.coordinated.y, self.method.gap(trial)
            errors = team.attempt(np.zeros(1 + team.size), self.hooks.errors, point, gap)
        return _Signs(self.reason is not None, self.hooks.save_due(), errors)

    def adjust(self, state: State, trial: Trial, report: Report, total: _Signs) -> None:
        self.signs = total

    def halt(self) -> NoReturn:
        team = self.metric.team
        reasons = team.ranks.gather(self.reason)
        reason = Status.interrupted if Status.interrupted in reasons else Status.time_limit
        raise Halt(reason, team.where(reasons.index(reason)) + MESSAGES[reason])


def drive(run: Run, limits: Limits, hooks: Hooks) -> NoReturn:
    """Continue `run` to the `Halt` that ends it."""
    method, earlier = run.method, run.rows[-1].seconds if run.rows else 0.0
    outside = _Outside(method.metric, hooks=hooks, clock=limits.clock, method=method)
    method.observers.append(outside)
    _conclude(run, limits, hooks)
    while True:
        _check_limits(run, limits, hooks)
        if limits.tol and run.gate.is_late(run.state.t) and method.will_be_watched:
            hooks.units.delayed(run)
        state, trial, report = iterate(run.state, method)
        if not isfinite(report.imbalance):
            raise Halt(Status.solver_error, "The iterates overflowed. Try a larger rho.")
        _keep(run, state, trial, report, limits.tol)
        method.adjust(state, trial, run.gate.stricter(report))
        run.state, signs = state, outside.signs
        row = _row(run, trial, report, earlier + limits.clock.elapsed(), signs.errors)
        run.rows.append(hooks.observe(run, trial, row))
        if signs.save or signs.stop:  # first: a kill may come before a callback or a proof ends
            method.team.attempt(None, hooks.save, run)
        if hooks.report:
            method.team.attempt(None, hooks.report, run.rows[-1])
        _conclude(run, limits, hooks)
        run.watch.judge(method.watched)
        if method.leader and (guess := method.leader.normals()) is not None:
            run.watch.separate(trial.coordinated.y, guess)
        if signs.stop:
            outside.halt()


def _keep(run: Run, state: State, trial: Trial, report: Report, tol: float) -> None:
    """Note the proposal if it is the best so far, and if it may be stationary."""
    metric, proposal = run.method.metric, trial.coordinated.proposal
    if run.best.value == inf or (state.k > trial.before.k and report.merit <= run.best.value):
        run.best = Point(proposal, metric.agents.private(), report.merit)
    leader = run.method.leader
    strayed = leader and metric.traits.nonconvex and report.exceeds(state.merit)
    run.claim = None
    if tol and max(report.primal, report.dual) <= tol and not strayed:
        residuals = np.array([report.primal, report.dual])
        run.claim = Claim(proposal, run.method.subgradients(trial.local), residuals)


def _row(run: Run, trial: Trial, report: Report, seconds: float, errors: Any) -> Row:
    state, before = run.state, trial.before
    accepted = state.k > before.k
    rho = before.rho[-1] * run.method.metric.scale[-1] if len(before.rho) else nan
    return Row(
        *(state.t, state.k, accepted, report.value, state.merit, report.primal, report.dual, rho),
        *(seconds, report.violation, report.outer_step if accepted else inf),
        *((nan, nan) if errors is None else (errors[1:].max(), errors[0])),
    )


def _conclude(run: Run, limits: Limits, hooks: Hooks) -> None:
    """Raise `Halt` if the last proposal is certified."""
    claim, gate, tol = run.claim, run.gate, limits.tol
    if claim is None or not tol or not gate.is_due(claim, run.state.t, tol):
        return None
    (shared, private, violation, strictly), verdict = gate.judge(claim, tol)
    point = Point(shared, private, verdict.value)
    if not max(verdict[:2]) <= tol:
        return gate.refuse(claim, verdict, run.state.t, tol)
    if not strictly:
        hooks.units.violated(point, violation > FEASIBLE)
    if violation > FEASIBLE:
        return gate.refuse(claim, verdict._replace(primal=STRICTER * tol), run.state.t, tol)
    run.best, run.verdict = point, verdict
    hooks.units.passed(point, verdict)
    gate.resolve(shared, verdict, tol)
    residuals = f"residuals {verdict.primal:.1e} (primal) and {verdict.dual:.1e} (dual)"
    words = f"to within tol={tol:g}: {residuals}."
    if not gate.is_only_critical(shared):
        raise Halt(Status.converged, f"Stationary {words}")
    raise Halt(
        Status.converged,
        f"Critical {words} A term that is linearised has a kink there, so some direction may still "
        "descend. Try more starts.",
    )


def _check_limits(run: Run, limits: Limits, hooks: Hooks) -> None:
    if run.method.elapsed > limits.max_rounds:
        raise OutOfRounds(limits.max_rounds)
    if not run.rows:
        return
    row, gate = run.rows[-1], run.gate
    if limits.eps is not None and row.step < limits.eps:
        raise Halt(
            Status.small_step,
            f"The step of z fell below eps={limits.eps:g} at a point that is not stationary: "
            f"{_residuals(run)}. Leave eps out to go on.",
        )
    if row.t >= limits.max_iter:
        advice, (primal, dual) = " to go on.", _expected(run)
        if dual > LOPSIDED * primal:
            advice = ", or lower rho. If x keeps growing, there may be no minimiser."
        elif primal > LOPSIDED * dual:
            advice = ", or raise rho."
        raise Halt(
            Status.max_iter,
            f"Stopped at max_iter={limits.max_iter} with {_residuals(run)}. Raise max_iter{advice}",
        )
    if limits.tol and run.watch.adrift:
        raise DeadEnd(
            f"{hooks.name(run.watch.farthest)} keeps growing while the objective levels off, so "
            "there may be no minimiser that way. Try another x0, more starts, or a bound."
        )
    if limits.tol and gate.has_stalled(run.state.t):
        advice = "Try another rho or solver, or a larger tol."
        if gate.worst >= 0:
            advice = (
                f"The loop cannot resolve {hooks.name(gate.worst)}: centre or rescale it. {advice}"
            )
        raise Halt(
            Status.stalled,
            f"Neither the objective nor the residuals (at best {gate.least_residual:.1e}) have "
            f"improved since iteration {gate.progress_at}. {advice}",
        )


def _expected(run: Run) -> Array:
    """The primal and dual residuals that a certificate can be expected to find."""
    return run.gate.strictness * (run.rows[-1].primal_residual, run.rows[-1].dual_residual)


def _residuals(run: Run) -> str:
    row, (primal, dual) = run.rows[-1], _expected(run)
    text = f"residuals {primal:.1e} (primal) and {dual:.1e} (dual)"
    if run.best.value == inf and row.violation > 0:
        text += f"; no feasible point yet, the violation is {row.violation:.1e}"
    return text
