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
    """A problem and what else is known of it, for problem files and `compare`.

    Args:
        problem: The `Problem`.
        x0: The start, as in `solve`.
        truth: The true solution, for ε₁ and ε₂.
        names: A label for each entry of x, for solution.csv.
        draw: Takes the result and returns a matplotlib figure, which `cadmm solve` saves as
            solution.png and solution.pdf.
        graph: The agents' own graph, for `--network own`.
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
