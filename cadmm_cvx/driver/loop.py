"""Take steps until a status is reached. Only the driver watches the limits."""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf, nan
from typing import NamedTuple, NoReturn, Protocol

from cadmm_cvx.algorithms.general.metric import LOPSIDED
from cadmm_cvx.algorithms.method import PHASES
from cadmm_cvx.algorithms.state import Claim, Report, Step
from cadmm_cvx.certify.claim import FEASIBLE
from cadmm_cvx.certify.stationary import Verdict
from cadmm_cvx.common.clock import MESSAGES, Clock
from cadmm_cvx.common.communicator import WORD, Communicator
from cadmm_cvx.common.status import Critical, DeadEnd, Halt, Status
from cadmm_cvx.driver.run import NO_ROW, Point, Row, Run
from cadmm_cvx.linalg.matrices import EPSILON, Array
from cadmm_cvx.local.restoration import Restored

STRICTER = 10.0  # on the primal residual, after a violation that the loop's units do not show
AT_REST = "The estimates rest at a point that is not certified. Try other settings."
PLACES = {phase: place for place, phase in enumerate(PHASES)}


class Limits(NamedTuple):
    eps: float | None
    max_iter: int
    max_rounds: float
    clock: Clock


class OutOfRounds(Halt):
    def __init__(self, limit: float) -> None:
        super().__init__(Status.max_iter, f"Stopped at max_rounds={limit:.0f}. Raise it to go on.")


class UnitChecks(Protocol):
    """Each may end the loop, for the run to go on in other units."""

    def is_outdone(self, verdict: Verdict) -> bool: ...
    def passed(self, point: Point, verdict: Verdict) -> None: ...
    def violated(self, point: Point, clearly: bool) -> None: ...
    def delayed(self, run: Run) -> None: ...


class SaveTimes(Protocol):
    """Of a checkpoint's saves."""

    def begin_iteration(self) -> None: ...
    def due(self) -> bool: ...


@dataclass
class Driver:
    """The limits, and the loop's contact with the outside."""

    limits: Limits
    channel: Communicator  # which counts the method's messages
    name: Callable[[int], str]  # of a shared coordinate
    units: UnitChecks
    save: Callable[[Run], None]
    checkpoint: SaveTimes | None = None
    observe: Callable[[Run, Step, Row], Row] | None = None  # fills in further columns
    report: Callable[[Row], None] | None = None
    certify_without_multipliers: Callable[[Run], None] | None = None

    def drive(self, run: Run) -> NoReturn:
        """Continue `run` to the `Halt` that ends it."""
        method, comm, channel = run.method, run.method.metric.comm, self.channel
        ranks, earlier = comm.ranks, run.rows[-1].seconds if run.rows else 0.0
        self.conclude(run)
        while True:
            self._check_limits(run)
            may_diverge = method.may_diverge
            if may_diverge and run.termination.units_are_due(run.state.t):
                self.units.delayed(run)
            ranks.signals = self._signals  # type: ignore[method-assign]
            counts, strictness = (channel.trips, channel.numbers), run.termination.expected
            step = method.step(run.state, strictness)
            self._log(run, step, step.report.stricter(strictness), counts, earlier)

            stop, save = ranks.heard()
            if self.checkpoint:
                self.checkpoint.begin_iteration()
            if save or stop:  # first: a kill may come before a callback or a proof ends
                comm.attempt(None, self.save, run)
            if self.report:
                comm.attempt(None, self.limits.clock.aside, self.report, run.rows[-1])
            self.conclude(run)
            run.divergence.conclude(step, may_diverge)
            if stop:
                reasons = ranks.gather(self.limits.clock.reason())
                reason = Status.interrupted if Status.interrupted in reasons else Status.time_limit
                raise Halt(reason, comm.where(reasons.index(reason)) + MESSAGES[reason])

    def _signals(self) -> tuple[bool, bool]:
        """Whether to stop, and to save. They travel with the step's sums, so all ranks agree."""
        return bool(self.limits.clock.reason()), bool(self.checkpoint and self.checkpoint.due())

    def _log(
        self, run: Run, step: Step, expected: Report, counts: tuple[int, int], earlier: float
    ) -> None:
        """Take the new state, keep its proposal if that is the best so far, and add a row."""
        metric, before, state, report = run.method.metric, run.state, step.state, step.report
        accepted, last = state.k > before.k, run.rows[-1] if run.rows else NO_ROW
        if run.best.value == inf or (accepted and report.merit <= run.best.value):
            run.best = Point(step.proposal, metric.agents.private(), report.merit)
        run.state, run.claim = state, step.claim
        run.termination.note(state, expected)
        run.divergence.note(step, expected)
        if run.prices:
            run.prices.note(step)
        numbers = last.numbers_sent + self.channel.numbers - counts[1]
        row = Row(
            *(state.t, state.k, accepted, report.value, state.merit, report.primal, report.dual),
            before.rho.item(-1) * metric.scale.item(-1) if len(before.rho) else nan,
            earlier + self.limits.clock.charged() - run.method.lead,
            *(report.violation, report.outer_step if accepted else inf, nan, nan),
            last.rounds + self.channel.trips - counts[0],
            *(numbers, WORD * numbers),
            nan,
            PLACES.get(step.phase, len(PHASES)),
        )
        run.rows.append(
            self.limits.clock.aside(self.observe, run, step, row) if self.observe else row
        )

    def conclude(self, run: Run) -> None:
        """Raise `Halt` if the last proposal is certified, or a value of 0 is."""
        claim, check, tol = run.claim, run.termination, run.method.metric.tol
        if tol and (zero := check.zero_claim(run.state)):
            found, verdict = check.judge(zero, at_zero=True)
            if verdict.primal <= tol:
                run.claim = zero
                self._accept(run, zero, found, verdict)
        if claim is None or not tol or not check.is_due(claim, run.state.t):
            return None
        if self.certify_without_multipliers:
            return self.limits.clock.aside(self.certify_without_multipliers, run)
        run.claim = claim
        found, verdict = check.judge(claim)
        if not max(verdict[:2]) <= tol:
            return check.refuse(claim, verdict, run.state.t)
        return self._accept(run, claim, found, verdict)

    def _accept(self, run: Run, claim: Claim, found: Restored, verdict: Verdict) -> None:
        """Unless the constraints as declared, or the units, are against it."""
        (shared, private, violation, strictly), check = found, run.termination
        point, tol = Point(shared, private, verdict.value), check.metric.tol
        if not strictly:
            self.units.violated(point, violation > FEASIBLE)
        if violation > FEASIBLE or self.units.is_outdone(verdict):
            return check.refuse(claim, verdict._replace(primal=STRICTER * tol), run.state.t)
        run.best, run.verdict = point, verdict
        self.units.passed(point, verdict)
        check.resolve(shared, verdict)
        words = f"to within tol={tol:g}: {_residuals(*verdict[:2])}."
        end = Critical(words)
        raise end if check.is_only_critical(shared) else end.stationary

    def _check_limits(self, run: Run) -> None:
        limits, check = self.limits, run.termination
        if limits.max_rounds < inf and run.method.next_round > limits.max_rounds:
            raise OutOfRounds(limits.max_rounds)
        if not run.rows:
            return
        row = run.rows[-1]
        if limits.eps is not None and row.step < limits.eps:
            raise Halt(
                Status.small_step,
                f"The step of z fell below eps={limits.eps:g} at a point that is not stationary: "
                f"{_standing(run)}. Leave eps out to go on.",
            )
        if row.t >= limits.max_iter:
            advice, (primal, dual) = "Raise max_iter to go on.", _expected(run)
            if not run.method.is_admm:
                advice = AT_REST if _rests(run) else advice
                if row.objective > abs(run.rows[0].objective) / EPSILON > 0:
                    advice = (
                        "The objective keeps growing, so the method diverges. Try other settings."
                    )
            elif dual > LOPSIDED * primal:
                advice = "Raise max_iter, or lower rho."
                advice += " If x keeps growing, there may be no minimiser."
            elif primal > LOPSIDED * dual:
                advice = "Raise max_iter, or raise rho."
            stop = f"Stopped at max_iter={limits.max_iter} with {_standing(run)}."
            raise Halt(Status.max_iter, f"{stop} {advice}")
        if not run.method.metric.tol:
            return
        if run.divergence.adrift:
            raise DeadEnd(
                f"{self.name(run.divergence.farthest)} keeps growing while the objective levels "
                "off, so there may be no minimiser that way. Try another x0, more starts, or "
                "a bound."
            )
        if check.has_stalled(run.state.t):
            advice = "Try another rho or solver, or a larger tol."
            if not run.method.is_admm:
                advice = AT_REST if _rests(run) else "Try other settings."
            elif check.worst >= 0:
                name = self.name(check.worst)
                advice = f"The loop cannot resolve {name}: centre or rescale it. {advice}"
            raise Halt(
                Status.stalled,
                f"Neither the objective nor the residuals (at best {check.progress.least:.1e}) "
                f"have improved since iteration {run.state.t - check.progress.waited}. {advice}",
            )


def _expected(run: Run) -> Array:
    """The primal and dual residuals that a certificate can be expected to find."""
    return run.termination.strictness * (run.rows[-1].primal_residual, run.rows[-1].dual_residual)


def _rests(run: Run) -> bool:
    """Whether an algorithm's point was refused a certificate, and it does not move on."""
    return run.method.was_refused and _expected(run)[1] < run.method.metric.tol


def _residuals(primal: float, dual: float) -> str:
    return f"residuals {primal:.1e} (primal) and {dual:.1e} (dual)"


def _standing(run: Run) -> str:
    text, violation = _residuals(*_expected(run)), run.rows[-1].violation
    if run.best.value == inf and violation > 0:
        text += f"; no feasible point yet, the violation is {violation:.1e}"
    return text
