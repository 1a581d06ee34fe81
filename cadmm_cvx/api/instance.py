"""What a problem file returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from cadmm_cvx.api.problem import Problem
from cadmm_cvx.api.result import Result
from cadmm_cvx.declare.errors import ModelError

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Instance:
    """A problem, with a start, the true solution and a label for each entry of x, if known.

    `draw` takes the result and returns a matplotlib figure of the solution, which `cadmm solve`
    saves as solution.png and solution.pdf. `graph` is for a `Network`, with `--network own`.
    """

    problem: Problem
    x0: Any = None
    truth: Any = None
    names: Sequence[str] | None = None
    draw: Callable[[Result], "Figure"] | None = None
    graph: Any = None

    def __post_init__(self) -> None:
        if self.draw is not None and not callable(self.draw):
            raise ModelError(
                "draw must be a function that takes the result and returns a matplotlib figure, "
                f"not {type(self.draw).__name__}"
            )
