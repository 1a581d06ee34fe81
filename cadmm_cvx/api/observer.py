"""On a network, the one who sees all agents. It writes their errors down, and tells them nothing.

An iteration that ends after `max_rounds` is simulated to its end, so that a checkpoint is whole.
The observer then reports what the agents had in time.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cadmm_cvx.algorithms.auto.interior_point import NEARLY
from cadmm_cvx.algorithms.general.edge_form import EdgeAdmm
from cadmm_cvx.algorithms.state import Iterate, Step
from cadmm_cvx.api.anytime import AnytimeAdmm, AnytimeState
from cadmm_cvx.api.plan import Plan
from cadmm_cvx.api.restarts import Finish
from cadmm_cvx.api.tracking import Errors, Estimates, Recorder
from cadmm_cvx.certify.claim import FEASIBLE
from cadmm_cvx.certify.stationary import ROUNDING
from cadmm_cvx.common.stateful import prefixed, section
from cadmm_cvx.common.status import Halt
from cadmm_cvx.driver.run import COLUMNS, NO_ROW, Point, Row, Run
from cadmm_cvx.exchange.tree_communicator import TreeCommunicator
from cadmm_cvx.linalg.matrices import Array, less, summed
from cadmm_cvx.split.allocation import Columns

COSTS = "rounds", "numbers_sent", "bits_sent"


class Observer:
    """`estimates` and the `best` point are the last that the agents had in time.

    Until their start is settled, that is x0, the variables' values in a warm start, or 0.
    `latest` are the estimates of the last iteration, late or not, for a run that is to resume.
    """

    def __init__(self, plan: Plan, comm: TreeCommunicator, recorder: Recorder) -> None:
        self.plan, self.comm, self.tree, self.recorder = plan, comm, comm.tree, recorder
        self._order = np.argsort(plan.agents.agent_numbers())
        columns = plan.model.columns
        y = np.zeros(columns.size)
        y = comm.together(lambda: columns.current(y)) if plan.options.warm_start else y
        y = y if plan.x0 is None else np.where(np.isnan(plan.x0), y, plan.x0)
        self.estimates = self.latest = self._agreed(y)
        self.best: Point | None = None
        self.state: Iterate | None = None  # the last in time, if it is in the present units
        self._start, self._anytime = y, AnytimeAdmm.if_it_applies(plan)
        self._counts = self.tree.saved()  # at the end of the last iteration

    @property
    def late(self) -> bool:
        return self.tree.rounds > self.plan.max_rounds

    def _agreed(self, y: Array) -> Estimates:
        """All agents have this point."""
        model = self.plan.model
        held = model.columns.holders.columns if isinstance(model.columns, Columns) else y
        return Estimates(y, [np.zeros((model.count, model.space.size))], np.zeros(len(held)))

    def _seen(self, y: Array, gap: Array | None) -> Estimates:
        found = Estimates.of(self.plan.agents, y, gap)
        batches = [*found.shared] or [np.zeros((0, self.plan.model.space.size))]
        return Estimates(
            found.y, [batches[0] if len(batches) == 1 else np.vstack(batches)], found.own
        )

    def begin(self, run: Run) -> None:
        self._y = run.state.y  # before the next iteration
        self.latest = self._agreed(self.plan.agents.frame.to_user(run.state.y))
        if not self.late:
            self.estimates, self.best, self.state = self.latest, run.best, run.state
        elif self.best is None:  # no agent has heard of the start, or of any value
            unknowns, y = self.plan.unknowns, self.estimates.y
            private = (
                y[unknowns.shared :]
                if self.plan.coupled
                else 0 * unknowns.to_user(*run.best[:2])[1]
            )
            self.best = Point(*unknowns.from_user(y[: unknowns.shared], private), np.inf)

    @contextmanager
    def keeping_its_best(self) -> Iterator[None]:
        """While the plan takes other units, in the course of which the rounds may run out."""
        best, self.state = self.best, None
        known = best and self.plan.unknowns.to_user(best.shared, best.private)
        yield
        if best and known and self.best is best:
            self.best = Point(*self.plan.unknowns.from_user(*known), best.value)

    def __call__(self, run: Run, step: Step, row: Row) -> Row:
        method, self._counts, y = run.method, self.tree.saved(), self._y
        self.latest, self._y = self._seen(step.y, step.gap), step.state.y
        if not self.late:
            self.estimates, self.best, self.state = self.latest, run.best, run.state
        elif isinstance(method, EdgeAdmm) and method.held is not None:
            self.estimates = self._seen(y, method.held - self.plan.agents.rows(y))
        return self._measured(row, self.latest)

    def _measured(self, row: Row, estimates: Estimates) -> Row:
        """The disagreement is the largest distance of an entry of an x_i from the agents' mean."""
        comm, (offsets,) = self.comm.ranks, estimates.shared
        row, total = self.recorder.completed(row, estimates), comm.sum(summed(offsets))
        apart = self.plan.model.space.entries(less(offsets, total / self.plan.count))
        own = estimates.own[self.plan.model.columns.declared][offsets.shape[1] :]
        read = estimates.own[len(estimates.y) :]
        farthest = np.max([np.abs(each).max(initial=0.0) for each in (apart, own, read)])
        return row._replace(disagreement=float(comm.largest(farthest)), **self._costs())

    def _costs(self) -> dict[str, Any]:
        tree = self.tree
        numbers, bits = self._anytime.sent(tree.rounds) if self._anytime else (0, 0)
        return dict(zip(COSTS, (tree.rounds, tree.sent + numbers, tree.bits + bits), strict=True))

    def settle_for_estimates(self, run: Run, known: AnytimeState | None) -> AnytimeState | None:
        """At `max_rounds`, coupled agents without a feasible point take their own estimates.

        So do those whose `AnytimeAdmm` is likely to be further. Returns what that has to keep.
        """
        plan, found, kept = self.plan, None, None
        rows = [row for row in run.rows if row.rounds <= plan.max_rounds]
        begun = rows or getattr(run.method, "held", None) is not None
        near = rows and max(rows[-1].primal_residual, rows[-1].dual_residual) <= NEARLY
        to_the_letter = plan.copies and not plan.options.warm_start
        if self._anytime and not (begun if to_the_letter else near):
            with suppress(Halt):
                found, kept = self._anytime.run(self._start, known)
        self.estimates = found or self.estimates
        assert self.best is not None
        if plan.coupled and (found or (begun and self.best.value == np.inf)):
            self.best = self._owners_point()
        return kept

    def has_moved(self) -> bool:
        """Whether the `best` point is another than the start."""
        assert self.best is not None
        x = np.append(*self.plan.unknowns.to_user(*self.best[:2]))[: len(self._start)]
        return not all(self.comm.ranks.gather(np.allclose(x, self._start, ROUNDING, 0)))

    def _owners_point(self) -> Point:
        """Its value is the observer's, and no agent knows it."""
        plan, comm, (y, _, own) = self.plan, self.comm, self.estimates
        with comm.remembered():
            y = plan.unknowns.completed(plan.agents.frame.from_user(y + own[: len(y)]), comm)
            value, _, excess = plan.measure(y)
        return Point(y, y[:0], float(value) if excess <= FEASIBLE else np.inf)

    def repeated(self, finish: Finish) -> Finish:
        """For a run with nothing to do: a certified one's finish, with its last row alone."""
        row, seconds = Row.of(finish.rows[-1, : len(COLUMNS)]), self.plan.clock.charged()
        row = row._replace(t=1, k=0, accepted=False, step=np.inf, seconds=seconds)
        rows, prices = self._measured(row, self.estimates).numbers()[None], finish.price_history
        prices = None if prices is None else np.append(1, prices[-1, 1:])[None]
        return replace(finish, rows=rows, price_history=prices)

    def in_time(self, run: Run) -> Run:
        """The run at `max_rounds`. Its last row is the agents' estimates in that round."""
        limit = self.plan.max_rounds
        rows = [row for row in run.rows if row.rounds <= limit]
        last = (
            rows[-1] if rows else NO_ROW._replace(phase=run.rows[0].phase if run.rows else np.nan)
        )
        later = run.rows[len(rows)]._asdict() if run.rows[len(rows) :] else self._costs()
        span = last.rounds, later["rounds"]
        costs: dict[str, Any] = {
            key: round(np.interp(limit, span, (getattr(last, key), later[key])))
            for key in COSTS[1:]
        }
        closing = self._measured(last, self.estimates)._replace(rounds=limit, **costs)
        assert self.best is not None
        if rows and last.rounds == limit:
            rows.pop()
        else:
            closing = closing._replace(
                t=last.t + 1,
                accepted=False,
                merit=last.merit if rows else self.best.value,
                seconds=run.rows[-1].seconds if run.rows else self.plan.clock.elapsed(),
                step=np.inf,
            )
        return replace(run, best=self.best, state=self.state or run.state, rows=[*rows, closing])

    def close(self, finish: Finish) -> dict[str, Any]:
        """The result's fields. A built-in method tells all agents its certified answer."""
        plan, coupled = self.plan, self.plan.coupled
        answer = np.append(finish.point, finish.private) if coupled else finish.point
        errors = self.recorder.errors or Errors(plan, answer, None)
        each = self.comm.together(lambda: errors.by_agent(self.estimates)[1])[self._order]
        if finish.certified and len(finish.rows) and not plan.users:
            self.estimates = self._agreed(answer)
            finish.rows[-1] = self._measured(Row.of(finish.rows[-1]), self.estimates).numbers()
        each, rows = zip(*self.comm.ranks.gather((each, self._rows())), strict=True)
        width = max(part.shape[1] for part in rows)
        padded = [
            np.pad(a, ((0, 0), (0, width - a.shape[1])), constant_values=np.nan) for a in rows
        ]
        tree, positions = self.tree, self.tree.network._positions
        parents = tree.parents[: plan.count].astype(int)
        nodes: dict[str, Any] = {
            "agent": np.arange(plan.count),
            "parent": np.where(parents < plan.count, parents, -1),
        }
        nodes["error"] = np.concatenate(each)
        if positions is not None:
            nodes["x"], nodes["y"] = positions.T
        if tree.network._names:
            nodes["name"] = tree.network._names
        return {
            "local": np.vstack(padded),
            "rounds": int(min(tree.rounds, plan.max_rounds)),
            "nodes": pd.DataFrame(nodes),
            "edges": pd.DataFrame(tree.topology.listed()),
        }

    def _rows(self) -> Array:
        """This rank's agents' estimates of the shared variables, or else of what they hold."""
        model, (y, (offsets,), own) = self.plan.model, self.estimates
        if model.space.size or not isinstance(model.columns, Columns):
            return model.space.entries(y[: model.space.size] + offsets[self._order])
        agents, entries = model.columns.allocation.entry_holders
        values = entries @ (y[model.columns.holders.columns] + own)
        numbers = np.sort(self.plan.agents.agent_numbers())
        agent = numbers.searchsorted(agents)
        place = np.arange(len(agent)) - agent.searchsorted(agent)
        rows = np.full((len(numbers), place.max(initial=-1) + 1), np.nan, values.dtype)
        rows[agent, place] = values
        return rows

    def saved(self, certified: bool) -> dict[str, Array]:
        """A run that resumes asks for its certificate again, so that is left out of the counts."""
        arrays = self._counts if certified else self.tree.saved()
        arrays = arrays | prefixed("estimates", self.estimates._asdict())
        arrays |= prefixed("latest", self.latest._asdict()) if self.late else {}
        arrays["reached"] = np.asarray(min(arrays["heard"].max(), self.plan.max_rounds))
        assert self.best is not None
        point, private = self.plan.unknowns.to_user(self.best.shared, self.best.private)
        return arrays | {"point": point, "private": private, "value": np.asarray(self.best.value)}

    def restore(self, arrays: dict[str, Array], run: Run) -> None:
        self.tree.restore(arrays)
        self._y = run.state.y
        self._counts = self.tree.saved()
        self.plan.max_rounds = max(self.plan.max_rounds, int(arrays["reached"]))
        self.estimates = self.latest = Estimates(**section("estimates", arrays))
        point = self.plan.unknowns.from_user(arrays["point"], arrays["private"])
        self.best = Point(*point, float(arrays["value"]))
        if latest := section("latest", arrays):
            self.latest = Estimates(**latest)
            if not self.late:
                self.estimates, self.best = self.latest, run.best
