"""Record the prices and the imbalance of the coupling constraints, iteration by iteration."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from cadmm_cvx.algorithms.general.metric import Metric
from cadmm_cvx.algorithms.state import Step
from cadmm_cvx.common.stateful import Stateful
from cadmm_cvx.declare.losses import BELOW, ZERO
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.local.prox import ProxOperator
from cadmm_cvx.split.resources import NONE

KEPT = 1_000_000  # numbers, or 8 MB. Beyond, every other row goes.
LEADING = ("t", "imbalance")  # the columns before the prices


class _Prices(NamedTuple):
    prices: Array
    excess: Array  # left side less right side


@dataclass(eq=False)
class PriceHistory(Stateful):
    """It keeps every iteration that is a multiple of `stride`, and the last."""

    metric: Metric
    stride: int = 1
    rows: list[Array] = field(default_factory=list)

    def __post_init__(self) -> None:
        agents, resources = self.metric.agents, self.metric.agents.model.resources
        self._routes = [
            route
            for route in agents.routes
            if any((resources.at(t.places) != NONE).any() for t in route.group.constraints.terms)
        ]
        self._multipliers = np.zeros(len(resources.resource))
        self._places = resources.led()
        self._equal = self.metric.comm.ranks.sum(resources.equalities() * 1.0) > 0
        self._count = len(resources.names)

    def _own(self, x: Array, lam: Array) -> _Prices:
        agents, multipliers = self.metric.agents, self._multipliers
        resources = agents.model.resources
        excess = np.zeros(resources.count)
        for route in self._routes:
            if route.closed:
                for block in route.blocks:
                    if isinstance(block, ProxOperator) and block.indicator:
                        block.report(-agents.on(block, lam), multipliers)
            for term in route.group.constraints.terms:
                own, t = resources.at(term.places) != NONE, term.argument(x)
                values = t if term.fn in (BELOW, ZERO) else term.fn.value(t, *term.params)
                places = term.places[own]
                excess[resources.resource[places]] = values[own] / np.abs(resources.factors[places])
            if not route.closed:  # a solver's multipliers are read at the end alone
                places = np.concatenate([term.places for term in route.group.constraints.terms])
                multipliers[places[places >= 0]] = np.nan
        return _Prices(resources.prices(multipliers, self._places).real, excess)

    def note(self, step: Step) -> None:
        sums = self.metric.comm.ranks.sum(self._own(step.proposal, step.state.lam))
        imbalance = np.where(self._equal, np.abs(sums.excess), sums.excess).max(initial=0.0)
        if self.rows and self.rows[-1][0] % self.stride:
            del self.rows[-1]
        if len(self.rows) * self._count > KEPT:
            self.stride *= 2
            self.rows = [row for row in self.rows if not row[0] % self.stride]
        self.rows.append(np.concatenate([[step.state.t, imbalance], sums.prices[: self._count]]))

    def table(self) -> Array:
        return np.reshape(self.rows, (-1, len(LEADING) + self._count))

    def saved(self) -> dict[str, Array]:
        return {"stride": np.asarray(self.stride), "rows": self.table()}

    def restore(self, arrays: dict[str, Array]) -> None:
        self.stride, self.rows = int(arrays["stride"]), list(arrays["rows"])
