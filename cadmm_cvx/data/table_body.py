"""From the rows of a text file or a worksheet to their numbers."""

import math
import re
from array import array
from collections.abc import Iterator, Sequence
from itertools import dropwhile

import numpy as np
import pandas as pd

from cadmm_cvx.data.reading import OR_DROP, Reading, row_list
from cadmm_cvx.data.table_cells import (
    TWO_READINGS,
    UNSEEN,
    Cell,
    DataError,
    Row,
    choose,
    find_name,
    is_gap,
    is_missing,
    is_number,
    is_value,
    number,
    shown,
    tidy,
)
from cadmm_cvx.data.table_header import Layout, find_layout, is_remark
from cadmm_cvx.data.table_rows import Source

_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|mean|average):?", re.IGNORECASE)
_SET_DECIMAL = "Set 'decimal' to '.' or ','."


def read_cells(source: Source, reading: Reading) -> pd.DataFrame:
    """The table, with NaN in each admitted gap. If it has gaps, its index is the rows' numbers."""
    layout = find_layout(source.rows(), reading)
    names, chosen = list(layout.names), _choose(layout, reading)
    at, words = _words_of_target(source, layout, chosen, reading)
    kept = [i for i in chosen if i != at]
    # Between other separators than semicolons, a file of plain numbers has decimal points.
    mark = reading.decimal or (
        _find_decimal(source, layout, kept) if source.separator == ";" else "."
    )
    table = source.matrix(layout.start, mark) if len(layout.names) > 1 else None
    if table is not None and names == list(range(table.shape[1])) and np.isfinite(table).all():
        table, rows = table if kept == names else table[:, kept], None
    else:
        table, rows = _read_rows(source, layout, kept, reading)
    frame = pd.DataFrame(table, rows, [layout.names[i] for i in kept], copy=False)
    if words:
        frame.insert(chosen.index(at), layout.names[at], frame.index.map(words))
    return frame


def _words_of_target(
    source: Source, layout: Layout, chosen: list[int], reading: Reading
) -> tuple[int, dict[int, str]]:
    """The target's position, and its words by row. It is -1 unless the target has no number."""
    try:
        at = chosen[find_name(reading.target or "", [layout.names[i] for i in chosen])]
    except DataError:  # the problem file will say so, unless words would stop the reading first
        first = [x for i, x in enumerate(next(_body(source, layout))[1]) if i in chosen]
        if reading.target and not all(is_missing(x) or is_number(x) for x in first):
            raise
        return -1, {}
    words: dict[int, str] = {}
    for n, cells in _body(source, layout):
        if any(map(tidy, cells)) and not is_remark(cells) and at < len(cells):
            if is_missing(text := tidy(cells[at])):
                reading.admit_gap(f"{_place(n, at, layout)} {_gap(text)}")
            elif is_value(words.setdefault(n, text)) or len(chosen) == 1:
                return -1, {}
    return (at, words) if words else (-1, {})


def _choose(layout: Layout, reading: Reading) -> list[int]:
    """The positions of the columns to read. Row labels are among them only if asked for."""
    positions = list(layout.names)
    chosen = choose(list(layout.names.values()), reading.columns, reading.drop)
    kept = [positions[k] for k in chosen]
    if reading.columns is not None:
        return kept
    for i in sorted(layout.labels.intersection(kept)):
        name = shown(layout.names[i]) if layout.names[i] else "which has no name"
        reading.notes.append(f"left out column {i + 1}, {name}, as row labels")
    if layout.labels.issuperset(kept):
        raise DataError("no column is left to read, as row labels are no numbers")
    return [i for i in kept if i not in layout.labels]


def _read_rows(
    source: Source, layout: Layout, kept: list[int], reading: Reading
) -> tuple[np.ndarray, list[int]]:
    """Read row by row, to cope with untidy files and to say where a fault lies."""
    mark = reading.decimal or _find_decimal(source, layout, kept)
    other = "," if mark == "." else "."
    width = max(layout.names) + 1
    unused = [i for i in range(width) if i not in layout.names]
    values = array("d")
    rows: list[int] = []
    grouped: dict[int, str] = {}  # by column, the first cell read as thousands with no proof
    first, summaries, shorts = min(layout.names), [], []
    for n, cells in _body(source, layout):
        if first < len(cells) and _SUMMARY.fullmatch(str(cells[first]).strip()):
            summaries.append(n)
        # The common row is converted at once. Any doubt sends it to the careful code below.
        if len(cells) >= width and not any(cells[width:]) and not any(cells[i] for i in unused):
            try:
                text = "\0".join([cells[i] for i in kept])  # type: ignore[misc]
                row = list(map(float, text.replace(mark, ".").split("\0")))
            except (TypeError, ValueError):
                pass
            else:
                plain = other not in text and "_" not in text and len(row) == len(kept)
                if plain and math.isfinite(sum(row)) and not is_remark(cells):
                    values.fromlist(row)
                    rows.append(n)
                    continue
        if not any(map(tidy, cells)):
            continue
        if is_remark(cells):
            reading.skipped[n] = " ".join(map(tidy, cells)).strip()
            continue
        _check_named(n, cells, layout, source.separator)
        if is_short := len(cells) < width:
            shorts.append(_short(n, cells, layout, source.separator))
            if reading.missing != "drop":
                raise DataError(f"{shorts[0]}. If a value is missing, {OR_DROP}")
            cells = [*cells, *[""] * (width - len(cells))]
        for i in kept:
            value = number(cells[i], mark)
            text = tidy(cells[i]) if isinstance(cells[i], str) else ""
            if value is None:
                if not is_missing(cells[i]):
                    raise DataError(f"{_place(n, i, layout)} {_fault(cells[i], mark, not rows)}")
                reading.admit_gap(f"{_place(n, i, layout)} {_gap(text)}")
                value = math.nan
            elif not reading.decimal and other in text and TWO_READINGS.fullmatch(text):
                grouped.setdefault(i, f"{_place(n, i, layout)} {shown(text)}")
            values.append(math.nan if is_short else value)  # any cell may be the absent one
        rows.append(n)
    if len(shorts) == len(rows):  # the fault is then the header's
        raise DataError(f"{shorts[0]}.")
    if summaries:
        reading.notes.append(f"read {row_list(summaries)} as data, though labelled as a summary")
    if len(layout.names) == 1:  # an empty row may then be a missing value
        for n in set(range(layout.start, rows[-1])).difference(rows):
            reading.skipped.setdefault(n, "")
    table = np.frombuffer(values).reshape(-1, len(kept))
    for i, cell in grouped.items():
        if (table[:, kept.index(i)] % 1 > 0).any():
            raise DataError(f"{cell} could be a fraction or thousands. {_SET_DECIMAL}")
    if grouped:
        cell = next(iter(grouped.values()))
        reading.notes.append(
            f"{cell} and its like are read as thousands, since others have the decimal {mark!r}"
        )
    return table, rows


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


def _check_named(n: int, cells: Sequence[Cell], layout: Layout, separator: str | None) -> None:
    """Each cell must have a column."""
    width = max(layout.names) + 1
    for i, cell in enumerate(cells):
        if i not in layout.names and tidy(cell):
            hint = " Is a decimal comma taken for a separator?" if separator == "," else ""
            raise DataError(
                f"row {n}, column {i + 1}: {shown(cell)} is in a column that has no name."
                + (hint if i >= width else "")
            )


def _short(n: int, cells: Sequence[Cell], layout: Layout, separator: str | None) -> str:
    return (
        f"row {n} has {len(cells)} cells and not {max(layout.names) + 1}, so nothing is left for "
        f"column {shown(layout.names[max(layout.names)])}"
        + (". Put names that hold spaces in quotes" if separator == " " else "")
    )


def _place(n: int, i: int, layout: Layout) -> str:
    return f"row {n}, column {shown(layout.names[i])}:"


def _gap(text: str) -> str:
    return f"{shown(text)} marks a missing value" if text else "the cell is empty"


def _fault(cell: Cell, mark: str, is_first_row: bool) -> str:
    text = tidy(cell)
    if text in UNSEEN:
        return UNSEEN[text]
    if is_number(cell):
        return f"{shown(text)} does not have the decimal mark {mark!r} that the table uses"
    if is_first_row and not is_gap(text):
        return (
            f"{shown(text)} is not a number. Correct it, or name the column in 'drop' or 'target'."
        )
    return f"{shown(text)} is not a finite number. Correct it, or delete the row."
