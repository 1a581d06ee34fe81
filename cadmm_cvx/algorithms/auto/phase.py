"""What the Newton methods of "auto" have in common. Their points are proposals like any other."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from cadmm_cvx.algorithms.general import residuals
from cadmm_cvx.algorithms.general.iteration import active_set
from cadmm_cvx.algorithms.method import Method
from cadmm_cvx.algorithms.progress import Progress
from cadmm_cvx.algorithms.state import Iterate, Report
from cadmm_cvx.certify.claim import Measure
from cadmm_cvx.certify.stationary import ROUNDING
from cadmm_cvx.linalg.matrices import Array

SETTLED = 1e-6  # a residual at which a point that is worse than z will not get better


@dataclass(eq=False)
class Phase(Method):
    """When it is `finished`, its last step's state is the one that ADMM should go on from."""

    finished: bool = False
    progress: Progress = field(default_factory=Progress)

    name: ClassVar[str]

    def init(self, state: Iterate, earlier_rows: Array) -> None:
        """Take over, and perhaps change the state. `earlier_rows` is B·y one iteration ago."""
        self.finished, self.progress = False, Progress(self.progress.factor)

    def _has_strayed(self, state: Iterate, report: Report) -> bool:
        """A long step can lead to a stationary point that is worse than z. It is not claimed."""
        return self.metric.traits.nonconvex and report.exceeds(state.merit)

    def _dual(self, net: Array) -> float:
        """The relative size of the Lagrangian's gradient."""
        metric, scaling = self.metric, self.metric.natural @ self.metric.diagonals
        squares = metric.comm.mine(np.where(scaling > 0, net * net / scaling, 0.0))
        return float(metric.comm.owners.sum(squares.sum()) / metric.f_scale) ** 0.5

    def _active_set(self, state: Iterate, sets: bool) -> Any:
        """This rank's share, from what ADMM's step 1 would do."""
        metric = self.metric
        if not metric.traits.has_active:
            return None
        mu = metric.rows(state.rho)
        centre = state.By - state.lam / mu
        u = metric.comm.attempt(centre, metric.terms.snap, centre, mu, sets)
        return active_set(metric, u, state.y, sets)

    def _outer_step(
        self, state: Iterate, y: Array, By: Array, proposal: Array, lam: Array | None, own: Any
    ) -> tuple[Iterate, Report, Any]:
        """Step 4 with γ = 0, whose sum also carries the phase's `own` share.

        Returns the new state, a report without residuals, and the sum of those shares.
        """
        metric, comm, agents = self.metric, self.metric.comm, self.metric.agents
        Bp, lam = By if proposal is y else agents.rows(proposal), state.lam if lam is None else lam
        norms = None
        if metric.traits.nonconvex:
            norms = np.vstack([metric.squares(lam, dual=True), residuals.squared_sizes(metric, y)])
        measure = comm.attempt(Measure(), agents.measure, proposal, Bp)
        step = residuals.squared_step(metric, proposal - state.z)
        measure, step, norms, total = comm.sum((measure, step, norms, own))
        report = residuals.assessed(measure, step)
        report.value_rounding = ROUNDING * abs(report.value)
        for family in () if norms is None else np.sqrt(norms.T).tolist():
            report.value_rounding += residuals.value_rounding(metric, *family)
        after = Iterate(y, state.z, lam, state.rho, By, state.Bz, state.merit, state.t + 1, state.k)
        if report.merit < state.merit:
            after.z, after.Bz, after.merit, after.k = proposal, Bp, report.merit, state.k + 1
            comm.attempt(None, agents.anchor, proposal)
        return after, report, total
