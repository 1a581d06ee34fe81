"""A run as far as it has got."""

from dataclasses import dataclass, field
from math import nan
from typing import NamedTuple

import numpy as np

from cadmm_cvx.algorithms.method import Method
from cadmm_cvx.algorithms.state import Claim, Iterate
from cadmm_cvx.certify.stationary import Verdict
from cadmm_cvx.common.stateful import Stateful
from cadmm_cvx.driver.divergence import DivergenceCheck
from cadmm_cvx.driver.price_history import PriceHistory
from cadmm_cvx.driver.termination import TerminationCheck
from cadmm_cvx.linalg.matrices import Array


class Row(NamedTuple):
    """One iteration, as the tables show it. `step` is inf unless it was accepted."""

    t: float
    k: float
    accepted: float
    objective: float
    merit: float
    primal_residual: float
    dual_residual: float
    rho: float
    seconds: float
    violation: float
    step: float
    eps1: float
    eps2: float
    rounds: float
    numbers_sent: float
    bits_sent: float
    disagreement: float  # on a network
    phase: float  # a position in `PHASES`; one more for a user's algorithm
    recorded: Array = np.zeros(0)  # the user's metrics, and then perhaps y

    @classmethod
    def of(cls, numbers: Array) -> "Row":
        """From a row of `Run.table`."""
        return cls._make([*numbers[: len(COLUMNS)].tolist(), numbers[len(COLUMNS) :]])

    def numbers(self) -> Array:
        return np.append(self[:-1], self.recorded)


COLUMNS = Row._fields[:-1]
NO_ROW = Row._make([0, 0, *[nan] * (len(COLUMNS) - 2), np.zeros(0)])._replace(
    rounds=0, numbers_sent=0, bits_sent=0
)


class Point(NamedTuple):
    """The shared and the private variables, and f there, which is inf if they are not feasible."""

    shared: Array
    private: Array
    value: float


@dataclass
class Run:
    """`best` is the point to return if the run is cut short, and `claim` the last step's."""

    method: Method
    state: Iterate
    best: Point
    claim: Claim | None = None
    rows: list[Row] = field(default_factory=list)
    verdict: Verdict | None = None  # once `best` is certified
    duals: Array | None = None  # of the constraints, if the driver had to find them

    def __post_init__(self) -> None:
        metric, t = self.method.metric, self.state.t
        self.termination, self.divergence = TerminationCheck(metric, t), DivergenceCheck(metric, t)
        self.prices = PriceHistory(metric) if metric.agents.model.resources.members else None

    @property
    def parts(self) -> dict[str, Stateful]:
        """All that a checkpoint keeps to go on bit for bit."""
        names = "method", "termination", "divergence", "prices"
        return {name: part for name in names if (part := getattr(self, name))}

    def table(self, width: int) -> Array:
        """The `COLUMNS`, and up to this width, what was recorded for the user."""
        recorded = width - len(COLUMNS)
        table = np.array([row[:-1] for row in self.rows], float).reshape(-1, len(COLUMNS))
        if not recorded:
            return table
        return np.hstack([table, np.reshape([row.recorded for row in self.rows], (-1, recorded))])
