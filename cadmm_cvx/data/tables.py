"""Tables of numbers, read from files as people save them."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from cadmm_cvx.data.formats import find_encoding, opened
from cadmm_cvx.data.reading import Reading
from cadmm_cvx.data.row_numbers import KEY, find_row_numbers, mark_row_numbers, no_feature
from cadmm_cvx.data.table_arrays import read_arrays
from cadmm_cvx.data.table_body import read_cells
from cadmm_cvx.data.table_cells import DataError, find_name, listed
from cadmm_cvx.data.table_libsvm import is_libsvm, read_libsvm
from cadmm_cvx.data.table_rows import Source, text_source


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
    target: str | None = None,
) -> pd.DataFrame:
    """Read delimited text, LIBSVM, Matrix Market, xlsx, npy, npz or mat as a table of floats.

    The format and every option left at None are found from the content. Whatever is left out,
    such as a title or row labels, is named in a `UserWarning`. LIBSVM's features are sparse.

    Args:
        path: The file, which may be compressed.
        columns: The columns to read, in this order. Case and spaces do not matter. A column
            named here is a feature even if it numbers the rows.
        drop: Columns to leave out, such as those that hold text.
        sheet: The worksheet.
        header: The number of the row of names, from 1; or 0 if there is none.
        separator: One character. A space stands for any run of spaces and tabs.
        decimal: "." or ",".
        encoding: A codec's name, such as "cp1251".
        missing: "drop" leaves out each row that lacks a value in a column that is read.
        target: A column that may hold words, such as the names of classes. They stay text.

    Raises:
        DataError: A cell is missing or is not a number, or the file could be read in two ways.
    """
    columns = [columns] if isinstance(columns, str) else columns
    drop = [drop] if isinstance(drop, str) else drop
    reading = Reading(columns, drop, sheet, header, separator, decimal, encoding, missing, target)
    with opened(Path(path).expanduser(), reading) as (plain, kind):
        may_be_libsvm = kind == "text" and separator is None and not header
        if may_be_libsvm and is_libsvm(plain, codec := encoding or find_encoding(plain, [])):
            return read_libsvm(plain, codec, reading)
        if kind in ("text", "xlsx"):
            table = read_cells(cell_source(plain, kind, reading), reading)
        else:
            table = read_arrays(plain, kind, reading)
        mark_row_numbers(table, reading)  # while the incomplete rows are still there to be counted
        return _complete_rows(table, reading)


def split_target(table: pd.DataFrame, target: str | None) -> tuple[pd.DataFrame, pd.Series]:
    """The features, and the column `target`. Case and spaces in its name do not matter.

    Args:
        table: From `read_table`, or any DataFrame. Sparse features stay sparse.
        target: A column's name. The features are all others, but for row numbers such as `ID`.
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


def cell_source(path: Path, kind: str, reading: Reading) -> Source:
    if kind == "text":
        return text_source(path, reading.encoding or find_encoding(path, reading.notes), reading)
    from cadmm_cvx.data.table_workbook import workbook_source  # openpyxl is slow to import

    return workbook_source(path, reading)


def _complete_rows(table: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """Leave out the rows with NaN, which the table's index names."""
    gaps = table.isna().to_numpy()
    if (incomplete := gaps.any(axis=1)).any():
        emptiest = table.columns[gaps.sum(axis=0).argmax()]
        reading.note_incomplete(list(table.index[incomplete]), len(table), emptiest)
        table = table[~incomplete]
    table.index = pd.RangeIndex(len(table))
    return table
