"""Run the loop from each start, with progress and checkpoints, and keep the best."""

from dataclasses import replace

import numpy as np
from tqdm import tqdm

from cadmm_cvx.api import saving, start
from cadmm_cvx.api.confirming import CUT_SHORT, FAILED, FINAL, PROVED, Confirmation
from cadmm_cvx.api.finish import Finish
from cadmm_cvx.api.observer import Observer
from cadmm_cvx.api.plan import Plan
from cadmm_cvx.api.rescaling import Rescale, Rescaler
from cadmm_cvx.api.restarts import Restarts
from cadmm_cvx.api.start import Position
from cadmm_cvx.api.tracking import Errors, Symmetry
from cadmm_cvx.api.violation import most_violated
from cadmm_cvx.common.matrices import Array
from cadmm_cvx.common.status import DeadEnd, Halt, Status
from cadmm_cvx.exchange.tree_team import TreeTeam
from cadmm_cvx.local.restoration import is_feasible
from cadmm_cvx.loop import driver
from cadmm_cvx.loop.damping import Trapped
from cadmm_cvx.loop.residuals import DEFAULT_TOL
from cadmm_cvx.loop.run import Row, Run
from cadmm_cvx.result import tables
from cadmm_cvx.result.checkpoint import Checkpoint

RESCUES = 3


class Orchestrator:
    """One call of `solve`. `last` is where the previous one stopped."""

    def __init__(self, plan: Plan, symmetry: Symmetry = None, last: Position | None = None) -> None:
        self.plan, self.last, options, model = plan, last, plan.options, plan.model
        team, truth = plan.team, plan.truth
        constrained = any(team.ranks.gather(any(group.limits.terms for group in model.every)))
        self.columns = tables.history_columns(truth is not None, constrained, team.pooled)
        self.rescaler = Rescaler(plan)
        self.hooks, self.checkpoint = driver.Hooks(plan.unknowns.space.name, self.rescaler), None
        errors = None if truth is None else Errors(plan, truth, symmetry)
        self.observer = Observer(plan, team, errors) if isinstance(team, TreeTeam) else None
        if self.observer:
            self.hooks.observe = self.observer
        else:
            self.hooks.errors = errors
        if options.checkpoint is not None:
            identity = plan.identity(model.fingerprint)
            self.checkpoint = Checkpoint(options.checkpoint, identity, team.ranks)
            self.hooks.save, self.hooks.save_due = self._save, self.checkpoint.due
        self.number, self.nudged = 0, False  # which start, and whether it is on its second try
        self.rescues, self.dead_end = 0, False  # new tries after one; and whether this was one
        self.origin: Array = np.zeros(0)  # where that start was, in the user's units
        self.best: Finish | None = None
        self.restarts = Restarts(plan)
        self.saved_at: int | None = None  # the iteration of this start that was saved last

    def run(self) -> Finish:
        options, team = self.plan.options, self.plan.team
        self.bar = tqdm(unit="it", leave=False) if options.progress and not team.rank else None
        if self.bar is not None or options.callback:
            self.hooks.report = self._report
        try:
            run = self._resumed() or self._saved(self._first())
            while True:
                finish = self._finish(run)
                self.best = finish if finish.beats(self.best) else self.best
                assert self.best is not None
                self.restarts.note(self.number, finish)
                if finish.status in FINAL or self._late:
                    return replace(self.best, status=finish.status, message=finish.message)
                doubted = finish.certified and not self.nudged and self._doubts(run)
                if self._late:
                    halt = driver.OutOfRounds(self.plan.max_rounds)
                    return replace(self.best, status=halt.status, message=halt.message)
                if doubted:
                    self.nudged, run = True, start.nudged(self.plan, run.best, self.number)
                elif self.dead_end and self.rescues < RESCUES and not self.best.certified:
                    run = self._rescued(run)
                elif self.number + 1 < options.starts:
                    self.number, self.nudged = self.number + 1, False
                    run = self.restarts.begin(self.number, self.best)
                else:
                    return self.best
                self._saved(run)
        finally:
            if self.bar is not None:
                self.bar.close()

    @property
    def _late(self) -> bool:
        return self.observer is not None and self.observer.late

    def _first(self) -> Run:
        plan = self.plan
        return start.warm(plan, self.last) if plan.options.warm_start else start.cold(plan, 0)

    def _rescued(self, run: Run) -> Run:
        """From anywhere; but first from close by, if symmetry may have kept it infeasible."""
        self.rescues += 1
        number = self.plan.options.starts + self.rescues
        if self.rescues == 1 and run.best.value == np.inf:
            return start.nudged(self.plan, run.best, number)
        return start.cold(self.plan, number)

    def _doubts(self, run: Run) -> bool:
        """The paper's methods stay where the paper leaves them."""
        plan = self.plan
        if plan.recipe.copies or not plan.metric.traits.nonconvex:
            return False
        return start.may_be_saddle(plan, plan.agents.frame.from_user(self.origin), run.best.shared)

    def _finish(self, run: Run) -> Finish:
        plan, team = self.plan, self.plan.team
        run, end = self._ended(run)
        end = self._confirmed(run, end)
        status, message = end.status, end.message
        if self.observer and self._late:
            late, run = driver.OutOfRounds(plan.max_rounds), self.observer.in_time(run)
            status, message = late.status, late.message
        if status is Status.converged and run.state.t == 1 and plan.recipe.copies:
            message += " The start was stationary already, and may be a saddle or a maximum."
        lost = all(each.value == np.inf for each in (run.best, self.best) if each)
        if lost and plan.metric.traits.elastic and status not in PROVED and not self._late:
            message += most_violated(plan, run.best)
        shared, private, value = run.best
        point, private = plan.unknowns.to_user(shared, private)
        point, value = team.alike(point), float(value)
        position = Position.of(plan, run)
        position.lessons = {name: part.lesson() for name, part in run.parts.items()}
        size = abs(value) if np.isfinite(value) else 0.0
        return Finish(
            status,
            message,
            np.inf if status is Status.infeasible else value,
            point,
            private,
            run.table(),
            self._duals(run) if status is Status.converged else None,
            DEFAULT_TOL * size + plan.metric.traits.accuracy * plan.metric.energy,
            None if status in (*PROVED, Status.solver_error) or plan.unbuilt else position,
            run.method.market.table() if run.method.market else None,
        )

    def _ended(self, run: Run) -> tuple[Run, Halt]:
        """The run, perhaps in other units, and what stopped it."""
        team = self.plan.team
        try:
            try:
                while True:
                    run = self._rescaled(run, self._drive(run))
            except Halt:
                team.ranks.sum(None)  # hears of a last iteration's failure, and parts two saves
                raise
        except Halt as halt:
            status, self.dead_end = halt.status, isinstance(halt, DeadEnd)
            if status not in CUT_SHORT or self.saved_at != run.state.t:  # or it saved, then stopped
                team.together(lambda: self._save(run, status is Status.converged))
            return run, halt
        except KeyboardInterrupt:  # in mid-iteration, so the last checkpoint stands
            if team.size > 1:
                raise
            return run, Halt(Status.interrupted, "Interrupted.")

    def _drive(self, run: Run) -> Rescale:
        """Iterate until the run needs other units, or a `Halt` ends it."""
        plan, given = self.plan, self.plan.options
        limits = driver.Limits(given.tol, given.eps, given.max_iter, plan.clock, plan.max_rounds)
        if plan.unbuilt:
            raise plan.unbuilt
        try:
            try:
                driver.drive(run, limits, self.hooks)
            except Halt as halt:
                if halt.status in FAILED and not isinstance(halt, DeadEnd) and given.tol:
                    self.rescaler.delayed(run)
                raise
        except Rescale as wish:
            return wish

    def _rescaled(self, run: Run, wish: Rescale) -> Run:
        before = dict(vars(self.plan))
        try:
            run = start.rescaled(self.plan, wish.units, run, wish.point)
        except (Halt, KeyboardInterrupt):  # the old run is reported, in its own units
            vars(self.plan).update(before)
            raise
        if self.observer:
            self.observer.begin(run)
        return run

    def _confirmed(self, run: Run, end: Halt) -> Halt:
        plan, traits = self.plan, self.plan.metric.traits
        confirm = Confirmation(plan, lambda other: Orchestrator(other).run())
        certified = run.verdict if end.status is Status.converged else None
        untested = traits.constrained and not certified
        if untested and not is_feasible(plan.agents, *run.best[:2], plan.team):
            run.best = run.best._replace(value=np.inf)
        lost = run.best.value == np.inf
        if traits.curved and (end.status is Status.infeasible or self.dead_end):
            if lost and not self.rescues and (found := confirm.convex_conflict()):
                return found
            self.dead_end = True
            return Trapped() if end.status is Status.infeasible else end
        if found := confirm.hidden_conflict(end, run.best):
            return found
        if certified and traits.may_fall and not traits.nonconvex and not plan.proof:
            return confirm.converged(end, self.rescaler.near(run.best), certified)
        final = plan.proof and plan.options.solver == "auto"  # it is a confirmation itself
        if end.status is Status.infeasible and (traits.conic or self.rescaler.count) and not final:
            return confirm.infeasible(end, closed=not self.rescaler.count)
        if end.status is Status.unbounded and lost and traits.constrained:
            return confirm.unbounded(end)
        return end

    def _duals(self, run: Run) -> Array:
        """NaN for the constraints of other ranks' agents."""
        agents, model, team = self.plan.agents, self.plan.model, self.plan.team
        duals = np.full(model.duals.size, np.nan, complex)
        if self.plan.metric.traits.constrained:
            assert run.claim is not None
            for block, s in zip(
                agents.blocks, agents.by_block(run.claim.subgradients), strict=True
            ):
                block.report(s, duals)
            common = slice(model.first_common_dual, None)
            duals[common] = team.ranks.gather(duals[common])[0]
            if team.apart and model.resources.members:
                own = model.resources.prices(duals, model.resources.led())
                real, imaginary = team.ranks.sum((own.real, own.imag))
                model.resources.spread(duals, real + 1j * imaginary)
        return duals

    def _report(self, row: Row) -> None:
        if row.rounds > self.plan.max_rounds:
            return
        record = tables.record(row, self.columns)
        if self.bar is not None:
            residual = max(record["primal_residual"], record["dual_residual"])
            self.bar.set_postfix_str(f"f={record['objective']:.6g}, residual={residual:.0e}", False)
            self.bar.update()
        if self.plan.options.callback:
            try:
                self.plan.options.callback(record)
            except KeyboardInterrupt:
                raise Halt(Status.interrupted, "Interrupted in the callback.") from None

    def _saved(self, run: Run) -> Run:
        """A run that is about to begin."""
        self.origin, self.rescaler.count = self.plan.agents.frame.to_user(run.state.y), 0
        if self.observer:
            self.observer.begin(run)
        self.plan.team.together(lambda: self._save(run))
        return run

    def _save(self, run: Run, certified: bool = False) -> None:
        self.saved_at = run.state.t
        if self.checkpoint and not self.plan.unbuilt:
            head, arrays = saving.packed(self.plan, run, self.best)
            head |= {"start": self.number, "nudged": self.nudged, "rescues": self.rescues}
            told, kept = self.restarts.saved()
            kept |= saving.named("units", self.rescaler.saved())
            if self.observer:
                kept |= saving.named("network", self.observer.saved(certified))
            self.checkpoint.save(head | told, arrays | kept | {"origin": self.origin})

    def _resumed(self) -> Run | None:
        former = self.plan.model.former_fingerprint
        if not self.checkpoint or (saved := self.checkpoint.load(former)) is None:
            return None
        plan, (head, arrays) = self.plan, saved
        self.rescaler.restore(saving.part("units", arrays))
        self.number, self.nudged = head["start"], head.get("nudged", False)
        self.rescues = head.get("rescues", 0)
        self.origin = plan.agents.frame.to_user(start.drawn(plan, self.number)[0])
        if len(origin := arrays.get("origin", np.zeros(0))) == len(self.origin):
            self.origin = origin
        self.restarts.restore(saved)
        run, self.best = saving.unpacked(plan, saved)
        if self.observer:
            if run.rows:  # the agents have factorised H before, and those rounds are counted
                run.method.penalty(run.state.rho)
            self.observer.restore(saving.part("network", arrays), run)
        return run
