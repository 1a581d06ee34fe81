"""What the history records on request: the user's metrics, y, and the paper's errors.

ε₁ is ‖y − y*‖∞, and ε₂ the mean of ‖x_i − y*‖∞.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cadmm_cvx.algorithms.state import Step
from cadmm_cvx.api.plan import Plan
from cadmm_cvx.declare.errors import ModelError
from cadmm_cvx.driver.run import COLUMNS, Row, Run
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.local.splitting import Splitting
from cadmm_cvx.split.allocation import Columns

Symmetry = str | Callable[[Any, Any], Any] | None


def check_symmetry(symmetry: Any) -> None:
    if not (symmetry is None or callable(symmetry) or symmetry in ("sign", "phase")):
        raise ModelError(f"symmetry must be 'sign', 'phase' or a function; got {symmetry!r}")


class Estimates(NamedTuple):
    """The agents' x_i in the user's units: y, and x_i − y.

    `shared` has batches of rows, in the order of the routes. `own` is by `Columns.holders`, if any.
    """

    y: Array
    shared: Iterable[Array]
    own: Array

    @classmethod
    def of(cls, agents: Splitting, y: Array, gap: Array | None) -> "Estimates":
        """From the loop's y, and u − B·y − c, which None stands for where that is 0."""
        model, y = agents.model, agents.frame.to_user(y)
        size = model.space.size
        gap = np.zeros(len(agents.weight)) if gap is None else gap
        shared = agents.offsets(gap, size) if size else [np.zeros((model.count, 0))]
        coupled = isinstance(model.columns, Columns)
        return cls(y, shared, agents.own_offsets(gap) if coupled else 0 * y)


@dataclass
class Errors:
    """`truth` is by column, and NaN where it is not known."""

    plan: Plan
    truth: Array
    symmetry: Symmetry

    def __post_init__(self) -> None:
        self._is_partial = bool(np.isnan(self.truth).any())

    def _sizes(self, errors: Array) -> Array:
        """0 where the truth is not known."""
        return np.nan_to_num(np.abs(errors), posinf=np.inf) if self._is_partial else np.abs(errors)

    def _nearest(self, y: Array) -> Array:
        """The entries of the copy of the truth that is nearest to y."""
        space, symmetry, truth = self.plan.agents.model.space, self.symmetry, self.truth[: len(y)]
        if symmetry is None or (self._is_partial and np.isnan(truth).any()):
            return space.entries(truth)
        if callable(symmetry):
            copy = symmetry(space.unpack(truth), space.unpack(y))
            return space.entries(space.pack(copy, "what symmetry returns"))
        truth = space.entries(truth)
        overlap = np.vdot(truth, space.entries(y))
        overlap = overlap.real if symmetry == "sign" else overlap
        return truth * (overlap / abs(overlap)) if overlap else truth

    def by_agent(self, estimates: Estimates) -> tuple[float, Array]:
        """This rank's ε₁, and each agent's largest error, in the order of the routes."""
        model, (y, batches, offsets) = self.plan.agents.model, estimates
        space, x = model.space, y[: model.space.size]
        error = space.entries(x) - self._nearest(x)
        sizes = [self._sizes(space.entries(b) + error).max(axis=1, initial=0.0) for b in batches]
        largest, each = self._sizes(error).max(initial=0.0), np.concatenate([(), *sizes])
        if isinstance(model.columns, Columns):
            own, numbers = model.columns.allocation, self.plan.agents.agent_numbers()
            agents, entries = own.entry_holders
            errors = (y - self.truth)[model.columns.holders.columns[len(x) :]]
            by_number = np.zeros(numbers.max(initial=0) + 1)
            by_number[numbers] = each
            np.maximum.at(by_number, agents, self._sizes(entries @ (errors + offsets[len(x) :])))
            largest, each = self._sizes(entries @ errors).max(initial=largest), by_number[numbers]
        return largest, each

    def of_all_ranks(self, estimates: Estimates) -> tuple[float, float]:
        """ε₁ and ε₂."""
        ranks = self.plan.comm.ranks
        largest, each = ranks.attempt((0.0, np.zeros(0)), self.by_agent, estimates)
        if ranks.size == 1:
            return largest, np.add.reduce(each) / self.plan.count
        total, largest = ranks.sum((each.sum(), largest * np.eye(ranks.size)[ranks.rank]))
        return largest.max(), total / self.plan.count


class Recorder:
    """`columns` names all numbers of a row. A complex y is kept as its real and imaginary parts."""

    def __init__(self, plan: Plan, symmetry: Symmetry) -> None:
        self.plan, self.metrics, self.iterates = plan, plan.options.metrics, plan.options.iterates
        self.errors = None if plan.truth is None else Errors(plan, plan.truth, symmetry)
        self.columns = [*COLUMNS, *self.metrics]
        if self.iterates:
            width = len(self.point(np.zeros(plan.model.columns.size)).view(float))
            self.columns += [f"iterates/{k}" for k in range(width)]
        self.is_idle = not self.errors and len(self.columns) == len(COLUMNS)

    def point(self, y: Array) -> Array:
        """The entries of a result's x, given all columns in the user's units."""
        model = self.plan.model
        if model.space.size or not isinstance(model.columns, Columns):
            return np.array(model.space.entries(y[: model.space.size]))
        allocation = model.columns.allocation
        return np.array(allocation.space.entries(allocation.coordinates(y)))

    def __call__(self, run: Run, step: Step, row: Row) -> Row:
        return self.completed(row, Estimates.of(self.plan.agents, step.y, step.gap))

    def completed(self, row: Row, estimates: Estimates) -> Row:
        if self.errors:
            eps1, eps2 = self.errors.of_all_ranks(estimates)
            row = row._replace(eps1=eps1, eps2=eps2)
        if len(self.columns) == len(COLUMNS):
            return row
        point, ranks = self.point(estimates.y), self.plan.comm.ranks
        values = [ranks.attempt(np.nan, self._metric, name, point.copy()) for name in self.metrics]
        return row._replace(recorded=np.append(values, point.view(float) if self.iterates else ()))

    def _metric(self, name: str, point: Array) -> float:
        value = np.asarray(self.metrics[name](point))
        if value.size != 1 or value.dtype.kind not in "biuf":
            raise ModelError(f"the metric {name!r} must return one real number; got {value!r:.60}")
        return float(value.item())

    def iterates_of(self, rows: Array) -> Array | None:
        if not self.iterates:
            return None
        kind = self.point(np.zeros(self.plan.model.columns.size)).dtype
        return np.ascontiguousarray(rows[:, len(COLUMNS) + len(self.metrics) :]).view(kind)
