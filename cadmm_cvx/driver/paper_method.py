"""Run `CadmmProx` or `Admm` as it stands, on a problem of the kind that the paper has."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from cadmm_cvx.algorithms import Admm, Agents, CadmmProx, Net, State
from cadmm_cvx.algorithms.general import residuals
from cadmm_cvx.algorithms.general.iteration import Gamma
from cadmm_cvx.algorithms.general.outer_steps import is_undecided
from cadmm_cvx.algorithms.method import ADMM, Method
from cadmm_cvx.algorithms.state import Iterate, Step, Strictness
from cadmm_cvx.certify.claim import Measure
from cadmm_cvx.linalg.matrices import Array

BATCH = 16_000  # entries of x in a batch of iterations. With more, it would leave the cache.


class RecordingAgents(Agents):
    """They keep the last prox's `centre`, and the `values` that were asked for since."""

    values: Array | None

    def prox(self, V: Any, mu: Any) -> Array:
        self.centre, self.values = V, None
        return super().prox(V, mu)

    def value(self, X: Any) -> Array:
        self.values = values = super().value(X)
        return values


@dataclass(eq=False)
class PaperMethod(Method):
    """It looks on, to take the residuals, and to move z where rounding leaves step 4 undecided.

    On a small problem the residuals cost as much as the iteration. So it takes a batch of steps
    ahead, and their residuals together. Without a `gamma`, the method is `Admm`.
    """

    agents: RecordingAgents
    net: Net
    gamma: Gamma | None

    def __post_init__(self) -> None:
        self._expected: Iterate | None = None

    def step(self, state: Iterate, strictness: Strictness) -> Step:
        if state is not self._expected:
            self._steps = self._from(state)
        step = next(self._steps)
        self._expected = step.state
        return step

    def _from(self, state: Iterate) -> Iterator[Step]:
        """A batch takes z to be left `undecided` always or never. It ends where that is wrong."""
        metric, channel, count, size = self.metric, self.net._comm, self.agents.count, 1
        rho, undecided = float(state.rho[0]), False
        gamma = float(self.gamma.at(0.0, rho)) if self.gamma else 0.0
        most = 1 if channel.size > 1 or metric.traits.conic else max(BATCH // len(state.lam), 1)
        while True:
            began, trips, numbers = time.perf_counter(), channel.trips, channel.numbers
            ahead = self._ahead(state, gamma, rho, size, undecided)
            sums, gaps, lags = self._measured(state, ahead)
            seconds = (time.perf_counter() - began) / size
            costs = (channel.trips - trips) // size, (channel.numbers - numbers) // size
            channel.trips, channel.numbers, size = trips, numbers, min(2 * size, most)
            for k, after in enumerate(ahead):
                value, apart, lag, accepted, inner, outer, *sizes = sums[k]
                # The x_i − y add up to 0, which gives the other norms.
                y, move, mu = after["y"], count * outer, gamma + rho
                totals = Measure(value), outer, rho * count * inner, gamma * move, rho * move
                norms = apart, 0.0, mu * mu * lag, gamma * gamma * (apart + move), *sizes
                report = residuals.report(metric, [rho], residuals.Totals(*totals), [norms])
                moves = accepted or is_undecided(state, report)
                merit, z = report.merit if accepted else state.merit, y if moves else state.z
                variables = y, z, after["lam"].ravel(), state.rho, state.By, state.Bz
                state = Iterate(*variables, merit, state.t + 1, state.k + bool(accepted))
                channel.trips += costs[0]
                channel.numbers += costs[1]
                self.lead = seconds * (len(ahead) - k - 1)
                claim = self.claim(y, report, partial(np.multiply, mu, lags[k]))
                yield Step(state, ADMM, y, y, report, claim, gaps[k])
                if not accepted and moves != undecided:
                    undecided, size = moves, 1
                    break

    def _ahead(
        self, state: Iterate, gamma: float, rho: float, size: int, undecided: bool
    ) -> list[State]:
        algorithm, agents = CadmmProx(gamma, rho) if self.gamma else Admm(rho), self.agents
        lam, states = state.lam.reshape(-1, self.metric.size), []
        now = {"y": state.y, "z": state.z, "lam": lam, "f_z": state.merit}
        for _ in range(size):
            anchor, now = now["z"], algorithm.step(agents, self.net, now)
            now["anchor"], now["centre"] = anchor, agents.centre
            now["values"] = agents.value(now["y"]) if agents.values is None else agents.values
            now["accepted"] = now.get("z", now["y"]) is now["y"]
            if undecided or now["accepted"]:
                now["z"] = now["y"]
            states.append(now)
        return states

    def _measured(self, state: Iterate, ahead: list[State]) -> tuple[list[Any], Array, Array]:
        """A row for each iteration: of sums over all ranks, of x − y, and of the centre − x."""
        metric, ranks = self.metric, self.metric.comm.ranks
        keys = "x", "y", "centre", "anchor", "accepted", "values"
        x, y, centre, z, accepted, values = (np.array([s[key] for s in ahead]) for key in keys)
        gaps, lags = ((a - b).reshape(len(y), -1) for a, b in ((x, y[:, None]), (centre, x)))
        sizes = np.abs(y - metric.anchors[:, None]) + metric.floors[:, None]
        moves = np.square([y - np.vstack([state.y, y[:-1]]), y - z]).sum(axis=2)
        sizes = (sizes * sizes * metric.diagonals[0]).sum(axis=2)
        squares = (np.einsum("ij,ij->i", rows, rows) for rows in (gaps, lags))
        common = ranks.once(np.vstack([accepted, moves, sizes]))
        sums = np.vstack([values.sum(axis=1), *squares, common])
        return ranks.sum(sums).T.tolist(), gaps, lags
