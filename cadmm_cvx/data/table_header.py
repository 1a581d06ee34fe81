"""Where the table lies among a file's rows: its titles, its names and its first row of data."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from statistics import median_high, mode

from cadmm_cvx.data.reading import Reading
from cadmm_cvx.data.row_numbers import text_labels
from cadmm_cvx.data.table_cells import (
    Cell,
    Content,
    DataError,
    Row,
    is_gap,
    is_number,
    is_value,
    shown,
    tidy,
)

SAMPLE_ROWS = 200
_NO_NAME = re.compile(r"|Unnamed: \d+(\.\d+)?|\.\.\.\d+")  # as pandas and R's readr save it again
_UNIT = re.compile(r"|-+|[(\[].*[)\]]")
_SET_HEADER = "Set 'header' to the number of the row of names, or to 0 if there is none."


@dataclass(frozen=True)
class Layout:
    """Positions count from 0."""

    names: dict[int, str]  # "" for row labels that have none
    labels: frozenset[int]  # the columns of row labels, which are read only if asked for
    start: int  # rows with a smaller number are not data


def is_remark(cells: Sequence[Cell]) -> bool:
    """Whether a row is a comment or a code fence. #N/A and a cell of #### are neither."""
    first = tidy(cells[0])
    if not first.startswith(("#", "```")) or is_gap(first) or isinstance(cells[0], Content):
        return False
    return not (first.startswith("##") and not first.strip("#") and len(cells) > 1)


def find_layout(rows: Iterable[Row], reading: Reading) -> Layout:
    """Lay the table out from its first rows."""
    header = reading.header
    filled = (row for row in rows if row[0] >= (header or 0) and any(map(tidy, row[1])))
    sample = [(n, [_text(cell) for cell in cells]) for n, cells in islice(filled, SAMPLE_ROWS)]
    if not sample:
        raise DataError(f"it has nothing from row {header} on" if header else "it is empty")
    if header is None:
        at, first = _find_header(sample)
    elif header and sample[0][0] != header:
        raise DataError(f"row {header} is empty. {_SET_HEADER}")
    else:
        at, first = (0, 1) if header else (None, 0)
    body = [row for row in sample[first:] if not is_remark(row[1])]
    if not body:
        raise DataError("it has no rows of numbers")
    for i, (n, cells) in enumerate(sample):
        if i != at and n < body[0][0]:
            reading.skipped[n] = " ".join(filter(None, cells))
    counts = Counter(i for _, cells in body for i, cell in enumerate(cells) if cell)
    if at is None:
        positions = range(min(counts), max(counts) + 1)
        if header is None:
            reading.notes.append(
                "found no row of names, so the columns are column1, column2 and so on"
            )
        return Layout(
            {i: f"column{k}" for k, i in enumerate(positions, 1)}, frozenset(), body[0][0]
        )
    if header is None and all(map(is_number, filter(None, sample[at][1]))):
        reading.notes.append(
            f"took row {sample[at][0]} for the names that pandas gives (if it is data, set "
            "'header' to 0)"
        )
    if at and sum(map(bool, sample[at - 1][1])) >= len(counts) and not is_remark(sample[at - 1][1]):
        reading.notes.append(f"took row {sample[at][0]} for the names (if not, set 'header')")
    return Layout(*_name_columns(sample[at], body, counts), body[0][0])


def prose_length(rows: list[list[str]]) -> int:
    """How many of a file's first rows describe the table, if they are prose; otherwise 0.

    Prose ends at the last row of words, below which there are only numbers. It may hold numbers
    and small tables, but no row like those below, and no one length prevails among its rows.
    """
    given = [[] if not row or is_remark(row) else list(filter(None, row)) for row in rows]
    worded = [i for i, row in enumerate(given) if row and not any(map(is_value, row))]
    if not (end := max(worded, default=0)):
        return 0
    numbers = [sum(map(is_value, row)) for row in given]
    below = [i for i in range(end + 1, len(rows)) if given[i]]
    if 2 * sum(numbers[i] == len(given[i]) for i in below) <= len(below):
        return 0
    width = mode(numbers[i] for i in below)
    above = [i for i in range(end) if numbers[i]]
    if any(numbers[i] == len(given[i]) == width for i in above):
        return 0
    lengths = Counter(max(k for k, cell in enumerate(rows[i]) if cell) for i in above)
    return end if above and 2 * max(lengths.values()) < end else 0


def _text(cell: Cell) -> str:
    return type(cell)(tidy(cell)) if isinstance(cell, str) else repr(cell).removesuffix(".0")


def _find_header(sample: list[tuple[int, list[str]]]) -> tuple[int | None, int]:
    """The positions in the sample of the row of names, if any, and of the first row of data."""
    filled = [sum(map(bool, cells)) for _, cells in sample]
    numbers = [0 if is_remark(cells) else sum(map(is_number, cells)) for _, cells in sample]
    prose = prose_length([cells for _, cells in sample])
    numeric = [i for i, count in enumerate(numbers) if count and i >= prose]
    if not numeric:
        if len(sample) == 1:
            raise DataError("it has no rows of numbers")
        return 0, 1  # reading the first cell will say what is wrong with it
    later = numeric[len(numeric) // 2 :]
    width = median_high(filled[i] for i in later)
    usual = median_high(numbers[i] for i in later if filled[i] == width)
    whole = next(i for i in numeric if numbers[i] == usual and filled[i] == width)

    def is_wide(i: int) -> bool:
        return 2 * filled[i] > width or (width == 2 and not sample[i][1][0])

    def has_gap(i: int) -> bool:
        return 2 * sum(map(is_gap, sample[i][1])) > filled[i]

    wide = [i for i in range(whole) if is_wide(i)]
    worded = [i for i in wide if not numbers[i] and not has_gap(i)]
    # A comment gives the names only as numpy writes them: one to a column, and no other header.
    worded = [i for i in worded if not is_remark(sample[i][1])] or [
        i for i in worded if width in (filled[i], sum(map(bool, _uncommented(sample[i][1]))))
    ]
    if worded:
        at = worded[-1]
        cells = sample[at][1]
        if at - 1 in worded and filled[at - 1] >= filled[at] and _are_units(cells):
            return at - 1, at + 1
        if not (at + 1 < whole and _is_bare_units(sample[at + 1][1])):
            return at, at + 1
        return at, at + 2
    doubtful = [i for i in range(whole) if numbers[i] or has_gap(i)]
    first = next((i for i in doubtful if is_wide(i) or i == whole - 1), whole)
    n, cells = sample[first]
    given = [cell for cell in cells if cell]
    if given == [str(i) for i in range(len(given))] and (len(given) > 1 or not cells[0]):
        # The names that pandas gives to the columns of an array.
        if first < whole or any("." in cell for _, row in sample[first:] for cell in row):
            return first, first + 1
        raise DataError(f"row {n} could be names or numbers. {_SET_HEADER}")
    words = [cell for cell in given if not is_number(cell) and not is_gap(cell)]
    if first < whole and words:
        raise DataError(
            f"row {n} could be names, or numbers with the text {shown(words[0])} in column "
            f"{cells.index(words[0]) + 1}. {_SET_HEADER}"
        )
    return None, first


def _are_units(cells: list[str]) -> bool:
    given = [cell for cell in cells if cell]
    return len(set(given)) < len(given) or _is_bare_units(cells)


def _is_bare_units(cells: list[str]) -> bool:
    return all(_UNIT.fullmatch(cell) and not is_number(cell[1:-1]) for cell in cells)


def _uncommented(cells: list[str]) -> list[str]:
    return cells[1:] if cells[0] == "#" else [cells[0].removeprefix("#").strip(), *cells[1:]]


def _name_columns(
    header: tuple[int, list[str]], body: list[tuple[int, list[str]]], counts: Counter[int]
) -> tuple[dict[int, str], frozenset[int]]:
    """The name at each position, and the positions of row labels."""
    n, cells = header
    length = median_high(len(row) for _, row in body)
    if is_remark(cells) and (cells[0] != "#" or len(cells) > length):
        cells = _uncommented(cells)
    if len(cells) > length and cells[-length - 1].endswith(":"):
        cells = cells[-length:]  # a caption before the names, as in "Columns: y x"
    if length == len(cells) + 1 and 2 * counts[length - 1] > len(body):
        # Between spaces, R and pandas give the row labels no place in the header.
        first = [row[0] for _, row in body]
        counted = first in ([str(i + k) for i in range(len(first))] for k in (0, 1))
        if not counted and any(map(is_number, first)):
            raise DataError(
                f"row {n} has {len(cells)} names, and row {body[0][0]} has {len(body[0][1])} "
                "cells. Give each column a name, or set 'separator' or 'header'."
            )
        cells = ["", *cells]
    names = {i: " ".join(x.split()) for i, x in enumerate(cells) if not _NO_NAME.fullmatch(x)}
    if not names:
        raise DataError(f"row {n} has no names. {_SET_HEADER}")
    labels = frozenset(i for i in counts if i < min(names))
    for i in sorted(labels):
        column = [row[i] for _, row in body if i < len(row)]
        if any(is_number(cell) and not cell.lstrip("-").isdigit() for cell in column):
            raise DataError(
                f"row {n}, column {i + 1} has no name, and the column holds fractions, unlike "
                "row labels. Name it, or delete it."
            )
    seen: dict[str, int] = {}
    for i, name in names.items():
        if seen.setdefault(name, i) != i:
            raise DataError(
                f"row {n}: columns {seen[name] + 1} and {i + 1} are both named {shown(name)}"
            )
    columns = [[row[i] for _, row in body if i < len(row)] for i in names]
    worded = {list(names)[k] for k in text_labels(list(names.values()), columns)}
    return {i: cells[i] for i in sorted(labels)} | names, labels | worded
