"""What a problem file is told about its rank, and what it returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cadmm_cvx.api.design import Design, linear_model
from cadmm_cvx.api.problem import Problem
from cadmm_cvx.api.result import Result
from cadmm_cvx.declare.errors import ModelError

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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


@dataclass(frozen=True, eq=False)
class Instance:
    """A problem, with a start, the true solution and a label for each entry of x, if known.

    `draw` takes the result and returns a matplotlib figure of the solution, which `cadmm solve`
    saves as solution.png and solution.pdf.
    """

    problem: Problem
    x0: Any = None
    truth: Any = None
    names: Sequence[str] | None = None
    draw: Callable[[Result], "Figure"] | None = None

    def __post_init__(self) -> None:
        if self.draw is not None and not callable(self.draw):
            raise ModelError(
                "draw must be a function that takes the result and returns a matplotlib figure, "
                f"not {type(self.draw).__name__}"
            )
