"""Tables of numbers, read from files as people save them."""

import bz2
import gzip
import lzma
import os
import re
import stat
import tempfile
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cadmm_cvx.data.reading import Reading
from cadmm_cvx.data.row_numbers import KEY, find_row_numbers, mark_row_numbers, no_feature
from cadmm_cvx.data.table_body import read_cells
from cadmm_cvx.data.table_cells import DataError, find_name, listed, refusing_damage
from cadmm_cvx.data.table_libsvm import is_libsvm, read_libsvm
from cadmm_cvx.data.table_rows import find_encoding, text_source

__all__ = ["DataError", "read_table", "split_target"]

MAX_BYTES = 4 * 10**9
MAX_WORKBOOK_BYTES = 10**9
_UNREAD = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file. Save it as plain xlsx or CSV",
    b"\x89HDF": "an HDF5 file. Save it as npz, as CSV, or from MATLAB with save(..., '-v7')",
    b"%PDF": "a PDF document. Save the table as CSV",
}
_PACKED: dict[bytes, Callable[[Path], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_HEAD_BYTES, _CHUNK_BYTES = 128, 1 << 20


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
    """Read delimited text, LIBSVM text, xlsx, npy, npz or mat as a table of finite floats.

    The format and every option left at None are found from the content. Whatever is left out,
    such as a title or row labels, is named in a `UserWarning`. LIBSVM's features are sparse.

    Args:
        columns: The columns to read, in this order. Case and spaces do not matter. A column
            named here is a feature even if it numbers the rows.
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
        if not stat.S_ISREG(path.stat().st_mode):
            raise DataError("it is a folder or a stream, not a file")
        with _unpacked(path) as plain:
            table = _read(plain, reading)
    except OSError as error:
        raise DataError(f"cannot read {path}: {error.strerror}") from None
    except (DataError, UnicodeError) as error:
        raise DataError(f"{path}: {error}") from None
    if report := reading.report():
        warnings.warn(f"{path}: {report}", stacklevel=2)
    return table


def split_target(table: pd.DataFrame, target: str | None) -> tuple[pd.DataFrame, pd.Series]:
    """The features, and the column `target`. Case and spaces in its name do not matter.

    The features are all other columns, but for row numbers under a name such as `rownames` or
    `ID`. `read_table` has judged and noted those from all of its rows; for a table from
    elsewhere, this function does. Sparse features stay sparse, and the target is dense.
    """
    if target is None:  # as a problem file has it when --target is left out
        raise DataError(f"name the target column (--target). The columns are {listed(table)}.")
    at = find_name(target, list(table.columns))
    name, y = table.columns[at], table.iloc[:, at]
    marked = table.attrs[KEY] if KEY in table.attrs else find_row_numbers(table)
    labels = [label for label in marked if label != name and label in table]
    if labels and KEY not in table.attrs:
        warnings.warn(no_feature(labels), stacklevel=2)
    is_sparse = isinstance(y.dtype, pd.SparseDtype)
    return table.drop(columns=[name, *labels]), y.sparse.to_dense() if is_sparse else y


def _read(path: Path, reading: Reading) -> pd.DataFrame:
    kind = _find_format(path)
    if reading.sheet is not None and kind != "xlsx":
        raise DataError("'sheet' is set, but this is not a workbook")
    if kind == "text":
        encoding = reading.encoding or find_encoding(path, reading.notes)
        if reading.separator is None and not reading.header and is_libsvm(path, encoding):
            return read_libsvm(path, encoding, reading)
        table = read_cells(text_source(path, encoding, reading), reading)
    elif kind == "xlsx":
        from cadmm_cvx.data.table_workbook import workbook_source

        table = read_cells(workbook_source(path, reading), reading)
    else:
        from cadmm_cvx.data.table_arrays import read_arrays

        table = read_arrays(path, kind, reading)
    mark_row_numbers(table, reading)  # while the incomplete rows are still there to be counted
    return _complete_rows(table, reading)


def _complete_rows(table: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """Leave out the rows with NaN, which the table's index names."""
    gaps = np.isnan(table.to_numpy())
    if (incomplete := gaps.any(axis=1)).any():
        emptiest = table.columns[gaps.sum(axis=0).argmax()]
        reading.note_incomplete(list(table.index[incomplete]), len(table), emptiest)
        table = table[~incomplete]
    table.index = pd.RangeIndex(len(table))
    return table


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_HEAD_BYTES)


@contextmanager
def _unpacked(path: Path) -> Iterator[Path]:
    """The file itself, or a temporary copy without its gzip, bzip2 or xz compression."""
    head = _head(path)
    unpack = next((way for start, way in _PACKED.items() if re.match(start, head)), None)
    if unpack is None:
        yield path
        return
    with tempfile.TemporaryDirectory(prefix="cadmm-", ignore_cleanup_errors=True) as folder:
        plain = Path(folder, "table" + Path(path.stem).suffix)
        with unpack(path) as source, plain.open("wb") as copy:
            while True:
                with refusing_damage("compressed file"):
                    chunk = source.read(_CHUNK_BYTES)
                if not copy.write(chunk):
                    break
                _check_size(copy.tell(), MAX_BYTES)
        yield plain


def _find_format(path: Path) -> str:
    head, size, limit, kind = _head(path), path.stat().st_size, MAX_BYTES, "text"
    for start, what in _UNREAD.items():
        if head.startswith(start):
            raise DataError(f"it is {what}.")
    if head.startswith(b"\x93NUMPY"):
        kind = "npy"
    elif head.startswith(b"PK\x03\x04"):
        with refusing_damage("archive"), zipfile.ZipFile(path) as archive:
            members = {member.filename: member.file_size for member in archive.infolist()}
        size = sum(members.values())
        if any(name.startswith("xl/") and name.endswith(".xml") for name in members):
            kind, limit = "xlsx", MAX_WORKBOOK_BYTES
        elif all(name.endswith(".npy") for name in members):
            kind = "npz"
        else:
            raise DataError("it is an archive, but not xlsx or npz. Save the table as xlsx or CSV.")
    elif b"\0" in head and (head.startswith(b"MATLAB") or path.suffix.lower() == ".mat"):
        kind = "mat"
    _check_size(size, limit)
    return kind


def _check_size(size: int, limit: int) -> None:
    if size > limit:
        raise DataError(
            f"it holds at least {size / 1e9:.1f} GB, and the limit is {limit / 1e9:g} GB. Split it "
            "into one file per MPI rank, or load it in your problem file."
        )
