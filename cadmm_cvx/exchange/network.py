"""`Network`: who talks to whom, and what goes wrong on the way."""

import hashlib
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp

from cadmm_cvx.common.communicator import WORD
from cadmm_cvx.declare.errors import ModelError, whole_number
from cadmm_cvx.exchange import graphs
from cadmm_cvx.linalg.matrices import Array

LONGEST_DELAY = 10_000  # rounds. Each edge keeps its messages of as many.
LOST = -1
# What a network may have that an algorithm's theory may not cover.
PROPERTIES = {
    "directed": "one-way links",
    "changing": "changing graphs",
    "active": "agents that sleep",
    "bits": "quantised messages",
    "loss": "lost messages",
}


class Network:
    """The links between the agents, for `solve(network=...)`. A graph's i-th node is agent i.

    Args:
        graph: A networkx graph, or a square adjacency matrix, dense or sparse. If it is directed,
            or not symmetric, i sends to j along i → j. Weights, loops and repeated edges do not
            count. A list of graphs is used in turn, one a round. None stands for a coordinator.
        loss: A message's chance of being dropped, below 1.
        delay: The most rounds that a message is late. Each delay from 0 up is equally likely.
        active: Each agent's chance of being awake in a round, above 0. One that sleeps neither
            computes nor sends, and finds its messages when it wakes.
        bits: The bits for each number of a message, from 1 to 64. Exact sums keep all 64.
        seed: Of the losses, the delays, and who sleeps.

    Raises:
        ModelError: Some node cannot reach another, the graphs have different nodes, or a number
            is out of range.
    """

    loss: float
    delay: int
    active: float
    bits: int | None
    seed: int
    _graphs: list[sp.csr_array]  # none with a coordinator
    _positions: Array | None
    _names: list[str] | None = None

    def __init__(
        self,
        graph: Any,
        *,
        loss: float = 0.0,
        delay: int = 0,
        active: float = 1.0,
        bits: int | None = None,
        seed: int = 0,
    ) -> None:
        if not 0 <= _number(loss) < 1:
            reason = ": no message would ever arrive" if _number(loss) == 1 else ""
            raise ModelError(f"loss must be a chance from 0 to below 1; got {loss!r}{reason}")
        if not 0 < _number(active) <= 1:
            reason = ": no agent would ever be awake" if _number(active) == 0 else ""
            raise ModelError(f"active must be a chance above 0, up to 1; got {active!r}{reason}")
        if bits is not None and _number(bits) not in range(1, WORD + 1):
            raise ModelError(f"bits must be a whole number from 1 to {WORD}; got {bits!r}")
        self.loss, self.active = float(loss), float(active)
        self.bits = None if bits is None else int(bits)
        self.delay, self.seed = whole_number(delay, "delay", 0), whole_number(seed, "seed", 0)
        if self.delay > LONGEST_DELAY:
            raise ModelError(f"delay must be at most {LONGEST_DELAY:,} rounds; got {delay!r}")
        self._graphs, self._positions = [], None
        if graph is not None:
            given = graphs.listed(graph)
            self._graphs, self._positions = graphs.adjacencies(given), graphs.positions(given[0])
            self._names = graphs.names(given[0])

    def __repr__(self) -> str:
        facts, shape = self._facts(), "with a coordinator"
        if self._graphs:
            kind = "directed edges" if "directed" in facts else "edges"
            shape = f"of {facts['nodes']:,} nodes and {facts['edges']:,} {kind}"
            shape += f" in {facts['graphs']:,} graphs" if "graphs" in facts else ""
        keys = (key for key in ("loss", "delay", "active", "bits") if key in facts)
        faults = "".join(f"{key}={facts[key]:g}, " for key in keys)
        return f"<Network {shape}, {faults}seed={self.seed}>"

    @cached_property
    def _links(self) -> sp.csr_array:
        """The union of the graphs."""
        links = sum(self._graphs[1:], self._graphs[0]).sign()
        links.sort_indices()
        return links

    @cached_property
    def _directed(self) -> bool:
        return not all(map(graphs.is_symmetric, self._graphs))

    @property
    def _properties(self) -> list[str]:
        """Those of `PROPERTIES` that it has. A coordinator asks again for a lost message."""
        present = (
            self._directed,
            len(self._graphs) > 1,
            self.active < 1,
            (self.bits or WORD) < WORD,
            self.loss and self._graphs,
        )
        return [name for name, has in zip(PROPERTIES, present, strict=True) if has]

    def _facts(self) -> dict[str, Any]:
        """All that decides a run, for its record and its checkpoint."""
        facts: dict[str, Any] = {"coordinator": True}
        if self._graphs:
            links, arrays = self._links, [a for g in self._graphs for a in (g.indptr, g.indices)]
            facts = {
                "nodes": links.shape[0],
                "edges": links.nnz if self._directed else links.nnz // 2,
                "sha256": hashlib.sha256(np.concatenate(arrays).astype("<i8").data).hexdigest(),
            }
        facts |= {"loss": self.loss, "delay": self.delay, "seed": self.seed}
        further = {
            "directed": ("directed", True),
            "changing": ("graphs", len(self._graphs)),
            "active": ("active", self.active),
            "bits": ("bits", self.bits),
        }
        return facts | dict(further[name] for name in self._properties if name in further)

    @property
    def _identity(self) -> str:
        """The same for the same links, whatever their faults."""
        return self._facts().get("sha256", "coordinator")


def _number(value: Any) -> float:
    return float(value) if isinstance(value, Real) and not isinstance(value, bool) else np.nan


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
