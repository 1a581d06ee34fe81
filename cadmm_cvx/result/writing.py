"""Writing tables and records, with numbers exact and text inert."""

import csv
import json
import math
import platform
import re
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import cadmm_cvx

PACKAGES = ("cvxpy", "numpy", "scipy", "pandas", "scs", "ecos", "clarabel")


def protect(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    risky = isinstance(cell, str) and (
        cell.startswith(("'", "\t", "\r")) or cell.lstrip().startswith(("=", "+", "-", "@"))
    )
    return f"'{cell}" if risky else cell


def unprotect(cell: str) -> str:
    """Undo `protect`."""
    return cell.removeprefix("'")


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write UTF-8 CSV, each float in the shortest form that reads back to the same bits."""
    safe = table.rename(columns=protect)
    cells = list(safe.columns)
    for name in safe.select_dtypes(exclude=["number", "bool"]):
        safe[name] = pd.Series(map(protect, safe[name]), safe.index, dtype=object)
        cells += list(safe[name])
    returns = any("\r" in cell for cell in cells if isinstance(cell, str))
    quoting: Any = csv.QUOTE_NONNUMERIC if returns else csv.QUOTE_MINIMAL  # which overlooks them
    safe.to_csv(path, index=False, lineterminator="\n", quoting=quoting)


def write_text(text: str, path: Path) -> None:
    path.write_text(text, encoding="utf-8")


def write_json(content: dict[str, Any], path: Path) -> None:
    write_text(json.dumps(plain(content), indent=2, allow_nan=False) + "\n", path)


def plain(value: Any) -> Any:
    """`value` in strict JSON's types: infinities, NaN and unknown objects become text."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    return value if value is None or isinstance(value, int | str) else str(value)


def versions() -> dict[str, str]:
    """The versions of Python and of the installed packages that a result depends on."""
    found = {"python": platform.python_version(), "cadmm_cvx": cadmm_cvx.__version__}
    for package in PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found


def label_of(value: Any) -> Any:
    """A setting as a plain value that is the same in each run."""
    if isinstance(value, int | float | str | None):
        # No subclass, which only the user's file knows; and no NaN, which differs from itself.
        return json.loads(json.dumps(value)) if value == value else "nan"
    return re.sub(r" at 0x[0-9a-fA-F]+(?=>)", "", str(plain(value)))  # a function's address
