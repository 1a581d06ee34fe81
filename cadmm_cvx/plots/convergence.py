"""One run's objective, residuals and errors against the iteration."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cadmm_cvx.plots.style import DASHES, literal, panels
from cadmm_cvx.result.outcome import Outcome

PANELS = {
    "Objective": {"objective": "proposal $y$", "merit": "accepted $z$"},
    "Residual": {"primal_residual": "primal", "dual_residual": "dual"},
    "Distance from the truth": {"eps1": r"$\varepsilon_1$", "eps2": r"$\varepsilon_2$"},
}


def convergence(outcome: Outcome) -> Figure:
    """Plot the objective, the residuals and, if the run knew the truth, ε₁ and ε₂."""
    history = outcome.history
    titles = list(PANELS)[: 3 if "eps1" in history else 2]
    figure, grid = panels(1, len(titles))
    for axes, title in zip(grid.flat, titles, strict=True):
        _draw(axes, history, PANELS[title])
        axes.set(xlabel="Iteration $t$", ylabel=title)
    count = f"{outcome.iterations:,} iteration{'' if outcome.iterations == 1 else 's'}"
    heading = f"{outcome.options.get('method', 'auto')}: {outcome.status} after {count}"
    figure.suptitle(literal(heading), fontsize=11)
    return figure


def _draw(axes: Axes, history: pd.DataFrame, curves: dict[str, str]) -> None:
    values = history.reindex(columns=list(curves)).to_numpy(float)
    values = np.where(np.abs(values) < 1e150, values, np.nan)  # axes overflow on larger ones
    seen = values[np.isfinite(values)]
    if not seen.size:
        axes.text(0.5, 0.5, "no finite values", ha="center", transform=axes.transAxes)
        return
    marker = "." if len(history) < 30 else None
    for column, label, dash in zip(values.T, curves.values(), DASHES, strict=False):
        axes.plot(history["t"], column, dash, label=label, marker=marker, linewidth=1.2)
    positive = seen[seen > 0]
    if seen.min() >= 0 and positive.size and positive.max() > 10 * positive.min():
        axes.set_yscale("log", nonpositive="mask")
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 0.98), ncols=2, frameon=False, fontsize=9)
