"""A study's tables and figures, from the records of its runs."""

import re
from typing import Any

import numpy as np
import pandas as pd

from cadmm_cvx.plots.bands import band_figure
from cadmm_cvx.plots.style import save
from cadmm_cvx.result.latex import tabular
from cadmm_cvx.result.staging import Stage
from cadmm_cvx.result.writing import write_csv, write_text
from cadmm_cvx.study.grid import MEASURES, NETWORK_MEASURES, RATES, Study
from cadmm_cvx.study.records import Record
from cadmm_cvx.study.workers import STEPS

Z = 1.959964  # the normal quantile of a 95% interval
COUNTS = ("iterations", "rounds", "numbers_sent")


def run_table(study: Study, records: list[Record]) -> pd.DataFrame:
    """A row for each run, in the order of the grid."""
    labels = [run.labels for run in study.runs]
    keys = dict.fromkeys(key for some in labels for key in some)
    table = pd.DataFrame({key: [some.get(key) for some in labels] for key in keys}, dtype=object)
    table["seed"] = [run.seed for run in study.runs]
    table["status"] = [record["status"] for record in records]
    table["converged"] = table["status"] == "converged"
    for name in MEASURES + NETWORK_MEASURES * study.networked:
        values = pd.Series([record.get(name, np.nan) for record in records], dtype=float)
        if name not in ("eps1", "eps2") or values.notna().any():
            table[name] = values.astype("Int64") if name in COUNTS else values
    if study.recovered_below is not None and "eps1" in table:
        table["recovered"] = table["eps1"] < study.recovered_below
    table["message"] = [record["message"] for record in records]
    # The dots keep these apart from any setting's name.
    for package in dict.fromkeys(name for record in records for name in record["versions"]):
        table[f"version.{package}"] = [record["versions"].get(package) for record in records]
    table["sha256.problem"] = [record["sha256"].get("problem") for record in records]
    return table


def write_report(study: Study, table: pd.DataFrame, records: list[Record], stage: Stage) -> str:
    """Write the summary and the figures, and return the summary as text."""
    factors = study.factors or ["problem", "method"]
    measures = [name for name in study.summary if name in table]
    counts = ["runs", "failed", *(name for name in RATES if name in table)]
    columns = {name: [f"{name}_{part}" for part in ("q1", "median", "q3")] for name in measures}
    ours = {column for some in columns.values() for column in some}
    headings = [f"set.{key}" if key in ours else key for key in factors]
    rows = []
    for labels, group in _groups(table, factors):
        row = dict(zip(headings, labels.values(), strict=True))
        row |= {"runs": len(group), "failed": (group["status"] == "failed").sum()}
        row |= {name: group[name].sum() for name in counts[2:]}
        for name in measures:
            quartiles = _quartiles(group[name].to_numpy(float, na_value=np.nan))
            row |= dict(zip(columns[name], quartiles, strict=True))
        rows.append(row)
    summary = pd.DataFrame(rows, dtype=object)
    write_csv(summary, stage.path("summary.csv"))

    medians = {f"{name}_median": name for name in measures}
    brief = summary[[*headings, *counts, *medians]].rename(columns=medians)
    if not brief["failed"].any():
        brief = brief.drop(columns="failed")
    write_text(tabular(brief), stage.path("summary.tex"))

    for number, plot in enumerate(study.plots or _default_plots(study, table), 1):
        bands = _bands(study, table, records, plot)
        stem = stage.path(re.sub(r"[^\w-]", "_", f"plot-{number}-{plot['x']}"))
        write_csv(bands, stem.with_suffix(".csv"))
        save(band_figure(bands, study.title, **plot), stem)
    shown = brief.map(lambda v: "" if v is None else f"{v:.6g}" if isinstance(v, float) else v)
    return shown.to_string(index=False, max_rows=60)


def _default_plots(study: Study, table: pd.DataFrame) -> list[dict[str, Any]]:
    error = "eps1" if "eps1" in table else "primal_residual"
    plots = [{"x": "t", "y": ["objective", error]}]
    cost = "rounds" if study.networked else "iterations"
    return plots + [{"x": key, "y": [cost, "objective", error]} for key in study.factors]


def _groups(table: pd.DataFrame, keys: list[str]) -> list[tuple[dict[str, Any], pd.DataFrame]]:
    """As `groupby`, but a label keeps its type, None included."""
    members: dict[tuple[Any, ...], list[int]] = {}
    for row, labels in enumerate(table[keys].to_numpy(object)):
        members.setdefault(tuple(labels), []).append(row)
    return [(dict(zip(keys, k, strict=True)), table.iloc[rows]) for k, rows in members.items()]


def _bands(
    study: Study, table: pd.DataFrame, records: list[Record], plot: dict[str, Any]
) -> pd.DataFrame:
    """What one figure shows: for each measure and point of the grid, a middle and a band."""
    x = plot["x"]
    keys = list(dict.fromkeys([*study.factors, *filter(None, [plot.get("panels")]), x]))
    rows = []
    in_time = x == "t" or (x == "rounds" and study.networked)
    for labels, group in _groups(table, [key for key in keys if key != x or not in_time]):
        for name in (name for name in plot["y"] if name in table):
            if in_time:
                curves = [c for i in group.index if name in (c := records[i]["curves"])]
                if x == "t":
                    points = _curve_band([c[name] for c in curves], group["iterations"].max())
                else:
                    points = _round_band([(c[x], c[name]) for c in curves if x in c])
            elif name in RATES:
                points = [(labels[x], *_wilson(group[name].sum(), len(group)))]
            else:
                points = [(labels[x], *_quartiles(group[name].to_numpy(float, na_value=np.nan)))]
            rows += [
                labels | {x: at, "measure": name, "low": low, "middle": middle, "high": high}
                for at, low, middle, high in points
            ]
    return pd.DataFrame(rows, columns=[*keys, "measure", "low", "middle", "high"], dtype=object)


def _curve_band(curves: list[np.ndarray], longest: int) -> list[tuple[Any, ...]]:
    """A run that has ended keeps its last value, so that the band is always of all runs."""
    if not curves:
        return []
    length = max(map(len, curves))
    padded = np.array([np.pad(curve, (0, length - len(curve)), "edge") for curve in curves])
    steps = np.minimum(STEPS[:length], longest).tolist()
    return [(t, *_quartiles(column)) for t, column in zip(steps, padded.T, strict=True)]


def _round_band(curves: list[tuple[np.ndarray, np.ndarray]]) -> list[tuple[Any, ...]]:
    """In each round, every run's latest value. The band begins when all runs have one."""
    if not curves:
        return []
    first, last = (max(rounds[k] for rounds, _ in curves) for k in (0, -1))
    steps = np.unique(np.clip(STEPS, first, last)).astype(int)
    held = [values[np.searchsorted(rounds, steps, "right") - 1] for rounds, values in curves]
    return [(t, *_quartiles(at)) for t, at in zip(steps.tolist(), np.transpose(held), strict=True)]


def _quartiles(values: np.ndarray) -> list[float]:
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
