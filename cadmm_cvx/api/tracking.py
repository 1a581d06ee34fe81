"""The paper's errors: ε₁ = ‖y − y*‖∞, and ε₂, the mean of ‖x_i − y*‖∞."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cadmm_cvx.common.matrices import Array
from cadmm_cvx.common.team import Team
from cadmm_cvx.declare.errors import ModelError
from cadmm_cvx.local.terms import Terms
from cadmm_cvx.split.allocation import Columns

Symmetry = str | Callable[[Any, Any], Any] | None


def check_symmetry(symmetry: Any) -> None:
    if not (symmetry is None or callable(symmetry) or symmetry in ("sign", "phase")):
        raise ModelError(f"symmetry must be 'sign', 'phase' or a function; got {symmetry!r}")


@dataclass
class Errors:
    """This rank's share of ε₂, and then each rank's ε₁. `count` is the number of all agents.

    `truth` is by column, and NaN where it is not known.
    """

    agents: Terms
    truth: Array
    symmetry: Symmetry
    count: int
    team: Team

    def _nearest(self, y: Array) -> Array:
        """The entries of the copy of the truth that is nearest to y."""
        space, symmetry, truth = self.agents.model.space, self.symmetry, self.truth[: len(y)]
        if symmetry is None or np.isnan(truth).any():
            return space.entries(truth)
        if callable(symmetry):
            copy = symmetry(space.unpack(truth), space.unpack(y))
            return space.entries(space.pack(copy, "what symmetry returns"))
        truth = space.entries(truth)
        overlap = np.vdot(truth, space.entries(y))
        overlap = overlap.real if symmetry == "sign" else overlap
        return truth * (overlap / abs(overlap)) if overlap else truth

    def _of_agents(self, error: Array, gap: Array) -> Array:
        """Each agent's largest error in the shared variables, in the order of the routes."""
        space = self.agents.model.space
        batches = self.agents.offsets(gap, space.size) if space.size else ()
        each = [_sizes(space.entries(offsets) + error).max(axis=1) for offsets in batches]
        return np.concatenate(each) if each else np.zeros(self.agents.model.count)

    def __call__(self, y: Array, gap: Array) -> Array:
        model, y = self.agents.model, self.agents.frame.to_user(y)
        x = y[: model.space.size]
        error = model.space.entries(x) - self._nearest(x)
        largest, each = _sizes(error).max(initial=0.0), self._of_agents(error, gap)
        if isinstance(model.columns, Columns):
            own, routes = model.columns.allocation, self.agents.routes
            errors = y - self.truth + np.array([0 * y, self.agents.own_offsets(gap)])
            entries = _sizes(
                own.space.entries(np.array([*map(own.coordinates, errors[:, len(x) :])]))
            )
            groups = [r.group.agents for r in routes if r.group.role == "agents"]
            numbers = np.concatenate([np.zeros(0, int), *groups])
            by_number = np.zeros(numbers.max(initial=0) + 2)  # the last is for what no agent owns
            by_number[numbers] = each
            np.maximum.at(by_number, own.entry_owners, entries[1])
            largest, each = entries[0].max(initial=largest), by_number[:-1]
        return np.append(each.sum() / self.count, largest * np.eye(self.team.size)[self.team.rank])


def _sizes(errors: Array) -> Array:
    """0 where the truth is not known."""
    return np.nan_to_num(np.abs(errors), posinf=np.inf)
