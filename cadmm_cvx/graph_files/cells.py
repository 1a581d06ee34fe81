"""The cells of a graph's table, as nodes."""

import re
from collections.abc import Sequence
from typing import Any

from cadmm_cvx.data.table_cells import is_gap, is_missing, number, shown, tidy

Rows = dict[int, list[Any]]  # the `node` of each cell, by the row's number in the file


def node(cell: object) -> int | float | str:
    """A whole number, exact at any length, or a name. A float is a number that is no node."""
    if re.fullmatch(r"[-+]?\d+", text := tidy(str(cell)).removesuffix(";")):  # as MATLAB ends a row
        return int(text)
    value = next((x for mark in ".," if (x := number(text, mark)) is not None), None)
    return text if value is None else value if value % 1 or abs(value) >= 2**53 else int(value)


def is_comment(cell: object) -> bool:
    return str(cell).startswith(("#", "%", "//", "```")) and not is_missing(str(cell))


def first_fault(body: Rows, ends: Sequence[int]) -> str:
    """What keeps these two columns from being the edges' ends, or ""."""
    for n, row in body.items():
        for i in ends:
            if (cell := row[i] if i < len(row) else "") == "":
                return f"row {n} has no node in column {i + 1}"
            if type(cell) is str and (is_missing(cell) or is_gap(cell)):
                return f"row {n} has {shown(cell)} in column {i + 1}, which marks a missing value"
            if type(cell) is str and sum(map(cell.count, "([")) != sum(map(cell.count, ")]")):
                advice = "In an edge list, write each edge as in 1,2, and quote names with commas"
                return f"row {n} has {shown(cell)}, which is no whole name. {advice}"
            if type(cell) is float:
                what = "a fraction" if cell % 1 else "a number that has lost its last digits"
                return f"row {n} has {shown(cell)}, {what}. Nodes are whole numbers or names"
    return ""
