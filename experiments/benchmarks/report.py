"""Benchmark results as Markdown tables and a plot."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from cadmm_cvx.plots.style import COLORS, panels
from experiments.benchmarks.race import ACCURACY


def markdown(table: pd.DataFrame) -> str:
    """The table, with three significant digits."""
    header = [name.replace("_", " ") for name in table.columns]
    rows = [header, ["---"] * len(header), *(map(_cell, row) for row in table.to_numpy(object))]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return value
    if np.isnan(value):
        return "–"
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def with_table(page: str, name: str, table: str) -> str:
    """`page` with `table` in place of what lies between <!-- name --> and <!-- /name -->."""
    start, end = f"<!-- {name} -->", f"<!-- /{name} -->"
    if start not in page or end not in page:
        raise ValueError(f"The page has no {start} ... {end} to hold the table.")
    return f"{page[: page.index(start)]}{start}\n\n{table}\n\n{page[page.index(end) :]}"


def race_figure(races: dict[str, pd.DataFrame]) -> Figure:
    """Each solver's time on each instance, with a line through the medians."""
    figure, grid = panels(1, len(races))
    figure.set_size_inches(4.8 * len(races), 3.8)
    for axes, (title, table) in zip(grid.flat, races.items(), strict=True):
        for (name, runs), color in zip(table.groupby("solver", sort=False), COLORS, strict=False):
            medians = runs.groupby("size", sort=False).seconds.median()
            axes.plot(medians.index, medians, color=color, label=name, linewidth=1.4)
            faces = np.where(runs.gap <= ACCURACY, color, "white")
            axes.scatter(runs["size"], runs.seconds, s=16, c=faces, edgecolors=color, zorder=3)
        axes.set(title=title, xlabel="Rows × unknowns", ylabel="Seconds", yscale="log")
        axes.legend(frameon=False, fontsize=9)
    note = f"Hollow: cut off, or more than {ACCURACY:g} above the best objective found"
    figure.supxlabel(note, fontsize=9)
    return figure
