"""What a problem file returns, and what it is told about its rank."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from cadmm_cvx.api.problem import Problem


@dataclass(frozen=True, eq=False)
class Instance:
    """A problem, with a start, the true solution and a label for each entry of x, if known."""

    problem: "Problem"
    x0: Any = None
    truth: Any = None
    names: Sequence[str] | None = None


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


WHOLE = Part()
