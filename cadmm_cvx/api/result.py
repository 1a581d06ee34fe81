"""The result as users hold it."""

import html
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cadmm_cvx.common.text import printable
from cadmm_cvx.linalg.matrices import join
from cadmm_cvx.result.folder import read_outcome, write_result
from cadmm_cvx.result.outcome import Outcome

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ConvergenceWarning(UserWarning):
    """A solve ended with a status other than `converged`."""


@dataclass(frozen=True, eq=False, repr=False)
class Result(Outcome):
    """What `Problem.solve` returns.

    Attributes:
        x: The answer, shaped like `shared`; without shared variables, the agents' own.
        value: The minimised sum at x. An agent that maximises g counts as −g, unlike in cvxpy.
        status: Why the run ended, as a `Status`. "converged" is a certificate of stationarity.
        message: The same in words, with advice if it did not converge.
        iterations: The number of inner iterations.
        history: A table with a row for each of them: the objective, the residuals, the messages
            sent, and with a truth eps1 and eps2.
        outer: A table with a row for each accepted outer step.
        names: A label for each entry of x, in C order.
        options: The keywords of `solve`.
        settings: The method's settings as used, such as gamma and rho.
        starts: A table of how each start ended.
        iterates: With iterates=True, y after each iteration, a row each.
        prices: For coupled agents, the multiplier of each coupling constraint.
        allocation: For coupled agents, a table of each one's entries.
        price_history: For coupled agents, a table of the prices in each iteration.
        local: On a network, each agent's own estimate, a row each.
        rounds: On a network, the rounds of messages.
        nodes: On a network, a table of the agents, with their nodes' names and their errors.
        edges: On a network, a table of the links, by the agents' numbers.
    """

    def to_csv(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Write solution.csv, the tables and run.json into `folder`.

        Args:
            folder: It is made if it does not exist.
            overwrite: Whether to replace earlier results there. Otherwise they raise
                FileExistsError.
        """
        return write_result(self, folder, overwrite=overwrite)

    def plot(
        self,
        x: str | None = None,
        y: str | Sequence[str] | None = None,
        *,
        ax: Any = None,
        **looks: Any,
    ) -> "Figure":
        """A matplotlib figure: of the whole run's convergence, or with any argument of one panel.

        Args:
            x: A column of `history`. The default is the iteration, or on a network the round.
            y: A column of `history`, or several. The default is the objective.
            ax: Axes of your own to draw on.
            looks: As in `Comparison.plot`.
        """
        from cadmm_cvx.plots import convergence  # matplotlib is slow to import

        if x is None and y is None and ax is None and not looks:
            return convergence.convergence(self)
        names = [y or "objective"] if isinstance(y, str | None) else list(y)
        return convergence.one_panel(
            self, x or ("t" if self.rounds is None else "rounds"), names, ax, looks
        )

    def _summary(self) -> dict[str, str]:
        parts = self.x if isinstance(self.x, list) else [self.x]
        entries = join([*map(np.ravel, parts)])
        return {
            "status": str(self.status),
            "value": f"{self.value:.10g}",
            "iterations": str(self.iterations),
            **({} if self.rounds is None else {"rounds": str(self.rounds)}),
            "x": np.array2string(entries, max_line_width=200, precision=6, threshold=8),
            "message": self.message,
        }

    def __repr__(self) -> str:
        return printable("\n".join(f"{key:<11}{text}" for key, text in self._summary().items()))

    def _repr_html_(self) -> str:
        cells = ((key, html.escape(text)) for key, text in self._summary().items())
        return f"<table>{''.join(f'<tr><th>{k}</th><td>{v}</td></tr>' for k, v in cells)}</table>"


def read_result(folder: str | os.PathLike[str]) -> Result:
    """Read back a folder that `Result.to_csv` or the command wrote.

    Args:
        folder: The one that holds run.json.

    Raises:
        DataError: It is no result folder, or is damaged.
    """
    return Result(**vars(read_outcome(folder)))
