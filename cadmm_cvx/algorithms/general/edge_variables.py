"""The Douglas–Rachford variables of the edge form, and their messages. See `edge_form`."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cadmm_cvx.algorithms.general.edge_wiring import RELAY, Wiring
from cadmm_cvx.algorithms.state import Iterate
from cadmm_cvx.common.stateful import Stateful, empty
from cadmm_cvx.exchange.network import LOST
from cadmm_cvx.exchange.quantiser import Differences
from cadmm_cvx.exchange.wires import Traffic, Wires
from cadmm_cvx.linalg.matrices import Array


@dataclass(eq=False)
class Ends(Stateful):
    """`dr` has the w_ij. `own` is what each node last brought to its ends: x_i, and any prices.

    `transit` has the messages of the last rounds. `stamps` has, for each of the next, the round
    of the message that arrives then. One that is older than an end's `newest` is ignored.
    With few bits, the messages are in a `code`.
    """

    wires: Wires
    points: slice  # the columns of x_i
    dr: Array = empty()
    own: Array = empty()
    transit: Array = empty()
    stamps: Array = empty()
    newest: Array = empty()
    code: Differences | None = field(init=False)

    def __post_init__(self) -> None:
        self.code = Differences.on(self.wires.comm.tree.network)

    def begin(self, own: Array) -> None:
        self.own, self.dr = own, own[self.wires.holders]

    def multipliers(self) -> Array:
        """The w_ij without the point: the multipliers over ρ, and the flows."""
        found = self.dr.copy()
        found[:, self.points] -= self.own[self.wires.holders, self.points]
        return found

    def rescale(self, ratio: float) -> None:
        """ρ is divided by this. The multipliers stay, and the messages on their way are dropped."""
        own = self.own[self.wires.holders]
        own[:, self.points] = self.dr[:, self.points] - own[:, self.points]
        self.dr = self.dr + (ratio - 1) * own
        (count, width), slots = self.dr.shape, self.wires.comm.tree.network.delay + 1
        width *= 2 if self.code and self.code.indices else 1  # with the acknowledgements
        self.transit = np.zeros((slots, count, width))
        self.stamps = np.zeros(self.transit.shape[:2], int)
        self.newest = np.zeros(len(self.dr), int)

    def agree_on_start(self) -> None:
        """The first differences are from the start's messages, which both ends can work out."""
        if self.code:
            self.code.begin(2 * self.own[self.wires.holders] - self.dr)

    def sums(self) -> Array:
        """Of each node's w_ij."""
        return self.wires.incidence @ self.dr

    def exchange(self, now: int, traffic: Traffic) -> None:
        wires, (slots, count, width) = self.wires, self.transit.shape
        if not width:
            return
        rows = (2 * self.own).take(wires.holders, axis=0)
        rows -= self.dr
        self.transit[now % slots] = wires.encoded(rows, traffic, self.code)
        late = wires.carry(self.transit[now % slots], traffic)
        arrived, places = late != LOST, wires.sources
        if slots > 1:
            ends, stamps = np.flatnonzero(arrived), self.stamps[now % slots]
            self.stamps[(now + late[ends]) % slots, ends] = now
            arrived = stamps > np.maximum(self.newest, now - slots)  # or it came in a rest
            self.newest = np.maximum(self.newest, stamps)
            places = places + stamps % slots * count
        incoming = self.transit.reshape(slots * count, width).take(places, axis=0)
        incoming = self.code.decoded(incoming, arrived) if self.code else incoming
        incoming -= self.dr
        incoming *= (arrived / 2)[:, None]
        self.dr = np.add(incoming, self.dr, out=incoming)


@dataclass(eq=False)
class EdgeVariables(Stateful):
    """The ends on all edges are `shared`. Those of the `interface` are on its paths alone."""

    wiring: Wiring
    shared: Ends = field(init=False)
    interface: Ends | None = field(init=False)
    rho: float = 0.0
    inner: Array = empty()
    projected: Array = empty()
    round: int = 0
    tested: int = 0  # the round of the last test
    Bz: Array = empty()  # as the agents had it before that test

    def __post_init__(self) -> None:
        wiring = self.wiring
        self.shared = Ends(wiring.wires, slice(wiring.places.shape[1]))
        self.interface = Ends(wiring.paths, slice(1)) if wiring.paths else None
        self._ends = [ends for ends in (self.shared, self.interface) if ends]

    def multipliers(self) -> tuple[Any, ...]:
        """With the graph that they belong to. There are none before the first round."""
        if not self.rho:
            return ()
        graph = self.wiring.wires.comm.tree.network._identity
        return graph, self.inner - self.projected, *(ends.multipliers() for ends in self._ends)

    def restate(self, y: Array, ratios: Array) -> None:
        """The interface's multipliers, for a start from y with its scales times these ratios."""
        assert self.interface
        ends, by_node = self.interface, self.wiring.by_node
        ends.own = by_node(y)[:, None]
        own = ends.own[ends.wires.holders]
        ends.dr = own + (ends.dr - own) * by_node(ratios)[ends.wires.holders, None]

    def start_with(self, multipliers: tuple[Any, ...], state: Iterate) -> None:
        self.prepare(replace(state, lam=0 * state.lam))
        own = self.multipliers()
        if multipliers[:1] == own[:1] and [*map(np.shape, multipliers)] == [*map(np.shape, own)]:
            self.inner = self.inner + multipliers[1]
            for ends, known in zip(self._ends, multipliers[2:], strict=True):
                ends.dr = ends.dr + known
                ends.agree_on_start()

    def prepare(self, state: Iterate) -> Array:
        """Start from the state, or follow its new ρ. Returns the `target`."""
        if (rho := float(state.rho[0])) != self.rho:
            ratio = self.rho / rho or 1.0
            if self.rho:
                self.inner = self.projected + ratio * (self.inner - self.projected)
            else:
                self._begin(state, state.By - state.lam / (rho * self.wiring.weight))
            for ends in self._ends:
                ends.rescale(ratio)
            self.rho = rho
        return self._target()

    def _begin(self, state: Iterate, target: Array) -> None:
        wiring, prices, self.Bz = self.wiring, self.wiring.prices, state.Bz
        self.shared.begin(
            np.pad(target[wiring.places], ((0, 0), (0, prices.count if prices else 0)))
        )
        self.inner = np.append(target[wiring.inner], state.y[prices.columns] if prices else ())
        if self.interface:  # an agent that only passes a column on is told its start
            self.interface.begin(self._on_paths(target, wiring.by_node(state.y)))
        for ends in self._ends:
            ends.agree_on_start()

    def _on_paths(self, rows: Array, passed: Array) -> Array:
        held = self.wiring.rows
        return np.where(held == RELAY, passed, np.append(rows, 0.0)[held])[:, None]

    def _target(self) -> Array:
        """The mean of each row's w_ij, to which step 1 is drawn."""
        wiring, shared = self.wiring, self.wiring.places.shape[1]
        sums, total = self.shared.sums(), np.zeros(len(wiring.weight) + 1)  # the last is for relays
        total[wiring.places], self.projected = sums[:, :shared], self.inner
        if self.interface:
            total[wiring.rows] = self.interface.sums()[:, 0]
        if wiring.prices:
            self.projected, prices = wiring.prices.project(self.inner, sums[:, shared:])
            self.shared.own = np.hstack([self.shared.own[:, :shared], prices])
        reflected = (2 * self.projected - self.inner)[: len(wiring.inner)]
        total[wiring.inner] += wiring.inner_weight * reflected
        return total[:-1] / wiring.weight

    def exchange(self, u: Array, traffic: Traffic) -> Array:
        """The messages of one round. Returns the `target`."""
        wiring, shared, sending = self.wiring, self.shared, traffic.sending
        shared.own = np.hstack([u[wiring.places], shared.own[:, wiring.places.shape[1] :]])
        if ends := self.interface:
            ends.own = self._on_paths(u, ends.sums()[:, 0] / ends.wires.degrees)
        for ends in self._ends:
            ends.exchange(self.round, traffic)
        if len(self.inner):
            # A column without a copy has no prox, and needs no wait.
            step, count = self.projected - self.inner, len(rows := wiring.inner)
            step[:count] = (u[rows] - self.projected[:count]) * sending[wiring.clocks[rows]]
            self.inner = self.inner + step
        return self._target()
