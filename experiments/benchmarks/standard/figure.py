"""Dolan and Moré's performance profiles, a panel for each collection."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from cadmm_cvx.plots.style import COLORS, DASHES, panels
from experiments.benchmarks.standard.case import Verdict
from experiments.benchmarks.standard.tables import groups

COLUMNS = 3
LABELS = {"one agent": "Ours, one agent", "split": "Ours, split", "peer": "The peer"}


def factors(table: pd.DataFrame) -> pd.DataFrame:
    """Each solver's time over the least of those that are right, and inf where it is not right."""
    runs = table.set_index(["collection", "problem", "posing"])
    times = runs.seconds.where(runs.verdict == Verdict.right).unstack()
    times["peer"] = runs.peer_seconds.where(runs.peer_right).unstack().min(axis=1)
    return times.div(times.min(axis=1), axis=0).fillna(np.inf)


def profile_figure(table: pd.DataFrame) -> Figure:
    """The share of problems that each solver gets right within a factor of the fastest."""
    profiles = {title: factors(rows) for title, rows in groups(table).items()}
    finite = factors(table).replace(np.inf, 1).to_numpy()
    widest = 2 * finite.max()
    figure, grid = panels(-(-len(profiles) // COLUMNS), min(COLUMNS, len(profiles)))
    for axes, (title, profile) in zip(grid.flat, profiles.items(), strict=False):
        for (solver, label), color, dashes in zip(LABELS.items(), COLORS, DASHES, strict=False):
            own = profile[solver].to_numpy()
            steps = np.unique([1, *own[own < np.inf], widest])
            shares = (own <= steps[:, None]).mean(axis=1)
            axes.step(steps, shares, where="post", color=color, linestyle=dashes, label=label)
        axes.set(title=f"{title} ({len(profile)})", xscale="log", xlim=(1, widest), ylim=(0, 1.02))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("")
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    for axes in grid.flat[len(profiles) :]:
        axes.set_visible(False)
    handles = grid[0, 0].get_lines()
    figure.legend(handles=handles, frameon=False, fontsize=9, loc="outside upper center", ncols=3)
    figure.supxlabel("Time, as a factor of the fastest right answer", fontsize=10)
    figure.supylabel("Problems solved", fontsize=10)
    return figure
