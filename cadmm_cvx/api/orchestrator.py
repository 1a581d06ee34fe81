"""Run the loop from each start, with progress, signals and checkpoints, and keep the best."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from tqdm import tqdm

from cadmm_cvx.api.plan import Plan
from cadmm_cvx.api.tracking import Errors, Symmetry
from cadmm_cvx.files.checkpoint import Checkpoint
from cadmm_cvx.local.block import SubproblemFailure
from cadmm_cvx.local.conic import ConicBlock
from cadmm_cvx.loop import driver
from cadmm_cvx.loop.driver import Row, Run
from cadmm_cvx.loop.state import State
from cadmm_cvx.loop.status import Status
from cadmm_cvx.loop.team import Halt
from cadmm_cvx.result import tables
from cadmm_cvx.split.matrices import Array

FINAL = (Status.interrupted, Status.time_limit, Status.infeasible, Status.unbounded)


@dataclass
class Finish:
    """How one start ended. `private` is all private variables, in the order of the blocks."""

    status: Status
    message: str
    value: float
    point: Array
    private: Array
    rows: Array

    def beats(self, other: "Finish | None") -> bool:
        """A lower value wins, but between equal values a certified one does."""
        if other is None or self.status is Status.unbounded:
            return True
        if np.isclose(self.value, other.value, rtol=1e-7, atol=1e-12):
            return self.status is Status.converged and other.status is not Status.converged
        return self.value < other.value


class Orchestrator:
    """One call of `solve`."""

    def __init__(self, plan: Plan, symmetry: Symmetry, checkpoint: Checkpoint | None) -> None:
        self.plan, self.checkpoint, options = plan, checkpoint, plan.options
        self.limits = driver.Limits(options.tol, options.eps, options.max_iter, options.time_limit)
        constrained = any(group.limits.terms for group in plan.model.groups + plan.model.common)
        constrained = any(plan.team.gather(constrained))
        self.columns = tables.history_columns(plan.truth is not None, constrained)
        self.hooks = driver.Hooks()
        if plan.truth is not None:
            space, lead = plan.model.space, plan.team.rank == 0
            self.hooks.errors = Errors(space, plan.agents, plan.truth, symmetry, plan.count, lead)
        if checkpoint:
            self.hooks.save, self.hooks.save_due = self._save, checkpoint.due
        self.conic = [block for block in plan.agents.blocks if isinstance(block, ConicBlock)]
        self.number = 0
        self.best: Finish | None = None

    def run(self, started: float, interrupted: Callable[[], bool]) -> Finish:
        options, team = self.plan.options, self.plan.team
        self.hooks.interrupted = interrupted
        self.bar = tqdm(unit="it", leave=False) if options.progress and not team.rank else None
        if self.bar is not None or options.callback:
            self.hooks.report = self._report
        try:
            current = self._resume()
            while True:
                finish = self._one_start(current, started)
                self.best = finish if finish.beats(self.best) else self.best
                assert self.best is not None
                self.number += 1
                if finish.status in FINAL:
                    self.best.status, self.best.message = finish.status, finish.message
                if finish.status in FINAL or self.number == options.starts:
                    return self.best
                current = None
        finally:
            if self.bar is not None:
                self.bar.close()

    def _one_start(self, current: Run | None, started: float) -> Finish:
        plan, team = self.plan, self.plan.team
        resumed = current is not None
        current = current or Run(plan.start(self.number))
        if self.checkpoint and not resumed:
            team.together(lambda: self._save(current))
        steering = plan.steering(current.state)
        try:
            driver.run(current, steering, self.limits, self.hooks, started)
        except KeyboardInterrupt:  # in mid-iteration, so the last checkpoint stands
            if team.size > 1:
                raise
            current.status, current.message = Status.interrupted, "Interrupted."
        else:
            try:
                team.sum({})  # hears of a failure in the last iteration, and parts two saves
            except Halt as halt:
                current.status, current.message = halt.status, halt.message
            if self.checkpoint:
                team.together(lambda: self._save(current))
        point, value = _answer(current, self.limits.tol, plan.metric.traits.constrained)
        agreed = team.sum({}, {"point": point, "value": value})
        assert current.status is not None
        private = np.concatenate([np.zeros(0), *(block.private for block in self.conic)])
        rows = current.array()
        return Finish(
            current.status, current.message, float(agreed["value"]), agreed["point"], private, rows
        )

    def _report(self, row: Row) -> None:
        record = tables.record(row, self.columns)
        if self.bar is not None:
            residual = max(record["primal_residual"], record["dual_residual"])
            self.bar.set_postfix_str(f"f={record['objective']:.6g}, residual={residual:.0e}", False)
            self.bar.update()
        if self.plan.options.callback:
            try:
                self.plan.options.callback(record)
            except KeyboardInterrupt:
                raise SubproblemFailure("interrupted", "Interrupted in the callback.") from None

    def _save(self, current: Run) -> None:
        assert self.checkpoint is not None
        head: dict[str, object] = {"start": self.number}
        arrays = {f"state/{key}": a for key, a in current.state.arrays().items()}
        arrays |= {f"blocks/{key}": a for key, a in self.plan.agents.memory().items()}
        arrays["rows"] = current.array()
        if best := self.best:
            head["best"] = [best.status, best.message]
            arrays |= {f"best/{key}": np.asarray(getattr(best, key)) for key in _KEPT}
        self.checkpoint.save(head, arrays)

    def _resume(self) -> Run | None:
        saved = self.checkpoint.load() if self.checkpoint else None
        if saved is None:
            return None
        head, arrays = saved
        self.number = head["start"]
        self.plan.start(self.number)
        for key, array in self.plan.agents.memory().items():
            array[...] = arrays[f"blocks/{key}"]
        if "best" in head:
            status, message = head["best"]
            value, *rest = (arrays[f"best/{key}"] for key in _KEPT)
            self.best = Finish(Status(status), message, float(value), *rest)
        state = State.restore({key.removeprefix("state/"): a for key, a in arrays.items()})
        return Run(state, list(map(tuple, arrays["rows"].tolist())))


_KEPT = ("value", "point", "private", "rows")


def _answer(current: Run, tol: float, constrained: bool) -> tuple[Array, float]:
    """The certified point, or else the best one that passed the descent test."""
    state = current.state
    if current.status is Status.converged:
        same = np.allclose(state.best, state.proposal, rtol=tol, atol=0)
        if constrained or not same or state.value <= state.best_value:
            return state.proposal, state.value
    return state.best, np.inf if current.status is Status.infeasible else state.best_value
