"""The record of one solve, with its `history` and `outer` tables."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from cadmm_cvx.algorithms.method import PHASES
from cadmm_cvx.common.status import Status
from cadmm_cvx.driver.run import COLUMNS, Row

UNKNOWN = "unknown"  # the phase in a checkpoint of a release that did not record it


@dataclass(frozen=True, eq=False, repr=False)
class Outcome:
    """The answer, why the run ended, and its tables."""

    x: Any  # an ndarray, or a list of them where `shared` is a list
    value: float
    iterations: int
    status: Status
    message: str
    history: pd.DataFrame
    outer: pd.DataFrame
    names: tuple[str, ...]  # a label for each entry of x, in C order
    options: dict[str, Any]
    starts: pd.DataFrame = field(default_factory=pd.DataFrame)  # how each start ended
    # The rest is empty unless the agents are coupled.
    prices: list[Any] = field(default_factory=list)  # each coupling constraint's dual_value
    allocation: pd.DataFrame = field(default_factory=pd.DataFrame)  # agent, name and value
    price_history: pd.DataFrame = field(default_factory=pd.DataFrame)  # t, imbalance and prices
    # And this unless they are on a network.
    local: Any = None  # an ndarray with each agent's own estimate in a row
    rounds: int | None = None
    nodes: pd.DataFrame = field(default_factory=pd.DataFrame)  # agent, parent, error; perhaps x, y
    edges: pd.DataFrame = field(default_factory=pd.DataFrame)  # from and to
    iterates: Any = None  # if they were asked for: an ndarray with y after each iteration in a row
    settings: dict[str, Any] = field(default_factory=dict)  # of the method, with its defaults


TYPES = {"accepted": bool} | dict.fromkeys(("t", "k", "rounds", "numbers_sent", "bits_sent"), int)


@dataclass(frozen=True)
class HistoryLayout:
    """The `shown` columns of `history`, some of them `metrics`; and a user's algorithm's name."""

    shown: list[str]
    metrics: list[str]
    algorithm: str

    def _columns(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        pairs = zip((*COLUMNS, *self.metrics), rows.T, strict=False)
        data = {n: a.astype(TYPES.get(n, float)) for n, a in pairs if n in (*self.shown, "step")}
        names = np.array([*PHASES, self.algorithm, UNKNOWN], object)
        return data | {
            "phase": names[np.where(np.isnan(data["phase"]), -1, data["phase"]).astype(int)]
        }

    def record(self, row: Row) -> dict[str, Any]:
        """One row of `history`, as a callback receives it."""
        values = dict(zip((*COLUMNS, *self.metrics), (*row[:-1], *row.recorded), strict=False))
        record = {name: TYPES.get(name, float)(values[name]) for name in self.shown}
        return record | {"phase": (*PHASES, self.algorithm)[int(row.phase)]}

    def tables(self, rows: np.ndarray) -> tuple[pd.DataFrame, pd.DataFrame]:
        data = self._columns(rows)
        outer = {name: data[name][data["accepted"]] for name in ("k", "t", "merit", "step")}
        history = {name: data[name] for name in self.shown}
        return pd.DataFrame(history, copy=False), pd.DataFrame(outer, copy=False)


def history_columns(truth: bool, constrained: bool, network: bool) -> list[str]:
    wanted = {"step": False, "eps1": truth, "eps2": truth, "violation": constrained}
    return [name for name in COLUMNS if (wanted | {"disagreement": network}).get(name, True)]


def rises(objective: pd.Series) -> float:
    """The sum of all increases from one iteration to the next: our measure of oscillation."""
    return float(objective.diff().clip(lower=0).sum())
