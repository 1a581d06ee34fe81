"""Run an `Algorithm`: check its state, and measure it as an observer who sends nothing."""

from copy import copy
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cadmm_cvx.algorithms import Algorithm, Net, State
from cadmm_cvx.algorithms.method import Method
from cadmm_cvx.algorithms.state import Claim, Iterate, Step, Strictness
from cadmm_cvx.common.clock import Clock
from cadmm_cvx.common.stateful import empty, prefixed, section
from cadmm_cvx.common.status import Halt, Status
from cadmm_cvx.declare.errors import AlgorithmError, ModelError
from cadmm_cvx.linalg.matrices import Array

# The estimates are at rest if they move by less than `tol` in this share of the run. Under linear
# convergence to 1e-7, such a move is about as long as the way that is left.
WINDOW = 0.05
CALMER = 30.0  # after a refusal, the next try waits for a move that is so many times shorter
HUGE = 1e100  # its square is near overflow, and no model's own numbers are so large


@dataclass(eq=False)
class AlgorithmMethod(Method):
    """`variables` is the algorithm's own state. A subclass says what its estimates are.

    `looked` is the last iteration at which the estimates were tested for rest, and `earlier` has
    them. `tried` is that of the last claim, whose move was `tried_move`.
    """

    algorithm: Algorithm
    agents: Any
    net: Net
    clock: Clock
    variables: State = field(default_factory=dict)
    looked: int = 0
    earlier: Array = empty()
    tried: int = 0
    tried_move: float = np.inf

    is_admm = may_diverge = False
    keeps_states = False  # whether a step that is cut short must leave the last state whole

    def __post_init__(self) -> None:
        self._name = type(self.algorithm).__name__
        self._last: Array | None = None

    @property
    def next_round(self) -> int:
        return self.net._comm.rounds

    @property
    def was_refused(self) -> bool:
        return self.tried > 0

    def step(self, state: Iterate, strictness: Strictness) -> Step:
        algorithm, agents, net, first = self.algorithm, self.agents, self.net, not self.variables
        given = self.variables
        if first:
            given = self._checked(algorithm.init(agents, net, self._start(state.y)), "init")
        if self._last is None:
            self._last = self._estimates(given, "init")
        given = {k: copy(v) for k, v in given.items()} if self.keeps_states else dict(given)
        if net._links:
            net._links.begin_step()
        return self.clock.aside(self._observed, state, algorithm.step(agents, net, given), first)

    def saved(self) -> dict[str, Array]:
        links = self.net._links.saved() if self.net._links else {}
        return super().saved() | prefixed("links", links)

    def restore(self, arrays: dict[str, Array]) -> None:
        super().restore(arrays)
        if self.net._links:
            self.net._links.restore(section("links", arrays))

    def _observed(self, state: Iterate, variables: Any, first: bool) -> Step:
        variables, last = self._checked(variables, "step"), self._last
        assert last is not None
        if first:
            self.metric.comm.together(self._refuse_what_it_ignores)
        now = self._estimates(variables, f"step {state.t + 1}")
        self.variables, self._last = variables, now
        looks = state.t + 1 >= self.looked * (1 + WINDOW)
        step, move = self._measured(
            state, last, now, self.earlier if looks and len(self.earlier) else last
        )
        if not looks:
            return step
        self.looked, self.earlier, t = step.state.t, now, step.state.t
        if move <= self.metric.tol and (CALMER * move < self.tried_move or t >= 2 * self.tried):
            self.tried, self.tried_move = t, move
            return step._replace(claim=Claim(step.y, step.y[:0], np.zeros(2)))
        return step

    def _checked(self, state: Any, method: str) -> State:
        where = f"{self._name}.{method}"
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
        self._check_shapes(state, where)
        return state

    def _blame(self, state: State, where: str) -> None:
        """For estimates that are huge or NaN. That is a mistake, unless it is an overflow."""
        arrays = {key: np.asarray(value) for key, value in state.items()}
        every = (*arrays.values(), np.asarray(0.0 if self._last is None else self._last))
        large = any((np.abs(a) >= HUGE).any() for a in every if a.ndim)
        names = [f'"{key}"' for key, array in arrays.items() if np.isnan(array).any()]
        larges, each = zip(*self.metric.comm.gather((large, names)), strict=True)
        if any(larges):
            message = f"{self._name} has diverged: its estimates overflowed. Try a shorter step."
            raise Halt(Status.solver_error, message)
        raise ModelError(
            f"{self._name}: after {where}, the state has NaN in {', '.join(max(each, key=len))}"
        )

    def _start(self, y: Array) -> Array:
        """A new array with the algorithm's x0."""
        raise NotImplementedError

    def _check_shapes(self, state: State, where: str) -> None:
        raise NotImplementedError

    def _refuse_what_it_ignores(self) -> None:
        """An algorithm that never sees a term would solve another problem."""

    def _estimates(self, state: State, where: str) -> Array:
        """A new array, with all that must come to rest."""
        raise NotImplementedError

    def _measured(
        self, state: Iterate, last: Array, now: Array, since: Array
    ) -> tuple[Step, float]:
        """The step from the `last` estimates; and the relative move `since` the other ones."""
        raise NotImplementedError


def _is_numeric(value: Any) -> bool:
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.kind in "biufc"
    return isinstance(value, int | float | complex)
