"""The record of one solve."""

from dataclasses import dataclass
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
