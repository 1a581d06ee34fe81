"""The edges in a table that has a row for each. Where names are lacking, connectedness decides."""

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
    is_gap,
    is_missing,
    listed,
    number,
    shown,
    tidy,
)
from cadmm_cvx.data.table_header import SAMPLE_ROWS

Rows = dict[int, list[Any]]  # the `node` of each cell, by the row's number in the file
Edges = list[tuple[Any, Any]]

ENDS = (
    *(("from", "to"), ("source", "target"), ("source", "destination"), ("origin", "destination")),
    *(("src", "dst"), ("fbus", "tbus"), ("node1", "node2"), ("bus0", "bus1"), ("bus1", "bus2")),
)
_ROW_LABEL = re.compile(r"(?i)(line|branch|edge|link|row|index|unnamed: 0)?[\W_]*(id|no|nr)?\.?")
_UNIT = re.compile(r"-*|[(\[][^\d,]*[)\]]")
_SET_COLUMNS = "Set 'columns' to the two that hold the edges' ends."


def node(cell: object) -> int | float | str:
    """A whole number, exact at any length, or a name. A float is a number that is no node."""
    if re.fullmatch(r"[-+]?\d+", text := tidy(str(cell))):
        return int(text)
    value = next((x for mark in ".," if (x := number(text, mark)) is not None), None)
    return text if value is None else value if value % 1 or abs(value) >= 2**53 else int(value)


def is_comment(cell: object) -> bool:
    return str(cell).startswith(("#", "%", "//", "```")) and not is_missing(str(cell))


def named_ends(names: list[Any]) -> list[tuple[int, int]]:
    """The pairs of columns whose names differ only as a pair of `ENDS` does."""
    words = [re.sub(r"[\W_]", "", str(name).casefold()) for name in names]
    for tail, head in ENDS:
        others = {i: word.replace(tail, head, 1) for i, word in enumerate(words) if tail in word}
        if pairs := [(i, words.index(other)) for i, other in others.items() if other in words]:
            plain = rf"(node|bus)?{tail}(node|bus)?(id|no|number)?"  # from_id, before from_x
            return [pair for pair in pairs if re.fullmatch(plain, words[pair[0]])][:1] or pairs
    return []


def edges_of(rows: Rows, reading: Reading) -> Edges:
    names, body = _names_and_body(rows, reading)
    if reading.columns is not None:
        if len(reading.columns) != 2:
            raise DataError(f"an edge has two ends, and 'columns' is {listed(reading.columns)}")
        ends: Sequence[int] = [_position(str(name), names) for name in reading.columns]
    elif len(pairs := named_ends(names)) > 1:
        raise DataError(f"it has {listed(names[i] for p in pairs for i in p)}. {_SET_COLUMNS}")
    else:
        _check_lengths(body)
        ends = pairs[0] if pairs else _unnamed_ends(names, body, reading)
    if fault := _first_fault(body, ends):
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
    return [] if len(names) == len(last) - 1 and last[-1] != "" else names, body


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
            below = next((k for k in data[:-1] if k > n), None)
            has_units = below and all(map(_UNIT.fullmatch, map(str, rows[below])))
            return n, [below] if below and has_units else []
    titles = list(takewhile(is_title, data[:-1]))
    header = next((n for n in reversed(titles) if len(rows[n]) == len(last)), 0)
    if header and str in map(type, last[:2]):
        reading.notes.append(f"took row {header} for names (if it is an edge, set 'header' to 0)")
    return header, titles


def _position(name: str, names: list[Any]) -> int:
    if re.fullmatch(r"\s*[1-9]\d*", name):
        return int(name) - 1
    if not names:
        raise DataError(f"no row names a column {shown(name)}. Give its number, from 1.")
    return find_name(name, names)


def _check_lengths(body: Rows) -> None:
    """Rows may differ in their weights and comments, but not in their count of possible nodes."""

    def could_be_node(cell: Any) -> bool:
        return type(cell) is not float and not str(cell).startswith(("#", "{"))

    lengths = {
        n: len(list(takewhile(could_be_node, row[2:]))) + len(row[:2]) for n, row in body.items()
    }
    if len(set(map(len, body.values()))) == 1:
        return
    usual = Counter(lengths.values()).most_common(1)[0][0]
    for n in (n for n, length in lengths.items() if length != usual):
        raise DataError(
            f"row {n} has {lengths[n]} cells, and others have {usual}, as in an adjacency list or "
            f"where names hold spaces. Put such names in quotes. {_SET_COLUMNS}"
        )


def _unnamed_ends(names: list[Any], body: Rows, reading: Reading) -> Sequence[int]:
    """The first two columns; or the next two, if the first labels the rows."""
    rows = list(body.values())
    filled = [i for i in range(min(map(len, rows))) if any(row[i] != "" for row in rows)]
    if len(filled) < 2:
        raise DataError("an edge needs two columns, and it has one. Save it as CSV")
    first, second = filled[:2], filled[1:3]
    if len(filled) == 2:
        return first
    column = [row[first[0]] for row in rows]
    labels = len(set(column)) == len(rows)
    if labels and not (names and _ROW_LABEL.fullmatch(str(names[first[0]]))):
        own, other = _connected(body, first), _connected(body, second)
        labels = bool(other and not own)
        if own and other and column in (list(range(k, k + len(rows))) for k in (0, 1)):
            labels = _has_gaps(own) and not _has_gaps(other)
            alike = len(own) == len(other) and _has_gaps(own) == _has_gaps(other)
            if alike and _by_position(own) != _by_position(other):
                raise DataError(
                    f"its first column may number the rows, or be an end. {_SET_COLUMNS}"
                )
    a, b = ends = second if labels else first
    reading.notes.append(f"took columns {a + 1} and {b + 1} for the ends (if not, set 'columns')")
    return ends


def _connected(body: Rows, ends: Sequence[int]) -> nx.Graph | None:
    """The graph that two columns give, if it is connected and has no loops."""
    if _first_fault(body, ends):
        return None
    graph = nx.Graph([(row[ends[0]], row[ends[1]]) for row in body.values()])
    return graph if nx.is_connected(graph) and not nx.number_of_selfloops(graph) else None


def _has_gaps(graph: nx.Graph) -> bool:
    return str in map(type, graph) or max(graph) - min(graph) >= len(graph)


def _by_position(graph: nx.Graph) -> set[frozenset[int]]:
    """The edges between the agents, who take the nodes in ascending order."""
    agent = {x: i for i, x in enumerate(sorted(graph, key=lambda x: (type(x) is str, x)))}
    return {frozenset((agent[a], agent[b])) for a, b in graph.edges}


def _first_fault(body: Rows, ends: Sequence[int]) -> str:
    for n, row in body.items():
        for i in ends:
            if i >= len(row) or (type(row[i]) is str and (is_missing(row[i]) or is_gap(row[i]))):
                return f"row {n} has no node in column {i + 1}"
            if type(row[i]) is float:
                what = "a fraction" if row[i] % 1 else "a number that has lost its last digits"
                return f"row {n} has {shown(row[i])}, {what}. Nodes are whole numbers or names"
    return ""
