"""Mehrotra's predictor and corrector, on the normal equations in y.

Its matrix is one sum over the agents' rows. If there is no solution, the embedding's τ falls
without end, and the multipliers or y grow along the proof. It gives up where it makes no progress.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np

from cadmm_cvx.algorithms.auto.phase import Phase
from cadmm_cvx.algorithms.general.iteration import on_active_set
from cadmm_cvx.algorithms.general.metric import LOPSIDED, Metric
from cadmm_cvx.algorithms.method import INTERIOR_POINT
from cadmm_cvx.algorithms.progress import FULL_STEPS, Progress
from cadmm_cvx.algorithms.state import Iterate, Report, Step, Strictness
from cadmm_cvx.common.stateful import empty
from cadmm_cvx.linalg import grams
from cadmm_cvx.linalg.matrices import EPSILON, Array, join
from cadmm_cvx.local.cones.base import RIDGE, Cone
from cadmm_cvx.local.cones.choice import cone_for
from cadmm_cvx.local.cones.mehrotra import CENTRINGS, FIRST_GAP, Advance, Mehrotra
from cadmm_cvx.local.cones.standard_form import StandardPsdCone

# A rank's matrix is singular where its uses cost it nothing, and is factorised on its own. So with
# uses, the ridge must leave digits to refine on; and the rows are softer, so that it stays small.
SPANNING = 1e6, 1e-11
POLISH = 100.0  # digits come cheaply here, so the gap counts this much more than `tol` asks
CENTRED = 1e-9  # below this relative gap, steps to the centre follow each step
INDEFINITE = 6  # matrices. More show that no minimum is near.
NEARLY = 1e-3  # a residual from which ADMM goes on, rather than from where it began
UNEVEN = 10.0  # a certificate is often this much stricter on the dual residual, for no such cause
DWINDLED = 0.3  # each time that τ has fallen by this factor, the iterates are tried as a proof
HOPELESS = EPSILON**-2  # a relative gap at which τ has fallen further than any proof needs


class NormalEquations(Mehrotra):
    """This rank's cones. Of all ranks, it knows whether they are `complete`."""

    def __init__(self, metric: Metric) -> None:
        self.metric, self.comm, self.rho = metric, metric.comm, metric.rows(metric.natural)
        pooled = None if self.comm.apart else metric.terms.blocks
        found = (
            (cone_for(block, self.rho[rows], pooled), rows) for block, rows in metric.terms.parts
        )
        self.placed = [(own, rows) for own, rows in found if own]
        cones = [own for own, _ in self.placed]
        self._standard = next((own for own in cones if isinstance(own, StandardPsdCone)), None)
        max_scaling, self._ridge = (
            SPANNING if len(self.comm.uses.leads) else (Cone.max_scaling, RIDGE)
        )
        self._max_scaling = StandardPsdCone.max_scaling if self._standard else max_scaling
        super().__init__(cones, self.comm, metric.terms.slope, metric.f_scale)
        with self.comm.alongside():
            lacking = self.comm.sum(len(metric.terms.blocks) - len(cones))
            self.delay = int(self.comm.largest(max((own.delay for own in cones), default=0)))
        self.complete, self.embeds = not lacking, not metric.traits.nonconvex
        self._constant: Any = None

    def balance(self, strictness: Strictness) -> None:
        """Heavy rows hide a dual residual in the ridge. If a certificate found that, they give."""
        softer = min(max(strictness[1] / strictness[0] / UNEVEN, 1.0), LOPSIDED)
        for own in self.cones:
            own.max_scaling = self._max_scaling / softer

    def _added(self, parts: list[Any]) -> Any:
        return grams.added(parts, self.metric.size, self.comm)

    def linearise(self, y: Array, By: Array) -> tuple[Any, Any]:
        """This rank's shares of the matrix, and of the predictor's gradient."""
        parts, constant, offset = list[Any](), list[Any](), y - self.metric.frame.centre
        for own, rows in self.placed:
            own.follow(offset)
            (constant if own.constant else parts).extend(own.parts(By[rows]))
        if constant:
            self._constant = self._added(constant) if self._constant is None else self._constant
            parts.append(self._constant)
        return self._added(parts), self.gradient([own.aim(None) for own in self.cones])

    def factorise(self, matrix: Any, By: Array) -> bool:
        """False if negative curvature had to be left out."""
        system, found = self.metric.system, None
        if self._standard:
            self.solve = self._standard.solver(matrix)
            return True
        if nonconvex := self.metric.traits.nonconvex:
            found = system.factorise(matrix, self._ridge, sure=True)
        if nonconvex and not found:
            parts = [own.convex_parts(By[rows]) for own, rows in self.placed]
            matrix = self.comm.sum(self._added(parts))
        self.solve = found or system.solver(matrix, self._ridge)
        return bool(found) or not nonconvex


@dataclass(eq=False)
class InteriorPoint(Phase):
    """`progress` is that of the gap. `error` is that of the smooth losses' models in the last step.

    It falls back on `safe_y` and `safe_lam`: its start, or in a convex problem its `nearest` point
    to the answer, since rounding can end a run just short of that.
    """

    primal_progress: Progress = field(default_factory=Progress)
    dual_progress: Progress = field(default_factory=Progress)
    gap: float = 0.0
    error: float = 0.0
    tau: float = 1.0  # since the last try for a proof
    indefinite: int = 0
    centrings: int = 0  # that are still to come
    nearest: float = NEARLY
    safe_y: Array = empty()
    safe_lam: Array = empty()

    name, may_diverge = INTERIOR_POINT, False

    @cached_property
    def _steps(self) -> NormalEquations:
        return NormalEquations(self.metric)

    def _opened(self) -> list[Cone]:
        return self._steps.cones if len(self.safe_y) and not self.finished else []

    def saved(self) -> dict[str, Array]:
        cones = enumerate(self._opened())
        own = {f"{k}.{key}": getattr(each, key) for k, each in cones for key in each.state}
        return super().saved() | own

    def restore(self, arrays: dict[str, Array]) -> None:
        super().restore(arrays)
        for k, each in enumerate(self._opened()):
            vars(each).update({key: arrays[f"{k}.{key}"] for key in each.state})

    @classmethod
    def if_it_applies(cls, metric: Metric) -> Self | None:
        if (
            metric.traits.conic
            or metric.traits.composite
            or not (metric.names and metric.fits_newton)
        ):
            return None
        return phase if (phase := cls(metric))._steps.complete else None

    @property
    def delay(self) -> int:
        """The iterations that ADMM should have first."""
        return self._steps.delay

    def preferred_start(self, y: Array) -> Array:
        """A convex problem gains nothing from chance."""
        return self.metric.frame.centre

    def _open(self, state: Iterate) -> None:
        """From a prox, which pairs each row with a subgradient."""
        self.safe_y, self.safe_lam = state.y, state.lam
        metric, steps, rho = self.metric, self._steps, self._steps.rho
        if metric.traits.nonconvex:  # a wider barrier would smooth its basin away
            u, s, gap = state.By, -state.lam, min(abs(state.merit), metric.f_scale)
        else:
            u = metric.terms.trial(centre := state.By - state.lam / rho, rho)
            s = rho * (centre - u)
            own = rho @ (u - state.By) ** 2, steps.gradient(metric.terms.by_block(s))
            primal, net = metric.comm.sum(own)
            square = np.clip(primal / metric.f_scale + self._dual(net) ** 2, EPSILON, 1.0)
            gap = FIRST_GAP * square * metric.f_scale
        for each, rows in steps.placed:
            each.begin(u[rows], s[rows], gap / max(steps.count, 1) * each.standing)
        self.gap = metric.comm.sum(steps.gap())

    def step(self, state: Iterate, strictness: Strictness) -> Step:
        metric, steps, comm = self.metric, self._steps, self.metric.comm
        near = self.gap < NEARLY * metric.f_scale  # further out, an active set only spoils a point
        active = self._active_set(state, sets=False) if near else None
        if not len(self.safe_y):
            self._open(state)
        steps.balance(strictness)
        active, (matrix, gradient) = comm.sum((active, steps.linearise(state.y, state.By)))
        self.indefinite += not steps.factorise(matrix, state.By)
        found = steps.step(gradient, self.gap, np.inf if self.centrings else self.error)
        move, self.error, tau = found or Advance(0 * state.y)

        y, s = comm.balanced(state.y + move), [own.multipliers() for own in steps.cones]
        proposal, multipliers = on_active_set(y, active), join(s)
        own = (steps.gap(), steps.gradient(s))
        By = metric.terms.rows(y)
        after, report, (self.gap, net) = self._outer_step(state, y, By, proposal, -multipliers, own)

        # The objective's typical size sets no floor above rounding, since the units may be far off.
        size = np.fmin(abs(report.value) or np.inf, metric.f_scale) + EPSILON**2 * metric.f_scale
        report.dual, gap = self._dual(net), self.gap
        if gap < NEARLY**2 * size:  # with what the dual residual would gain
            gap += abs(comm.owners.sum(comm.mine(net) @ steps.solve(net)))
        report.primal = max(float(POLISH * gap / size), report.infeasibility)
        strayed = self._has_strayed(after, report)
        claim = None if strayed else self.claim(proposal, report, lambda: multipliers)

        if steps.round and (self.centrings or self.gap < CENTRED * size):
            self.centrings = (self.centrings - 1) % (CENTRINGS + 1)
        residual = self._note_progress(after, report, tau < 1)
        spent = steps.count and self.gap < EPSILON**1.5 * size
        self.finished |= bool(found is None or spent or self.indefinite > INDEFINITE)
        lost = self.finished and after.merit == np.inf and self.nearest == NEARLY
        diverges = self.tau * tau < DWINDLED
        self.tau = 1.0 if diverges else self.tau * tau
        if self.finished and (strayed or not residual <= self.nearest):
            self._fall_back(after)
        step = Step(after, self.name, y, proposal, report, claim, normals=lambda: multipliers)
        return step._replace(diverges=lost or diverges)

    def _note_progress(self, state: Iterate, report: Report, widened: bool) -> float:
        """It needs progress in any one of three residuals, or in τ. Returns the largest."""
        monitors = self.progress, self.primal_progress, self.dual_progress
        each = np.maximum(
            [self.gap / self.metric.f_scale, report.infeasibility, report.dual], EPSILON
        )
        for monitor, residual in zip(monitors, each.tolist(), strict=True):
            monitor.note(residual, widened and each[0] < HOPELESS)
        self.finished = min(monitor.waited for monitor in monitors) >= FULL_STEPS
        if each.max() < self.nearest and not self.metric.traits.nonconvex:
            self.nearest, self.safe_y, self.safe_lam = each.max(), state.y, state.lam
        return float(each.max())

    def _fall_back(self, state: Iterate) -> None:
        """Only a non-convex run needs z to stay the best point. Else z may have run off."""
        if state.merit == np.inf or not self.metric.traits.nonconvex:
            state.z, state.Bz = self.safe_y, self.metric.terms.rows(self.safe_y)
        state.y, state.By, state.lam = state.z, state.Bz, self.safe_lam
