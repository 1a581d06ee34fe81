"""The paper's methods along the edges: many rounds of steps 1 to 3, and then step 4 on the tree.

The proposal is the mean of the x_i, as step 2 makes it with a coordinator. While it and the test
travel, the rounds go on, and an agent takes the new z when it hears of it. Where a test can also
move tangents or ρ, agents rest until they have heard, and then work for as long as it took.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from cadmm_cvx.common.clock import Clock
from cadmm_cvx.common.matrices import Array
from cadmm_cvx.exchange.edges import Edges, Wiring
from cadmm_cvx.loop.method import Method
from cadmm_cvx.loop.part import Part
from cadmm_cvx.loop.state import GlobalStep, LocalStep, State, Trial


class EdgeMethod(Method):
    """`held` is the agents' u in the last round up to `limit`, if there is a limit."""

    def __init__(self, wiring: Wiring, clock: Clock, limit: float, *settings: Any) -> None:
        super().__init__(*settings)
        self.wiring, self.clock, self.limit = wiring, clock, limit
        self.edges, self.tree = Edges(self.metric, wiring=wiring), wiring.wires.team.tree
        traits = self.metric.traits
        self._rests = bool(traits.linearised or traits.curved or self.tuners)
        self.held: Array | None = None

    @property
    def parts(self) -> list[Part]:
        return [*super().parts, self.edges]

    @property
    def elapsed(self) -> int:
        """The edges may lag behind the tree, whose sums are worked out when they set off."""
        goes_on = self.edges.tested and not self._rests
        return (self.edges.round if goes_on else self.tree.decided) + 1

    def rounds(self, state: State) -> Iterator[Array]:
        edges, tree = self.edges, self.tree
        rests = self._rests or not edges.tested
        took = tree.decided + tree.depth - edges.tested if edges.tested else 0
        state.By = edges.prepare(state) + state.lam / self.metric.rows(state.rho)
        edges.round = max(edges.round, tree.decided) if rests else edges.round
        edges.tested = max(tree.decided + tree.depth + rests * took, edges.round) + 1
        self._faults = self.wiring.wires.faults(edges.round)
        return self._until_the_test(state, rests)

    def _until_the_test(self, state: State, rests: bool) -> Iterator[Array]:
        edges, heard, clocks = self.edges, self.tree.heard, self.wiring.clocks
        earlier, edges.Bz = edges.Bz, state.Bz
        self._sending = np.ones(len(heard), bool)
        while edges.round < edges.tested:
            edges.round += 1
            self.team.attempt(None, self.clock.check)
            informed = heard < edges.round
            self._sending = informed if rests else self._sending
            if rests or earlier is state.Bz or informed.all():
                yield state.Bz
            else:
                yield np.where(informed[clocks], state.Bz, earlier)

    def coordinate(self, state: State, local: LocalStep, By: Array, lam: Array) -> GlobalStep:
        edges, team, (penalty, _, u) = self.edges, self.team, local
        if edges.round <= self.limit < np.inf:
            before = By if self.held is None else self.held
            self.held = np.where(self._sending[self.wiring.clocks], u, before)
        # The y with which step 3 leaves λ as the new waves have it.
        target = (edges.exchange(u, self._sending, self._faults) + lam / penalty.rho + u) / 2
        if edges.round < edges.tested:
            return GlobalStep(state.y, target, state.y, 0.0)
        self.tree.heard = np.maximum(self.tree.heard, edges.round)
        mean = super().coordinate(state, local, self.agents.rows(state.y), 0 * lam)
        with team.alongside():  # a second right side for the same solve
            force = team.sum(team.forces(self.agents.adjoint(penalty.rho * (u - By) + lam)))
            return mean._replace(By=target, imbalance=team.dot(force, penalty.solve(force)))

    def proposed(self, coordinated: GlobalStep) -> Array:
        return self.agents.rows(coordinated.proposal)

    def gap(self, trial: Trial) -> Array:
        return trial.local.u - self.agents.rows(trial.coordinated.y)
