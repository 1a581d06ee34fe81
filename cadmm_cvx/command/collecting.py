"""Put the ranks' parts of an allocation together, for the one result folder."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cadmm_cvx.api.problem import Problem
from cadmm_cvx.api.result import Result
from cadmm_cvx.command.ranks import Ranks
from cadmm_cvx.common.text import distinct


def collected(result: Result, ranks: Ranks, problem: Problem) -> Result:
    """The ranks have shares of the same variables, or else variables of their own."""
    tables, points, names = zip(
        *ranks.meet((result.allocation, result.x, result.names)), strict=True
    )
    result = replace(result, allocation=pd.concat(tables, ignore_index=True))
    if problem._declaration.space.size:  # x is the shared variables, which all have
        return result
    lists = [x if isinstance(x, list) else [x] for x in points]
    if problem._part.size == 1:
        return replace(result, x=sum(lists, []), names=distinct(sum(names, ())))
    whole = list(map(_known, zip(*lists, strict=True)))
    return replace(result, x=whole if isinstance(result.x, list) else whole[0])


def _known(parts: tuple[Any, ...]) -> np.ndarray:
    """Each entry is NaN on all ranks but one, at least."""
    whole = parts[0]
    for part in parts[1:]:
        whole = np.where(np.isnan(whole), part, whole)
    return whole
