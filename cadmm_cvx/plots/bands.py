"""A study's figures: a line through the medians of each case, in a band."""

import math
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from cadmm_cvx.plots import style
from cadmm_cvx.plots.style import COLORS, DASHES, literal

MAX_LINES, MAX_PANELS = len(COLORS) * len(DASHES), 24
LINKS = "links."  # a column whose values always get panels of their own. No setting has that name.
FONT, MARKS = 8, 6  # in points; and how many markers a curve has
DIVERGED = 1e3  # times the highest start of a curve: what lies above is left out of the picture
LABELS = {
    "t": "Iteration $t$",
    "rounds": "Rounds",
    "numbers_sent": "Numbers sent",
    "bits_sent": "Bits sent",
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
    "gap": "$f - f^*$",
    "stationarity": "Stationarity",
    "iterations_to_accuracy": "Iterations to the accuracy",
    "rounds_to_accuracy": "Rounds to the accuracy",
    "numbers_to_accuracy": "Numbers sent to the accuracy",
    "bits_to_accuracy": "Bits sent to the accuracy",
    "seconds_to_accuracy": "Seconds to the accuracy",
    "reached": "Share of runs that reached it",
    "converged": "Share of runs converged",
    "recovered": "Share of runs recovered",
}
_RATES = ("converged", "recovered", "reached")
_TIMES = ("t", "rounds", "numbers_sent", "bits_sent", "seconds")
_OF_AXES = ("xlim", "ylim", "xlabel", "ylabel")
_BAND = ["low", "middle", "high"]


def band_figure(
    bands: pd.DataFrame,
    title: str,
    x: str,
    y: list[str],
    panels: str | None = None,
    xscale: str | None = None,
    yscale: str | None = None,
    *,
    ax: Axes | None = None,
    figsize: tuple[float, float] | None = None,
    legend: bool = True,
    band: bool = True,
    **keywords: Any,
) -> Figure:
    """A panel for each measure in `y` and each value of the column `panels`; or one, on `ax`.

    `bands` has the columns `x`, measure, low, middle and high. Its others tell the lines apart.
    Limits and labels among the `keywords` go to the axes, and the rest to the lines.
    """
    parting = [key for key in (panels, LINKS) if key and key in bands]
    others = [key for key in bands if key not in (x, *parting, "measure", *_BAND)]
    line, panel = (
        pd.Series([_describe(row, keys) for row in bands.to_dict("records")], bands.index)
        for keys in (others, parting)
    )
    lines, cases = list(dict.fromkeys(line)), list(dict.fromkeys(panel)) or [""]
    cells = list(product(y, cases[:MAX_PANELS]))
    if ax is None:
        columns = min(len(cases) if len(cases) > 1 else len(y), 4)
        figure, grid = style.panels(math.ceil(len(cells) / columns), columns, style.COLUMN_INCHES)
    elif len(cells) == 1:
        figure, grid = ax.get_figure(root=True), np.array([ax])  # type: ignore[assignment]
    else:
        raise ValueError(
            f"this figure has {len(cells)} panels, and ax is one. Ask for one measure, and do not "
            "mix runs with a coordinator and on a network"
        )
    settings = {key: keywords.pop(key) for key in _OF_AXES if key in keywords}
    own = normalize_kwargs(keywords, Line2D)
    looks = {
        name: {"linewidth": 1.2, "markersize": 3.5, "markerfacecolor": "white"}
        | style.look(i)
        | own
        for i, name in enumerate(lines[:MAX_LINES])
    }
    first: dict[str, Axes] = {}
    for axes, (measure, case) in zip(grid.flat, cells, strict=False):
        measured = bands[bands["measure"] == measure]
        if first.setdefault(measure, axes) is not axes and "iterations" not in measure:
            axes.sharey(first[measure])
        _scale(axes, measured, x, measure, xscale, yscale)
        for k, (name, look) in enumerate(looks.items()):
            rows = measured[(panel[measured.index] == case) & (line[measured.index] == name)]
            shift, look = (k + 0.5) / len(looks) - 0.5, look | {"label": name}
            _draw(axes, rows, x, _categories(bands[x]), shift, look, band)
        if not (panel[measured.index] == case).any():
            axes.text(0.5, 0.5, "not measured", ha="center", transform=axes.transAxes)
        elif x in _TIMES and measure not in _TIMES:
            _leave_out_divergence(axes, measured, (line + panel)[measured.index])
        axes.set(**{"xlabel": _label(x), "ylabel": _label(measure)} | settings)
        if ax is None:
            axes.set_title(case, fontsize=FONT + 1)
            axes.tick_params(which="both", labelsize=FONT)
            axes.xaxis.label.set_fontsize(FONT + 1)
            axes.yaxis.label.set_fontsize(FONT + 1)
    for axes in grid.flat[len(cells) :]:
        axes.set_visible(False)

    if len(lines) > MAX_LINES or len(cases) > MAX_PANELS:
        title += f" (only the first {MAX_LINES} lines and {MAX_PANELS} panels)"
    if title and ax is not None:
        ax.set_title(literal(title))
    elif title:
        figure.suptitle(literal(title), fontsize=FONT + 2, wrap=True)
    if legend and any(lines) and ax is not None:
        ax.legend(fontsize=FONT, ncols=1 + (len(looks) > 6))
    elif legend and any(lines):
        _legend(figure, looks)
    if figsize is not None and ax is None:
        figure.set_size_inches(figsize)
    return figure


def _leave_out_divergence(axes: Axes, rows: pd.DataFrame, line: pd.Series) -> None:
    starts = rows["high"].astype(float).groupby(line, sort=False).first()
    top = starts[starts < np.inf].max()
    if top > 0 and rows["high"].astype(float).max() > DIVERGED * top:
        positive = rows["low"][rows["low"] > 0].astype(float).min()
        axes.set_ylim(
            positive / 3 if axes.get_yscale() == "log" and positive < top else None, 10 * top
        )


def _label(key: str) -> str:
    return LABELS.get(key) or literal(key)


def _text(value: object) -> str:
    return literal(f"{value:.10g}" if isinstance(value, float) else value)


def _describe(row: dict[Any, Any], keys: list[str]) -> str:
    parts = []
    for key in (key for key in keys if row[key] is not None):
        text = _label(row[key]) if key == "column." else _text(row[key])
        parts.append(
            text if key in ("problem", "method", "column.", LINKS) else f"{_label(key)} = {text}"
        )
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
    axes: Axes,
    rows: pd.DataFrame,
    x: str,
    names: list[Any],
    shift: float,
    look: dict[str, Any],
    with_band: bool,
) -> None:
    band = rows[_BAND].to_numpy(float)
    low, middle, high = np.where(np.abs(band) < 1e150, band, np.nan).T
    if axes.get_yscale() == "log" and not (high > 0).any():  # as where all agents agree
        return
    bars = {"linewidth": 1.5, "color": look["color"], "linestyle": look["linestyle"]}
    if names:
        at = np.array([names.index(name) + 0.6 * shift for name in rows[x]])
        axes.vlines(at, low, high, **bars)
        look = look | {"linestyle": "none", "markersize": 5}
        axes.plot(at, middle, **look)
        return
    at = rows[x].to_numpy(float)
    for level in middle[np.isnan(at) & ~np.isnan(middle)]:  # a case that x does not apply to
        axes.axhline(level, **look)
    order = np.argsort(at)
    at, low, middle, high = at[order], low[order], middle[order], high[order]
    if len(at) == 1:
        axes.vlines(at, low, high, **bars)
    if with_band:
        axes.fill_between(at, low, high, color=look["color"], alpha=0.12, linewidth=0)
    marked = None
    if x in _TIMES and len(at):  # evenly along the axis, and each line's at other places
        places = np.log(at) if axes.get_xscale() == "log" else at
        shares = (np.arange(MARKS) + 0.5 + shift) / MARKS
        marked = np.unique(places.searchsorted(places[0] + shares * np.ptp(places))).tolist()
    look = {"markevery": marked} | look
    axes.plot(at, middle, **look)


def _legend(figure: Figure, looks: dict[str, dict[str, Any]]) -> None:
    """Below the panels, in as many columns as fit."""
    width, height = figure.get_size_inches()
    entry = 0.45 + 0.06 * max(len(name) for name in looks)
    columns = int(np.clip(width // entry, 1, len(looks)))
    figure.set_size_inches(max(width, entry), height + 0.17 * math.ceil(len(looks) / columns))
    handles = [Line2D([], [], **look) for look in looks.values()]
    labels = [name or "default" for name in looks]
    spacing: dict[str, Any] = {
        "columnspacing": 0.8,
        "handlelength": 2.6,
        "handletextpad": 0.4,
        "labelspacing": 0.3,
    }
    figure.legend(
        handles,
        labels,
        loc="outside lower center",
        ncols=columns,
        frameon=False,
        fontsize=FONT,
        **spacing,
    )
