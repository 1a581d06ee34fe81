"""Numbered rows of cells from an xlsx workbook."""

import warnings
from bisect import bisect
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from openpyxl.reader.excel import ExcelReader
from openpyxl.utils import get_column_letter
from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser

from cadmm_cvx.data.reading import Reading, row_list
from cadmm_cvx.data.table_cells import (
    MERGED,
    UNSAVED,
    Cell,
    Content,
    DataError,
    Row,
    find_name,
    is_number,
    listed,
    refusing_damage,
    shown,
)
from cadmm_cvx.data.table_rows import Source


@dataclass(frozen=True)
class _Sheet:
    title: str
    cells: dict[int, dict[int, Cell]]  # those that are filled, by row and column, from 1
    notes: list[str]

    def holds_numbers(self) -> bool:
        return sum(any(map(is_number, row.values())) for row in self.cells.values()) > 1


class _Parser(WorkSheetParser):
    """openpyxl's own iterator loses rows that are out of order, and says nothing of formulas."""

    def parse_cell(self, element: Any) -> dict[str, Any]:
        cell = super().parse_cell(element)
        cell["formula"] = element.find(FORMULA_TAG) is not None
        if cell["formula"] and cell["value"] is None and element.get("t") != "str":
            cell["value"] = UNSAVED
        return cell


def workbook_source(path: Path, reading: Reading) -> Source:
    """The rows of the sheet named, or of the only sheet that holds numbers."""
    with path.open("rb") as file, refusing_damage("workbook"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and other parts that hold no data
        reader = ExcelReader(file, read_only=True, data_only=True, keep_links=False)
        reader.read()
        if lost := [x.name for x in reader.parser.sheets if x.name not in reader.wb.sheetnames]:
            raise DataError(f"the workbook is damaged: the sheet {listed(lost)} is lost")
        sheet = _find_sheet(reader.wb.worksheets, reading)
    reading.notes.extend(sheet.notes)
    columns = range(1, max(map(max, sheet.cells.values()), default=0) + 1)

    def rows() -> Iterator[Row]:
        for n, filled in sorted(sheet.cells.items()):
            cells = [filled.get(i, "") for i in columns]
            if isinstance(cells[0], str) and any(map(is_number, filled.values())):
                cells[0] = Content(cells[0])
            yield n, cells

    return Source(rows, None, lambda start, mark: None)


def _find_sheet(stored: list[Any], reading: Reading) -> _Sheet:
    if not stored:
        raise DataError("it has no worksheet that can be read. Save it as plain xlsx or CSV.")
    if reading.sheet is not None:
        return _load(stored[find_name(reading.sheet, [x.title for x in stored], "sheet")])
    sheets = list(map(_load, stored))
    tables = [sheet for sheet in sheets if sheet.holds_numbers()]
    if len(tables) > 1:
        titles = listed(sheet.title for sheet in tables)
        raise DataError(f"several sheets hold numbers: {titles}. Set 'sheet' to one of them.")
    chosen = (tables or [sheet for sheet in sheets if sheet.cells] or sheets)[0]
    if len(sheets) > 1:
        reading.notes.append(f"read the sheet {shown(chosen.title)}, and no other")
    return chosen


def _load(stored: Any) -> _Sheet:
    """Every cell at its own address. The extent that a sheet states is often wrong."""
    book = stored.parent
    cells: dict[int, dict[int, Cell]] = defaultdict(dict)
    results = set()
    with stored._get_source() as source:
        parser = _Parser(
            source,
            stored._shared_strings,
            True,
            book.epoch,
            book._date_formats,
            book._timedelta_formats,
        )
        for _, row in parser.parse():
            for cell in row:
                n, i, value = cell["row"], cell["column"], cell["value"]
                if value is None or value == "":
                    continue
                if i in cells[n]:
                    place = f"{get_column_letter(i)}{n}"
                    raise DataError(f"the workbook is damaged: it has the cell {place} twice")
                cells[n][i] = float(value) if type(value) in (int, float) else str(value)
                if cell["formula"]:
                    results.add(value)
    filled = sorted(cells)
    for span in parser.merged_cells.mergeCell if parser.merged_cells else ():
        if is_number(cells.get(span.min_row, {}).get(span.min_col, "")):
            for n in filled[bisect(filled, span.min_row) : bisect(filled, span.max_row)]:
                cells[n].setdefault(span.min_col, MERGED)

    notes = []
    styles = parser.row_dimensions
    if hidden := [n for n in filled if styles.get(str(n), {}).get("hidden") in ("1", "true")]:
        notes.append(f"read the hidden or filtered {row_list(hidden)} too")
    if results == {0}:
        notes.append(
            "every formula has the saved value 0, as programs leave it that do not calculate "
            "(if so, recalculate the workbook in a spreadsheet and save it)"
        )
    return _Sheet(stored.title, cells, notes)
