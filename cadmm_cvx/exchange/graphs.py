"""The user's graphs as adjacency matrices, checked. Entry (i, j) says that i sends to j."""

import warnings
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse as sp

from cadmm_cvx.declare.errors import ModelError
from cadmm_cvx.linalg.matrices import Array, missing_path


def listed(given: Any) -> list[Any]:
    """A list of graphs, or the one graph in a list. A matrix may be a list too, of its rows."""
    if isinstance(given, np.ndarray):
        return list(given) if given.ndim == 3 and len(given) else [given]
    if not isinstance(given, list | tuple):
        return [given]
    if not given:
        raise ModelError("the list of graphs is empty")
    return list(given) if any(map(_is_graph, given)) else [given]


def _is_graph(item: Any) -> bool:
    if isinstance(item, list | tuple):
        return any(isinstance(row, list | tuple | np.ndarray) for row in item)
    return hasattr(item, "is_directed") or getattr(item, "ndim", 0) == 2


def adjacencies(graphs: list[Any]) -> list[sp.csr_array]:
    """The first graph gives the nodes their order. A matrix has the nodes 0, 1, and so on."""
    read = [_of_graph(g) if hasattr(g, "is_directed") else _of_matrix(g) for g in graphs]
    nodes = read[0][0]
    if not nodes:
        raise ModelError("the graph has no nodes")
    agents = {node: i for i, node in enumerate(nodes)}
    matrices = []
    for k, (own, ends) in enumerate(read):
        _check_same_nodes(nodes, own, k)
        tails, heads = np.array([agents[node] for node in own])[ends[:, ends[0] != ends[1]]]
        links = sp.csr_array((np.ones(len(tails)), (tails, heads)), (len(nodes),) * 2)
        links.sum_duplicates()
        links.data[:] = 1.0
        matrices.append(links)
    _check_connected(matrices, nodes)
    _warn_of_order(nodes)
    return matrices


def is_symmetric(links: sp.csr_array) -> bool:
    return not (links != links.T).nnz


def names(graph: Any) -> list[str] | None:
    """The nodes as text, unless they are the agents' own numbers."""
    nodes = list(graph) if hasattr(graph, "is_directed") else []
    return None if nodes == list(range(len(nodes))) else list(map(str, nodes))


def positions(graph: Any) -> Array | None:
    """Where networkx's generators have put the nodes, if they all lie in a plane."""
    try:
        places = np.array([graph.nodes[node]["pos"] for node in graph.nodes], float)
    except (AttributeError, KeyError, TypeError, ValueError):
        return None
    return places if places.shape[1:] == (2,) and np.isfinite(places).all() else None


def _of_graph(graph: Any) -> tuple[list[Any], Array]:
    """The nodes; and the positions among them of the senders and of the receivers."""
    number = {node: i for i, node in enumerate(graph)}
    ends = np.array([(number[a], number[b]) for a, b in graph.edges()], int).reshape(-1, 2).T
    return list(number), ends if graph.is_directed() else np.hstack([ends, ends[::-1]])


def _of_matrix(matrix: Any) -> tuple[list[Any], Array]:
    expected = "graph must be a networkx graph or a square adjacency matrix"
    try:
        matrix = matrix if sp.issparse(matrix) else np.asarray(matrix, float)
    except (TypeError, ValueError):
        raise ModelError(
            f"{expected} of numbers, a list of such, or None; got {type(matrix).__name__}"
        ) from None
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        advice = ". For a list of edges, use networkx.Graph(edges)" * (matrix.shape[1:] == (2,))
        raise ModelError(f"{expected}; got the shape {matrix.shape}{advice}")
    entries = sp.coo_array(matrix)
    if not np.isfinite(entries.data).all():
        raise ModelError("the adjacency matrix is not finite (NaN or infinite)")
    return list(range(matrix.shape[0])), np.array([entries.row, entries.col])[:, entries.data != 0]


def _check_same_nodes(first: list[Any], other: list[Any], k: int) -> None:
    if odd := set(first).symmetric_difference(other):
        node = next(node for node in (*first, *other) if node in odd)
        has, lacks = (0, k) if node in first else (k, 0)
        raise ModelError(
            f"the graphs have different nodes: graph {has} has the node {node!r}, and graph "
            f"{lacks} does not. Each needs all nodes, also those without an edge in it"
        )


def _check_connected(matrices: list[sp.csr_array], nodes: list[Any]) -> None:
    if cut := missing_path(sum(matrices[1:], matrices[0])):
        subject = "the graph" if len(matrices) == 1 else "the union of the graphs"
        one_way = not all(map(is_symmetric, matrices))
        advice = ". If the links work both ways, pass graph.to_undirected(), or A + A.T"
        raise ModelError(
            f"{subject} is not {'strongly ' * one_way}connected: no path leads from node "
            f"{nodes[cut[0]]!r} to node {nodes[cut[1]]!r}{advice * one_way}"
        )


def _warn_of_order(nodes: list[Any]) -> None:
    numbers = list(range(len(nodes)))
    if all(isinstance(node, Integral) for node in nodes) and nodes != numbers == sorted(nodes):
        agent = next(i for i, node in enumerate(nodes) if node != i)
        warnings.warn(
            f"the graph's nodes are 0 to {numbers[-1]}, but in another order. Agent i is "
            f"list(graph)[i], so agent {agent} is on node {nodes[agent]}. To put agent i on node "
            "i, add the nodes in order before the edges, or pass "
            "networkx.to_scipy_sparse_array(graph, sorted(graph), weight=None)",
            stacklevel=4,
        )
