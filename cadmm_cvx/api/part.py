"""What a problem file is told about its rank."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cadmm_cvx.api.design import Design, linear_model


@dataclass(frozen=True)
class Part:
    """This rank's place among `size` ranks. `presplit` says that it has read a file of its own."""

    rank: int = 0
    size: int = 1
    comm: Any = None
    presplit: bool = False

    def rows(self, count: int) -> slice:
        """This rank's share of `count` rows."""
        if self.presplit:
            return slice(0, count)
        return slice(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    def sum(self, value: Any) -> Any:
        """The sum of a number or an array over all ranks."""
        return value if self.comm is None else self.comm.allreduce(np.asarray(value)[()])

    def design(self, data: pd.DataFrame, target: str | None) -> Design:
        """The model of `target` by an intercept and every other column. All ranks must call it."""
        return linear_model(self, data, target)


WHOLE = Part()
