"""Tables of numbers, read from files as people save them."""

import os
import warnings
import zipfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from cadmm_cvx.data.reading import Reading
from cadmm_cvx.data.table_body import read_cells
from cadmm_cvx.data.table_cells import DataError, find_name, listed
from cadmm_cvx.data.table_rows import text_source, workbook_source

__all__ = ["DataError", "read_table", "split_target"]

MAX_BYTES = 4 * 10**9
MAX_WORKBOOK_BYTES = 10**9
_UNREAD = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file. Save it as plain xlsx or CSV",
    b"\x1f\x8b": "compressed with gzip. Unpack it first",
    b"\x89HDF": "an HDF5 file. Save it as npz, as CSV, or from MATLAB with save(..., '-v7')",
    b"%PDF": "a PDF document. Save the table as CSV",
}


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str] | None = None,
    drop: Sequence[str] = (),
    sheet: str | None = None,
    header: int | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    missing: str = "refuse",
) -> pd.DataFrame:
    """Read delimited text, xlsx, npy, npz or mat as a table of finite floats.

    The format and every option left at None are found from the content. Whatever is left out,
    such as a title or row labels, is named in a `UserWarning`.

    Args:
        columns: The columns to read, in this order. Case and spaces do not matter.
        drop: Columns to leave out, such as those that hold text.
        sheet: The worksheet.
        header: The number of the row of names, from 1; or 0 if there is none.
        separator: One character. A space stands for any run of spaces and tabs.
        decimal: "." or ",".
        encoding: A codec's name, such as "cp1251".
        missing: "drop" leaves out each row that lacks a value in a column that is read.

    Raises:
        DataError: A cell is missing or is not a number, or the file could be read in two ways.
    """
    path = Path(path).expanduser()
    columns = [columns] if isinstance(columns, str) else columns
    drop = [drop] if isinstance(drop, str) else drop
    reading = Reading(columns, drop, sheet, header, separator, decimal, encoding, missing)
    try:
        reading.check()
        kind = _find_format(path)
        if sheet is not None and kind != "xlsx":
            raise DataError("'sheet' is set, but this is not a workbook")
        if kind == "xlsx":
            table = read_cells(workbook_source(path, sheet, reading.notes), reading)
        elif kind == "text":
            table = read_cells(text_source(path, encoding, separator, reading.notes), reading)
        else:
            from cadmm_cvx.data.table_arrays import read_arrays

            table = read_arrays(path, kind, reading)
        table = _complete_rows(table, reading)
    except OSError as error:
        raise DataError(f"cannot read {path}: {error.strerror}") from None
    except (DataError, UnicodeError) as error:
        raise DataError(f"{path}: {error}") from None
    if report := reading.report():
        warnings.warn(f"{path}: {report}", stacklevel=2)
    return table


def split_target(table: pd.DataFrame, target: str | None) -> tuple[pd.DataFrame, pd.Series]:
    """Every other column, and the column `target`. Case and spaces in the name do not matter."""
    if target is None:  # as a problem file has it when --target is left out
        raise DataError(f"name the target column (--target). The columns are {listed(table)}.")
    at = find_name(target, list(table.columns))
    return table.drop(columns=table.columns[at]), table.iloc[:, at]


def _complete_rows(table: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """Leave out the rows with NaN, which the table's index names."""
    gaps = np.isnan(table.to_numpy())
    if (incomplete := gaps.any(axis=1)).any():
        emptiest = table.columns[gaps.sum(axis=0).argmax()]
        reading.note_incomplete(list(table.index[incomplete]), len(table), emptiest)
        table = table[~incomplete]
    table.index = pd.RangeIndex(len(table))
    return table


def _find_format(path: Path) -> str:
    size, limit, kind = path.stat().st_size, MAX_BYTES, "text"
    if not path.is_file():
        raise DataError("it is a folder or a stream, not a file")
    with path.open("rb") as file:
        head = file.read(128)
    for start, what in _UNREAD.items():
        if head.startswith(start):
            raise DataError(f"it is {what}.")
    if head.startswith(b"\x93NUMPY"):
        kind = "npy"
    elif b"\0" in head and (head.startswith(b"MATLAB") or path.suffix.lower() == ".mat"):
        kind = "mat"
    elif head.startswith(b"PK\x03\x04"):
        try:
            with zipfile.ZipFile(path) as archive:
                members = {member.filename: member.file_size for member in archive.infolist()}
        except zipfile.BadZipFile:
            raise DataError("it is damaged, or was cut short") from None
        size = sum(members.values())
        if "xl/workbook.xml" in members:
            kind, limit = "xlsx", MAX_WORKBOOK_BYTES
        elif all(name.endswith(".npy") for name in members):
            kind = "npz"
        else:
            raise DataError("it is an archive, but not xlsx or npz. Save the table as xlsx or CSV.")
    if size > limit:
        raise DataError(
            f"it holds {size / 1e9:.1f} GB, and the limit is {limit / 1e9:g} GB. Split it into "
            "one file per MPI rank, or load it in your problem file."
        )
    return kind
