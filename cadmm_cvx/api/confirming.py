"""Where a run's evidence is not yet a proof, a simpler problem with the same data decides."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cadmm_cvx.algorithms.general.outer_steps import Trapped
from cadmm_cvx.api.options import Options
from cadmm_cvx.api.plan import Plan
from cadmm_cvx.api.rescaling import Rescaler
from cadmm_cvx.api.restarts import Finish
from cadmm_cvx.certify import unbounded
from cadmm_cvx.certify.stationary import Verdict
from cadmm_cvx.common.status import DeadEnd, Halt, Status
from cadmm_cvx.declare.losses import Loss
from cadmm_cvx.driver.run import Point, Run
from cadmm_cvx.local.restoration import is_feasible, may_hide_conflict
from cadmm_cvx.local.routes import Router
from cadmm_cvx.scale.equilibrate import summed
from cadmm_cvx.scale.rescale import Neighbourhood
from cadmm_cvx.split.functions import MAX, NORM
from cadmm_cvx.split.group import Group
from cadmm_cvx.split.model import Model

CUT_SHORT = (Status.interrupted, Status.time_limit)
PROVED = (Status.infeasible, Status.unbounded)
FAILED = (Status.stalled, Status.solver_error)
FINAL = (*CUT_SHORT, *PROVED)
BRIEF = 300  # iterations, for constraints that are only suspected of a conflict
FAINT = 100.0  # times a certificate's tolerance: a slope that gains less in one unit may be missed


def derived(plan: Plan, model: Model, proof: bool = True, **changes: Any) -> Plan:
    """For "auto", on a model that was made from the plan's."""
    kept = "solver", "seed", "max_iter", "network", "max_rounds", *("tol",) * (not proof)
    options = Options(**{key: getattr(plan.options, key) for key in kept} | changes)
    return Plan(Router(model, proof), options, plan.comm, plan.clock, derived=True)


@dataclass
class Confirmation:
    """Each method returns how the run ends after all. `solve` runs a plan to its end."""

    plan: Plan
    solve: Callable[[Plan], Finish]

    def _solved(self, model: Model, closed: bool = False, **changes: Any) -> Finish | None:
        """With `closed`, None unless all its agents have closed forms."""
        plan, other = self.plan, derived(self.plan, model, **changes)
        found = None if closed and other.metric.traits.conic else self.solve(other)
        plan.lay_out()
        return found

    def outcome(self, run: Run, end: Halt, rescaler: Rescaler, first_try: bool) -> Halt:
        """By whichever of the others applies."""
        plan, traits = self.plan, self.plan.metric.traits
        certified = run.verdict if end.status is Status.converged else None
        untested = traits.constrained and not certified
        if untested and not is_feasible(plan.agents, *run.best[:2], plan.comm):
            run.best = run.best._replace(value=np.inf)
        lost = run.best.value == np.inf
        if traits.composite and (end.status is Status.infeasible or isinstance(end, DeadEnd)):
            if lost and first_try and (found := self.convex_conflict()):
                return found
            return Trapped() if end.status is Status.infeasible else end
        if found := self.hidden_conflict(end, run.best):
            return found
        if certified and traits.may_fall and not traits.nonconvex and not plan.proof:
            return self.converged(end, rescaler.near(run.best), certified)
        final = plan.proof and plan.options.solver == "auto"  # it is a confirmation itself
        if end.status is Status.infeasible and (traits.conic or rescaler.count) and not final:
            return self.infeasible(end, closed=not rescaler.count)
        if end.status is Status.unbounded and lost and traits.constrained:
            return self.unbounded(end)
        return end

    def convex_conflict(self) -> Halt | None:
        """A linearisation proves nothing, so ask the convex constraints alone."""
        found = self._solved(self.plan.model.without_objective(convex=True))
        return Halt(found.status, found.message) if found and found.status in FINAL else None

    def hidden_conflict(self, halt: Halt, best: Point) -> Halt | None:
        """With no objective to lead it far out, a run sees the constraints at their own size."""
        plan, failed = self.plan, halt.status in FAILED
        if plan.proof or not plan.metric.traits.constrained:
            return None
        claimed = halt.status in (Status.converged, Status.unbounded) and best.value < np.inf
        if not (failed or (claimed and may_hide_conflict(plan.agents, *best[:2], plan.comm))):
            return None
        alone = plan.model.without_objective(convex=True)
        found = self._solved(alone, solver="auto", max_iter=BRIEF)
        ends = (Status.infeasible, Status.interrupted)
        return Halt(found.status, found.message) if found and found.status in ends else None

    def infeasible(self, halt: Halt, closed: bool) -> Halt:
        """Ask the constraints alone, in their own units; or only if they have `closed` forms.

        To a conic solver, two planes that meet far away are parallel. Closed forms can tell.
        """
        found = self._solved(self.plan.model.without_objective(), closed, solver="auto")
        if found is None or found.status is Status.infeasible:
            return halt
        return Halt(
            found.status if found.status in CUT_SHORT else Status.stalled,
            "No feasible point was found, but there may be one. Look for constraints that are "
            "nearly parallel, or that leave almost no room.",
        )

    def unbounded(self, halt: Halt) -> Halt:
        """A falling ray proves nothing without a feasible point, so look for one alone."""
        found = self._solved(self.plan.model.without_objective())
        assert found is not None
        if found.status is Status.converged or found.value < np.inf:
            return halt
        if found.status is Status.infeasible:
            return Halt(found.status, found.message)
        words = "The objective falls along a ray, but no point was feasible."
        return Halt(found.status, f"{words} {found.message}")

    def converged(self, halt: Halt, near: Neighbourhood, verdict: Verdict) -> Halt:
        """Beside a far target, a slope is too faint to see. Without the constants it is plain."""
        comm, model = self.plan.comm, self.plan.model
        other = not all(map(_is_polyhedral_far_out, model.every))
        with comm.alongside():
            slope = summed(near.slope.copy(), comm)
            gain, others = comm.sum((comm.mine(np.abs(slope)) @ near.reach, float(other)))
        if others or not comm.alike(float(0 < gain < FAINT * verdict.tolerance)):
            return halt
        found = self._solved(model.changed(_homogeneous), solver="auto")
        assert found is not None
        ends = (Status.unbounded, *CUT_SHORT)
        return Halt(found.status, found.message) if found.status in ends else halt


def _is_polyhedral_far_out(group: Group) -> bool:
    """Whether it is convex, and falls along the same rays as it would without its constants."""
    functions = (
        t.fn for f in (*group.objective.walk(), *group.constraints.walk()) for t in f.terms
    )
    plain = all(isinstance(fn, Loss) or fn in (NORM, MAX) for fn in functions)
    return plain and group.convex and not group.custom


def _homogeneous(group: Group) -> Group:
    objective, constraints = map(
        unbounded.homogeneous, (group.objective, unbounded.meant(group.constraints))
    )
    return replace(group, objective=objective, constraints=constraints)
