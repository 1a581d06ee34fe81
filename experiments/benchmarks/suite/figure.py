"""The suite in one picture."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from cadmm_cvx.plots.style import COLORS, panels
from experiments.benchmarks.suite.tables import summarise


def ratio_figure(table: pd.DataFrame) -> Figure:
    """A stem for each problem, from a draw at 1 to its ratio."""
    summary = summarise(table).sort_values("ratio", na_position="first", ignore_index=True)
    figure, grid = panels(1, 1)
    figure.set_size_inches(7.2, 1.4 + 0.2 * len(summary))
    axes = grid[0, 0]
    for (name, rows), color in zip(summary.groupby("set"), COLORS, strict=False):
        axes.hlines(rows.index, 1, rows.ratio, color=color, linewidth=1.4, label=name)
        faces = np.where(rows.status == "converged", color, "white")
        axes.scatter(rows.ratio, rows.index, s=24, c=faces, edgecolors=color, zorder=3)
    axes.axvline(1, color="0.3", linewidth=0.8)
    axes.set_yticks(summary.index, summary.problem.str.replace("_", " "))
    axes.set(xscale="log", xlabel="The fastest general tool's time over ours")
    axes.set_ylim(-1, len(summary))
    axes.xaxis.set_major_formatter("{x:g}")
    figure.legend(frameon=False, fontsize=9, loc="outside upper center", ncols=2)
    figure.supxlabel("Hollow: not converged, and charged the time limit", fontsize=9)
    return figure
