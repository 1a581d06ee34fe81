"""The edges in a table that has a row for each."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import islice, takewhile
from typing import Any

import networkx as nx

from cadmm_cvx.data.reading import Reading
from cadmm_cvx.data.table_cells import (
    DataError,
    find_name,
    listed,
    shown,
)
from cadmm_cvx.data.table_header import SAMPLE_ROWS
from cadmm_cvx.graph_files.cells import Rows, first_fault, is_comment
from cadmm_cvx.graph_files.unnamed_ends import SET_COLUMNS, check_lengths, unnamed_ends

ENDS = (
    *(("from", "to"), ("source", "target"), ("source", "destination"), ("origin", "destination")),
    *(("src", "dst"), ("fbus", "tbus"), ("node1", "node2"), ("bus0", "bus1"), ("bus1", "bus2")),
    ("hvbus", "lvbus"),
)
_UNIT = re.compile(r"-*|[(\[][^\d,]*[)\]]")


def named_ends(names: list[Any]) -> list[tuple[int, int]]:
    """The pairs of columns whose names differ only as a pair of `ENDS` does."""
    words = [re.sub(r"[\W_]", "", str(name).casefold()) for name in names]
    for tail, head in ENDS:
        others = {i: word.replace(tail, head, 1) for i, word in enumerate(words) if tail in word}
        if pairs := [(i, words.index(other)) for i, other in others.items() if other in words]:
            plain = rf"(node|bus)?{tail}(node|bus)?(id|no|number)?"  # from_id, before from_x
            return [pair for pair in pairs if re.fullmatch(plain, words[pair[0]])][:1] or pairs
    return []


def edges_of(rows: Rows, reading: Reading) -> list[tuple[Any, Any]]:
    names, body = _names_and_body(rows, reading)
    if reading.columns is not None:
        if len(reading.columns) != 2:
            raise DataError(f"an edge has two ends, and 'columns' is {listed(reading.columns)}")
        ends: Sequence[int] = [_position(str(name), names) for name in reading.columns]
    elif len(pairs := named_ends(names)) > 1:
        raise DataError(f"it has {listed(names[i] for p in pairs for i in p)}. {SET_COLUMNS}")
    else:
        check_lengths(body)
        ends = pairs[0] if pairs else unnamed_ends(names, body, reading.notes)
    if fault := first_fault(body, ends):
        raise DataError(f"{fault}. Correct it, or set 'columns' or 'header'.")
    nodes = {row[i] for row in body.values() for i in ends}
    if 0 < len(words := sorted(x for x in nodes if type(x) is str)) < len(nodes) / 2:
        reading.notes.append(f"most nodes are numbers, but it also has {listed(words)}")
    first, *rest = edges = [(row[ends[0]], row[ends[1]]) for row in body.values()]
    if reading.header is None and not names and rest and nx.is_connected(graph := nx.Graph(rest)):
        n, new = min(body), not graph.has_edge(*first)
        if new and first == (len(graph), len(rest)):
            raise DataError(
                f"row {n} is an edge, or counts nodes and edges. Set 'header' to 0 or {n}."
            )
        if new and body[n] == list(range(len(body[n]))):
            reading.notes.append(
                f"took row {n} for an edge (if pandas's names, set 'header' to {n})"
            )
    return edges


def _names_and_body(rows: Rows, reading: Reading) -> tuple[list[Any], Rows]:
    """The columns' names, if there is one for each, and the rows of edges."""
    data = [n for n, row in rows.items() if not is_comment(row[0]) and n != reading.header]
    if not data:
        raise DataError("it has no edges")
    last = rows[data[-1]]
    header, titles = reading.header, list[int]()
    if header is None:
        header, titles = _find_header(rows, data, reading)
    if not (body := {n: rows[n] for n in data if n > max([header, *titles])}):
        raise DataError(f"it has no edges below row {header}")
    first = min(body)
    for n, row in rows.items():
        if n != header and n not in body and (n > first or not is_comment(row[0])):
            reading.skipped[n] = " ".join(map(str, row)).strip()
    names = _as_names(rows.get(header, []), len(last))
    if len(names) == len(last) - 1 and last[-1] != "":  # R gives its row numbers no name
        is_numbered = [row[0] for row in body.values()] == list(range(1, len(body) + 1))
        return ["", *names] * is_numbered, body
    is_split = len(names) > len(last) and len(set(names) - {""}) < len(names) - names.count("")
    return [] if is_split else names, body  # between spaces, "From Bus" is two cells


def _as_names(row: list[Any], width: int) -> list[Any]:
    """A comment has names only as numpy and SNAP write them, one to a column."""
    if row and is_comment(row[0]):
        return row[-width:] if len(row) - width in (0, 1) else []
    return row


def _find_header(rows: Rows, data: list[int], reading: Reading) -> tuple[int, list[int]]:
    """The row of names or 0, and the first rows below it or in its place that are no edges."""
    last, counts = rows[data[-1]], Counter(cell for n in data for cell in set(rows[n]))
    wanted = {name.casefold() for name in reading.columns or ()}

    def is_apart(cells: list[Any]) -> bool:
        """A row of words that no other row has is no edge of a connected graph."""
        given = [cell for cell in cells if cell != ""]
        return str in map(type, given) and all(counts[cell] <= 1 for cell in given)

    def is_title(n: int) -> bool:
        row = rows[n]
        labelled = row[0] == "" and len(row) > 2  # pandas names its index "", and its columns 0, 1
        is_pandas = row[labelled:] == list(range(len(row) - labelled))
        return (
            is_apart(row)
            or len(row) == 1
            or (is_pandas and (labelled or counts[0] + counts[1] == 2))
        )

    for n in islice(rows, SAMPLE_ROWS):
        names = _as_names(rows[n], len(last))
        asked = wanted and wanted <= {name.casefold() for name in names if type(name) is str}
        if asked or any(is_apart([names[a], names[b]]) for a, b in named_ends(names)):
            return n, list(takewhile(lambda k: _is_units(rows[k]), (k for k in data if k > n)))
    titles = list(takewhile(is_title, data[:-1]))
    header = next((n for n in reversed(titles) if len(rows[n]) == len(last)), 0)
    if header and str in map(type, last[:2]):
        reading.notes.append(f"took row {header} for names (if it is an edge, set 'header' to 0)")
    return header, titles


def _is_units(row: list[Any]) -> bool:
    """Whether it has no number, and in two cells a dash, a word in brackets or nothing."""
    return {*map(type, row)} == {str} and sum(bool(_UNIT.fullmatch(cell)) for cell in row) >= max(
        2, len(row) - 1
    )


def _position(name: str, names: list[Any]) -> int:
    if re.fullmatch(r"\s*[1-9]\d*", name):
        return int(name) - 1
    if not names:
        raise DataError(f"no row names a column {shown(name)}. Give its number, from 1.")
    return find_name(name, names)
