"""The figure of the paper's experiment: ε₁, ε₂ and the residuals, and the stability study."""

from string import ascii_lowercase

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cadmm_cvx.plots.style import COLORS, DASHES, panels

METHODS = {"cadmm-prox": "CADMM-Prox", "admm": "Consensus ADMM"}
CURVES = {
    "eps1": r"$\varepsilon_1 = \Vert y - y^* \Vert_\infty$",
    "eps2": r"$\varepsilon_2 = \mathrm{mean}_i\, \Vert x_i - y^* \Vert_\infty$",
    "residual": "Larger of the two residuals",
}
OFFSET = 0.2  # of each method from the tick of its ρ


def paper_figure(history: pd.DataFrame, trials: pd.DataFrame) -> Figure:
    """A row of curves for each noise level in `history`, and a row that summarises `trials`."""
    history = history.assign(residual=history[["primal_residual", "dual_residual"]].max(axis=1))
    cases = history.groupby("noise", sort=False)
    figure, grid = panels(len(cases) + 1, len(CURVES))
    for row, (noise, case) in zip(grid, cases, strict=False):
        for axes, (column, label) in zip(row, CURVES.items(), strict=True):
            _curves(axes, case, column)
            axes.set(xlabel="Iteration $t$", ylabel=label, title="Noisy" if noise else "No noise")

    _counts(grid[-1, 0], trials)
    _spread(grid[-1, 1], trials, "iterations")
    _spread(grid[-1, 2], trials, "rises")
    grid[-1, 1].set_ylim(bottom=0)
    grid[-1, 2].set_yscale("log" if trials.rises.all() else "linear")
    rhos, labels = trials.rho.unique(), ("Runs converged", "Iterations", "Sum of rises in $f(y)$")
    for axes, label in zip(grid[-1], labels, strict=True):
        axes.set(xlabel=r"$\rho$", ylabel=label, title=f"{trials.seed.nunique()} noisy instances")
        axes.set_xticks(range(len(rhos)), [f"{rho:g}" for rho in rhos])
        axes.grid(visible=False, axis="x")

    for letter, axes in zip(ascii_lowercase, grid.flat, strict=False):
        axes.set_title(f"({letter}) {axes.get_title()}", loc="left", fontsize=10)
        axes.set_title("")
    legend = grid[0, 0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside upper center", ncols=len(METHODS), frameon=False)
    figure.supxlabel("A dot is one run, hollow if it did not converge; black: median", fontsize=9)
    return figure


def _curves(axes: Axes, case: pd.DataFrame, column: str) -> None:
    for (method, label), dash in zip(METHODS.items(), DASHES, strict=False):
        run = case[case.method == method]
        axes.plot(run.t, run[column], dash, label=label, linewidth=1.1)
    axes.set_yscale("log", nonpositive="mask")


def _counts(axes: Axes, trials: pd.DataFrame) -> None:
    for method, side, color in zip(METHODS, (-OFFSET, OFFSET), COLORS, strict=False):
        runs = trials[trials.method == method]
        counts = (runs.status == "converged").groupby(runs.rho, sort=False).sum()
        bars = axes.bar(np.arange(len(counts)) + side, counts, 1.8 * OFFSET, color=color)
        axes.bar_label(bars, fontsize=9)
    axes.set_ylim(0, 1.1 * trials.seed.nunique())
    axes.locator_params(axis="y", integer=True, nbins=5)


def _spread(axes: Axes, trials: pd.DataFrame, column: str) -> None:
    """A dot for each run, hollow if it did not converge, and a bar at the median."""
    for method, side, color in zip(METHODS, (-OFFSET, OFFSET), COLORS, strict=False):
        for tick, (_, runs) in enumerate(
            trials[trials.method == method].groupby("rho", sort=False)
        ):
            at = tick + side + 0.6 * OFFSET * np.linspace(-1, 1, len(runs))
            faces = np.where(runs.status == "converged", color, "white")
            axes.scatter(at, runs[column], s=10, c=faces, edgecolors=color, linewidths=0.6)
            axes.hlines(runs[column].median(), at[0], at[-1], color="black", linewidth=1.4)
