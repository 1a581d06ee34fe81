"""What a problem file is told about its rank."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cadmm_cvx.api.design import Design, linear_model


@dataclass(frozen=True)
class Part:
    """One MPI rank's share of a table's rows. `WHOLE` is the part of a lone process.

    Args:
        rank: This process's number, from 0.
        size: The number of processes.
        comm: Their mpi4py communicator, or None.
        presplit: Whether this rank has read a file of its own, and so keeps all its rows.
    """

    rank: int = 0
    size: int = 1
    comm: Any = None
    presplit: bool = False

    def rows(self, count: int) -> slice:
        """This rank's share of the rows, as a slice.

        Args:
            count: The number of rows in the table.
        """
        if self.presplit:
            return slice(0, count)
        return slice(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    def sum(self, value: Any) -> Any:
        """The sum over all ranks, which must all call it.

        Args:
            value: This rank's number or array.
        """
        return value if self.comm is None else self.comm.allreduce(np.asarray(value)[()])

    def design(self, data: pd.DataFrame, target: str | None) -> Design:
        """A linear model of one column by an intercept and all others. All ranks must call it.

        The result has the matrix `A`, the target `y`, the variable `beta` and its `names`, the
        features' `std`, and for a classifier `signs()`.

        Args:
            data: A table, such as `read_table` gives.
            target: The column to predict. If it holds two words, they become 0 and 1.
        """
        return linear_model(self, data, target)


WHOLE = Part()
