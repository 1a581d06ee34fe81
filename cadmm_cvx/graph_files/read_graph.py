"""`read_graph`: from a file in any format to a connected graph, with its nodes in order."""

import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import scipy.sparse as sp

from cadmm_cvx.data.formats import find_encoding, opened
from cadmm_cvx.data.reading import Reading
from cadmm_cvx.data.table_arrays import load_arrays
from cadmm_cvx.data.table_cells import DataError, Row, listed, tidy
from cadmm_cvx.data.table_header import SAMPLE_ROWS
from cadmm_cvx.data.tables import cell_source
from cadmm_cvx.graph_files.adjacency import is_matrix, matrix_in, of_matrix
from cadmm_cvx.graph_files.cells import node
from cadmm_cvx.graph_files.edge_tables import edges_of
from cadmm_cvx.graph_files.networkx_formats import parse_edge_list, parse_known_format
from cadmm_cvx.linalg.matrices import missing_path

_ONE_WAY = re.compile(r"(?i)\b(directed|asym)\b|'-+>'")  # as Gephi, SNAP, KONECT and people say so


def read_graph(
    path: str | os.PathLike[str],
    *,
    directed: bool | None = None,
    columns: Sequence[str | int] | None = None,
    header: int | None = None,
    sheet: str | None = None,
) -> nx.Graph:
    """Read GraphML, GEXF, GML, Pajek, a matrix or a table of edges as a graph for `Network`.

    The nodes are in ascending order, unless they have names and the file lists them. Weights,
    loops and repeated edges are left out.

    Args:
        path: The file, which may be compressed. Its format is found from its content.
        directed: Whether the links are one-way. By default those of a table of edges are not,
            those of a matrix are unless it is symmetric or a triangle, and the rest say so.
        columns: The two columns that hold the edges' ends, by name or by number from 1. In a
            file of several arrays, the arrays to read.
        header: The number of the row of names, from 1; or 0 if there is none.
        sheet: The worksheet.

    Raises:
        DataError: The file could be read in two ways, or some node cannot reach another.
    """
    columns = columns.split(",") if isinstance(columns, str) else columns
    names = None if columns is None else [str(name) for name in columns]
    reading = Reading(names, sheet=sheet, header=header, decimal=".")
    with opened(Path(path).expanduser(), reading) as (plain, kind):
        found = _read(plain, kind, reading, directed)
        one_way = found.is_directed() if directed is None else directed
        numbered = all(type(name) is int for name in found)
        graph = nx.empty_graph(0, nx.DiGraph if one_way else nx.Graph)
        graph.add_nodes_from(sorted(found) if numbered else found)
        graph.add_edges_from((a, b) for a in found for b in found[a] if a != b)
        _check_connected(graph)
    return graph


def _read(path: Path, kind: str, reading: Reading, directed: bool | None) -> nx.Graph:
    if kind == "text":
        text = path.read_text(find_encoding(path, []), "replace")
        if (graph := parse_known_format(text)) is not None:
            return graph
        if (graph := parse_edge_list(text)) is not None:
            return _of_edges(graph.edges, directed)
        if re.search(r"(?m)^[ \t]*\d+[ \t]+\d[^;,\n]*;[ \t]*$", text):  # MATLAB's rows end with ;
            reading = replace(reading, separator=" ")
    if kind in ("text", "xlsx"):
        return _of_table(cell_source(path, kind, reading).rows(), reading, directed)
    arrays, reading = load_arrays(path, kind, reading)
    if len(matrices := [array for array in arrays.values() if is_matrix(array)]) == 1:
        return of_matrix(matrices[0], range(matrices[0].shape[0]), directed, reading.notes)
    shapes = {array.shape for array in arrays.values()}
    if len(arrays) > 1 and (len(shapes) > 1 or min(shapes)[1] > 1):
        raise DataError(f"it has the arrays {listed(arrays)}. Set 'columns' to the graph's.")
    if any(map(sp.issparse, arrays.values())):
        raise DataError(f"its sparse matrix has the shape {min(shapes)}, and is not square")
    cells = np.hstack([array.astype(object) for array in arrays.values()]).tolist()
    return _of_table(enumerate([[*arrays]] * (len(arrays) > 1) + cells, 1), reading, directed)


def _of_table(found: Iterable[Row], reading: Reading, directed: bool | None) -> nx.Graph:
    given, value = {n: cells for n, cells in found if any(map(tidy, cells))}, cache(node)
    rows = {n: list(map(value, cells)) for n, cells in given.items()}
    if reading.columns is None and (matrix := matrix_in(rows)):
        return of_matrix(*matrix, directed, reading.notes)
    top = str(list(islice(rows.values(), SAMPLE_ROWS)))
    if directed is None and _ONE_WAY.search(top):
        reading.notes.append(
            "it has arrows or says 'directed', but its links work both ways unless directed=True"
        )
    n, first = next(iter(given.items()), (0, ()))
    counts = len(first) > 2 and [*first] == [*map(str, range(len(first)))]
    if counts and reading.header is None and "." in str(given):  # a weight of 2 would read 2.0
        reading.notes.append(f"took row {n} for pandas's names (if not, set 'header' to 0)")
        reading = replace(reading, header=n)
    return _of_edges(edges_of(rows, reading), directed)


def _of_edges(edges: Iterable[tuple[Any, Any]], directed: bool | None) -> nx.Graph:
    """The order of the nodes does not depend on that of the edges."""
    graph = nx.empty_graph(0, nx.DiGraph if directed else nx.Graph)
    graph.add_nodes_from(sorted({end for edge in edges for end in edge}, key=_ascending))
    graph.add_edges_from(edges)
    return graph


def _ascending(name: int | str) -> tuple[list[Any], str]:
    """Digits count by their value, so that mote-2 comes before mote-10."""
    parts = re.split(r"(\d+)", str(name).casefold())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], str(name)


def _check_connected(graph: nx.Graph) -> None:
    if not (names := list(graph)):
        raise DataError("it has no nodes")
    if cut := missing_path(nx.to_scipy_sparse_array(graph, weight=None)):
        one_way, advice = graph.is_directed(), ". If its links work both ways, set directed=False."
        raise DataError(
            f"the graph is not {'strongly ' * one_way}connected: no path leads from "
            f"{names[cut[0]]} to {names[cut[1]]}{advice * one_way}"
        )
