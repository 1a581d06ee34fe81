"""A finished run's file, which says what was run and with what, and the files of format 1."""

import json
import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from cadmm_cvx.result.writing import plain, write_text
from cadmm_cvx.study.grid import Axes, axes_of, grids_of, label
from cadmm_cvx.study.keywords import NETWORK_KEYS, SOLVE_KEYS
from cadmm_cvx.study.measures import MEASURES, NETWORK_MEASURES, Record
from cadmm_cvx.study.runs import StudyRun, digest

FORMAT_VERSION = 2
_ORIGIN = {"defaults": list, "read": dict, "sha256": dict, "versions": dict, "notes": list}
# The labels of format 1 that are no settings.
_GIVEN = {"problem", "method", "data", "target", *SOLVE_KEYS} - set(NETWORK_KEYS)


def stamp(run: StudyRun, outcome: Record, versions: dict[str, str]) -> Record:
    """The record of a run that has just ended."""
    return {
        "format_version": FORMAT_VERSION,
        "labels": plain(run.labels),
        "seed": run.seed,
        "defaults": run.defaults,
        "read": run.reading,
        "sha256": run.sha256,
        "versions": versions,
        **outcome,
    }


def write_record(record: Record, path: Path) -> None:
    write_text(json.dumps(plain(record)), path)


def read_record(path: Path) -> Record | None:
    """A saved record, with "inf" and "nan" as numbers again; or None if it is damaged."""
    try:
        record = {"format_version": 1} | json.loads(path.read_bytes())
        if record["format_version"] > FORMAT_VERSION:
            return record
        kinds = {"labels": dict, "seed": int, "status": str, "iterations": int, "message": str}
        kinds |= _ORIGIN if record["format_version"] == FORMAT_VERSION else {}
        if not all(isinstance(record[key], kind) for key, kind in kinds.items()):
            return None
        curves = {name: np.array(curve, float) for name, curve in record["curves"].items()}
        names = (*MEASURES, *NETWORK_MEASURES, "stationarity", "least")
        numbers = {name: float(record[name]) for name in names if name in record}
        return record | numbers | {"iterations": record["iterations"], "curves": curves}
    except (ValueError, KeyError, TypeError, AttributeError):
        return None


def migrate(records: dict[Path, Record], about: dict[str, Any]) -> dict[Path, Record]:
    """Those records of format 1 that the study.json `about` accounts for, in today's format.

    Format 1 kept a run's origin in study.json alone. The name of its file is a hash of that
    origin, which proves that the two belong together.
    """
    old = {path: record for path, record in records.items() if record["format_version"] == 1}
    if not old:
        return {}
    migrated = {}
    with suppress(ValueError, KeyError, TypeError, AttributeError):  # study.json is damaged
        grids = [(grid["read"], axes_of(grid)) for grid in grids_of(tomllib.loads(about["study"]))]
        for path, record in old.items():
            labels, seed = record["labels"], record["seed"]
            hashes = {key: about["sha256"].get(labels.get(key)) for key in ("problem", "data")}
            homes = [
                (read, axes)
                for read, axes in grids
                if digest([labels, seed, [*hashes.values(), read, about["versions"]]]) == path.stem
                and _holds(axes, labels, seed)
            ]
            if homes:
                given = {label(*axis)[0] for _, axes in homes for axis in _settings(axes)}
                migrated[path] = record | {
                    "format_version": FORMAT_VERSION,
                    "defaults": [key for key in labels if key not in {*given, *_GIVEN}],
                    "read": homes[0][0],
                    "sha256": hashes,
                    "versions": about["versions"],
                    "notes": [],
                }
    return migrated


def _settings(axes: Axes) -> list[tuple[str, Any]]:
    return [(key, v) for (section, key), values in axes.items() if section == "set" for v in values]


def _holds(axes: Axes, labels: dict[str, Any], seed: int) -> bool:
    """Whether a grid has a point that agrees with the run on every axis."""
    for (section, key), values in axes.items():
        if section == "set":
            found = any(plain(label(key, v)) in map(list, labels.items()) for v in values)
        else:
            found = seed in values if key == "seed" else labels.get(key) in plain(values)
        if not found:
            return False
    return True
