"""Medians and quartiles over the seeds: of a table's columns, and along the runs' curves."""

from typing import Any

import numpy as np
import pandas as pd

from cadmm_cvx.plots.bands import LINKS
from cadmm_cvx.study.measures import COSTS, RATES, STEPS, Record
from cadmm_cvx.study.runs import Study

Z = 1.959964  # the normal quantile of a 95% interval


def groups(table: pd.DataFrame, keys: list[str]) -> list[tuple[dict[str, Any], pd.DataFrame]]:
    """As `groupby`, but a label keeps its type, None included."""
    members: dict[tuple[Any, ...], list[int]] = {}
    for row, labels in enumerate(table[keys].to_numpy(object)):
        members.setdefault(tuple(labels), []).append(row)
    return [(dict(zip(keys, k, strict=True)), table.iloc[rows]) for k, rows in members.items()]


def bands(
    study: Study, table: pd.DataFrame, records: list[Record], plot: dict[str, Any]
) -> pd.DataFrame:
    """What one figure shows: for each measure and point of the grid, a middle and a band.

    An iteration on a network is not one with a coordinator, nor is a round. So if the figure shows
    either along both kinds of run, the column `LINKS` sends them to different panels.
    """
    x, kinds = plot["x"], [study.runs[row].networked for row in table.index]
    keys = list(dict.fromkeys([*study.factors, *filter(None, [plot.get("panels")]), x]))
    along = x in COSTS and not any(x in run.labels for run in study.runs)
    counts = x in ("t", "rounds") and along or {"iterations", COSTS["t"]} & set(plot["y"])
    if counts and len(set(kinds)) > 1:
        table = table.assign(**{LINKS: np.where(kinds, "On a network", "With a coordinator")})
        keys.append(LINKS)
    rows = []
    for labels, group in groups(table, [key for key in keys if key != x or not along]):
        for name in (name for name in plot["y"] if name in table):
            if along:
                curves = [c for i in group.index if {x, name} <= set(c := records[i]["curves"])]
                points = _along([(c[x], c[name]) for c in curves], x != "seconds", name == "gap")
            elif name in RATES:
                points = [(labels[x], *_wilson(group[name].sum(), len(group)))]
            else:
                points = [(labels[x], *quartiles(group[name].to_numpy(float, na_value=np.nan)))]
            rows += [
                labels | {x: at, "measure": name, "low": low, "middle": middle, "high": high}
                for at, low, middle, high in points
            ]
    return pd.DataFrame(rows, columns=[*keys, "measure", "low", "middle", "high"], dtype=object)


def _along(curves: list[tuple[np.ndarray, np.ndarray]], whole: bool, size: bool) -> list[Any]:
    """Every run's latest value, or its `size`, at steps that are perhaps `whole` numbers.

    The band begins when all runs have a value. A run that has ended keeps its last.
    """
    if not curves:
        return []
    first, last = (max(costs[k] for costs, _ in curves) for k in (0, -1))
    steps = np.append(STEPS, last) if whole else 1e-5 * STEPS
    steps = np.unique(np.clip(steps, first, last)).astype(int if whole else float)
    held = np.array([v[np.searchsorted(costs, steps, "right") - 1] for costs, v in curves]).T
    pairs = zip(steps.tolist(), np.abs(held) if size else held, strict=True)
    return [(step, *quartiles(values)) for step, values in pairs]


def quartiles(values: np.ndarray) -> list[float]:
    """Interpolated as numpy does, except that between a number and infinity lies infinity."""
    values = np.sort(values[~np.isnan(values)])
    if not values.size:
        return [np.nan] * 3
    at = np.array([0.25, 0.5, 0.75]) * (len(values) - 1)
    below, above = values[np.floor(at).astype(int)], values[np.ceil(at).astype(int)]
    with np.errstate(invalid="ignore"):
        between = np.where(np.isinf(below), below, below + at % 1 * (above - below))
    return between.tolist()


def _wilson(successes: int, runs: int) -> tuple[float, float, float]:
    """A rate between the ends of its 95% score interval."""
    centre = (successes + Z**2 / 2) / (runs + Z**2)
    half = Z * np.sqrt(successes * (runs - successes) / runs + Z**2 / 4) / (runs + Z**2)
    rate = successes / runs
    return float(np.clip(centre - half, 0, rate)), rate, float(np.clip(centre + half, rate, 1))
