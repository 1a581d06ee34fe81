"""Tables of numbers, read from files as people save them."""

import math
import os
import warnings
import zipfile
from array import array
from collections.abc import Iterator, Sequence
from itertools import dropwhile
from pathlib import Path

import numpy as np
import pandas as pd

from cadmm_cvx.data.table_cells import (
    MISSING,
    TWO_READINGS,
    Cell,
    DataError,
    Row,
    choose,
    find_name,
    is_number,
    listed,
    number,
    shown,
    tidy,
)
from cadmm_cvx.data.table_header import Layout, find_layout, is_remark
from cadmm_cvx.data.table_rows import Source, text_source, workbook_source

__all__ = ["DataError", "read_table", "split_target"]

MAX_BYTES = 4 * 10**9
MAX_WORKBOOK_BYTES = 10**9
_UNREAD = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file. Save it as plain xlsx or CSV",
    b"\x1f\x8b": "compressed with gzip. Unpack it first",
    b"\x89HDF": "an HDF5 file. Save it as npz, as CSV, or from MATLAB with save(..., '-v7')",
    b"%PDF": "a PDF document. Save the table as CSV",
}
_SET_DECIMAL = "Set 'decimal' to '.' or ','."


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

    Raises:
        DataError: A cell is missing or is not a number, or the file could be read in two ways.
    """
    path = Path(path).expanduser()
    columns = [columns] if isinstance(columns, str) else columns
    drop = [drop] if isinstance(drop, str) else drop
    notes: list[str] = []
    try:
        _check_options(header, separator, decimal, encoding)
        kind = _find_format(path)
        if sheet is not None and kind != "xlsx":
            raise DataError("'sheet' is set, but this is not a workbook")
        if kind == "xlsx":
            table = _read(
                workbook_source(path, sheet, notes), columns, drop, header, decimal, notes
            )
        elif kind == "text":
            source = text_source(path, encoding, separator, notes)
            table = _read(source, columns, drop, header, decimal, notes)
        else:
            from cadmm_cvx.data.table_arrays import read_arrays

            table = read_arrays(path, kind, columns, drop, notes)
    except OSError as error:
        raise DataError(f"cannot read {path}: {error.strerror}") from None
    except (DataError, UnicodeError) as error:
        raise DataError(f"{path}: {error}") from None
    if notes:
        more = f"; and {len(notes) - 8} more" if len(notes) > 8 else ""
        warnings.warn(f"{path}: {'; '.join(notes[:8])}{more}", stacklevel=2)
    return table


def split_target(table: pd.DataFrame, target: str | None) -> tuple[pd.DataFrame, pd.Series]:
    """Every other column, and the column `target`. Case and spaces in the name do not matter."""
    if target is None:  # as a problem file has it when --target is left out
        raise DataError(f"name the target column (--target). The columns are {listed(table)}.")
    at = find_name(target, list(table.columns))
    return table.drop(columns=table.columns[at]), table.iloc[:, at]


def _check_options(
    header: int | None, separator: str | None, decimal: str | None, encoding: str | None
) -> None:
    if header is not None and (type(header) is not int or header < 0):
        raise DataError(f"'header' must be a row's number, or 0 for no names; not {header!r}")
    if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
        raise DataError(f"'separator' must be one character, not {separator!r}")
    if decimal not in (None, ".", ","):
        raise DataError(f"'decimal' must be '.' or ',', not {decimal!r}")
    try:
        "".encode(encoding or "utf-8")
    except LookupError:
        raise DataError(f"there is no encoding {encoding!r}") from None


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


def _read(
    source: Source,
    columns: Sequence[str] | None,
    drop: Sequence[str],
    header: int | None,
    decimal: str | None,
    notes: list[str],
) -> pd.DataFrame:
    layout = find_layout(source.rows(), header, notes)
    named = list(layout.names)
    kept = [named[i] for i in choose(list(layout.names.values()), columns, drop)]
    # Between other separators than semicolons, a file of plain numbers has decimal points.
    mark = decimal or (_find_decimal(source, layout, kept) if source.separator == ";" else ".")
    table = source.matrix(layout.start, mark) if len(layout.used) > 1 else None
    if table is not None and layout.used == set(range(table.shape[1])) and np.isfinite(table).all():
        table = table if kept == sorted(layout.used) else table[:, kept]
    else:
        table = _read_rows(source, layout, kept, decimal, notes)
    return pd.DataFrame(table, columns=[layout.names[i] for i in kept], copy=False)


def _read_rows(
    source: Source, layout: Layout, kept: list[int], decimal: str | None, notes: list[str]
) -> np.ndarray:
    """Read row by row, to cope with untidy files and to say where a fault lies."""
    mark = decimal or _find_decimal(source, layout, kept)
    other = "," if mark == "." else "."
    width = max(layout.used) + 1
    unused = [i for i in range(width) if i not in layout.used]
    values = array("d")
    grouped: dict[int, str] = {}  # by column, the first cell read as thousands with no proof
    blank = 0
    for n, cells in _body(source, layout):
        # The common row is converted at once. Any doubt sends it to the careful code below.
        if len(cells) >= width and not any(cells[width:]) and not any(cells[i] for i in unused):
            try:
                text = "\0".join([cells[i] for i in kept])  # type: ignore[misc]
                row = list(map(float, text.replace(mark, ".").split("\0")))
            except (TypeError, ValueError):
                pass
            else:
                plain = other not in text and "_" not in text and len(row) == len(kept)
                if plain and math.isfinite(sum(row)) and not (blank or is_remark(cells)):
                    values.fromlist(row)
                    continue
        if not any(map(tidy, cells)):
            blank = n if len(layout.used) == 1 else 0
            continue
        if blank:
            notes.append(f"skipped row {blank}, which is empty")
            blank = 0
        if is_remark(cells):
            notes.append(f"skipped row {n}, {shown(' '.join(map(tidy, cells)))}")
            continue
        _check_width(n, cells, layout, source.separator)
        for i in kept:
            value = number(cells[i], mark)
            if value is None:
                fault = _fault(cells[i], mark, is_first_row=len(values) < len(kept))
                raise DataError(f"{_place(n, i, layout)} {fault}")
            text = tidy(cells[i]) if isinstance(cells[i], str) else ""
            if not decimal and other in text and TWO_READINGS.fullmatch(text):
                grouped.setdefault(i, f"{_place(n, i, layout)} {shown(text)}")
            values.append(value)
    table = np.frombuffer(values).reshape(-1, len(kept))
    for i, cell in grouped.items():
        if (table[:, kept.index(i)] % 1).any():
            raise DataError(f"{cell} could be a fraction or thousands. {_SET_DECIMAL}")
        notes.append(f"{cell} is read as thousands, since other cells have the decimal {mark!r}")
    return table


def _body(source: Source, layout: Layout) -> Iterator[Row]:
    return dropwhile(lambda row: row[0] < layout.start, source.rows())


def _find_decimal(source: Source, layout: Layout, kept: list[int]) -> str:
    """The decimal mark of the first cell that has one reading only."""
    customary = "," if source.separator == ";" else "."
    doubt = ""
    for n, cells in _body(source, layout):
        whole = "".join(map(str, cells))
        if ("." not in whole and "," not in whole) or is_remark(cells):
            continue
        for i in kept:
            cell = cells[i] if i < len(cells) else ""
            if not isinstance(cell, str):
                continue
            point, comma = number(cell, "."), number(cell, ",")
            if (point is None) != (comma is None):
                return "." if comma is None else ","
            if point != comma and customary not in cell and not doubt:
                doubt = f"{_place(n, i, layout)} {shown(cell)}"
    if doubt:
        raise DataError(f"{doubt} could be a fraction or thousands. {_SET_DECIMAL}")
    return customary


def _check_width(n: int, cells: Sequence[Cell], layout: Layout, separator: str | None) -> None:
    """Each cell must have a column, and each column a cell."""
    width = max(layout.used) + 1
    for i, cell in enumerate(cells):
        if i not in layout.used and tidy(cell):
            hint = " Is a decimal comma taken for a separator?" if separator == "," else ""
            raise DataError(
                f"row {n}, column {i + 1}: {shown(cell)} is in a column that has no name."
                + (hint if i >= width else "")
            )
    if len(cells) < width:
        raise DataError(
            f"row {n} has {len(cells)} cells and not {width}, so nothing is left for column "
            f"{shown(layout.names[max(layout.names)])}"
            + (". Put names that hold spaces in quotes." if separator == " " else "")
        )


def _place(n: int, i: int, layout: Layout) -> str:
    return f"row {n}, column {shown(layout.names[i])}:"


def _fault(cell: Cell, mark: str, is_first_row: bool) -> str:
    text = tidy(cell)
    if not text:
        return "the cell is empty. Fill it, or delete the row."
    if is_number(cell):
        return f"{shown(text)} does not have the decimal mark {mark!r} that the table uses"
    if is_first_row and text.lower() not in MISSING:
        return f"{shown(text)} is not a number. Correct it, or name the column in 'drop'."
    return f"{shown(text)} is not a finite number. Correct it, or delete the row."
