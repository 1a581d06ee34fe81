"""The paper's methods along the edges: many rounds of steps 1 to 3, and then step 4 on the tree.

The proposal is the mean of the x_i, as step 2 makes it with a coordinator. While it and the test
travel, the rounds go on, and an agent takes the new z when it hears of it. Where a test can also
move tangents or ρ, agents pause until they have heard, and then work for as long as it took.
"""

from collections.abc import Callable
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
from cadmm_cvx.algorithms.general.metric import Penalty
from cadmm_cvx.algorithms.general.residuals import Trial
from cadmm_cvx.algorithms.general.state import Iterate
from cadmm_cvx.common.clock import Clock
from cadmm_cvx.common.matrices import Array


@dataclass(eq=False)
class EdgeAdmm(GeneralAdmm):
    """`held` is the agents' u in the last round up to `max_rounds`, if there is a limit."""

    edges: EdgeVariables
    clock: Clock
    max_rounds: Callable[[], float]  # a checkpoint may raise it

    def __post_init__(self) -> None:
        super().__post_init__()
        self._tree, traits = self.edges.wiring.wires.team.tree, self.metric.traits
        self._pauses = bool(traits.linearised or traits.curved or self.balancing)
        self.held: Array | None = None

    @property
    def next_round(self) -> int:
        """The edges may lag behind the tree, whose sums are worked out when they set off."""
        goes_on = self.edges.tested and not self._pauses
        return (self.edges.round if goes_on else self._tree.decided) + 1

    def inner_steps(self, state: Iterate, penalty: Penalty) -> Trial:
        metric, edges, tree, team = self.metric, self.edges, self._tree, self.metric.team
        pauses, clocks = self._pauses or not edges.tested, edges.wiring.clocks
        took = tree.decided + tree.depth - edges.tested if edges.tested else 0
        state.By = edges.prepare(state) + state.lam / penalty.rho
        edges.round = max(edges.round, tree.decided) if pauses else edges.round
        edges.tested = max(tree.decided + tree.depth + pauses * took, edges.round) + 1
        faults, everyone = edges.wiring.wires.faults(edges.round), np.ones(len(tree.heard), bool)
        earlier, edges.Bz, target, lam = edges.Bz, state.Bz, state.By, state.lam

        while edges.round < edges.tested:
            edges.round += 1
            team.attempt(None, self.clock.check)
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
        force, active = team.sum(own)
        y = state.y + penalty.solve(force)
        with team.alongside():  # a second right side for the same solve
            force = team.sum(downhill(metric, penalty, u, By, last_lam))
            move = penalty.solve(force)
        proposal, imbalance = on_active_set(y, active), team.dot(force, move)
        return Trial(state, penalty, centre, u, y, target, lam, proposal, rows(proposal), imbalance)

    def gap(self, trial: Trial) -> Array:
        return trial.u - self.metric.agents.rows(trial.y)

    def for_warm_start(self) -> dict[str, Any]:
        return super().for_warm_start() | {"edges": self.edges.multipliers()}

    def warm_start(self, known: dict[str, Any], state: Iterate) -> None:
        super().warm_start(known, state)
        if "edges" in known:
            self.edges.start_with(known["edges"], state)
