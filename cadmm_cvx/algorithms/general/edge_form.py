"""The paper's methods along the edges: many rounds of steps 1 to 3, and then step 4 on the tree.

Agent i keeps a Douglas–Rachford variable w_ij = y_ij − λ_ij/ρ for each neighbour j.

1. x_i is the prox of the mean of its w_ij, with the penalty ρ·d_i, where d_i is its degree.
2. It sends 2·x_i − w_ij to j, who sets w_ji to the mean of that and the old w_ji.

Without faults that is ADMM on x_i = y_ij = x_j. A lost message leaves w_ji as it is.

The proposal is the mean of the x_i, as step 2 makes it with a coordinator. While it and the test
travel, the rounds go on, and an agent takes the new z when it hears of it. Where a test can also
move tangents or ρ, agents pause until they have heard, and then work for as long as it took.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cadmm_cvx.algorithms.general.edge_prices import Prices
from cadmm_cvx.algorithms.general.iteration import (
    GeneralAdmm,
    active_set,
    downhill,
    local_step,
    on_active_set,
)
from cadmm_cvx.algorithms.general.metric import Weights
from cadmm_cvx.algorithms.general.residuals import Trial
from cadmm_cvx.algorithms.state import Iterate
from cadmm_cvx.common.clock import Clock
from cadmm_cvx.common.stateful import Stateful, empty
from cadmm_cvx.exchange.network import LOST, Faults
from cadmm_cvx.exchange.tree_communicator import TreeCommunicator
from cadmm_cvx.exchange.wires import GUEST, Wires
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.local.copies import Copies
from cadmm_cvx.local.shares import Shares

# The best penalty goes with 1/√(λ₂·λ_max) of the graph's Laplacian. On a ring that is depth/π
# times a coordinator's, and on short graphs about this much more.
SHORT = 4.0


class Wiring:
    """Where the agents' rows lie on the graph. It gives each row its edges' weight, and its own α.

    All of an agent's rows weigh alike. What edges do not make up, an `inner` w does, with its
    `inner_weight`. The prices act on those.
    `gain` is what the penalties on an agent's edges should add up to, over that of a coordinator.
    """

    def __init__(self, agents: Copies, comm: TreeCommunicator) -> None:
        tree, numbers = comm.tree, agents.numbers()
        nodes = np.full(len(numbers), GUEST)
        nodes[numbers >= 0] = comm.nodes(numbers[numbers >= 0])
        self.wires, self.places = Wires(comm, nodes), agents.shared_rows()
        self.gain = SHORT + tree.depth / np.pi
        holders, degrees = agents.holders_of_rows(), self.wires.degrees * bool(self.places.size)
        self.prices, priced = None, np.zeros(len(degrees), bool)
        if isinstance(agents, Shares):
            self.prices = Prices(agents, comm, self.wires, self.places)
            priced[:] = np.isin(self.places, self.prices.K.col).any(axis=1)
        self.weight = np.append(np.maximum(degrees + priced, 1.0), 1.0)[holders]
        rest = self.weight.copy()
        rest[self.places] -= degrees[:, None]
        self.inner = np.flatnonzero(rest)
        self.inner_weight = rest[self.inner]
        if self.prices:
            weights = np.append(rest, np.ones(len(self.prices.columns)))
            self.prices.factorise(weights, self.gain / max(len(tree.tails), 1))
        self.clocks = np.append(self.wires.clocks, comm.hosts[comm.rank])[holders]  # of the rows
        agents.weight, agents.alpha = self.weight, agents.moduli()


@dataclass(eq=False)
class EdgeVariables(Stateful):
    """`dr` has the w_ij. `own` is what each node last brought to its edges: x_i, and any prices.

    `transit` has the messages of the last rounds. `stamps` has, for each of the next, the round
    of the message that arrives then. One that is older than an end's `newest` is ignored.
    """

    wiring: Wiring
    rho: float = 0.0
    dr: Array = empty()
    inner: Array = empty()
    projected: Array = empty()
    own: Array = empty()
    transit: Array = empty()
    stamps: Array = empty()
    newest: Array = empty()
    round: int = 0
    tested: int = 0  # the round of the last test
    Bz: Array = empty()  # as the agents had it before that test

    def multipliers(self) -> tuple[Any, Array, Array]:
        """The w_ij without the point: the multipliers over ρ, and the flows."""
        points = self.own[self.wiring.wires.holders] if self.rho else self.dr
        points[..., self.wiring.places.shape[1] :] = 0.0
        graph = self.wiring.wires.comm.tree.network._facts()["sha256"]
        return graph, self.dr - points, self.inner - self.projected

    def start_with(self, multipliers: tuple[Any, Array, Array], state: Iterate) -> None:
        self.prepare(replace(state, lam=0 * state.lam))
        (graph, dr, inner), own = multipliers, self.multipliers()
        if (graph, dr.shape, inner.shape) == (own[0], own[1].shape, own[2].shape):
            self.dr, self.inner = self.dr + dr, self.inner + inner

    def prepare(self, state: Iterate) -> Array:
        """Start from the state, or follow its new ρ. Returns the `target`."""
        wiring, rho = self.wiring, float(state.rho[0])
        wires, prices, shared = wiring.wires, wiring.prices, wiring.places.shape[1]
        if not self.rho:
            target = state.By - state.lam / (rho * wiring.weight)
            self.own = np.pad(target[wiring.places], ((0, 0), (0, prices.count if prices else 0)))
            self.dr, self.Bz = self.own[wires.holders], state.Bz
            self.inner = np.append(target[wiring.inner], state.y[prices.columns] if prices else ())
        elif rho != self.rho:  # the multipliers stay, and a w_ij holds them over ρ
            ratio, own = self.rho / rho, self.own[wires.holders]
            own[:, :shared] = self.dr[:, :shared] - own[:, :shared]
            self.dr = self.dr + (ratio - 1) * own
            self.inner = self.projected + ratio * (self.inner - self.projected)
        if rho != self.rho:
            slots = wires.comm.tree.network.delay + 1
            self.rho, self.transit = rho, np.zeros((slots, *self.dr.shape))
            self.stamps = np.zeros(self.transit.shape[:2], int)
            self.newest = np.zeros(len(self.dr), int)
        return self._target()

    def _target(self) -> Array:
        """The mean of each row's w_ij, to which step 1 is drawn."""
        wiring, shared = self.wiring, self.wiring.places.shape[1]
        sums, total = wiring.wires.incidence @ self.dr, np.zeros(len(wiring.weight))
        total[wiring.places], self.projected = sums[:, :shared], self.inner
        if wiring.prices:
            self.projected, prices = wiring.prices.project(self.inner, sums[:, shared:])
            self.own = np.hstack([self.own[:, :shared], prices])
        reflected = (2 * self.projected - self.inner)[: len(wiring.inner)]
        total[wiring.inner] += wiring.inner_weight * reflected
        return total / wiring.weight

    def exchange(self, u: Array, sending: Array, faults: Faults) -> Array:
        """The messages of one round, from the agents that are `sending`. Returns the `target`."""
        wiring, wires = self.wiring, self.wiring.wires
        self.own = np.hstack([u[wiring.places], self.own[:, wiring.places.shape[1] :]])
        slots, count, width = self.transit.shape
        messages = self.transit[self.round % slots]
        np.subtract((2 * self.own).take(wires.holders, axis=0), self.dr, out=messages)
        late = wires.carry(messages, sending, faults)
        arrived, places = late != LOST, wires.sources
        if slots > 1:
            ends, stamps = np.flatnonzero(arrived), self.stamps[self.round % slots]
            self.stamps[(self.round + late[ends]) % slots, ends] = self.round
            arrived = stamps > np.maximum(self.newest, self.round - slots)  # or it came in a rest
            self.newest = np.maximum(self.newest, stamps)
            places = places + stamps % slots * count
        incoming = self.transit.reshape(slots * count, width).take(places, axis=0)
        incoming -= self.dr
        incoming *= (arrived / 2)[:, None]
        self.dr = np.add(incoming, self.dr, out=incoming)
        if len(self.inner):
            # A column without a copy has no prox, and needs no wait.
            step, count = self.projected - self.inner, len(rows := wiring.inner)
            step[:count] = (u[rows] - self.projected[:count]) * sending[wiring.clocks[rows]]
            self.inner = self.inner + step
        return self._target()


@dataclass(eq=False)
class EdgeAdmm(GeneralAdmm):
    """`held` is the agents' u in the last round up to `max_rounds`, if there is a limit."""

    edges: EdgeVariables
    clock: Clock
    max_rounds: Callable[[], float]  # a checkpoint may raise it

    def __post_init__(self) -> None:
        super().__post_init__()
        self._tree, traits = self.edges.wiring.wires.comm.tree, self.metric.traits
        self._pauses = bool(traits.linearised or traits.composite or self.balancing)
        self.held: Array | None = None

    @property
    def next_round(self) -> int:
        """The edges may lag behind the tree, whose sums are worked out when they set off."""
        goes_on = self.edges.tested and not self._pauses
        return (self.edges.round if goes_on else self._tree.decided) + 1

    def inner_steps(self, state: Iterate, penalty: Weights) -> Trial:
        metric, edges, tree, comm = self.metric, self.edges, self._tree, self.metric.comm
        pauses, clocks = self._pauses or not edges.tested, edges.wiring.clocks
        took = tree.decided + tree.depth - edges.tested if edges.tested else 0
        state.By = edges.prepare(state) + state.lam / penalty.rho
        edges.round = max(edges.round, tree.decided) if pauses else edges.round
        edges.tested = max(tree.decided + tree.depth + pauses * took, edges.round) + 1
        faults, everyone = edges.wiring.wires.faults(edges.round), np.ones(len(tree.heard), bool)
        earlier, edges.Bz, target, lam = edges.Bz, state.Bz, state.By, state.lam

        while edges.round < edges.tested:
            edges.round += 1
            comm.attempt(None, self.clock.check)
            informed, By, last_lam = tree.heard < edges.round, target, lam
            sending = informed if pauses else everyone
            alike = pauses or earlier is state.Bz or informed.all()
            Bz = state.Bz if alike else np.where(informed[clocks], state.Bz, earlier)
            centre, u = local_step(metric, penalty, By, Bz, lam)
            if edges.round <= self.max_rounds() < np.inf:
                self.held = np.where(sending[clocks], u, By if self.held is None else self.held)
            # Step 2 gives the y with which step 3 leaves λ as the edges' new variables have it.
            target = (edges.exchange(u, sending, faults) + lam / penalty.rho + u) / 2
            lam = lam + penalty.rho * (u - target)

        tree.heard, rows = np.maximum(tree.heard, edges.round), metric.agents.rows
        own = downhill(metric, penalty, u, rows(state.y), 0 * lam), active_set(metric, u, state.y)
        rhs, active = comm.sum(own)
        y = state.y + penalty.solve(rhs)
        with comm.alongside():  # a second right side for the same solve
            rhs = comm.sum(downhill(metric, penalty, u, By, last_lam))
            move = penalty.solve(rhs)
        proposal, imbalance = on_active_set(y, active), comm.dot(rhs, move)
        return Trial(state, penalty, centre, u, y, target, lam, proposal, rows(proposal), imbalance)

    def gap(self, trial: Trial) -> Array:
        return trial.u - self.metric.agents.rows(trial.y)

    def for_warm_start(self) -> dict[str, Any]:
        return super().for_warm_start() | {"edges": self.edges.multipliers()}

    def warm_start(self, known: dict[str, Any], state: Iterate) -> None:
        super().warm_start(known, state)
        if "edges" in known:
            self.edges.start_with(known["edges"], state)
