"""Which algorithm "auto" runs when. Each hands the next an `Iterate`: y, z, λ, ρ and f(z).

    working set ──► interior point ──► ADMM ◄──► semismooth Newton, or Levenberg–Marquardt

A run begins with the first of these that applies. A warm start tries a few whole Newton steps
before interior-point steps. A Newton method that makes no progress hands over to ADMM, which then
runs for as long again as the whole run has so far.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cadmm_cvx.algorithms.auto.interior_point import NEARLY, InteriorPoint
from cadmm_cvx.algorithms.auto.marquardt import Marquardt
from cadmm_cvx.algorithms.auto.newton import SemismoothNewton
from cadmm_cvx.algorithms.auto.phase import Phase
from cadmm_cvx.algorithms.auto.warm_newton import WarmNewton
from cadmm_cvx.algorithms.auto.working_set import WorkingSet
from cadmm_cvx.algorithms.general.iteration import GeneralAdmm
from cadmm_cvx.algorithms.method import Method
from cadmm_cvx.algorithms.state import Iterate, Report, Step, Strictness
from cadmm_cvx.linalg.grams import DENSE_LIMIT
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.local.cones.base import ADMM_FIRST

CONIC_FIRST = 15  # as ADMM_FIRST, with conic solves, of which a Newton step takes two or three
HALFWAY = 3e-4  # if ADMM has half of the default tolerance's digits by then, it gets as long again
BASIN = 0.3  # a larger dual residual shows a non-convex run that is still on its way to a minimum


@dataclass(eq=False)
class Auto(Method):
    """`running` names the field with the present phase. A phase that does not apply is None."""

    admm: GeneralAdmm
    since: int  # the iteration at which the run began
    warm_newton: WarmNewton | None = None
    working_set: WorkingSet | None = None
    interior_point: InteriorPoint | None = None
    newton: SemismoothNewton | None = None
    marquardt: Marquardt | None = None
    running: str = "admm"
    due: int = 0  # ADMM hands over to `newton` or `marquardt` no sooner than this

    def init(self, state: Iterate, locally: bool = False) -> None:
        """With `locally`, no phase smooths a non-convex problem out of the start's basin."""
        metric, self.due = self.metric, state.t + ADMM_FIRST
        # On a network, the semismooth steps take two sums each, and interior-point steps six.
        smooths = not (metric.traits.nonconvex and (locally or metric.comm.pooled))
        self.warm_newton = WarmNewton.if_it_applies(metric)
        self.working_set = WorkingSet.if_it_applies(metric)
        self.interior_point = InteriorPoint.if_it_applies(metric) if smooths else None
        self.newton = SemismoothNewton.if_it_applies(metric)
        self.marquardt = Marquardt.if_it_applies(metric)
        if self.marquardt:
            self.marquardt.failures += locally
        self._hand_over(self._first(), state, state.By)

    def _first(self) -> str:
        if self.working_set and not self.working_set.finished:
            return "working_set"
        if self._interior_point_is_due(self.since):
            return "interior_point"
        return "marquardt" if self.marquardt else "admm"

    def _after_admm(self, t: int, report: Report) -> str:
        residual = max(report.primal, report.dual)
        in_basin = report.dual <= BASIN or not self.metric.traits.nonconvex
        if self._interior_point_is_due(t) and in_basin and residual > NEARLY**2:
            return "interior_point"
        if t < self.due:
            return "admm"
        if self.newton and t >= self.since + (1 + (residual < HALFWAY)) * self._newtons_cost():
            return "newton"
        return "marquardt" if self.marquardt else "admm"

    def step(self, state: Iterate, strictness: Strictness) -> Step:
        phase = self._phase
        step = phase.step(state, strictness)
        after, following = step.state, self.running
        if not isinstance(phase, Phase):
            following = self._after_admm(after.t, step.report.stricter(strictness))
        elif phase.finished and phase in (self.warm_newton, self.working_set):
            following = self._first()
        elif phase.finished:
            following = "admm"
            self.due = self.due if phase is self.interior_point else 2 * after.t - self.since
        if following != self.running:
            self._hand_over(following, after, state.By)
        return step

    def _hand_over(self, name: str, state: Iterate, earlier_rows: Array) -> None:
        self.running = name
        if isinstance(phase := self._phase, Phase):
            phase.init(state, earlier_rows)
        elif self.admm.damping:
            self.admm.damping.value = np.nan

    @property
    def _phase(self) -> Method:
        return getattr(self, self.running)

    def _interior_point_is_due(self, t: int) -> bool:
        """It runs once."""
        phase = self.interior_point
        return bool(phase and not phase.finished and t >= self.since + phase.delay)

    def _newtons_cost(self) -> int:
        """In ADMM iterations. A dense factorisation costs about (its size/100)² of them."""
        first = CONIC_FIRST if self.metric.traits.conic else ADMM_FIRST
        return first + (min(self.metric.effort, DENSE_LIMIT) // 100) ** 2

    @property
    def may_diverge(self) -> bool:
        return self._phase.may_diverge

    def preferred_start(self, y: Array) -> Array:
        return self._phase.preferred_start(y)

    def prepare(self, state: Iterate) -> None:
        self.metric.maps.soften(self._phase is not self.marquardt)
        self._phase.prepare(state)

    def for_warm_start(self) -> dict[str, Any]:
        own = self._phase.for_warm_start() if self._phase is self.newton else {}
        return self.admm.for_warm_start() | own

    def warm_start(self, known: dict[str, Any], state: Iterate) -> None:
        """Whole Newton steps go before interior-point steps. Damped ones resume at once."""
        self.admm.warm_start(known, state)
        if self.interior_point and not self.interior_point.delay:
            state.rho = self.metric.natural
            if self.warm_newton and self.running == "interior_point":
                self._hand_over("warm_newton", state, state.By)
        elif self.newton and self.running == "admm" and self.newton.resumes(known, state):
            self.running = "newton"
