"""A study's figures: a line through the medians of each case, in a band."""

import math
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from cadmm_cvx.plots import style
from cadmm_cvx.plots.style import COLORS, DASHES, literal

MAX_LINES, MAX_PANELS = len(COLORS) * len(DASHES), 24
LABELS = {
    "t": "Iteration $t$",
    "rounds": "Rounds",
    "numbers_sent": "Numbers sent",
    "disagreement": "Disagreement",
    "rho": r"$\rho$",
    "gamma": r"$\gamma$",
    "gamma_over_alpha": r"$\gamma\,/\,\max\,\alpha$",
    "eps1": r"$\varepsilon_1$",
    "eps2": r"$\varepsilon_2$",
    "iterations": "Iterations",
    "objective": "Objective",
    "primal_residual": "Primal residual",
    "dual_residual": "Dual residual",
    "rises": "Sum of rises in $f(y)$",
    "seconds": "Seconds",
    "converged": "Share of runs converged",
    "recovered": "Share of runs recovered",
}
_RATES = ("converged", "recovered")
_TIMES = ("t", "rounds")
_BAND = ["low", "middle", "high"]


def band_figure(
    bands: pd.DataFrame,
    title: str,
    x: str,
    y: list[str],
    panels: str | None = None,
    xscale: str | None = None,
    yscale: str | None = None,
) -> Figure:
    """A panel for each measure in `y` and each value of the column `panels`.

    `bands` has the columns `x`, measure, low, middle and high. Its others tell the lines apart.
    """
    others = [key for key in bands if key not in (x, panels, "measure", *_BAND)]
    line = pd.Series([_describe(row, others) for row in bands.to_dict("records")], bands.index)
    panel = pd.Series(
        [_describe(row, [panels] if panels else []) for row in bands.to_dict("records")],
        bands.index,
    )
    lines, cases = list(dict.fromkeys(line)), list(dict.fromkeys(panel)) or [""]
    cells = list(product(y, cases[:MAX_PANELS]))
    columns = min(len(cases) if len(cases) > 1 else len(y), 4)
    figure, grid = style.panels(math.ceil(len(cells) / columns), columns)
    looks = {
        name: {"color": COLORS[i % len(COLORS)], "linestyle": DASHES[i % len(DASHES)]}
        for i, name in enumerate(lines[:MAX_LINES])
    }
    first: dict[str, Axes] = {}
    for axes, (measure, case) in zip(grid.flat, cells, strict=False):
        measured = bands[bands["measure"] == measure]
        if first.setdefault(measure, axes) is not axes:
            axes.sharey(first[measure])
        _scale(axes, measured, x, measure, xscale, yscale)
        for k, (name, look) in enumerate(looks.items()):
            rows = measured[(panel[measured.index] == case) & (line[measured.index] == name)]
            _draw(axes, rows, x, _categories(bands[x]), (k + 0.5) / len(looks) - 0.5, look)
        if measured.empty:
            axes.text(0.5, 0.5, "not measured", ha="center", transform=axes.transAxes)
        axes.set(xlabel=_label(x), ylabel=_label(measure))
        axes.set_title(case, fontsize=10)
    for axes in grid.flat[len(cells) :]:
        axes.set_visible(False)

    if len(lines) > 1:
        _legend(figure, looks)
    if len(lines) > MAX_LINES or len(cases) > MAX_PANELS:
        title += f" (only the first {MAX_LINES} lines and {MAX_PANELS} panels)"
    figure.suptitle(literal(title), fontsize=11, wrap=True)
    return figure


def _label(key: str) -> str:
    return LABELS.get(key) or literal(key)


def _text(value: object) -> str:
    return literal(f"{value:.10g}" if isinstance(value, float) else value)


def _describe(row: dict[Any, Any], keys: list[str]) -> str:
    parts = []
    for key in (key for key in keys if row[key] is not None):
        text = _text(row[key])
        parts.append(text if key in ("problem", "method") else f"{_label(key)} = {text}")
    return ", ".join(parts)


def _categories(values: pd.Series) -> list[Any]:
    """The places on an axis of names, or none if there are enough numbers for a line."""
    distinct = list(dict.fromkeys(values))
    numeric = all(value is None or type(value) in (int, float) for value in distinct)
    return [] if numeric and (len(distinct) > 2 or values.name in _TIMES) else distinct


def _scale(
    axes: Axes, rows: pd.DataFrame, x: str, measure: str, xscale: str | None, yscale: str | None
) -> None:
    if categories := _categories(rows[x]):
        names = ["default" if name is None else _text(name) for name in categories]
        axes.set_xticks(range(len(names)), names, rotation=30 if len("".join(names)) > 36 else 0)
        axes.set_xlim(-0.5, len(names) - 0.5)
    else:
        at = rows[x].to_numpy(float)
        axes.set_xscale(xscale or ("log" if _spans_decades(at) and 0 not in at else "linear"))
        ticks = np.unique(at[np.isfinite(at)])
        if axes.get_xscale() == "log" and x not in _TIMES and len(ticks) <= 7:
            axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
            axes.set_xticks([], minor=True)
        elif axes.get_xscale() == "log" and _spans_decades(at):
            axes.tick_params(axis="x", which="minor", labelbottom=False)
    if measure in _RATES:
        axes.set_ylim(-0.03, 1.03)
    else:
        wide = _spans_decades(rows[_BAND].to_numpy(float))
        axes.set_yscale(yscale or ("log" if wide else "linear"))


def _spans_decades(values: np.ndarray) -> bool:
    positive = values[np.isfinite(values) & (values > 0)]
    return bool(positive.size and not (values < 0).any() and positive.max() > 50 * positive.min())


def _draw(
    axes: Axes, rows: pd.DataFrame, x: str, names: list[Any], shift: float, look: dict[str, Any]
) -> None:
    band = rows[_BAND].to_numpy(float)
    low, middle, high = np.where(np.abs(band) < 1e150, band, np.nan).T
    if axes.get_yscale() == "log" and not (high > 0).any():  # as where all agents agree
        return
    if names:
        at = np.array([names.index(name) + 0.6 * shift for name in rows[x]])
        axes.vlines(at, low, high, linewidth=1.5, **look)
        axes.plot(at, middle, "o", color=look["color"], markersize=5)
        return
    at = rows[x].to_numpy(float)
    for level in middle[np.isnan(at) & ~np.isnan(middle)]:  # a case that x does not apply to
        axes.axhline(level, linewidth=1.4, **look)
    order = np.argsort(at)
    at, low, middle, high = at[order], low[order], middle[order], high[order]
    if len(at) == 1:
        axes.vlines(at, low, high, linewidth=1.5, **look)
    axes.fill_between(at, low, high, color=look["color"], alpha=0.15, linewidth=0)
    axes.plot(
        at, middle, marker=None if x in _TIMES else "o", markersize=3.5, linewidth=1.4, **look
    )


def _legend(figure: Figure, looks: dict[str, dict[str, Any]]) -> None:
    """Below the panels, in as many columns as fit."""
    width, height = figure.get_size_inches()
    entry = 0.7 + 0.07 * max(len(name) for name in looks)
    columns = int(np.clip(width // entry, 1, len(looks)))
    figure.set_size_inches(max(width, entry), height + 0.22 * math.ceil(len(looks) / columns))
    handles = [Line2D([], [], **look) for look in looks.values()]
    labels = [name or "default" for name in looks]
    figure.legend(
        handles, labels, loc="outside lower center", ncols=columns, frameon=False, fontsize=9
    )
