"""Run a user's `Algorithm`: check its state, and measure it as an observer who sends nothing."""

from copy import copy
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cadmm_cvx.algorithms import Agents, Algorithm, Net, State
from cadmm_cvx.algorithms.general import residuals
from cadmm_cvx.algorithms.method import Method
from cadmm_cvx.algorithms.state import Claim, Iterate, Step, Strictness
from cadmm_cvx.certify.claim import Measure
from cadmm_cvx.common.stateful import empty
from cadmm_cvx.common.status import Halt, Status
from cadmm_cvx.declare.errors import AlgorithmError, ModelError
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.local.copies import Copies

# The estimates are at rest if they move by less than `tol` in this share of the run. Under linear
# convergence to 1e-7, such a move is about as long as the way that is left.
WINDOW = 0.05
CALMER = 30.0  # after a refusal, the next try waits for a move that is so many times shorter
ALIKE = 1e-5  # of the estimates. Each rank's own conic solve may part their y by less.
HUGE = 1e100  # its square is near overflow, and no model's own numbers are so large


@dataclass(eq=False)
class UserMethod(Method):
    """`variables` is the algorithm's own state. Row k of its "x" is row `order[k]` of the copies.

    `looked` is the last iteration at which the estimates were tested for rest, and `earlier` has
    them, with y below. `tried` is that of the last claim, whose move was `tried_move`.
    """

    algorithm: Algorithm
    agents: Agents
    net: Net
    order: list[int]
    variables: State = field(default_factory=dict)
    looked: int = 0
    earlier: Array = empty()
    tried: int = 0
    tried_move: float = np.inf

    is_admm = may_diverge = False
    keeps_states = False  # whether a step that is cut short must leave the last state whole

    def __post_init__(self) -> None:
        self._name, self._space = type(self.algorithm).__name__, self.metric.agents.model.space
        self._entries, self._order = len(self._space.names()), np.array(self.order, int)
        self._last: Array | None = None

    @property
    def next_round(self) -> int:
        return self.net._comm.rounds

    def step(self, state: Iterate, strictness: Strictness) -> Step:
        algorithm, agents, net, first = self.algorithm, self.agents, self.net, not self.variables
        given = self.variables
        if first:
            x0 = self._space.entries(state.y).copy()
            given = self._checked(algorithm.init(agents, net, x0), "init")
        last = self._estimates(given, "init") if self._last is None else self._last
        given = {k: copy(v) for k, v in given.items()} if self.keeps_states else dict(given)
        variables = self._checked(algorithm.step(agents, net, given), "step")
        if first:
            self.metric.comm.together(self._refuse_what_it_ignores)
        now = self._estimates(variables, f"step {state.t + 1}", last)
        self.variables, self._last = variables, now
        return self._measured(state, last, now)

    def _checked(self, state: Any, method: str) -> State:
        where, point = f"{self._name}.{method}", (self._entries,)
        if not isinstance(state, dict):
            raise AlgorithmError(f"{where} must return the state as a dict; got {state!r:.60}")
        for key, value in state.items():
            if not isinstance(key, str) or not _is_numeric(value):
                raise AlgorithmError(
                    f"{where}: the state must hold arrays and numbers under names, so that it can "
                    f"be saved; {key!r} is {value!r:.60}"
                )
        if "x" not in state:
            raise AlgorithmError(
                f'{where}: the state lacks "x", the agents\' estimates. It has {list(state)}'
            )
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
        return state

    def _estimates(self, state: State, where: str, last: Array | None = None) -> Array:
        """A new array of the agents' points, and below them y, which is the same on all ranks."""
        comm, agents = self.metric.comm, self.agents
        X = agents._inside(state["x"], len(self.order), 'copies, for "x",')
        own, common = np.add.reduce(X) / agents.count, np.zeros(X.shape[1])
        if "y" in state:
            common = agents._inside(state["y"], None, 'copies, for "y",')
        mean, first = comm.sum((own, comm.once(common)))
        if comm.rank and np.abs(common - first).max() > ALIKE * np.abs(X).max(initial=1.0):
            raise AlgorithmError(
                f'{self._name}: after {where}, "y" differs between ranks. Take it from net.mean'
            )
        common = first
        now = np.concatenate([X, [common if "y" in state else mean]])
        if not np.abs(mean).max() + np.abs(common).max() < HUGE:
            self._blame(state, where, now if last is None else np.vstack([now, last]))
        return now

    def _blame(self, state: State, where: str, estimates: Array) -> None:
        """A NaN is a mistake, unless it comes with an overflow."""
        arrays = {key: np.asarray(value) for key, value in state.items()}
        large = any((np.abs(a) >= HUGE).any() for a in (estimates, *arrays.values()) if a.ndim)
        names = [f'"{key}"' for key, array in arrays.items() if np.isnan(array).any()]
        larges, each = zip(*self.metric.comm.gather((large, names)), strict=True)
        if any(larges):
            message = f"{self._name} has diverged: its estimates overflowed. Try a shorter step."
            raise Halt(Status.solver_error, message)
        raise ModelError(
            f"{self._name}: after {where}, the state has NaN in {', '.join(max(each, key=len))}"
        )

    def _refuse_what_it_ignores(self) -> None:
        """An algorithm that never sees a term would solve another problem."""
        agents, advice = self.agents, "If it does so only in later steps, call that in init too"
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

    def _measured(self, state: Iterate, last: Array, now: Array) -> Step:
        """The primal residual is the agents' distance from y, and the dual one the last move."""
        metric, comm, t, y = self.metric, self.metric.comm, state.t + 1, now[-1].copy()
        copies = metric.agents
        assert isinstance(copies, Copies)
        gap, looks = now[:-1] - y, t >= self.looked * (1 + WINDOW)
        since = self.earlier if looks and len(self.earlier) else last
        squares = self._squares(now - last), self._squares(now - since), float(np.vdot(gap, gap))
        size = comm.once(float(y.dot(y) + metric.frame.spans.dot(metric.frame.spans)))
        measure = comm.attempt(Measure(), copies.measure, y, state.By)
        measure, squares, size, outer = comm.sum(
            (measure, squares, size, residuals.squared_step(metric, y - state.y))
        )
        report, claim = residuals.assessed(measure, outer), None
        report.dual, move, report.primal = ((a / self.agents.count / size) ** 0.5 for a in squares)
        if looks:
            self.looked, self.earlier = t, now
            if move <= metric.tol and (CALMER * move < self.tried_move or t >= 2 * self.tried):
                self.tried, self.tried_move, claim = t, move, Claim(y, y[:0], np.zeros(2))
        gaps = np.zeros((copies.count, len(y)))
        gaps[self._order] = gap
        state = Iterate(
            y, y, state.lam, state.rho, state.By, state.Bz, report.merit, t, state.k + 1
        )
        return Step(state, self._name, y, y, report, claim, gaps.ravel())

    def _squares(self, move: Array) -> float:
        """This rank's share of Σ ‖move of x_i‖² + ‖move of y‖²."""
        return float(np.vdot(move[:-1], move[:-1]) + len(self.order) * move[-1].dot(move[-1]))


def _is_numeric(value: Any) -> bool:
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.kind in "biufc"
    return isinstance(value, int | float | complex)
