"""A study's folder: what it was started with, and a file for each finished run."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from cadmm_cvx.result.writing import claim_folder, plain, versions, write_json, write_text
from cadmm_cvx.study.errors import InputError
from cadmm_cvx.study.plan import MEASURES, Run, Study

FORMAT_VERSION = 1
RUN_FILES = "runs/" + "[0-9a-f]" * 20 + ".json"
REPORTS = ("runs.csv", "summary.csv", "summary.tex")
FIGURES = tuple(f"plot-[0-9]*.{kind}" for kind in ("png", "pdf", "csv"))


def open_folder(study: Study, out: Path, force: bool, remedy: str) -> dict[str, dict[str, Any]]:
    """Make `out` ready for the study, and return the runs that it already holds, by key."""
    ours = (out / "study.json").is_file()
    figures = [path.name for pattern in FIGURES for path in out.glob(pattern)]
    claim_folder(out, [*REPORTS, *figures], overwrite=force or ours, remedy=remedy)
    found = {path.stem: path for path in out.glob(RUN_FILES)}
    others = set(found) - {run.key for run in study.runs}
    if others and not force:
        raise InputError(
            f"{out} holds {len(others)} runs that are not of this study: the grid, a problem file, "
            f"the data or a package's version differs. {remedy}"
        )
    if ours and not force and not found and _has_results(out):
        raise InputError(f"{out} holds a study's results, without the runs to resume. {remedy}")
    records = {}
    for key, path in found.items():
        if force:
            path.unlink()
            continue
        with suppress(ValueError, KeyError, TypeError):  # a damaged run is done again
            records[key] = _numeric(json.loads(path.read_bytes()))
    for name in (*REPORTS, *figures):
        (out / name).unlink(missing_ok=True)
    (out / "runs").mkdir(exist_ok=True)
    about = {"study": study.text, "sha256": study.hashes, "versions": versions()}
    write_json({"format_version": FORMAT_VERSION, **about}, out / "study.json")
    return records


def keep_run(out: Path, run: Run, record: dict[str, Any]) -> None:
    """Save a run, unless it failed: the cause may be gone by the next attempt."""
    if record["status"] != "failed":
        content = plain({"labels": run.labels, "seed": run.seed, **record})
        write_text(json.dumps(content), out / "runs" / f"{run.key}.json")


def _has_results(out: Path) -> bool:
    """Whether a summary is there, which it is not after a study whose runs all failed."""
    return (out / "summary.csv").exists()


def _numeric(saved: dict[str, Any]) -> dict[str, Any]:
    """A saved record, with "inf" and "nan" as numbers again."""
    return {
        **{name: float(saved[name]) for name in MEASURES if name in saved},
        **{name: saved[name] for name in ("status", "iterations", "message")},
        "curves": {name: np.array(curve, float) for name, curve in saved["curves"].items()},
    }
