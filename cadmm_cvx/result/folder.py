"""A result as a folder of CSV tables and one JSON record, and back."""

import csv
import json
import math
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cadmm_cvx.common.status import Status
from cadmm_cvx.data.table_cells import DataError
from cadmm_cvx.result.outcome import Outcome
from cadmm_cvx.result.writing import claim_folder, unprotect, versions, write_csv, write_json

FORMAT_VERSION = 1
FILES = (
    "run.json",
    "solution.csv",
    "history.csv",
    "outer.csv",
    "convergence.png",
    "convergence.pdf",
)
PICTURES = ("solution.png", "solution.pdf")  # ours only where run.json says "draws"


def write_result(
    outcome: Outcome,
    folder: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    extra: dict[str, Any] | None = None,
) -> Path:
    """Write `outcome` to `folder`, with the entries of `extra` added to run.json.

    run.json is removed first and written last, so a folder that has it is complete.
    """
    folder = Path(folder).expanduser()
    remedy = "Choose another folder, or pass overwrite=True."
    claim_folder(folder, FILES, overwrite=overwrite, remedy=remedy)
    several = isinstance(outcome.x, list | tuple)
    arrays = [np.asarray(part) for part in (outcome.x if several else [outcome.x])]
    values = pd.Series([value for part in arrays for value in part.ravel().tolist()], dtype=object)
    solution = pd.DataFrame({"name": outcome.names, "value": values})
    tables = {"history": outcome.history, "outer": outcome.outer}
    record = {
        "format_version": FORMAT_VERSION,
        "status": str(outcome.status),
        "message": outcome.message,
        "value": outcome.value,
        "iterations": outcome.iterations,
        "seed": outcome.options.get("seed"),
        "data_hash": outcome.options.get("problem_hash"),
        "options": outcome.options,
        **(extra or {}),
        "versions": versions(),
        "several_variables": several,
        "variables": [{"shape": part.shape, "complex": np.iscomplexobj(part)} for part in arrays],
        "columns": {name: dict(table.dtypes) for name, table in tables.items()},
    }
    for name in (*(PICTURES if _draws(folder) else ()), *FILES):
        (folder / name).unlink(missing_ok=True)
    for name, table in {"solution": solution, **tables}.items():
        write_csv(table, folder / f"{name}.csv")
    write_json(record, folder / "run.json")
    return folder


def _draws(folder: Path) -> bool:
    """Whether the pictures in `folder` belong to its result. Otherwise they are the user's."""
    try:
        return bool(read_record(folder).get("draws"))
    except DataError:
        return False


def read_record(folder: Path) -> dict[str, Any]:
    """The content of a result folder's run.json."""
    path = folder / "run.json"
    if not path.is_file():
        reason = "it has no run.json" if folder.is_dir() else "there is no such folder"
        raise DataError(f"{folder} is not a result folder: {reason}")
    try:
        record = json.loads(path.read_text(encoding="utf-8-sig"))
        version = record["format_version"]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise DataError(f"{path} is damaged, or was not written by cadmm: {error}") from None
    if version != FORMAT_VERSION:
        raise DataError(
            f"{path} has format version {version}, and this cadmm_cvx reads version "
            f"{FORMAT_VERSION}. Upgrade cadmm_cvx."
        )
    return record


def read_outcome(folder: str | os.PathLike[str]) -> Outcome:
    """Read back what `write_result` wrote."""
    folder = Path(folder).expanduser()
    record = read_record(folder)
    path = folder / "solution.csv"
    try:
        names, arrays = _read_solution(path, record["variables"])
        tables = {}
        for name in ("history", "outer"):
            path = folder / f"{name}.csv"
            tables[name] = _read_columns(path, record["columns"][name])
        path = folder / "run.json"
        return Outcome(
            x=arrays if record["several_variables"] else arrays[0],
            value=float(record["value"]),
            iterations=record["iterations"],
            status=Status(record["status"]),
            message=record["message"],
            history=tables["history"],
            outer=tables["outer"],
            names=names,
            options=record["options"],
        )
    except KeyError as error:
        raise DataError(f"{folder / 'run.json'} is damaged: it lacks {error}") from None
    except OSError as error:
        raise DataError(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, TypeError, csv.Error) as error:
        raise DataError(f"{path} is damaged: {error}") from None


def _read_solution(
    path: Path, variables: list[dict[str, Any]]
) -> tuple[tuple[str, ...], list[np.ndarray]]:
    with path.open(encoding="utf-8-sig", newline="") as file:
        rows = [row for row in csv.reader(file) if row][1:]
    sizes = [math.prod(variable["shape"]) for variable in variables]
    if len(rows) != sum(sizes) or any(len(row) != 2 for row in rows):
        raise ValueError(f"it should have {sum(sizes)} rows of a name and a value")
    cells = (value or "nan" for _, value in rows)
    arrays = []
    for variable, size in zip(variables, sizes, strict=True):
        kind = complex if variable["complex"] else float
        arrays.append(np.reshape([kind(next(cells)) for _ in range(size)], variable["shape"]))
    return tuple(unprotect(name) for name, _ in rows), arrays


def _read_columns(path: Path, types: dict[str, str]) -> pd.DataFrame:
    if not types:
        return pd.DataFrame()
    # Python's own float is exact; that of pandas is so only in some versions.
    exact = {name: lambda cell: float(cell or "nan") for name in types if "float" in types[name]}
    return pd.read_csv(path, usecols=list(types), converters=exact).astype(types)
