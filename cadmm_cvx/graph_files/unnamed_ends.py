"""Which columns hold the edges' ends, where no names say so. The graph must be connected."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import combinations, takewhile
from typing import Any

import networkx as nx

from cadmm_cvx.data.table_cells import DataError
from cadmm_cvx.graph_files.cells import Rows, first_fault

SET_COLUMNS = "Set 'columns' to the two that hold the edges' ends."
FEW_NODES = 4  # the first two columns of a matrix of 0, 1 and -1, or of two rows, have no more
_ROW_LABEL = re.compile(
    r"(?i)(line|branch|edge|link|row|index|unnamed: 0|br\.|sl?\.)?[\W_]*(id|no|nr)?\.?"
)
_ARROW = re.compile(r"[-=<>–→↔]+")


def unnamed_ends(names: list[Any], body: Rows, notes: list[str]) -> Sequence[int]:
    """The first two columns; or the next two, if the first labels the rows."""
    rows = list(body.values())
    filled = [
        i
        for i in range(min(map(len, rows)))
        if any(row[i] != "" and not _ARROW.fullmatch(str(row[i])) for row in rows)
    ]
    if len(filled) < 2:
        raise DataError("an edge needs two columns, and it has one. Write each as in 1,2")
    if len(filled) == 2:
        return filled
    a, b = ends = filled[1:3] if _labels_rows(names, body, filled[:3]) else filled[:2]
    if not first_fault(body, ends):
        _check_no_other_layout(body, ends, filled)
    notes.append(f"took columns {a + 1} and {b + 1} for the ends (if not, set 'columns')")
    return ends


def check_lengths(body: Rows) -> None:
    """Rows may differ in their weights and comments, but not in their count of possible nodes."""

    def could_be_node(cell: Any) -> bool:
        return type(cell) is not float and not str(cell).startswith(("#", "{"))

    if len(set(map(len, body.values()))) == 1:
        return
    lengths = {n: len([*row[:2], *takewhile(could_be_node, row[2:])]) for n, row in body.items()}
    usual = Counter(lengths.values()).most_common(1)[0][0]
    for n in (n for n, length in lengths.items() if length != usual):
        raise DataError(
            f"row {n} has {lengths[n]} cells, and others have {usual}. Write an adjacency list as "
            "one edge to a row, and put names with spaces in quotes. If each row is one edge "
            "already, set 'columns' to its two ends."
        )


def _labels_rows(names: list[Any], body: Rows, columns: list[int]) -> bool:
    """Whether the first of three columns labels the rows, and so is no end."""
    first = [row[columns[0]] for row in body.values()]
    if len(set(first)) < len(first):
        return False
    if names and _ROW_LABEL.fullmatch(str(names[columns[0]])):
        return True
    own, other = _connected(body, columns[:2]), _connected(body, columns[1:])
    if not (own and other and first in (list(range(k, k + len(first))) for k in (0, 1))):
        return bool(other and not own)
    # Numbered rows, or a path with whole weights? Only gaps in the nodes' numbers can tell.
    if _has_gaps(own) == _has_gaps(other) and _by_position(own) != _by_position(other):
        raise DataError(f"its first column may number the rows, or be an end. {SET_COLUMNS}")
    return _has_gaps(own) and not _has_gaps(other)


def _check_no_other_layout(body: Rows, ends: Sequence[int], filled: list[int]) -> None:
    """Refuse the tables in which two columns give a graph by chance."""
    rows = list(body.values())
    tails, heads = ({row[i] for row in rows} for i in ends)
    edges = {frozenset(row[i] for i in ends) for row in rows if row[ends[0]] != row[ends[1]]}
    is_wide = len(filled) > 3 and float not in map(type, rows[0])
    if is_wide and len(tails | heads) <= FEW_NODES and not 2 < len(edges) == len(rows):
        raise DataError(
            "it looks like a matrix, but is not square, or has cells that are no numbers. Save an "
            "incidence matrix, or two rows of ends, as one edge to a row. If each row is one edge "
            "already, set 'columns' to its two ends."
        )
    arrows = {(row[filled[0]], row[i]) for row in rows for i in filled[1:]}
    if len(tails) == len(rows) and all((b, a) in arrows for a, b in arrows):
        raise DataError("it is an adjacency list. Write it as one edge to a row.")
    if str in map(type, heads) and not tails & heads:  # a star, or a column of the edges' kinds
        for a, b in combinations(filled, 2):
            alike = type(rows[0][a]) is type(rows[0][b])
            if [a, b] != list(ends) and alike and _connected(body, (a, b)):
                raise DataError(f"columns {a + 1} and {b + 1} also give a graph. {SET_COLUMNS}")


def _connected(body: Rows, ends: Sequence[int]) -> nx.Graph | None:
    """The graph that two columns give, if it is connected and has no loops."""
    if first_fault(body, ends):
        return None
    graph = nx.Graph([(row[ends[0]], row[ends[1]]) for row in body.values()])
    return graph if nx.is_connected(graph) and not nx.number_of_selfloops(graph) else None


def _has_gaps(graph: nx.Graph) -> bool:
    return str in map(type, graph) or max(graph) - min(graph) >= len(graph)


def _by_position(graph: nx.Graph) -> set[frozenset[int]]:
    """The edges between the agents, who take the nodes in ascending order."""
    agent = {x: i for i, x in enumerate(sorted(graph, key=lambda x: (type(x) is str, x)))}
    return {frozenset((agent[a], agent[b])) for a, b in graph.edges}
