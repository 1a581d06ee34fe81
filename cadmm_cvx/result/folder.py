"""A result as a folder of CSV tables and one JSON record, and back."""

import csv
import json
import math
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cadmm_cvx.common.status import Status
from cadmm_cvx.common.text import distinct
from cadmm_cvx.data.table_cells import DataError
from cadmm_cvx.driver.price_history import LEADING
from cadmm_cvx.result.outcome import Outcome
from cadmm_cvx.result.staging import Stage, clear_former_scratch, staging
from cadmm_cvx.result.writing import unprotect, versions, write_csv, write_json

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
# The same goes for these tables, which are ours only where run.json has their columns.
COUPLED, NETWORKED = ("allocation", "price_history", "prices"), ("local", "nodes", "edges")
OPTIONAL = ("starts", "iterates", *COUPLED, *NETWORKED)
EVERY_FILE = (*FILES, *PICTURES, *(f"{name}.csv" for name in OPTIONAL))


def write_result(
    outcome: Outcome,
    folder: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    extra: dict[str, Any] | None = None,
) -> Path:
    """Write `outcome` to `folder`, with the entries of `extra` added to run.json."""
    with staging(Path(folder).expanduser()) as stage:
        stage.commit(stage_result(outcome, stage, overwrite=overwrite, extra=extra))
    return stage.folder


def stage_result(
    outcome: Outcome, stage: Stage, *, overwrite: bool, extra: dict[str, Any] | None
) -> list[str]:
    """Write the tables and the record for the next commit, and return the files that they oust."""
    remedy = "Choose another folder, or pass overwrite=True."
    solution = pd.DataFrame({"name": outcome.names, "value": _entries(outcome.x)})
    tables = {"history": outcome.history, "outer": outcome.outer, **_optional(outcome)}
    stage.claim([*FILES, *(f"{name}.csv" for name in tables)], overwrite=overwrite, remedy=remedy)
    clear_former_scratch(stage.folder, EVERY_FILE)
    record = {
        "format_version": FORMAT_VERSION,
        "status": str(outcome.status),
        "message": outcome.message,
        "value": outcome.value,
        "iterations": outcome.iterations,
        **({} if outcome.rounds is None else {"rounds": outcome.rounds}),
        "seed": outcome.options.get("seed"),
        "data_hash": outcome.options.get("problem_hash"),
        "options": outcome.options,
        "settings": outcome.settings,
        **(extra or {}),
        "versions": versions(),
        **_layout(outcome.x),
        "prices": [None if price is None else _layout(price) for price in outcome.prices],
        "columns": {name: _types(table) for name, table in tables.items()},
    }
    for name, table in {"solution": solution, **tables}.items():
        write_csv(table, stage.path(f"{name}.csv"))
    write_json(record, stage.path("run.json"))
    return [*FILES, *_optional_files(stage.folder)]


def _arrays(x: Any) -> list[np.ndarray]:
    return [np.asarray(part) for part in (x if isinstance(x, list | tuple) else [x])]


def _entries(x: Any) -> pd.Series:
    return pd.Series(
        [value for part in _arrays(x) for value in part.ravel().tolist()], dtype=object
    )


def _layout(x: Any) -> dict[str, Any]:
    """Of an array, or of a list of them."""
    shapes = [{"shape": part.shape, "complex": np.iscomplexobj(part)} for part in _arrays(x)]
    return {"several_variables": isinstance(x, list | tuple), "variables": shapes}


def _types(table: pd.DataFrame) -> dict[str, str]:
    return {name: "text" if kind.kind == "O" else str(kind) for name, kind in table.dtypes.items()}


def optional_tables(several_starts: bool, coupled: bool, networked: bool) -> tuple[str, ...]:
    """Those that such a solve may write."""
    return ("starts",) * several_starts + COUPLED * coupled + NETWORKED * networked


def _optional(outcome: Outcome) -> dict[str, pd.DataFrame]:
    """Those that have anything to say. Prices are empty cells unless the run converged."""
    several = outcome.options.get("starts", 1) > 1 and len(outcome.starts) > 0
    tables = {"starts": outcome.starts} if several else {}
    if outcome.iterates is not None:
        tables["iterates"] = pd.DataFrame(outcome.iterates).rename(columns="x[{}]".format)
        tables["iterates"].insert(0, "t", np.arange(1, len(outcome.iterates) + 1))
    if len(outcome.allocation.columns):
        tables["allocation"] = outcome.allocation
    if outcome.prices:
        names = outcome.price_history.columns[len(LEADING) :]
        known = [_entries(price) for price in outcome.prices if price is not None]
        prices = pd.concat(known, ignore_index=True) if known else np.nan
        tables["price_history"] = outcome.price_history
        tables["prices"] = pd.DataFrame({"name": names, "price": prices})
    if outcome.rounds is not None:
        local = pd.DataFrame(outcome.local).rename(columns="x[{}]".format)
        local.insert(0, "agent", np.arange(len(local)))
        tables |= {"local": local, "nodes": outcome.nodes, "edges": outcome.edges}
    return tables


def _optional_files(folder: Path) -> list[str]:
    """Those in `folder` that belong to its result. Any others are the user's."""
    try:
        record = read_record(folder)
    except DataError:
        return []
    names = [f"{name}.csv" for name in OPTIONAL if name in record.get("columns", ())]
    return [*names, *PICTURES] if record.get("draws") else names


def read_record(folder: Path) -> dict[str, Any]:
    """The content of a result folder's run.json."""
    path = Stage(folder).committed("run.json")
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
    """Read back what `write_result` wrote; and again, if a writer has replaced it meanwhile."""
    stage = Stage(Path(folder).expanduser())
    while True:
        before = _stamps(stage)
        try:
            outcome = _read_outcome(stage)
        except DataError:
            if _stamps(stage) == before:
                raise
        else:
            if _stamps(stage) == before:
                return outcome


def _stamps(stage: Stage) -> list[tuple[Path, int, int]]:
    """They change when a file is moved or replaced."""
    stamps = []
    for name in EVERY_FILE:
        with suppress(OSError):
            status = (path := stage.committed(name)).stat()
            stamps.append((path, status.st_ino, status.st_mtime_ns))
    return stamps


def _read_outcome(stage: Stage) -> Outcome:
    folder, place = stage.folder, stage.committed
    record = read_record(folder)
    path = place("solution.csv")
    try:
        names, (x,) = _read_values(path, [record])
        tables, prices = dict[str, Any](), record.get("prices", [])
        for name in ("history", "outer", *(n for n in OPTIONAL if n in record["columns"])):
            if name != "prices":
                tables[name] = _read_columns(path := place(f"{name}.csv"), record["columns"][name])
        for name in {"local", "iterates"} & set(tables):
            tables[name] = tables[name].iloc[:, 1:].to_numpy()
        if any(prices):
            prices = _read_values(path := place("prices.csv"), prices)[1]
        path = folder / "run.json"
        return Outcome(
            x=x,
            value=float(record["value"]),
            iterations=record["iterations"],
            status=Status(record["status"]),
            message=record["message"],
            names=names,
            options=record["options"],
            rounds=record.get("rounds"),
            settings=record.get("settings", {}),
            prices=[price[()] if isinstance(price, np.ndarray) else price for price in prices],
            **tables,
        )
    except KeyError as error:
        raise DataError(f"{folder / 'run.json'} is damaged: it lacks {error}") from None
    except OSError as error:
        raise DataError(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, TypeError, csv.Error) as error:
        raise DataError(f"{path} is damaged: {error}") from None


def _read_values(path: Path, layouts: list[dict[str, Any]]) -> tuple[tuple[str, ...], list[Any]]:
    """The names, and for each `_layout` its array or list of arrays."""
    with path.open(encoding="utf-8-sig", newline="") as file:
        table = [row for row in csv.reader(file) if row]
    rows = table[1:]  # a header of one cell betrays another separator, and so decimal commas
    count = sum(math.prod(each["shape"]) for layout in layouts for each in layout["variables"])
    if len(rows) != count or any(len(row) != 2 for row in table):
        raise ValueError(f"it should have {count} rows of a name and a value")
    cells = (value or "nan" for _, value in rows)

    def array(shape: list[int], kind: type) -> np.ndarray:
        return np.reshape([kind(next(cells)) for _ in range(math.prod(shape))], shape)

    found: list[Any] = []
    for layout in layouts:
        own = [array(v["shape"], complex if v["complex"] else float) for v in layout["variables"]]
        found.append(own if layout["several_variables"] else own[0])
    return tuple(unprotect(name) for name, _ in rows), found


def _read_columns(path: Path, types: dict[str, str]) -> pd.DataFrame:
    if not types:
        return pd.DataFrame()
    # Python's own float is exact; that of pandas is so only in some versions.
    readers = {
        "float64": lambda cell: float(cell or "nan"),
        "complex128": lambda cell: complex(cell or "nan"),
        "text": unprotect,
    }
    with path.open(encoding="utf-8-sig", newline="") as file:
        # pandas would change some labels, and take others for numbers.
        header = [unprotect(name) for name in next(filter(None, csv.reader(file)), [])]
        if missing := [name for name in types if name not in header]:
            raise ValueError(f"it lacks the column {missing[0]!r}")
        names = distinct(header)
        if names != tuple(header):  # earlier releases let a label repeat a column's name
            types = {
                new: types[old] for new, old in zip(names, header, strict=True) if old in types
            }
        converters = {name: readers[kind] for name, kind in types.items() if kind in readers}
        table = pd.read_csv(file, names=names, index_col=False, converters=converters)[list(types)]
    return table.astype({name: kind for name, kind in types.items() if kind != "text"})
