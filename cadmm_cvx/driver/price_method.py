"""Measure an `Algorithm` that sets prices for coupled agents."""

from dataclasses import dataclass

import numpy as np

from cadmm_cvx.algorithms import CoupledAgents, State
from cadmm_cvx.algorithms.general import residuals
from cadmm_cvx.algorithms.state import Iterate, Step
from cadmm_cvx.declare.errors import AlgorithmError
from cadmm_cvx.driver.algorithm_method import HUGE, AlgorithmMethod
from cadmm_cvx.linalg.matrices import Array


@dataclass(eq=False)
class PriceMethod(AlgorithmMethod):
    """Its estimates are y alone. Prices that still move show as a violation."""

    agents: CoupledAgents

    def _start(self, y: Array) -> Array:
        return self.metric.frame.to_user(y)

    def _check_shapes(self, state: State, where: str) -> None:
        for key, size in (("x", self.metric.size), ("prices", self.agents.resources)):
            if np.shape(state.get(key, 0.0)) != (size,):
                raise AlgorithmError(f'{where}: the state needs "{key}", of shape ({size},)')

    def _estimates(self, state: State, where: str) -> Array:
        if not np.abs(np.append(state["x"], state["prices"])).max() < HUGE:
            self._blame(state, where)
        return self.metric.frame.from_user(state["x"])

    def _measured(
        self, state: Iterate, last: Array, now: Array, since: Array
    ) -> tuple[Step, float]:
        """The primal residual is the relative violation, and the dual one the last move."""
        metric, frame = self.metric, self.metric.frame
        measure = metric.agents.measure(now, state.By)
        report = residuals.assessed(measure, residuals.squared_step(metric, now - last))
        sizes = np.abs(now - frame.centre) + frame.spans
        report.dual, move = (float(np.abs((now - then) / sizes).max()) for then in (last, since))
        report.primal, lam = (
            report.infeasibility,
            self.agents._multipliers(self.variables["prices"]),
        )
        variables = now, now, lam, state.rho, state.By, state.Bz
        after = Iterate(*variables, report.merit, state.t + 1, state.k + 1)
        return Step(after, self._name, now, now, report, None), max(move, report.primal)
