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
    """What `Problem.solve` returns."""

    def to_csv(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Write solution.csv, the tables and run.json into `folder`."""
        return write_result(self, folder, overwrite=overwrite)

    def plot(
        self,
        x: str | None = None,
        y: str | Sequence[str] | None = None,
        *,
        ax: Any = None,
        **looks: Any,
    ) -> "Figure":
        """The convergence figure, with any prices, and any graph with its agents' errors.

        With any argument, it is one panel instead, one column wide or on your `ax`. That shows the
        columns `y` of `history` (the objective) against `x` (the iteration, or on a network the
        round). The other keywords are those of `Comparison.plot`.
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
    """Read back a folder that `Result.to_csv` or the command wrote."""
    return Result(**vars(read_outcome(folder)))
