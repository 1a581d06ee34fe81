"""Numbered rows of cells, from delimited text."""

import csv
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from statistics import mode

import numpy as np

from cadmm_cvx.data.reading import Reading
from cadmm_cvx.data.table_cells import DataError, Row, is_number, is_value, shown
from cadmm_cvx.data.table_header import SAMPLE_ROWS, prose_length


@dataclass(frozen=True)
class Source:
    """Rows that can be gone through more than once. A workbook has no separator.

    `matrix(start, mark)` is the quick way: the rows from `start` on, with the decimal mark `mark`,
    or None unless they are plain numbers throughout.
    """

    rows: Callable[[], Iterator[Row]]
    separator: str | None
    matrix: Callable[[int, str], np.ndarray | None]


def text_source(path: Path, encoding: str, reading: Reading) -> Source:
    """The rows of a text file. The separator " " stands for any run of spaces and tabs."""
    with path.open(encoding=encoding, errors="replace") as file:
        lines = list(islice(filter(str.strip, file), SAMPLE_ROWS))
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0]) if lines else None
    lines = lines[prose_length([re.findall(r"[^\s,;|]+", line) for line in lines]) :]
    delimiter = reading.separator or (declared[1] if declared else _find_separator(lines, reading))
    quoted = _quote_names(lines) if delimiter == " " else {}

    def spaced(line: str) -> str:
        return quoted.get(line) or line.replace("\t", " ").strip()

    def rows() -> Iterator[Row]:
        with path.open(encoding=encoding, errors="replace") as file:
            lines = map(spaced, file) if delimiter == " " else file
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


def _find_separator(lines: list[str], reading: Reading) -> str:
    """Judge by the later lines of the sample, which are data and not titles."""
    lines = [line for line in lines if not re.match(r"[#%]|//|```", line)]
    filled = [line.strip(" \n") for line in lines if line.strip(" \n\t,;|")]
    body = filled[len(filled) // 2 :]
    bare = [re.sub(r'"[^"]*"|\{.*\}', "0", line) for line in body]

    def mostly(test: Callable[[str], object]) -> bool:
        return 2 * sum(bool(test(line)) for line in bare) >= len(bare)

    if mostly(lambda line: ";" in line):
        return ";"
    if mostly(lambda line: "|" in line):
        return "|"
    if mostly(lambda line: "\t" in line.strip()) and not mostly(lambda line: ",\t" in line):
        return _tabs_or_spaces(filled, reading)
    if reading.decimal != "." and mostly(lambda line: re.fullmatch(r"[-+]?\d+(,\d+)?", line)):
        names = [line for line in filled if not re.match(r"[-+]?\d", line)]
        if names and not any("," in line for line in names):
            if not reading.decimal and all("," in line for line in bare):
                reading.notes.append(
                    f"read {shown(body[0])} as one number (if two, set 'separator')"
                )
            return ";"  # one name above one column with decimal commas
    if mostly(lambda line: "," in line) and not mostly(_has_decimal_commas_and_spaces):
        return ","
    return " " if mostly(lambda line: " " in line) else ","


def _words(line: str) -> list[str]:
    return re.findall(r'"[^"]*"|[^ \t\n]+', line)


def _first_of_data(lines: list[str]) -> int:
    """The position of the first line with a number and as many words as is usual."""
    counts = [len(words) * any(map(is_number, words)) for words in map(_words, lines)]
    return counts.index(mode(filter(None, counts))) if any(counts) else 0


def _tabs_or_spaces(lines: list[str], reading: Reading) -> str:
    """Spaces separate too if that, and not the tabs alone, makes the lines equally long."""
    first = _first_of_data(lines)
    table, data = lines[max(first - 1, 0) :], lines[first:]
    even_tabs = len({line.count("\t") for line in table}) == 1
    even_words = len({len(_words(line)) for line in table}) == 1
    if even_words and not even_tabs:
        return " "
    width = len(_words(data[0]))
    crowded = [
        cell.strip()
        for line in data
        if " " in line and len(_words(line)) == width
        for cell in line.split("\t")
        if len(words := _words(cell)) > 1 and all(map(is_value, words))
    ]
    if even_tabs and first and len(_words(table[0])) < width:
        return "\t"  # one name stands above those numbers, as above a date or a telephone number
    if not all(map(is_number, crowded)):
        return " "
    if crowded and even_words:
        reading.notes.append(
            f"read {shown(crowded[0])} as one number (if it is two, set 'separator' to a space)"
        )
    return "\t"


def _quote_names(lines: list[str]) -> dict[str, str]:
    """Names that hold single spaces, in quotes, where tabs or wider gaps set them apart."""
    first = _first_of_data(lines)
    quoted = {}
    for line in lines[:first]:
        names = re.split(r" *\t[ \t]*| {2,}", line.strip())
        is_plain = '"' not in line and not re.match(r"\s*(#|\S+:\s)", line)
        if is_plain and len(_words(line)) > len(names) == len(_words(lines[first])):
            quoted[line] = " ".join(f'"{name}"' for name in names)
    return quoted


def _has_decimal_commas_and_spaces(line: str) -> bool:
    cells = re.split(" +", line)
    return len(cells) > 1 and not re.search(r" ,|, ", line) and all(map(is_number, cells))
