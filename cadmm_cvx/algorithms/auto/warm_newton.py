"""Whole Newton steps on the optimality conditions, from the last solve's point and multipliers.

This is the primal-dual active-set method. Where no kink or constraint changes sides, one step
solves a quadratic program. It has no line search, so it soon gives up if the start was not near.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from cadmm_cvx.algorithms.auto.phase import Phase
from cadmm_cvx.algorithms.general.iteration import active_set, on_active_set
from cadmm_cvx.algorithms.general.metric import Metric
from cadmm_cvx.algorithms.method import NEWTON
from cadmm_cvx.algorithms.state import Iterate, Step, Strictness
from cadmm_cvx.common.stateful import empty
from cadmm_cvx.linalg import grams
from cadmm_cvx.linalg.matrices import Array, join
from cadmm_cvx.local.batched_newton import NEWTON_STEPS
from cadmm_cvx.local.cones.base import RIDGE
from cadmm_cvx.local.semismooth import SemismoothRows

GIVE = 1e-6  # the most that springs leave of the residual. With more, some row has changed sides.
REFINEMENTS = 2  # each gains three digits. With one, a certificate near rest is often refused.
ASTRAY = 1.0  # a residual of a whole typical move: the step has run along a flat direction


@dataclass(eq=False)
class WarmNewton(Phase):
    """If it gives up, the next phase begins at `first_y` and `first_lam`, as it would have."""

    steps: int = 0
    first_y: Array = empty()
    first_lam: Array = empty()

    name, may_diverge = NEWTON, False

    @classmethod
    def if_it_applies(cls, metric: Metric) -> Self | None:
        traits = metric.traits
        unsuited = traits.conic or traits.composite or traits.nonconvex or traits.first_order
        return cls(metric) if metric.names and metric.fits_newton and not unsuited else None

    @cached_property
    def _rows(self) -> SemismoothRows:
        operators: Any = self.metric.terms.blocks
        return SemismoothRows(operators)

    def init(self, state: Iterate, earlier_rows: Array) -> None:
        super().init(state, earlier_rows)
        self.first_y, self.first_lam = state.y, state.lam

    def step(self, state: Iterate, strictness: Strictness) -> Step:
        metric, comm, terms, rows = self.metric, self.metric.comm, self.metric.terms, self._rows
        rho = metric.rows(metric.natural)
        u, s = rows.paired(state.By, -state.lam, rho)
        rows.forget()
        matrix = grams.added(rows.linearise(u, s, rho) or [], metric.size, comm)
        own = active_set(metric, u, state.y, sets=False), matrix
        s = s + rows.response(state.By - u)
        (active, matrix), gradient = comm.sum((own, self._gradient(s)))
        solve = metric.system.solver(matrix, RIDGE)
        y, By, s = self._moved(state.y, s, solve(gradient))

        for _ in range(REFINEMENTS):  # the springs have given way, as their multipliers changed
            u, paired = rows.paired(By, s, rho)
            paired = paired + rows.response(By - u)
            gap, gradient = comm.sum((rho @ (By - u) ** 2, self._gradient(paired)))
            if not gap < GIVE**2 * metric.f_scale:
                break
            y, By, s = self._moved(y, paired, solve(gradient))

        u, subgradients = rows.paired(By, s, rho)
        own = rho @ (By - u) ** 2, self._gradient(subgradients)
        proposal = on_active_set(y, active)
        after, report, (gap, net) = self._outer_step(state, y, By, proposal, -s, own)
        report.primal = max(float(gap / metric.f_scale) ** 0.5, report.infeasibility)
        report.dual, self.steps = self._dual(net), self.steps + 1
        claim = self.claim(proposal, report, lambda: subgradients)
        if self.steps >= NEWTON_STEPS or not gap <= ASTRAY * metric.f_scale:
            self.finished = True
            after.y, after.By, after.lam = self.first_y, terms.rows(self.first_y), self.first_lam
        return Step(after, self.name, y, proposal, report, claim)

    def _moved(self, y: Array, s: Array, step: Array) -> tuple[Array, Array, Array]:
        """The rows' move is not taken as a difference, whose rounding the springs would magnify."""
        terms, comm = self.metric.terms, self.metric.comm
        way = comm.agreed(-np.nan_to_num(step, posinf=0, neginf=0))
        s = s + self._rows.response(join([block.B @ way for block in terms.blocks]))
        return (y := comm.balanced(y + way)), terms.rows(y), s

    def _gradient(self, s: Array) -> Any:
        """This rank's share of the Lagrangian's."""
        return self.metric.comm.gradients(self.metric.terms.adjoint(s) + self.metric.terms.slope)
