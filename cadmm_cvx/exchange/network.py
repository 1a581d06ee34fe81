"""`Network`: who talks to whom, and what goes wrong on the way."""

import hashlib
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cadmm_cvx.declare.errors import ModelError, whole_number
from cadmm_cvx.linalg import csr
from cadmm_cvx.linalg.matrices import Array

LONGEST_DELAY = 10_000  # rounds. Each edge keeps its messages of as many.
LOST = -1


class Network:
    """An undirected, connected graph whose i-th node is agent i, for `solve(network=...)`.

    Args:
        graph: A networkx graph, or a square adjacency matrix, dense or sparse. Weights, loops and
            repeated edges do not count.
        loss: A message's chance of being dropped, below 1.
        delay: The most rounds that a message is late. Each delay from 0 up is equally likely.
        seed: Of the losses and the delays.

    Raises:
        ModelError: The graph is directed or not connected, or a number is out of range.
    """

    loss: float
    delay: int
    seed: int
    _links: sp.csr_array
    _positions: Array | None

    def __init__(self, graph: Any, *, loss: float = 0.0, delay: int = 0, seed: int = 0) -> None:
        if isinstance(loss, bool) or not (isinstance(loss, Real) and 0 <= float(loss) < 1):
            reason = ": no message would ever arrive" if loss == 1 else ""
            raise ModelError(f"loss must be a chance from 0 to below 1; got {loss!r}{reason}")
        self.loss = float(loss)
        self.delay, self.seed = whole_number(delay, "delay", 0), whole_number(seed, "seed", 0)
        if self.delay > LONGEST_DELAY:
            raise ModelError(f"delay must be at most {LONGEST_DELAY:,} rounds; got {delay!r}")
        self._positions = None
        if hasattr(graph, "is_directed"):
            links, labels = _of_graph(graph), list(graph)
            self._positions = _positions(graph)
        else:
            links = _of_matrix(graph)
            labels = list(range(links.shape[0]))
        _check_connected(links, labels)
        self._links = links

    def __repr__(self) -> str:
        facts = self._facts()
        faults = f", loss={self.loss:g}, delay={self.delay}, seed={self.seed}"
        return f"<Network of {facts['nodes']:,} nodes and {facts['edges']:,} edges{faults}>"

    def _facts(self) -> dict[str, Any]:
        """All that decides a run, for its record and its checkpoint."""
        links = self._links
        pattern = np.append(links.indptr, links.indices).astype("<i8")
        return {
            "nodes": links.shape[0],
            "edges": links.nnz // 2,
            "sha256": hashlib.sha256(pattern.data).hexdigest(),
            "loss": self.loss,
            "delay": self.delay,
            "seed": self.seed,
        }


def directed(links: sp.csr_array) -> tuple[Array, Array, Array]:
    """Each edge in both directions: its sender, its receiver, and the edge that leads back."""
    tails, heads = np.arange(links.shape[0]).repeat(csr.counts(links)), links.indices.astype(int)
    return tails, heads, np.lexsort((tails, heads))


def _linked(tails: Array, heads: Array, count: int) -> sp.csr_array:
    proper = tails != heads
    links = sp.csr_array((np.ones(proper.sum()), (tails[proper], heads[proper])), (count, count))
    links.sum_duplicates()
    links.data[:] = 1.0
    return links


def _of_graph(graph: Any) -> sp.csr_array:
    if graph.is_directed():
        raise ModelError(
            "the graph is directed, and neighbours must hear each other. If they do, pass "
            "graph.to_undirected()"
        )
    number = {node: i for i, node in enumerate(graph)}
    ends = np.array([(number[a], number[b]) for a, b in graph.edges()], int).reshape(-1, 2)
    return _linked(ends.ravel(), ends[:, ::-1].ravel(), len(number))


def _positions(graph: Any) -> Array | None:
    """Where networkx's generators have put the nodes, if they all lie in a plane."""
    try:
        positions = np.array([graph.nodes[node]["pos"] for node in graph], float)
    except (KeyError, TypeError, ValueError):
        return None
    return positions if positions.shape[1:] == (2,) and np.isfinite(positions).all() else None


def _of_matrix(matrix: Any) -> sp.csr_array:
    expected = "graph must be a networkx graph or a square adjacency matrix"
    try:
        matrix = matrix if sp.issparse(matrix) else np.asarray(matrix, float)
    except (TypeError, ValueError):
        raise ModelError(f"{expected} of numbers; got {type(matrix).__name__}") from None
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        advice = ". For a list of edges, use networkx.Graph(edges)" * (matrix.shape[1:] == (2,))
        raise ModelError(f"{expected}; got the shape {matrix.shape}{advice}")
    entries = sp.coo_array(matrix)
    if not np.isfinite(entries.data).all():
        raise ModelError("the adjacency matrix is not finite (NaN or infinite)")
    some = entries.data != 0
    links = _linked(entries.row[some], entries.col[some], matrix.shape[0])
    for i, j in zip(*(links > links.T).nonzero(), strict=True):
        raise ModelError(
            f"the graph is directed: the adjacency matrix links {i} to {j}, but not {j} to {i}. "
            "It must be symmetric"
        )
    return links


def _check_connected(links: sp.csr_array, labels: list[Any]) -> None:
    if not labels:
        raise ModelError("the graph has no nodes")
    count, parts = connected_components(links, directed=False)
    if count > 1:
        other = labels[int(np.argmax(parts != parts[0]))]
        raise ModelError(
            f"the graph is not connected: it has {count:,} parts, and no path leads from node "
            f"{labels[0]!r} to node {other!r}"
        )


class Faults:
    """The draws of one `stream`, which is a few whole numbers."""

    def __init__(self, network: Network, *stream: int) -> None:
        self.loss, self.delay = network.loss, network.delay
        self._seed = [network.seed, *stream]

    @cached_property
    def _rng(self) -> np.random.Generator:
        return np.random.default_rng(self._seed)

    def delays(self, count: int) -> Array:
        """How many rounds late so many messages are, or `LOST`."""
        late = (
            self._rng.integers(self.delay + 1, size=count) if self.delay else np.zeros(count, int)
        )
        return np.where(self._rng.random(count) < self.loss, LOST, late) if self.loss else late

    def latencies(self, count: int) -> Array:
        """The rounds until the first copy arrives, of messages that are repeated each round."""
        first = self._rng.geometric(1 - self.loss, count)  # that is not lost
        wait = self._rng.integers(self.delay + 1, size=count)
        later = 1
        while len(slow := np.flatnonzero(wait > later)):  # a later copy may overtake it
            late = self.delays(len(slow))
            wait[slow] = np.where(late == LOST, wait[slow], np.minimum(wait[slow], later + late))
            later += 1
        return first + wait
