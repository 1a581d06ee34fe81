"""Run the loop from each start, with progress and checkpoints, and keep the best."""

from contextlib import nullcontext, suppress
from dataclasses import replace

import numpy as np

from cadmm_cvx.algorithms.state import Claim
from cadmm_cvx.api import saving, start
from cadmm_cvx.api.anytime import AnytimeState
from cadmm_cvx.api.confirming import CUT_SHORT, FAILED, FINAL, PROVED, Confirmation
from cadmm_cvx.api.memory import Memory
from cadmm_cvx.api.multipliers import duals_of
from cadmm_cvx.api.observer import Observer
from cadmm_cvx.api.options import Options
from cadmm_cvx.api.plan import Plan
from cadmm_cvx.api.reporter import Reporter
from cadmm_cvx.api.rescaling import Rescale, Rescaler
from cadmm_cvx.api.restarts import Finish, Restarts
from cadmm_cvx.api.start import Position
from cadmm_cvx.api.tie_search import TieSearch, UserPoint
from cadmm_cvx.api.tracking import Recorder, Symmetry
from cadmm_cvx.api.violation import most_violated
from cadmm_cvx.certify.stationary import DEFAULT_TOL
from cadmm_cvx.common.stateful import prefixed, section
from cadmm_cvx.common.status import Critical, DeadEnd, Halt, Status
from cadmm_cvx.driver.loop import Driver, Limits, OutOfRounds
from cadmm_cvx.driver.run import Point, Row, Run
from cadmm_cvx.exchange.tree_communicator import TreeCommunicator
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.result import outcome
from cadmm_cvx.result.checkpoint import Checkpoint

RESCUES = 3  # new starts after a dead end; more seldom find what these have not
LONGEST_SEARCH = 2000  # iterations of "auto" for multipliers, which mostly need under 50
FIRM = 1e3  # on its first ρ. With the usual one, its first steps leave a shallow minimum.


class Orchestrator:
    """One call of `solve`, with the `memory` of earlier ones."""

    def __init__(self, plan: Plan, symmetry: Symmetry = None, memory: Memory | None = None) -> None:
        self.plan, self.memory, options, model = plan, memory or Memory(), plan.options, plan.model
        comm, channel, metrics = plan.comm, plan.channel, list(options.metrics)
        constrained = any(comm.ranks.gather(any(group.constraints.terms for group in model.every)))
        columns = outcome.history_columns(plan.truth is not None, constrained, channel.pooled)
        self.layout = outcome.HistoryLayout(
            columns + metrics, metrics, type(options.method).__name__
        )
        self.rescaler, self.recorder = Rescaler(plan), Recorder(plan, symmetry)
        self.observer = (
            Observer(plan, channel, self.recorder)
            if isinstance(channel, TreeCommunicator)
            else None
        )
        self.checkpoint = None
        if options.checkpoint is not None:
            identity = plan.identity(model.fingerprint)
            self.checkpoint = Checkpoint(options.checkpoint, identity, comm.ranks)
        self.number, self.nudged = 0, False  # which start, and whether it is on its second try
        self.rescues, self.dead_end = 0, False  # new tries after one; and whether this was one
        self.origin: Array = np.zeros(0)  # where that start was, in the user's units
        self.best: Finish | None = None
        self.anytime: AnytimeState | None = None  # for the memory
        self.restarts = Restarts(plan)
        self.saved_at: int | None = None  # the iteration of this start that was saved last
        self.reporter = Reporter(plan, self.layout)

    def _driver(self) -> Driver:
        plan, options = self.plan, self.plan.options
        return Driver(
            Limits(options.eps, options.max_iter, plan.max_rounds, plan.clock),
            plan.channel,
            plan.unknowns.space.name,
            self.rescaler,
            self._save,
            self.checkpoint,
            self.observer or (None if self.recorder.is_idle else self.recorder),
            self.reporter if options.progress or options.callback else None,
            self._certify_without_multipliers if plan.users else None,
        )

    def run(self) -> Finish:
        options = self.plan.options
        with self.reporter:
            if self.observer and not self._late and (standing := self.memory.standing(self.plan)):
                self.restarts.note(0, finish := self.observer.repeated(standing))
                self.reporter(Row.of(finish.rows[0]))
                return finish
            run = self._resumed() or self._saved(self._first())
            while True:
                finish = self._finish(run)
                self.best = finish if finish.beats(self.best) else self.best
                assert self.best is not None
                self.restarts.note(self.number, finish)
                if finish.status in FINAL or self._late:
                    return replace(self.best, status=finish.status, message=finish.message)
                doubted = finish.certified and not self.nudged and self._doubts(finish)
                if self._late:
                    halt = OutOfRounds(self.plan.max_rounds)
                    return replace(self.best, status=halt.status, message=halt.message)
                if doubted:
                    self.nudged = True
                    run = start.nudged(self.plan, self._point(finish), self.number)
                elif self.dead_end and self.rescues < RESCUES and not self.best.certified:
                    run = self._rescued(finish)
                elif self.number + 1 < options.starts:
                    self.number, self.nudged = self.number + 1, False
                    run = self.restarts.begin(self.number, self.best)
                else:
                    return self.best
                self._saved(run)

    @property
    def _late(self) -> bool:
        return self.observer is not None and self.observer.late

    def _first(self) -> Run:
        plan = self.plan
        if plan.options.warm_start:
            return start.by_either_route(plan, lambda: start.warm(plan, self.memory.position))
        return start.cold(plan, 0)

    def _point(self, finish: Finish) -> Point:
        """In the plan's present units."""
        return Point(*self.plan.unknowns.from_user(finish.point, finish.private), finish.value)

    def _rescued(self, finish: Finish) -> Run:
        """From anywhere; but first from close by, if symmetry may have kept it infeasible."""
        self.rescues += 1
        number = self.plan.options.starts + self.rescues
        if self.rescues == 1 and finish.value == np.inf:
            return start.nudged(self.plan, self._point(finish), number)
        return start.cold(self.plan, number)

    def _doubts(self, finish: Finish) -> bool:
        """The paper's methods stay where the paper leaves them."""
        plan = self.plan
        if plan.copies or not plan.nonconvex:
            return False
        origin = plan.unknowns.from_user(*np.split(self.origin, [plan.unknowns.shared]))[0]
        return start.may_be_saddle(plan, origin, self._point(finish).shared)

    def _certify_without_multipliers(self, run: Run) -> None:
        """For a user's algorithm. Raise `Halt` if its point is certified, or there can be none."""
        plan, given = self.plan, self.plan.options
        assert run.claim is not None
        x, private = plan.unknowns.to_user(run.claim.point, plan.agents.private())
        x0 = None if plan.coupled else plan.model.space.unpack(x)
        options = Options(x0=x0, seed=given.seed, tol=given.tol, max_iter=LONGEST_SEARCH)
        for firmness in (FIRM, 1.0) if plan.nonconvex else (1.0,):
            search = Orchestrator(Plan(plan.router, options, plan.comm, plan.clock))
            if found := search._judged(x, private, firmness):
                break
        plan.lay_out()
        if found and found.certified:
            run.best = Point(*plan.unknowns.from_user(found.point, found.private), found.value)
            run.duals = found.duals
        if found:
            raise Halt(found.status, found.message)

    def _judged(self, x: Array, private: Array, firmness: float) -> Finish | None:
        """Solve from x, and test x itself with the answer's multipliers. None if that fails."""
        plan, run = self.plan, start.beside(self.plan, x, private)
        run.state.rho = firmness * run.state.rho
        run, end = self._ended(run)
        if (end := self._confirmed(run, end)).status is not Status.converged:
            return self._finished(run, end) if end.status in FINAL else None
        claim, found = run.claim, plan.unknowns.to_user(*run.best[:2])[1]
        assert claim is not None
        for own in (found, private)[: 1 + any(plan.comm.gather(len(private)))]:
            y, own = plan.unknowns.from_user(x, own)
            plan.agents.set_private(own)
            run.claim = Claim(y, claim.subgradients, np.zeros(2))
            try:
                with suppress(Rescale):
                    self._driver().conclude(run)
            except Halt as halt:
                if halt.status in (Status.converged, *FINAL):
                    return self._finished(run, halt)
        return None

    def _finish(self, run: Run) -> Finish:
        """Under "auto", a run goes on from a critical point if another piece of a tie descends."""
        while True:
            run, end = self._ended(run)
            if not isinstance(end := self._confirmed(run, end), Critical) or self.plan.copies:
                return self._finished(run, end)
            try:
                lower, stationary = TieSearch(self.plan, run, _solved_beside).outcome()
            except Halt as halt:
                return self._finished(run, halt if halt.status is Status.interrupted else end)
            if not lower:
                return self._finished(run, end.stationary if stationary else end)
            run = self._observed(start.moved(self.plan, run, *lower))

    def _finished(self, run: Run, end: Halt) -> Finish:
        plan, comm = self.plan, self.plan.comm
        status, message = end.status, end.message
        unheard = False  # of the start
        if self.observer and self._late:
            known = self.memory.anytime if plan.options.warm_start else None
            self.anytime = self.observer.settle_for_estimates(run, known)
            unheard = self.observer.state is None
            late, run = OutOfRounds(plan.max_rounds), self.observer.in_time(run)
            status, message = late.status, late.message
            if plan.options.warm_start and not self.observer.has_moved():
                message += " No better point was found, so the values are those of the warm start."
        if status is Status.converged and run.state.t == 1 and plan.copies:
            message += " The start was stationary already, and may be a saddle or a maximum."
        lost = all(each.value == np.inf for each in (run.best, self.best) if each)
        if lost and plan.metric.traits.elastic and status not in PROVED and not self._late:
            message += most_violated(plan, run.best)
        shared, private, value = run.best
        point, private = plan.unknowns.to_user(shared, private)
        point, value = comm.alike(point), float(value)
        if plan.reformulated and np.isfinite(value):
            value = plan.value_at(point, private)
        position = Position.of(plan, run)
        position.known = run.method.for_warm_start()
        size = abs(value) if np.isfinite(value) else 0.0
        return Finish(
            status,
            message,
            np.inf if status is Status.infeasible else value,
            point,
            private,
            run.table(len(self.recorder.columns)),
            duals_of(plan, run) if status is Status.converged else None,
            DEFAULT_TOL * size + plan.metric.traits.accuracy * plan.metric.f_scale,
            None
            if status in (*PROVED, Status.solver_error) or plan.unbuilt or unheard
            else position,
            run.prices.table() if run.prices else None,
        )

    def _ended(self, run: Run) -> tuple[Run, Halt]:
        """The run, perhaps in other units, and what stopped it."""
        comm = self.plan.comm
        try:
            try:
                while True:
                    run = self._rescaled(run, self._drive(run))
            except Halt:
                comm.ranks.sum(None)  # hears of a last iteration's failure, and parts two saves
                raise
        except Halt as halt:
            status, self.dead_end = halt.status, isinstance(halt, DeadEnd)
            if status not in CUT_SHORT or self.saved_at != run.state.t:  # or it saved, then stopped
                comm.together(lambda: self._save(run, status is Status.converged))
            return run, halt
        except KeyboardInterrupt:  # in mid-iteration, so the last checkpoint stands
            if comm.size > 1:
                raise
            return run, Halt(Status.interrupted, "Interrupted.")

    def _drive(self, run: Run) -> Rescale:
        """Iterate until the run needs other units, or a `Halt` ends it."""
        plan = self.plan
        if plan.unbuilt:
            raise plan.unbuilt
        try:
            try:
                self._driver().drive(run)
            except Halt as halt:
                if halt.status in (*FAILED, *PROVED):
                    self.rescaler.retake(run.best)
                failed = halt.status in FAILED and not isinstance(halt, DeadEnd)
                if failed and plan.options.tol and not plan.users:
                    self.rescaler.delayed(run)
                unproved = halt.status is Status.infeasible and plan.metric.traits.composite
                if halt.status in FAILED or unproved:
                    self.rescaler.reroute(run)
                raise
        except Rescale as wish:
            return wish

    def _rescaled(self, run: Run, wish: Rescale) -> Run:
        before, observer = dict(vars(self.plan)), self.observer
        try:
            with observer.keeping_its_best() if observer else nullcontext():
                return self._observed(start.rescaled(self.plan, wish, run))
        except (Halt, KeyboardInterrupt):  # the old run is reported, in its own units
            vars(self.plan).update(before)
            raise

    def _observed(self, run: Run) -> Run:
        if self.observer:
            self.observer.begin(run)
        return run

    def _confirmed(self, run: Run, end: Halt) -> Halt:
        confirm = Confirmation(self.plan, lambda other: Orchestrator(other).run())
        found = confirm.outcome(run, end, self.rescaler, first_try=not self.rescues)
        self.dead_end = isinstance(found, DeadEnd) or self.dead_end
        return found

    def _saved(self, run: Run) -> Run:
        """A run that is about to begin."""
        self.origin = np.append(*self.plan.unknowns.to_user(run.state.y, run.best.private))
        self.rescaler.begin_start()
        self._observed(run)
        self.plan.comm.together(lambda: self._save(run))
        return run

    def _save(self, run: Run, certified: bool = False) -> None:
        self.saved_at = run.state.t
        if self.checkpoint and not self.plan.unbuilt:
            head, arrays = saving.packed(self.plan, run, self.best, self.recorder.columns)
            head |= {"start": self.number, "nudged": self.nudged, "rescues": self.rescues}
            told, kept = self.restarts.saved()
            kept |= prefixed("units", self.rescaler.saved())
            if self.observer:
                kept |= prefixed("network", self.observer.saved(certified))
            self.checkpoint.save(head | told, arrays | kept | {"origin": self.origin})

    def _resumed(self) -> Run | None:
        former = self.plan.model.former_fingerprint
        if not self.checkpoint or (saved := self.checkpoint.load(former)) is None:
            return None
        plan, (head, arrays) = self.plan, saved
        self.rescaler.restore(section("units", arrays))
        self.number, self.nudged = head["start"], head.get("nudged", False)
        self.rescues = head.get("rescues", 0)
        self.origin = np.append(*plan.unknowns.to_user(*start.drawn(plan, self.number)))
        if len(origin := arrays.get("origin", np.zeros(0))) == len(self.origin):
            self.origin = origin
        self.restarts.restore(saved)
        run, self.best = saving.unpacked(plan, saved, self.recorder.columns)
        if self.observer:
            self.observer.restore(section("network", arrays), run)
        return run


def _solved_beside(plan: Plan, point: UserPoint) -> Finish:
    other = Orchestrator(plan)
    run = other._saved(start.by_either_route(plan, lambda: start.beside(plan, *point)))
    run, end = other._ended(run)
    return other._finished(run, other._confirmed(run, end))
