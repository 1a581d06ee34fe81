"""The paper's methods along the edges: many rounds of steps 1 to 3, and then step 4 on the tree.

Agent i keeps a Douglas–Rachford variable w_ij = y_ij − λ_ij/ρ for each neighbour j.

1. x_i is the prox of the mean of its w_ij, with the penalty ρ·d_i, where d_i is its degree.
2. It sends 2·x_i − w_ij to j, who sets w_ji to the mean of that and the old w_ji.

Without faults that is ADMM on x_i = y_ij = x_j. A lost message leaves w_ji as it is.

The proposal is the mean of the x_i, as step 2 makes it with a coordinator. While it and the test
travel, the rounds go on, and an agent takes the new z when it hears of it. Where a test can also
move tangents or ρ, agents pause until they have heard, and then work for as long as it took.

A column of the interface has its w_ij on the paths between its holders alone. If there are no
others, agents work for a fixed number of rounds between tests, however deep the tree is.
"""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from cadmm_cvx.algorithms.general.edge_variables import EdgeVariables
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
from cadmm_cvx.exchange.wires import Traffic
from cadmm_cvx.linalg.matrices import Array

BURST = 30  # rounds. Between neighbours, ADMM gains a digit or more in so many, if ρ suits it.


@dataclass(eq=False)
class EdgeAdmm(GeneralAdmm):
    """`held` is the agents' u in the last round up to `max_rounds`, if there is a limit."""

    edges: EdgeVariables
    clock: Clock
    max_rounds: Callable[[], float]  # a checkpoint may raise it

    def __post_init__(self) -> None:
        super().__post_init__()
        self._tree, traits = self.edges.wiring.wires.comm.tree, self.metric.traits
        self._local = self.edges.wiring.local
        self._pauses = bool(traits.linearised or traits.composite or self.balancing or self._local)
        # In few bits, the rounds during a test cost no more than its exact sums do. A convex
        # problem hardly needs the tests, so it lets about as many rounds pass between two.
        thrifty = self.edges.shared.code and not traits.nonconvex
        self._further_rounds = 3 * self._tree.depth + 1 if thrifty else 0
        self.held: Array | None = None
        self._in_time: tuple[Any, ...] | None = None  # the multipliers when the rounds ran out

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
        if self._local:
            edges.round = tree.rounds
            edges.tested = tree.rounds + round(BURST / tree.topology.share)
        else:
            edges.round = max(edges.round, tree.decided) if pauses else edges.round
            edges.tested = max(tree.decided + tree.depth + pauses * took, edges.round) + 1
            edges.tested += self._further_rounds
        faults = edges.wiring.wires.faults(edges.round)
        earlier, edges.Bz, target, lam = edges.Bz, state.Bz, state.By, state.lam

        while edges.round < edges.tested:
            if edges.round >= self.max_rounds() and self._in_time is None:
                self._in_time = edges.multipliers()
            edges.round += 1
            comm.attempt(None, self.clock.check)
            informed, By, last_lam = tree.heard < edges.round, target, lam
            traffic = Traffic.of(tree, faults, edges.round, informed if pauses else None)
            alike = pauses or earlier is state.Bz or informed.all()
            Bz = state.Bz if alike else np.where(informed[clocks], state.Bz, earlier)
            centre, u = local_step(metric, penalty, By, Bz, lam)
            if edges.round <= self.max_rounds() < np.inf:
                before = By if self.held is None else self.held
                self.held = np.where(traffic.sending[clocks], u, before)
            # Step 2 gives the y with which step 3 leaves λ as the edges' new variables have it.
            target = (edges.exchange(u, traffic) + lam / penalty.rho + u) / 2
            lam = lam + penalty.rho * (u - target)

        tree.heard, rows = np.maximum(tree.heard, edges.round), metric.agents.rows
        own = downhill(metric, penalty, u, rows(state.y), 0 * lam), active_set(metric, u, state.y)
        rhs, active = comm.sum(own)
        y = state.y + penalty.solve(rhs)
        with comm.alongside():  # a second right side for the same solve
            rhs = comm.sum(downhill(metric, penalty, u, By, last_lam))
            move = penalty.solve(rhs)
        with comm.alongside() if self._local else nullcontext():  # with the test
            proposal, imbalance = on_active_set(y, active), comm.dot(rhs, move)
        return Trial(state, penalty, centre, u, y, target, lam, proposal, rows(proposal), imbalance)

    def gap(self, trial: Trial) -> Array:
        return trial.u - self.metric.agents.rows(trial.y)

    def for_warm_start(self) -> dict[str, Any]:
        return super().for_warm_start() | {"edges": self._in_time or self.edges.multipliers()}

    def warm_start(self, known: dict[str, Any], state: Iterate) -> None:
        super().warm_start(known, state)
        if "edges" in known:
            self.edges.start_with(known["edges"], state)
