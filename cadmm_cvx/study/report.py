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
from cadmm_cvx.study.measures import COSTS, MEASURES, NETWORK_MEASURES, ON_REQUEST, RATES, Record
from cadmm_cvx.study.quartiles import bands, groups, quartiles
from cadmm_cvx.study.runs import Study

COUNTS = ("iterations", "rounds", "numbers_sent", "bits_sent")
IF_KNOWN = ("eps1", "eps2", *ON_REQUEST, *NETWORK_MEASURES, *COSTS.values())


def run_table(study: Study, records: list[Record]) -> pd.DataFrame:
    """A row for each run, in the order of the grid. A setting keeps its column from any measure."""
    labels = [run.labels for run in study.runs]
    keys = dict.fromkeys(key for some in labels for key in some)
    table = pd.DataFrame({key: [some.get(key) for some in labels] for key in keys}, dtype=object)
    table["seed"] = [run.seed for run in study.runs]
    table["status"] = [record["status"] for record in records]
    table["converged"] = table["status"] == "converged"
    for name in (name for name in dict.fromkeys(MEASURES + IF_KNOWN) if name not in keys):
        values = pd.Series([record.get(name, np.nan) for record in records], dtype=float)
        always = name not in IF_KNOWN or (name in NETWORK_MEASURES and study.networked)
        if always or values.notna().any():
            table[name] = values.astype("Int64") if name in COUNTS else values
    if study.recovered_below is not None and "eps1" in table:
        table["recovered"] = table["eps1"] < study.recovered_below
    if study.accuracy and "reached" not in keys:
        table["reached"] = [record["reached"] for record in records]
    table["message"] = [record["message"] for record in records]
    # The dots keep these apart from any setting's name.
    table["method.settings"] = [record.get("settings") for record in records]
    for package in dict.fromkeys(name for record in records for name in record["versions"]):
        table[f"version.{package}"] = [record["versions"].get(package) for record in records]
    table["sha256.problem"] = [record["sha256"].get("problem") for record in records]
    return table


def summaries(study: Study, table: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A row for each point of the grid, with the quartiles; and the same with the medians alone."""
    labels = {key for run in study.runs for key in run.labels}
    factors = study.factors or [key for key in ("problem", "method") if key in labels]
    measures = [name for name in study.summary if name in table and name not in labels]
    counts = ["runs", "failed", *(name for name in RATES if name in table and name not in labels)]
    columns = {name: [f"{name}_{part}" for part in ("q1", "median", "q3")] for name in measures}
    ours = {column for some in columns.values() for column in some}
    headings = [f"set.{key}" if key in ours else key for key in factors]
    rows = []
    for point, group in groups(table, factors):
        row = dict(zip(headings, point.values(), strict=True))
        row |= {"runs": len(group), "failed": (group["status"] == "failed").sum()}
        row |= {name: group[name].sum() for name in counts[2:]}
        for name in measures:
            found = quartiles(group[name].to_numpy(float, na_value=np.nan))
            row |= dict(zip(columns[name], found, strict=True))
        rows.append(row)
    summary, medians = pd.DataFrame(rows, dtype=object), {f"{n}_median": n for n in measures}
    brief = summary[[*headings, *counts, *medians]].rename(columns=medians)
    return summary, brief if brief["failed"].any() else brief.drop(columns="failed")


def as_text(brief: pd.DataFrame) -> str:
    shown = brief.map(lambda v: "" if v is None else f"{v:.6g}" if isinstance(v, float) else v)
    return shown.to_string(index=False, max_rows=60)


def write_report(study: Study, table: pd.DataFrame, records: list[Record], stage: Stage) -> str:
    """Write the summary and the figures, and return the summary as text."""
    summary, brief = summaries(study, table)
    write_csv(summary, stage.path("summary.csv"))
    write_text(tabular(brief), stage.path("summary.tex"))
    for number, plot in enumerate(study.plots or _default_plots(study, table), 1):
        shown = bands(study, table, records, plot)
        stem = stage.path(re.sub(r"[^\w-]", "_", f"plot-{number}-{plot['x']}"))
        write_csv(shown, stem.with_suffix(".csv"))
        save(band_figure(shown, study.title, **plot), stem)
    return as_text(brief)


def _default_plots(study: Study, table: pd.DataFrame) -> list[dict[str, Any]]:
    error = "eps1" if "eps1" in table else "primal_residual"
    plots = [{"x": "t", "y": ["objective", error]}]
    cost = "rounds" if study.networked else "iterations"
    return plots + [{"x": key, "y": [cost, "objective", error]} for key in study.factors]
