"""The paper's errors: ε₁ = ‖y − y*‖∞, and ε₂, the mean of ‖x_i − y*‖∞."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cadmm_cvx.api.plan import Plan
from cadmm_cvx.common.matrices import Array
from cadmm_cvx.declare.errors import ModelError
from cadmm_cvx.local.terms import Terms
from cadmm_cvx.split.allocation import Columns

Symmetry = str | Callable[[Any, Any], Any] | None


def check_symmetry(symmetry: Any) -> None:
    if not (symmetry is None or callable(symmetry) or symmetry in ("sign", "phase")):
        raise ModelError(f"symmetry must be 'sign', 'phase' or a function; got {symmetry!r}")


class Estimates(NamedTuple):
    """The agents' x_i in the user's units: y, and x_i − y.

    `shared` has batches of rows, in the order of the routes. `own` is by column, if agents own any.
    """

    y: Array
    shared: Iterable[Array]
    own: Array

    @classmethod
    def of(cls, agents: Terms, y: Array, gap: Array) -> "Estimates":
        """From the loop's y, and u − B·y − c."""
        model, y = agents.model, agents.frame.to_user(y)
        size = model.space.size
        shared = agents.offsets(gap, size) if size else [np.zeros((model.count, 0))]
        coupled = isinstance(model.columns, Columns)
        return cls(y, shared, agents.own_offsets(gap) if coupled else 0 * y)


@dataclass
class Errors:
    """`truth` is by column, and NaN where it is not known."""

    plan: Plan
    truth: Array
    symmetry: Symmetry

    def _nearest(self, y: Array) -> Array:
        """The entries of the copy of the truth that is nearest to y."""
        space, symmetry, truth = self.plan.agents.model.space, self.symmetry, self.truth[: len(y)]
        if symmetry is None or np.isnan(truth).any():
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
        sizes = [_sizes(space.entries(b) + error).max(axis=1, initial=0.0) for b in batches]
        largest, each = _sizes(error).max(initial=0.0), np.concatenate([(), *sizes])
        if isinstance(model.columns, Columns):
            own, numbers = model.columns.allocation, self.plan.agents.agent_numbers()
            errors = y - self.truth + np.array([0 * y, offsets])
            entries = _sizes(
                own.space.entries(np.array([*map(own.coordinates, errors[:, len(x) :])]))
            )
            by_number = np.zeros(numbers.max(initial=0) + 2)  # the last is for what no agent owns
            by_number[numbers] = each
            np.maximum.at(by_number, own.entry_owners, entries[1])
            largest, each = entries[0].max(initial=largest), by_number[numbers]
        return largest, each

    def share(self, estimates: Estimates) -> Array:
        """This rank's share of ε₂, and then each rank's ε₁."""
        largest, each = self.by_agent(estimates)
        team = self.plan.team
        return np.append(each.sum() / self.plan.count, largest * np.eye(team.size)[team.rank])

    def __call__(self, y: Array, gap: Array) -> Array:
        return self.share(Estimates.of(self.plan.agents, y, gap))


def _sizes(errors: Array) -> Array:
    """0 where the truth is not known."""
    return np.nan_to_num(np.abs(errors), posinf=np.inf)
