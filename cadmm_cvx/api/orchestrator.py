"""Run the loop from each start, with progress and checkpoints, and keep the best."""

from dataclasses import replace

import numpy as np
from tqdm import tqdm

from cadmm_cvx.api import saving, start
from cadmm_cvx.api.finish import Finish
from cadmm_cvx.api.observer import Observer
from cadmm_cvx.api.options import Options
from cadmm_cvx.api.plan import Plan
from cadmm_cvx.api.restarts import Restarts
from cadmm_cvx.api.start import Position
from cadmm_cvx.api.tracking import Errors, Symmetry
from cadmm_cvx.api.violation import most_violated
from cadmm_cvx.common.matrices import Array
from cadmm_cvx.common.status import DeadEnd, Halt, Status
from cadmm_cvx.exchange.tree_team import TreeTeam
from cadmm_cvx.local.routes import Router
from cadmm_cvx.loop import driver
from cadmm_cvx.loop.damping import Trapped
from cadmm_cvx.loop.residuals import DEFAULT_TOL
from cadmm_cvx.loop.run import Row, Run
from cadmm_cvx.result import tables
from cadmm_cvx.result.checkpoint import Checkpoint

CUT_SHORT = (Status.interrupted, Status.time_limit)
PROVED = (Status.infeasible, Status.unbounded)
FINAL = (*CUT_SHORT, *PROVED)
RESCUES = 3


class Orchestrator:
    """One call of `solve`. `last` is where the previous one stopped."""

    def __init__(self, plan: Plan, symmetry: Symmetry = None, last: Position | None = None) -> None:
        self.plan, self.last, options, model = plan, last, plan.options, plan.model
        team, truth = plan.team, plan.truth
        constrained = any(team.ranks.gather(any(group.limits.terms for group in model.every)))
        self.columns = tables.history_columns(truth is not None, constrained, team.pooled)
        self.hooks, self.checkpoint = driver.Hooks(plan.unknowns.space.name), None
        errors = None if truth is None else Errors(plan.agents, truth, symmetry, plan.count, team)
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
        plan, team, given = self.plan, self.plan.team, self.plan.options
        limits = driver.Limits(given.tol, given.eps, given.max_iter, plan.clock, plan.max_rounds)
        try:
            try:
                if plan.unbuilt:
                    raise plan.unbuilt
                driver.drive(run, limits, self.hooks)
            except Halt:
                team.ranks.sum(None)  # hears of a last iteration's failure, and parts two saves
                raise
        except Halt as halt:
            status, message, self.dead_end = halt.status, halt.message, isinstance(halt, DeadEnd)
            if status not in CUT_SHORT or self.saved_at != run.state.t:  # or it saved, then stopped
                team.together(lambda: self._save(run, status is Status.converged))
        except KeyboardInterrupt:  # in mid-iteration, so the last checkpoint stands
            if team.size > 1:
                raise
            status, message = Status.interrupted, "Interrupted."
        if plan.metric.traits.curved and (status is Status.infeasible or self.dead_end):
            status, message = self._if_convex_conflict(run, status, message)
        if (
            status is Status.unbounded
            and run.best.value == np.inf
            and plan.metric.traits.constrained
        ):
            status, message = self._if_feasible(message)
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

    def _feasibility(self, convex: bool) -> Finish:
        plan, given = self.plan, self.plan.options
        kept = "solver", "seed", "max_iter", "network", "max_rounds"
        options = Options(**{key: getattr(given, key) for key in kept})
        router = Router(plan.model.without_objective(convex), proof=True)
        found = Orchestrator(Plan(router, options, plan.team, plan.clock)).run()
        with plan.team.alongside():
            plan.team.lay_out(plan.unknowns.shared, plan.agents.size, plan.model.uses)
        return found

    def _if_convex_conflict(self, run: Run, status: Status, message: str) -> tuple[Status, str]:
        """A linearisation proves nothing, so ask the convex constraints alone."""
        if run.best.value == np.inf and not self.rescues:
            found = self._feasibility(convex=True)
            if found.status in FINAL:
                return found.status, found.message
        self.dead_end = True
        return Status.stalled, Trapped().message if status is Status.infeasible else message

    def _if_feasible(self, message: str) -> tuple[Status, str]:
        """A falling ray proves nothing without a feasible point, so look for one alone."""
        found = self._feasibility(convex=False)
        if found.status is Status.converged or found.value < np.inf:
            return Status.unbounded, message
        if found.status is Status.infeasible:
            return found.status, found.message
        return (
            found.status,
            f"The objective falls along a ray, but no point was feasible. {found.message}",
        )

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
        self.origin = self.plan.agents.frame.to_user(run.state.y)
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
            if self.observer:
                kept |= saving.named("network", self.observer.saved(certified))
            self.checkpoint.save(head | told, arrays | kept | {"origin": self.origin})

    def _resumed(self) -> Run | None:
        former = self.plan.model.version_1_fingerprint
        if not self.checkpoint or (saved := self.checkpoint.load(former)) is None:
            return None
        plan, (head, arrays) = self.plan, saved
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
