"""What `net` does on a network: it keeps the rounds, and what few bits need to remember."""

import warnings
from collections import defaultdict
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from cadmm_cvx.declare.errors import AlgorithmError
from cadmm_cvx.exchange.aggregation import Aggregation
from cadmm_cvx.exchange.mixing import Mixing
from cadmm_cvx.exchange.quantiser import Differences, quantised
from cadmm_cvx.exchange.tree_communicator import TreeCommunicator
from cadmm_cvx.exchange.wires import Wires
from cadmm_cvx.linalg.matrices import Array

TURNS = 20  # cycles through a list of graphs, in which chance alone would not leave one out


class Messenger:
    """This rank has `own` of the `count` rows. Those after its agents' are its host's.

    With few bits, the k-th array that a step sends goes on from the k-th of the step before.
    So the links keep a state for each k.
    """

    def __init__(self, comm: TreeCommunicator, own: int, count: int) -> None:
        self.comm, self.tree, self._count = comm, comm.tree, count
        agents = np.arange(*comm.tops[comm.rank : comm.rank + 2])
        self._nodes = np.append(agents, np.full(own - len(agents), comm.hosts[comm.rank]))
        self._aggregation = Aggregation(comm, self._nodes)
        self._states: defaultdict[str, dict[str, Array]] = defaultdict(dict)
        self._sent = 0  # arrays, in this step

    def begin_step(self) -> None:
        self._sent = 0

    def active(self) -> Array:
        return self.tree.topology.awake(self.tree.rounds + 1)[self._nodes]

    def saved(self) -> dict[str, Array]:
        states = self._states.items()
        return {f"{k}/{name}": array for k, state in states for name, array in state.items()}

    def restore(self, arrays: dict[str, Array]) -> None:
        for key, array in arrays.items():
            k, name = key.split("/")
            self._states[k][name] = array

    def _next(self, arrays: list[Array]) -> tuple[list[Array], list[dict[str, Array]]]:
        """Each as rows of real numbers, and its state."""
        first, self._sent = self._sent, self._sent + len(arrays)
        return [*map(_flat, arrays)], [self._states[str(k)] for k in range(first, self._sent)]

    def aggregated(self, arrays: list[Array]) -> tuple[Any, ...]:
        (flat, states), nodes = self._next(arrays), len(self.tree.heard)
        pairs = zip(states, flat, strict=True) if self._aggregation.bits else ()
        count, sums = self._sums(flat, [_kept(s, "errors", (nodes, a.shape[1])) for s, a in pairs])
        pairs_of_sums = zip(sums, arrays, strict=True)
        return count, *(_like(total, a, a.shape[1:])[()] for total, a in pairs_of_sums)

    def _sums(self, flat: list[Array], errors: list[Array]) -> tuple[int, list[Array]]:
        tree, count = self.tree, int(self.comm.ranks.sum(self.active().sum()))
        sums = self._aggregation.sums(flat, errors, tree.topology.awake(tree.rounds + 1))
        if tree.network._graphs and tree.network.active < 1:
            tree.add(1)  # the count, which a coordinator can see
        return count, sums

    def exchanged(self, arrays: list[Array], mixed: int) -> list[Array]:
        """In one round. So many arrays are mixed, and the rest are pushed."""
        flat, states = self._next(arrays)
        if self.tree.network._graphs:
            found = self._with_neighbours(flat, states, mixed)
        else:
            found = self._with_the_coordinator(flat, states)
        return [_like(rows, a, a.shape) for rows, a in zip(found, arrays, strict=True)]

    @cached_property
    def _mixing(self) -> Mixing:
        if self._count != len(self.comm.homes):
            raise AlgorithmError(
                "net.mix and net.push need a node for each row, and with regularizer_as_agent the "
                "regulariser and the constraints have rows but no nodes. Use agents.regularizer "
                "instead"
            )
        return Mixing(Wires.on_all_edges(self.comm, self._nodes))

    def _with_neighbours(self, flat: list[Array], states: list[Any], mixed: int) -> list[Array]:
        tree, mixing, now, found = self.tree, self._mixing, self.tree.rounds + 1, []
        for k, (rows, state) in enumerate(zip(flat, states, strict=True)):
            if code := Differences.on(tree.network, in_order=True):
                code.restore(state)
            found.append((mixing.mixed if k < mixed else mixing.pushed)(rows, now, code))
            state.update(code.saved() if code else {})
        if (graphs := len(tree.topology.graphs)) > 1:
            _note_graph(_kept(states[0], "graphs", (graphs,)), int(tree.topology.turn(now)))
        tree.heard = np.full_like(tree.heard, now - 1 + mixing.duration)
        return found

    def _with_the_coordinator(self, flat: list[Array], states: list[Any]) -> list[Array]:
        """It asks again for a lost message, so it and an agent always agree on what it has."""
        awake, bits, sent = self.active()[:, None], self._aggregation.bits, flat
        if bits:
            sent = [_kept(state, "base", a.shape) for state, a in zip(states, flat, strict=True)]
            for base, rows in zip(sent, flat, strict=True):
                base += awake * quantised(rows - base, bits)
        count, sums = self._sums(sent, [])
        self._aggregation.count_quantised(flat, self.tree.copies[0])
        each = zip(flat, sent, sums, strict=True)
        return [np.where(awake, total / max(count, 1) + (a - own), a) for a, own, total in each]


def _note_graph(uses: Array, graph: int) -> None:
    """A call has met this graph. Warn once if it keeps missing another."""
    uses[graph] += 1
    if uses.sum() == TURNS * len(uses) and not uses.all():
        warnings.warn(
            f"a call of net.mix or net.push has never met graph {uses.argmin()} of the list, since "
            "the graphs change each round, and it comes at the same point of their cycle in every "
            "step. Send in one round a step, or change the length of the list.",
            stacklevel=2,
        )


def _kept(state: dict[str, Array], name: str, shape: tuple[int, ...]) -> Array:
    """It begins at 0, also if the array is another than the last step's."""
    if name not in state or state[name].shape != shape:
        state[name] = np.zeros(shape)
    return state[name]


def _flat(rows: Array) -> Array:
    kind = complex if rows.dtype.kind == "c" else float
    return np.ascontiguousarray(rows, kind).reshape(len(rows), prod(rows.shape[1:])).view(float)


def _like(flat: Array, model: Array, shape: tuple[int, ...]) -> Array:
    kind = complex if model.dtype.kind == "c" else float
    return np.ascontiguousarray(flat).view(kind).reshape(shape)
