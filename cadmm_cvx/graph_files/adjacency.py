"""A graph from a square matrix, and how to tell such a matrix from a table of edges."""

from collections.abc import Sequence
from itertools import dropwhile
from typing import Any

import networkx as nx
import numpy as np
import scipy.sparse as sp

from cadmm_cvx.data.table_cells import DataError
from cadmm_cvx.graph_files.cells import Rows, is_comment
from cadmm_cvx.graph_files.edge_tables import named_ends

LEAST_SIZE = 3  # a smaller matrix of whole numbers gives the same graph as two edges
_WORDS = {"": 0, "false": 0, "true": 1}


def is_matrix(cells: Any) -> bool:
    """Whether an array is an adjacency matrix, a triangle of one, a Laplacian or mixing weights."""
    size = cells.shape[0]
    if size != cells.shape[1] or sp.issparse(cells):
        return size == cells.shape[1]
    no_nodes = ((cells[:, :2] % 1 != 0) | (cells[:, :2] < 0)).any(axis=0).all()
    plain = not cells.diagonal().any() or np.isin(cells, (0, 1)).all() or _is_triangle(cells)
    # Three weighted edges can be symmetric by chance, as 0 1 2, 1 2 3 and 2 3 4 are.
    edges = {frozenset(pair) for pair in cells[:, :2].tolist() if pair[0] != pair[1]}
    symmetric = (cells == cells.T).all() and size >= LEAST_SIZE and not len(edges) == size == 3
    return bool(no_nodes or (size >= LEAST_SIZE and plain) or symmetric)


def matrix_in(rows: Rows) -> tuple[np.ndarray, Sequence[Any]] | None:
    """The matrix in a table, where an empty cell is 0, and its labels; or None if it has none."""
    filled = (row for row in rows.values() if not is_comment(row[0]))
    body = list(dropwhile(lambda row: type(row[0]) is str and not any(row[1:]), filled))  # titles
    if len(body) > 1 and len(body[0]) == 1 and len(body[1]) >= LEAST_SIZE:  # the count of nodes
        del body[0]
    size = max((i + 1 for row in body for i, cell in enumerate(row) if cell != ""), default=0)
    body, names = [row[:size] for row in body], None
    if size < LEAST_SIZE or abs(len(body) - size) > 1 or named_ends(body[0]):
        return None
    if len(body) > size or (len(body) == size and type(body[0][0]) is str):
        names, *body = body
    if len(body) < size:  # the first column labels the rows
        size -= 1
        if names and set(order := names[-size:]) == {row[0] for row in body}:
            body.sort(key=lambda row: order.index(row[0]))
        names, body = [row[0] for row in body], [row[1:] for row in body]
    cells = [[_WORDS.get(str(x).lower(), x) for x in row] + [0] * (size - len(row)) for row in body]
    if len(set(labels := names or range(size))) != size or str in {
        type(x) for r in cells for x in r
    }:
        return None
    return (matrix, labels) if is_matrix(matrix := np.array(cells, float)) else None


def of_matrix(matrix: Any, names: Sequence[Any], directed: bool | None, notes: list[str]) -> Any:
    """An edge for each entry that is not 0."""
    entries = sp.csr_array(matrix, dtype=float)
    if not np.isfinite(entries.data).all():
        raise DataError("the matrix is not finite. Write 0 where there is no edge.")
    links = entries != 0
    if (
        (entries.data < 0).any()
        and not entries.diagonal().all()
        and (links != links.T).nnz
        and not _is_triangle(links)
    ):
        raise DataError("it looks like an incidence matrix. Save B·Bᵀ, which is the Laplacian.")
    if directed is None and (directed := (links != links.T).nnz and not _is_triangle(links)):
        notes.append("the matrix is not symmetric, so entry (i, j) says that i sends to j")
    graph = nx.empty_graph(names, nx.DiGraph if directed else nx.Graph)
    graph.add_edges_from((names[i], names[j]) for i, j in zip(*links.nonzero(), strict=True))
    return graph


def _is_triangle(matrix: Any) -> bool:
    rows, columns = matrix.nonzero()
    return bool((rows <= columns).all() or (rows >= columns).all())
