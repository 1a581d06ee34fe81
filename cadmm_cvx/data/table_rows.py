"""Numbered rows of cells, from delimited text or from a workbook."""

import codecs
import csv
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from cadmm_cvx.data.table_cells import Cell, DataError, Row, find_name, is_number, listed, shown

SAMPLE_ROWS = 200
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


@dataclass(frozen=True)
class Source:
    """Rows that can be gone through more than once. A workbook has no separator.

    `matrix(start, mark)` is the quick way: the rows from `start` on, with the decimal mark `mark`,
    or None unless they are plain numbers throughout.
    """

    rows: Callable[[], Iterator[Row]]
    separator: str | None
    matrix: Callable[[int, str], np.ndarray | None]


def text_source(
    path: Path, encoding: str | None, separator: str | None, notes: list[str]
) -> Source:
    """The rows of a text file. The separator " " stands for any run of spaces and tabs."""
    encoding = encoding or _find_encoding(path, notes)
    with path.open(encoding=encoding, errors="replace") as file:
        lines = list(islice(filter(str.strip, file), SAMPLE_ROWS))
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0]) if lines else None
    delimiter = separator or (declared[1] if declared else _find_separator(lines))

    def rows() -> Iterator[Row]:
        with path.open(encoding=encoding, errors="replace") as file:
            lines = (x.replace("\t", " ").strip() for x in file) if delimiter == " " else file
            reader = csv.reader(chain(lines, [""]), delimiter=delimiter, skipinitialspace=True)
            start, line, cells = 1, 1, []
            try:
                for cells in reader:
                    start, line = line, reader.line_num + 1
                    yield start, cells
            except csv.Error:
                raise DataError(
                    f"row {line} has a quotation mark that is never closed, or an enormous cell"
                ) from None
            if cells:  # the empty line added above was swallowed
                raise DataError(f"row {start} has a quotation mark that is never closed")

    def matrix(start: int, mark: str) -> np.ndarray | None:
        if mark == delimiter:
            return None
        with path.open(encoding=encoding, errors="replace") as file:
            lines: Iterator[str] = islice(file, start - 1, None)
            if mark == ",":  # a point is then for the careful reader to judge
                lines = (line.replace(".", "?").replace(",", ".") for line in lines)
            if delimiter == " ":  # numpy would split at a no-break space between thousands
                lines = (line if line.isascii() else "?" for line in lines)
            try:
                return np.loadtxt(
                    lines, delimiter=delimiter.strip(" ") or None, comments=None, ndmin=2
                )
            except ValueError:
                return None

    return Source(rows, delimiter, matrix)


def _find_encoding(path: Path, notes: list[str]) -> str:
    with path.open("rb") as file:
        head = file.read(1 << 20)
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if b"\0" in head:
        for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
            if zeros.count(0) > 0.7 * len(zeros):
                return encoding
        raise DataError("it is not text, xlsx, npy, npz or mat. Save it in one of these formats.")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        notes.append("not UTF-8, so read as Windows-1252; if names look wrong, set 'encoding'")
        return "cp1252"
    return "utf-8"


def _find_separator(lines: list[str]) -> str:
    """Judge by the later lines of the sample, which are data and not titles."""
    lines = [line for line in lines if not line.startswith(("# ", "```"))]
    filled = [line.strip(" \n") for line in lines if line.strip(" \n\t,;|")]
    body = filled[len(filled) // 2 :]
    bare = [re.sub(r'"[^"]*"', "0", line) for line in body]

    def mostly(test: Callable[[str], object]) -> bool:
        return 2 * sum(bool(test(line)) for line in bare) >= len(bare)

    if mostly(lambda line: ";" in line):
        return ";"
    if mostly(lambda line: "|" in line):
        return "|"
    if mostly(lambda line: "\t" in line.strip()) and not mostly(lambda line: ",\t" in line):
        uneven_tabs = len({line.count("\t") for line in filled}) > 1
        return " " if uneven_tabs and len({len(line.split()) for line in filled}) == 1 else "\t"
    if mostly(lambda line: re.fullmatch(r"[-+]?\d+(,\d+)?", line)):
        names = [line for line in filled if not re.match(r"[-+]?\d", line)]
        if names and not any("," in line for line in names):
            return ";"  # one name above one column with decimal commas
    if mostly(lambda line: "," in line) and not mostly(_has_decimal_commas_and_spaces):
        return ","
    return " " if mostly(lambda line: " " in line) else ","


def _has_decimal_commas_and_spaces(line: str) -> bool:
    cells = re.split(" +", line)
    return len(cells) > 1 and not re.search(r" ,|, ", line) and all(map(is_number, cells))


def workbook_source(path: Path, sheet: str | None, notes: list[str]) -> Source:
    """The rows of the sheet named, or of the only sheet that holds numbers."""
    import openpyxl

    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and other parts that hold no data
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            rows = list(_sheet_rows(_find_sheet(book.worksheets, sheet, notes)))
    except DataError:
        raise
    except (zipfile.BadZipFile, KeyError, ValueError, TypeError, SyntaxError, OSError) as error:
        raise DataError(f"the workbook is damaged: {error}") from None
    width = max((len(cells) for _, cells in rows), default=0)
    rows = [(n, [*cells, *[""] * (width - len(cells))]) for n, cells in rows]
    return Source(lambda: iter(rows), None, lambda start, mark: None)


def _find_sheet(sheets: list[Any], wanted: str | None, notes: list[str]) -> Any:
    if wanted is not None:
        return sheets[find_name(wanted, [sheet.title for sheet in sheets], "sheet")]
    tables = [
        sheet
        for sheet in sheets
        if sum(any(map(is_number, row)) for _, row in islice(_sheet_rows(sheet), SAMPLE_ROWS)) > 1
    ]
    if len(tables) > 1:
        titles = listed(sheet.title for sheet in tables)
        raise DataError(f"several sheets hold numbers: {titles}. Set 'sheet' to one of them.")
    chosen = (tables or sheets)[0]
    if len(sheets) > 1:
        notes.append(f"read the sheet {shown(chosen.title)}, and no other")
    return chosen


def _sheet_rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs write a wrong extent, which would cut the table short
    for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
        if any(cell is not None for cell in row):
            yield number, [_cell(value) for value in row]


def _cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value)
