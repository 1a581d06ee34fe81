"""A run as far as it has got."""

from dataclasses import dataclass, field
from math import nan
from typing import NamedTuple

import numpy as np

from cadmm_cvx.certify.stationary import Verdict
from cadmm_cvx.common.matrices import Array
from cadmm_cvx.loop.gate import Claim, Gate
from cadmm_cvx.loop.method import Method
from cadmm_cvx.loop.part import Part
from cadmm_cvx.loop.state import State
from cadmm_cvx.loop.watch import Watch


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
    rounds: float = nan  # the rest is the observer's, on a network
    numbers_sent: float = nan
    disagreement: float = nan


COLUMNS = Row._fields


class Point(NamedTuple):
    """The shared and the private variables, and f there, which is inf if they are not feasible."""

    shared: Array
    private: Array
    value: float


@dataclass
class Run:
    """`best` is the point to return if the run is cut short, and `claim` the last proposal."""

    method: Method
    state: State
    best: Point
    claim: Claim | None = None
    rows: list[Row] = field(default_factory=list)
    verdict: Verdict | None = None  # once `best` is certified

    def __post_init__(self) -> None:
        metric, t = self.method.metric, self.state.t
        self.gate, self.watch = Gate(metric, t), Watch(metric, t)
        self.method.observers = [*filter(None, (self.gate, self.watch, self.method.market))]

    @property
    def parts(self) -> dict[str, Part]:
        parts = *self.method.parts, self.gate, self.watch, self.method.market
        return {type(part).__name__: part for part in parts if part}

    def table(self) -> Array:
        return np.array(self.rows, float).reshape(-1, len(COLUMNS))
