"""The record of one solve."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from cadmm_cvx.common.status import Status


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
