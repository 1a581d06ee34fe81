"""When a run takes its units or its route anew. Both were chosen before any point was known."""

from dataclasses import dataclass

import numpy as np

from cadmm_cvx.algorithms.method import MARQUARDT, PHASES
from cadmm_cvx.api.plan import Plan
from cadmm_cvx.certify.stationary import Verdict
from cadmm_cvx.common.status import Halt, Status
from cadmm_cvx.driver.run import Point, Run
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.scale.rescale import FRAME, Neighbourhood, by_column, settled_point, with_frames
from cadmm_cvx.scale.survey import FAR
from cadmm_cvx.scale.units import Units

LENIENCY = 30.0  # a certificate may allow this many times what the model near its point would
AWAY = 100.0  # units from the centre. Further out, a run that is slow has outgrown them.
COLLAPSE = 1e4  # if the objective has fallen by more, kept units would loosen the certificate
MOST = 6  # times for each start. Each gains at least four digits, and doubles span 16.
UNEVEN = 10 * FAR  # a unit that is this much smaller than those beside it can hide a gradient
CRAWL = 128  # iterations. A route that suits the problem seldom needs half as many.
CONVEX_CRAWL = 64  # the same, for maps that stand for convex functions
IDLE = 32  # iterations without progress, after which non-convex maps get no more patience
UNRESOLVED = (
    "The answer's size is far from that of the model's data, and no units were found that "
    "resolve it. Leave out terms that are far from acting, or rescale the variables."
)


@dataclass
class Rescale(Exception):
    """The run should go on from this point, in these units, and perhaps by another route."""

    units: Units
    point: Point
    reformulate: bool | None = None
    warm: bool = False  # whether the multipliers are worth keeping


class Rescaler:
    """Its checks raise `Rescale`. `count` is how often they have, in the present start."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.comm = plan, plan.comm
        self.begin_start()

    def begin_start(self) -> None:
        self.count = 0
        self._ceiling = np.inf  # on the value, since a point passed and the units were coarsened

    def near(self, point: Point) -> Neighbourhood:
        x = np.append(*self.plan.unknowns.to_user(point.shared, point.private))
        return Neighbourhood(self.plan.units, self.plan.first, x, self.comm)

    def _rescale(self, near: Neighbourhood, unit: Array, point: Point) -> None:
        if self.count < MOST:
            self.count += 1
            raise Rescale(near.rescaled(unit), point)

    def is_outdone(self, verdict: Verdict) -> bool:
        """Whether a point that passed in finer units was better, by more than those allowed."""
        return bool(self._ceiling < np.inf and self.comm.alike(verdict.value) > self._ceiling)

    def passed(self, point: Point, verdict: Verdict) -> None:
        """A certificate must not owe its verdict to units that are too coarse or too uneven."""
        self._check_kept(point, verdict.value)
        near, comm, tol = self.near(point), self.comm, self.plan.options.tol
        if self.plan.reformulated and not self.plan.nonconvex:
            with comm.alongside():
                if comm.sum(float(any(model.on_edge() for model in self.plan.agents.models))):
                    raise Rescale(self.plan.units, point, reformulate=False)
        with comm.alongside():
            away = comm.largest(near.travelled.max(initial=0.0)) > UNEVEN
        if away and comm.largest((near.even / near.reach).max(initial=0.0)) > UNEVEN:
            self._ceiling = float(comm.alike(verdict.value + LENIENCY * verdict.tolerance))
            self._rescale(near, np.maximum(near.reach, near.even), point)
            raise Halt(Status.stalled, UNRESOLVED)

        def tolerance(moves: Array, enough: float = np.inf) -> float:
            """What a certificate would allow the objective, with these moves for units."""
            total, typical = near.variations(
                moves, enough if enough <= abs(verdict.value) else np.inf
            )
            own = tol * min(abs(verdict.value), total)
            return float(comm.alike(own + self.plan.metric.traits.accuracy * typical))

        granted = comm.alike(verdict.tolerance)
        least = np.minimum(near.magnitude, near.most)  # no finer units are ever taken
        with comm.alongside():
            if granted <= LENIENCY * tolerance(least, granted / (LENIENCY * tol)):
                return
        limit = LENIENCY * tolerance(near.finer)
        with comm.alongside():
            to_blame = granted > limit < tolerance(near.reach)
        residual = max(verdict[:2]) if self.plan.metric.traits.conic else verdict.primal
        used = granted * min(residual / tol, 1 / LENIENCY)  # only solvers' multipliers draw on it
        if to_blame:
            self._rescale(near, near.finer, point)
        elif used <= limit or not limit:  # with no variation, the objective is constant
            return
        raise Halt(Status.stalled, UNRESOLVED)

    def _check_kept(self, point: Point, value: float) -> None:
        """Units from other data hold only for an answer like the one that they were taken for."""
        if (kept := self.plan.kept) and kept.dated:
            x = np.append(*self.plan.unknowns.to_user(point.shared, point.private))
            alike = kept.drift(settled_point(self.plan.first, x)) <= AWAY
            with self.comm.alongside():
                unlike = self.comm.sum(
                    float(not (alike and COLLAPSE * abs(value) >= abs(kept.value)))
                )
            if unlike:
                self.retake(point, warm=True)

    def retake(self, point: Point, warm: bool = False) -> None:
        """Units from other data are the first suspect for anything that goes wrong."""
        if self.plan.kept and self.plan.kept.dated:
            raise Rescale(self.plan.retake(), point, warm=warm)

    def violated(self, point: Point, clearly: bool) -> None:
        """Coarse units can hide a constraint's violation from the loop."""
        self._refine(self.near(point), point, LENIENCY if clearly else FAR)

    def _refine(self, near: Neighbourhood, point: Point, factor: float) -> None:
        if self.comm.largest((near.reach / near.finer).max(initial=0.0)) > factor:
            self._rescale(near, near.finer, point)

    def reroute(self, run: Run) -> None:
        """After a failure. It happens once for a problem."""
        plan = self.plan
        if plan.has_other_route and plan.reformulate is None:
            raise Rescale(plan.units, run.best, not plan.reformulated)

    def _crawls(self, run: Run) -> bool:
        age = run.state.t - run.termination.since
        if not run.rows or run.rows[-1].phase != PHASES.index(MARQUARDT):
            return age >= CRAWL
        if self.plan.nonconvex:
            return age >= CRAWL and run.termination.progress.waited >= IDLE
        return age >= CONVEX_CRAWL

    def delayed(self, run: Run) -> None:
        """A run that does not finish may have units that are far from those at its point."""
        plan, traits = self.plan, self.plan.metric.traits
        if (crawls := self._crawls(run)) or not plan.copies:  # the paper's methods take longer
            self.retake(run.best)
        if crawls:
            self.reroute(run)
        point, latest = run.best, run.rows[-1].objective if run.rows else -np.inf
        astray = traits.nonconvex and point.value == np.inf  # its objective can lead anywhere
        if not traits.nonconvex and latest <= point.value:
            point = Point(run.state.y, plan.agents.private(), np.inf)
        near = self.near(point)
        steps = np.nan_to_num(near.reach / near.unit, nan=np.inf, posinf=np.inf)
        away = self.comm.largest(steps.max(initial=0.0))
        has_maps = traits.composite and not plan.reformulated
        if away <= AWAY:
            self._refine(near, point, FAR)
        elif away < np.inf and not (astray or run.verdict or has_maps or plan.copies):
            if traits.may_fall:
                run.divergence.follow_ray(point.shared, point.private)
            self._rescale(near, near.coarser, point)

    def saved(self) -> dict[str, Array]:
        """Nothing while the units are the first ones, which the model alone determines."""
        plan = self.plan
        route = {} if plan.reformulate is None else {"reformulate": np.asarray(plan.reformulate)}
        if plan.units is plan.first:
            return route
        route |= {key: by_column(plan.units, key) for key in FRAME}
        return route | {"count": np.asarray(self.count), "ceiling": np.asarray(self._ceiling)}

    def restore(self, arrays: dict[str, Array]) -> None:
        units = self.plan.units
        if "count" in arrays:
            self.count, self._ceiling = int(arrays["count"]), float(arrays.get("ceiling", np.inf))
            units = with_frames(units, *(arrays[key] for key in FRAME))
        if arrays:
            self.plan.rescale(
                units, bool(arrays["reformulate"]) if "reformulate" in arrays else None
            )
