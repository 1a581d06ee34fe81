"""What a solve has worked out before its first iteration, and a warm start need not again."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from cadmm_cvx.api.options import Options
from cadmm_cvx.common.communicator import Communicator, Effort
from cadmm_cvx.linalg.matrices import Array, join
from cadmm_cvx.linalg.systems import System
from cadmm_cvx.scale.rescale import FRAME, by_column, with_frames
from cadmm_cvx.scale.survey import origin_for
from cadmm_cvx.scale.units import Units
from cadmm_cvx.split.allocation import Columns
from cadmm_cvx.split.model import Model

DRIFT = 10.0  # units are good to about this factor, and serve for an answer so many of them away
SHRINKAGE = 100.0  # a parameter that has fallen by more, as a state does at rest, needs finer ones

Values = dict[int, Array]  # of the parameters, by their ids


def circumstances(options: Options, comm: Communicator) -> tuple[Any, ...]:
    """What must be the same, for the same sums to come up before the first iteration."""
    graph = options.network and options.network._identity
    return options.method, options.solver, options.gamma, options.rho, graph, comm.size


def layout(model: Model, rank: int) -> tuple[Any, ...]:
    """What must be the same, for a frame to fit."""
    groups, columns = model.on_rank(rank), model.columns
    source = columns.allocation.source.tobytes() if isinstance(columns, Columns) else b""
    return source, [(g.role, g.agents.tobytes(), g.private.size, g.composite) for g in groups]


def _is_near(new: Values, old: Values) -> bool:
    """By each parameter's largest entry. An infinite entry must stay so."""
    if not (keys := [key for key in old if old[key].size and new[key] is not old[key]]):
        return True
    sizes = np.abs([join([values[key].ravel() for key in keys]) for values in (old, new)])
    finite, tops = np.isfinite(sizes), np.cumsum([0, *(old[key].size for key in keys[:-1])])
    before, after = np.maximum.reduceat(np.where(finite, sizes, 0.0), tops, axis=1)
    far = (after > DRIFT * before) | (SHRINKAGE * after < before)
    return not (far.any() or (finite[0] != finite[1]).any())


class Change(NamedTuple):
    """Of the parameters; and whether the answer has `drifted` from the anchor."""

    since_last: bool
    since_units: bool
    large: bool
    drifted: bool


@dataclass
class Setup:
    """The `first` units were taken for the `values`. Their centre goes with the answer `anchor`.

    The last solve had the `latest` values. It ended at `answer`, in the `units`, by the route
    `reformulate`. Both points are by column, in the first units. `value` is the first objective.
    The `backlog` is what their sums still need, if `max_rounds` has cut them short.
    The units are `dated` if the present solve has other data than they were taken for.
    """

    circumstances: tuple[Any, ...]
    layout: tuple[Any, ...]
    first: Units
    units: Units
    reformulate: bool | None
    system: System | None
    values: Values
    latest: Values
    anchor: Array
    answer: Array
    value: float
    backlog: Effort
    dated: bool = False

    def change(self, values: Values) -> Change:
        if values is self.latest:
            return Change(False, values is not self.values, False, False)
        near, stayed = _is_near(values, self.values), self.drift(self.answer) <= DRIFT
        return Change(True, True, not near, not stayed)

    def drift(self, point: Array) -> float:
        """From the anchor, in units."""
        return float((np.abs(point - self.anchor) / by_column(self.first, "unit")).max())

    def recentred(self, uses: slice) -> "Setup":
        """With a centre that has followed the answer, as it must for a vehicle on its way."""
        origin, centre, unit = (by_column(self.first, key) for key in FRAME)
        centre = origin + centre + self.answer - self.anchor
        moved = origin_for(centre, unit, uses)
        units = with_frames(self.first, moved, centre - moved, unit)
        answer = self.answer + origin - moved
        return replace(self, first=units, units=units, anchor=answer, answer=answer)
