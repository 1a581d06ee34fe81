"""A graph from a file: a table with a row for each edge, or an adjacency matrix."""

import os
import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
import scipy.sparse as sp

from cadmm_cvx.data.row_numbers import KEY
from cadmm_cvx.data.table_cells import DataError, listed
from cadmm_cvx.data.tables import read_table
from cadmm_cvx.linalg.matrices import Array, missing_path

ENDS = (("from", "to"), ("source", "target"), ("fbus", "tbus"))


def _table(path: str | os.PathLike[str]) -> pd.DataFrame:
    """Beside the ends there may be text. A first row of 0 and 1 is an edge, and not their names."""
    try:
        return read_table(path)
    except DataError as error:
        named = ((None, pair) for pair in ENDS)
        for header, ends in (*named, (0, None), (0, ("column1", "column2"))):
            with suppress(DataError):
                return read_table(path, columns=ends, header=header)
        cause = str(error).partition(". ")[0]  # its advice is about options that edges do not have
        raise DataError(f"{cause}. Each edge needs two nodes, which are whole numbers.") from None


def _adjacency(cells: Array, directed: bool) -> Array | None:
    """The cells as a matrix, without a first row that numbers its columns; or None for edges."""
    size = cells.shape[1]
    if len(cells) == size + 1 and (np.diff(cells[0]) == 1).all():
        cells = cells[1:]
    if not (2 < size == len(cells) and (directed or (cells == cells.T).all())):
        return None
    return cells if not cells.diagonal().any() or np.isin(cells, (0, 1)).all() else None


def read_edges(path: str | os.PathLike[str], directed: bool = False) -> sp.coo_array:
    """The adjacency matrix. Nodes are whole numbers, and the i-th smallest is node i.

    An edge's ends are the columns with names in `ENDS`, or else the first two. It links both ways,
    unless the graph is `directed`.
    """
    table = _table(path)
    table = table.drop(columns=[name for name in table.attrs.get(KEY, ()) if name in table])
    if (matrix := _adjacency(table.to_numpy(float), directed)) is not None:
        return sp.coo_array(matrix)
    if table.shape[1] < 2:
        raise DataError(f"{path}: an edge needs two columns, and there is only {listed(table)}")
    names = {str(name).lower(): name for name in table}
    ends = next(([names[a], names[b]] for a, b in ENDS if {a, b} <= set(names)), None)
    if ends is None and table.shape[1] > 2:
        warnings.warn(f"{path}: the edges' ends are {listed(table.columns[:2])}", stacklevel=2)
    cells = table[ends or table.columns[:2]].to_numpy(float)
    for k in np.flatnonzero((cells % 1).any(axis=1))[:1]:
        a, b = cells[k]
        raise DataError(f"{path}: nodes are whole numbers, and edge {k + 1} links {a:g} to {b:g}")
    nodes, pairs = np.unique(cells.ravel(), return_inverse=True)
    arrows = pairs.reshape(-1, 2).T
    tails, heads = arrows if directed else np.hstack([arrows, arrows[::-1]])
    links = sp.coo_array((np.ones(len(tails)), (tails, heads)), (len(nodes),) * 2)
    if cut := missing_path(links.tocsr()):
        start, end = nodes[list(cut)]
        raise DataError(
            f"{path}: the graph is not {'strongly ' * directed}connected: no path leads from "
            f"{start:g} to {end:g}"
        )
    return links
