"""Measure an `Algorithm` whose agents agree on one x: a baseline, or a user's own."""

from dataclasses import dataclass, field

import numpy as np

from cadmm_cvx.algorithms import Agents, State
from cadmm_cvx.algorithms.general import residuals
from cadmm_cvx.algorithms.state import Iterate, Step
from cadmm_cvx.certify.claim import Measure
from cadmm_cvx.declare.errors import AlgorithmError, ModelError
from cadmm_cvx.driver.algorithm_method import HUGE, AlgorithmMethod
from cadmm_cvx.linalg.matrices import Array, less

ALIKE = 1e-5  # of the estimates. Each rank's own conic solve may part their y by less.


@dataclass(eq=False)
class UserMethod(AlgorithmMethod):
    """Row k of the algorithm's "x" is row `order[k]` of the copies."""

    agents: Agents
    order: list[int] = field(default_factory=list)

    def __post_init__(self) -> None:
        super().__post_init__()
        copies, self._order = self.metric.agents, np.array(self.order, int)
        self._space, self._shares = (
            copies.model.space,
            np.full(len(self.order), 1 / self.agents.count),
        )
        self._in_order = self.order == list(range(len(copies.weight) // copies.size))
        self._spans = float(self.metric.frame.spans @ self.metric.frame.spans)

    def _start(self, y: Array) -> Array:
        return self._space.entries(y).copy()

    def _check_shapes(self, state: State, where: str) -> None:
        point = (self.agents._entries,)
        if (shape := np.shape(state["x"])) != (len(self.order), *point):
            raise AlgorithmError(
                f'{where}: "x" must have the shape {(len(self.order), *point)}, with a row for '
                f"each agent of this process, as from agents.copies; got {shape}"
            )
        if "y" in state and (shape := np.shape(state["y"])) != point:
            raise AlgorithmError(
                f'{where}: "y" is the agents\' common estimate, and must have the shape {point}; '
                f"got {shape}. Give anything else another name"
            )

    def _estimates(self, state: State, where: str) -> Array:
        """The agents' points, and below them y, which is the same on all ranks."""
        comm, agents = self.metric.comm, self.agents
        X = agents._inside(state["x"], len(self.order), 'copies, for "x",')
        own = common = self._shares @ X
        if "y" in state:
            common = agents._inside(state["y"], None, 'copies, for "y",')
        mean, first = comm.sum((own, comm.once(common)))
        if "y" not in state:
            first = mean
        elif comm.rank and np.abs(common - first).max() > ALIKE * np.abs(X).max(initial=1.0):
            raise AlgorithmError(
                f'{self._name}: after {where}, "y" differs between ranks. Take it from net.mean'
            )
        if not mean.dot(mean) + first.dot(first) < HUGE**2 * len(mean):
            self._blame(state, where)
        return np.concatenate([X, first[None]])

    def _refuse_what_it_ignores(self) -> None:
        agents, advice = self.agents, "If it does so only in later steps, call that in init too"
        if type(self.algorithm).__module__.startswith("cadmm_cvx."):
            advice = 'Take a method that does, such as "cadmm-prox", "prox-linear" or "aladin"'
        if agents.regularizer and not agents.regularizer._prox_called:
            roles = {group.role for group in self.metric.agents.model.common}
            what = " and ".join(sorted(roles, reverse=True))
            raise ModelError(
                f"{self._name} cannot take this problem's {what}: it never calls "
                f"agents.regularizer.prox. {advice}"
            )
        for group in () if agents._prox_called else (each.group for each in agents._groups):
            for term in () if group.private.size else group.constraints.terms:
                for k in term.owner[term.places >= 0][:1]:
                    own = group.role == "agents"
                    whose = f"constraints of {group.label(k)}" if own else "shared constraints"
                    raise ModelError(
                        f"{self._name} cannot take the {whose}: it never calls agents.prox. "
                        + advice
                    )

    def _measured(
        self, state: Iterate, last: Array, now: Array, since: Array
    ) -> tuple[Step, float]:
        """The primal residual is the agents' distance from y, and the dual one the last move."""
        metric, comm, y = self.metric, self.metric.comm, now[-1].copy()
        copies, gap, moved = metric.agents, less(now[:-1], y), self._squares(now - last)
        squares = moved, moved if since is last else self._squares(now - since), np.vdot(gap, gap)
        measure = comm.attempt(Measure(), copies.measure, y, state.By)
        outer = residuals.squared_step(metric, y - state.y)
        measure, squares, size, outer = comm.sum(
            (measure, squares, comm.once(y.dot(y) + self._spans), outer)
        )
        report = residuals.assessed(measure, outer)
        report.dual, move, report.primal = (
            float(a / self.agents.count / size) ** 0.5 for a in squares
        )
        if not self._in_order:
            own, gap = gap, np.zeros(len(copies.weight)).reshape(-1, len(y))
            gap[self._order] = own
        variables = y, y, state.lam, state.rho, state.By, state.Bz
        after = Iterate(*variables, report.merit, state.t + 1, state.k + 1)
        return Step(after, self._name, y, y, report, None, gap.ravel()), move

    def _squares(self, move: Array) -> float:
        """This rank's share of Σ ‖move of x_i‖² + ‖move of y‖²."""
        return float(np.vdot(move, move) + (len(self.order) - 1) * move[-1].dot(move[-1]))
