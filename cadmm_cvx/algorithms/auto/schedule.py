"""How the barrier's weight τ falls, and how the constraints' weights are found.

Once the barrier problem is solved, weights grow if a multiplier has reached its bound. Otherwise
τ falls, and each equality's range is centred on its multiplier, as in a method of multipliers.
If ‖x‖ ≤ 1 for ‖x‖ = 1, and the like, make the problem convex, the run starts from that relaxation.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from cadmm_cvx.algorithms.auto.merit import Merit
from cadmm_cvx.algorithms.general.metric import Metric
from cadmm_cvx.algorithms.progress import BARRIER_PROBLEMS, Progress
from cadmm_cvx.algorithms.state import Iterate
from cadmm_cvx.certify.claim import FEASIBLE, Measure
from cadmm_cvx.common.stateful import Stateful, empty
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.local.cones.base import Multipliers
from cadmm_cvx.local.cones.hinges import HingeBarrier
from cadmm_cvx.local.prox import ProxOperator
from cadmm_cvx.local.terms import Terms

# The gap is what all barrier terms cost, and is reckoned against the objective's size.
FIRST_GAP, SHRINK = 0.1, 0.1
WARM = 1e-3  # the factor on the first gap for known multipliers, and for each earlier failure
EASY = 1e-2  # a decrement this far below the gap lets τ shrink twice
JAM, UNJAM, SELDOM = 0.125, 3.0, 0.9  # kinks cut a step to this; τ's factor then; and its limit's
SOFT, FIRM = 1e-2, 1e2  # first weights over a fair share: of a relaxed side, and of a convex one
GROWTH = 2.0, 10.0  # of a weight: if the violation has answered the last growth, and if not
ANSWERS = 0.9  # it has, if it fell by this factor
SATURATED = 0.8  # of a multiplier's way to the penalty parameter
BELOW_ZERO = 0.9  # of an inequality's range, at most. With all of it, a violation would pay.
RUNAWAY = 3.0  # a violation that grows so much, or a size by its square, shows ψ unbounded
AMPLE = 10.0  # a weight falls to this many times the multipliers, so that steps stay long
NEARLY = 1e-3  # the infeasibility from which on the relaxation is given up
LEVELLING = 3.0  # the factor by which an equality's two sides then approach each other
# Times natural, an equality adds to Newton's matrix at most the first of these, which keeps
# steps along it long. While the violation does not answer, that grows towards the second,
# which also bounds an inequality. With more, its rounding would swamp all other curvature.
MAX_SCALING = 1e10, 1e14
SMALLEST = 1e-10  # of the objective's scale: the least size of an objective that has constraints


class Standing(NamedTuple):
    """Sums at a new point. `penalty` is of saturated constraints: convex ones, and the others."""

    size: float
    infeasibility: float
    cost: Array
    work: float  # Σ (multiplier·length)², of those that see maps


def _relaxes(agents: Terms) -> bool:
    """Whether all that is not convex is equalities with a convex side."""
    operators = (block for block in agents.blocks if isinstance(block, ProxOperator))
    return all(operator.convex for operator in operators) and all(
        model.lifted.bulges.all() for model in agents.closed_models
    )


def _is_softened(barrier: HingeBarrier) -> bool:
    """An inequality's scaling is multiplier²/τ. Only a bound's can grow without harm."""
    return not (barrier.equality or (barrier.operator.has_active and barrier.width == 1))


@dataclass(eq=False)
class Schedule(Stateful):
    """`tau` is 0 until it is opened. `duals` has the rows of a `Multipliers`."""

    metric: Metric
    tau: float = 0.0
    count: float = 0.0  # of the barrier's terms
    size: float = 0.0  # of the objective
    duals: Array = empty()
    raised_to: float = np.inf  # the penalty just after the weights last grew
    closest: float = np.inf  # the least infeasibility since then
    least_size: float = np.inf  # since the last point that was feasible, or solved its problem
    progress: Progress = field(default_factory=Progress)  # of the infeasibility, by barrier problem
    max_scaling: float = MAX_SCALING[0]
    jams: int = 0
    former_gap: float = 0.0  # just after τ has fallen. One whole step that long follows the path.

    def __post_init__(self) -> None:
        self._last: tuple[Merit, Array] | None = None  # with the sizes that it has

    @property
    def gap(self) -> float:
        return self.count * self.tau

    @property
    def trapped(self) -> bool:
        return self.progress.waited > BARRIER_PROBLEMS

    def merit(self, y: Array, By: Array) -> Merit:
        """The one that judged a step serves for the next, unless the barriers have changed."""
        metric, last = self.metric, self._last
        if last is None or last[0].y is not y or last[1] is not metric.scaled_at:
            last = self._last = self._fresh(y, By), metric.scaled_at
        return last[0]

    def forget(self) -> None:
        self._last = None

    def _fresh(self, y: Array, By: Array) -> Merit:
        self._last = None
        return Merit(self.metric.terms, y, By, self.duals, self.tau)

    def _size(self, By: Array) -> float:
        """Losses count by their values, which far from a fit say more than their scale does."""
        agents = self.metric.terms
        size = np.abs(agents.slope) @ agents.local.spans
        for block, rows in agents.parts:
            if isinstance(block, ProxOperator) and not block.indicator:
                size += block.term.weight @ np.abs(block.values(By[rows]))
        return size + sum(np.abs(m.added_sum) @ m.spread for m in agents.closed_models)

    def _resize(self, size: float, infeasibility: float) -> None:
        """It may have to rise, on the way to a feasible point."""
        least = max(
            SMALLEST * self.metric.traits.constrained, FIRST_GAP * min(infeasibility, 1) ** 2
        )
        self.size = max(size, least * self.metric.f_scale) if size else self.size

    def open(self, state: Iterate, failures: int) -> None:
        """After `failures`, it keeps closer to the start."""
        agents, comm = self.metric.terms, self.metric.comm
        self.duals = np.zeros((len(Multipliers._fields), len(state.By)))
        duals, barriers = Multipliers(*self.duals), self._fresh(state.y, state.By).barriers
        here = comm.attempt(Measure(), agents.measure, state.y, state.By)
        own = (
            self._size(state.By),
            sum(b.count for b, *_ in barriers),
            state.lam.any(),
            here.relative,
            not _relaxes(agents),
        )
        size, self.count, warm, infeasibility, nonconvex = comm.sum(own)
        self.size, cold = self.metric.f_scale, not (warm or failures)
        self._resize(size, infeasibility)
        share = self.size / max(self.count, 1)
        self.tau = FIRST_GAP * share * WARM ** max(failures, not cold)
        for block, rows in agents.parts:
            if block.indicator:
                price = share * FIRM ** (failures + (not block.elastic))
                duals.penalty[rows] = price / block.length + AMPLE * np.abs(state.lam[rows]).max()
        soft = SOFT if size and infeasibility > FEASIBLE and not nonconvex else 1.0
        for model in agents.closed_models if cold else ():
            parts = agents.of(model, duals.tilt), agents.of(model, duals.penalty)
            for sides, tilt, penalty in zip(model.convex_sides(), *parts, strict=False):
                tilt[:], penalty[:] = sides * np.log(FIRM / soft), penalty * soft ** np.abs(sides)
        for barrier, t in self._fresh(state.y, state.By).constraints():
            self._centre(barrier, t)
        for each, rows, t in self._fresh(state.y, state.By).barriers:
            each.begin(t, -state.lam[rows])

    def _centre(self, barrier: HingeBarrier, t: Array) -> None:
        """An inequality's range starts just below 0, so that its barrier pushes only so far."""
        duals, length = barrier.duals, barrier.length
        if barrier.equality:
            duals.floor[:] = (
                (duals.penalty * length) ** 2 * self.count / (2 * self.max_scaling * self.size)
            )
        else:
            push = self.tau / np.maximum(barrier.slack(t), FIRST_GAP * length)
            duals.centre[:] = -np.minimum(push, BELOW_ZERO * duals.penalty)

    def _soften(self, barrier: HingeBarrier, multiplier: Array) -> None:
        if _is_softened(barrier):
            floor = (multiplier * barrier.length) ** 2 * self.count / (MAX_SCALING[1] * self.size)
            barrier.duals.floor[:] = np.minimum(floor, self.size / MAX_SCALING[0])

    def standing(self, psi: Merit) -> Standing:
        infeasibility, cost, work = 0.0, np.zeros(2), 0.0
        for barrier, t in psi.constraints():
            excess, elastic = barrier.operator.values(t), barrier.operator.elastic
            infeasibility += (excess / barrier.length).sum()
            cost[int(elastic)] += barrier.duals.penalty @ (excess * barrier.saturated(SATURATED))
            work += elastic * (barrier.multiplier**2 @ barrier.length**2)
        return Standing(self._size(psi.By), infeasibility, cost, work)

    def advance(
        self,
        state: Iterate,
        now: Standing,
        solved: bool,
        decrement: float,
        longest: float,
        least: float,
    ) -> None:
        """After a step with this `decrement`, of which the kinks left the fraction `longest`.

        The gap falls no further than to `least`.
        """
        self._resize(now.size, now.infeasibility)
        self.former_gap = 0.0
        if not self.count:
            return
        if solved:
            self.progress.note(now.infeasibility, now.infeasibility < FEASIBLE)
        cost = now.cost.sum()
        self.closest = min(self.closest, now.infeasibility)
        strays = cost > RUNAWAY * self.gap and now.infeasibility > RUNAWAY * self.closest
        outside = now.infeasibility > FEASIBLE and (cost or not solved)
        self.least_size = min(self.least_size, self.size) if outside else self.size
        outrun = now.size > RUNAWAY**2 * self.least_size
        jammed = longest <= JAM and (
            UNJAM**2 * self.gap < min(decrement, self.size) * SELDOM**self.jams
        )
        if not (outrun or solved or strays or jammed):
            return
        constraints = [(b, t, b.multiplier) for b, t in self.merit(state.y, state.By).constraints()]
        if outrun:
            for barrier, _, _ in constraints:
                barrier.widen((self.size / self.least_size) ** 2)
            self.least_size, self.closest = self.size, now.infeasibility
            self.tau = max(self.tau, FIRST_GAP * self.size / self.count)
        elif cost and (solved or strays):
            self._raise(constraints, now)
            self.progress.waited += (
                not solved
            )  # or two constraints could outbid each other for ever
        elif solved:
            self.former_gap = self.gap
            shrink = SHRINK**2 if decrement < EASY * self.gap else SHRINK
            if longest == 1:  # near the end, one whole step will do for a greater fall
                shrink = min(shrink, (self.gap / self.size) ** 0.5)
            least = max(least, min(self.gap, SMALLEST**3 * self.metric.f_scale))
            self.tau = max(min(self.gap, FIRST_GAP * self.size) * shrink, least) / self.count
            self._ease(constraints, now)
            if self.progress.waited and self.gap < NEARLY * self.size:
                self.max_scaling = min(GROWTH[1] * self.max_scaling, MAX_SCALING[1])
        else:
            self.tau, self.jams = UNJAM * self.tau, self.jams + 1
        for barrier, t, multiplier in constraints:
            self._centre(barrier, t)
            self._soften(barrier, multiplier)
        self._last = None
        renewed = self.merit(state.y, state.By).constraints()
        for (new, _), (old, _, multiplier) in zip(renewed, constraints, strict=True):
            new.aim(multiplier if new.equality else multiplier - old.low + new.low)

    def _raise(self, constraints: list[tuple[HingeBarrier, Array, Array]], now: Standing) -> None:
        """Convex constraints come first. There is a way to go again, so τ grows too."""
        growth = GROWTH[int(now.cost.sum() > ANSWERS * self.raised_to)]
        self.raised_to = cost = growth * now.cost.sum()
        self.closest = now.infeasibility
        self.size = self.size if now.size else max(self.size, cost / FIRST_GAP)
        self.tau = max(self.tau, FIRST_GAP * min(self.size, cost) / self.count)
        for barrier, _, _ in constraints:
            if barrier.operator.elastic and not now.cost[0]:
                barrier.widen(np.where(barrier.duals.tilt, GROWTH[0], growth))
            elif now.cost[0] and not barrier.operator.elastic:
                barrier.widen(GROWTH[1])

    def _ease(self, constraints: list[tuple[HingeBarrier, Array, Array]], now: Standing) -> None:
        price = AMPLE * max(now.work**0.5, self.size / self.count)
        for barrier, _, multiplier in constraints:
            penalty = barrier.duals.penalty
            ample = price * (1.0 if barrier.operator.elastic else FIRM) / barrier.length
            penalty[:] = np.clip(ample, penalty / GROWTH[0] ** 2, penalty)
            if _is_softened(barrier):  # past its range's middle, a multiplier keeps a violation
                penalty[:] = np.maximum(penalty, GROWTH[0] ** 2 * multiplier)
            elif barrier.equality and now.infeasibility <= NEARLY:
                barrier.duals.centre[:] = multiplier
                barrier.level(LEVELLING)
