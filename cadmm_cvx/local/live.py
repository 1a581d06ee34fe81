"""A compiled subproblem during one run: centred on its answer, solved, and judged."""

from typing import NamedTuple

import numpy as np

from cadmm_cvx.certify import infeasible, unbounded
from cadmm_cvx.common.clock import Clock
from cadmm_cvx.common.communicator import Communicator
from cadmm_cvx.common.status import Halt, Status
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.local.subproblem import Subproblem
from cadmm_cvx.local.workspaces import USABLE, Answer, Workspace

ORDINARY = 100.0  # units. A solver loses digits on larger answers, slacks or costs.
ATTEMPTS = 5  # each gains at least six digits on a far answer


class _Scaled(NamedTuple):
    """A workspace, with the factors on its rows, its variable and its objective."""

    space: Workspace
    rows: Array
    zoom: float
    cost: float


class Solution(NamedTuple):
    """In the solver's terms. Its costs fall by `push`·dv, and u moves by `span`·dx."""

    space: Workspace
    x: Array
    y: Array
    push: Array
    span: Array


class LiveSubproblem:
    """The solver's variable is (x − origin)/(zoom·unit), where x is cvxpy's.

    The origin follows the answer whenever that has gone far, and zoom is 1 unless it jumps.
    After a solve, `error` is the solver's relative residual.
    """

    def __init__(self, sub: Subproblem, kind: type[Workspace], clock: Clock) -> None:
        self.sub, self.kind, self.clock = sub, kind, clock
        self._workspace: Workspace | None = None
        self._opened: _Scaled | None = None
        self._step = -1.0  # until the first solve
        self._settings: dict[str, Array] = {}
        self._damping, self._answered = 0.0, False

    def set(self, settings: dict[str, Array], damping: float) -> None:
        """A composite subproblem's parameters, by name."""
        if settings is not self._settings or damping != self._damping:
            self._settings, self._damping = settings, damping
            self._step = self._step if self._step == -1.0 else np.nan

    def _prepare(self) -> None:
        sub = self.sub
        compiled = sub.compiled(self.kind.dialect)
        self._compiled, top, size = compiled, compiled.column(sub.variable), compiled.size
        self._answer, self._u = slice(top, top + len(sub.unit)), slice(top, top + sub.rank)
        self._origin, self._unit = np.zeros(size), np.ones(size)
        self._origin[self._answer], self._unit[self._answer] = sub.centre, sub.unit

    def _evaluate(self, step: float) -> None:
        """cvxpy's data for a new step."""
        named = {"step": step, "damping": step * self._damping, **self._settings}
        self._P, self._c, self._A, self._b = self._compiled.data(named)
        self._step, self._workspace = step, None

    def _open(self, linear: Array, zoom: float) -> None:
        A, P, unit, cone = self._A, self._P, self._unit, self._compiled.cone
        b = (self._b + A.times(self._origin)) / zoom
        rows = np.ones(len(b))
        signs = slice(cone.zero, cone.zero + cone.nonneg)
        rows[signs] = 1 / np.maximum(b[signs] / ORDINARY, 1.0)  # far from binding
        self._gradient = self._c + P.times(self._origin)
        largest = np.abs((self._gradient + linear) * unit).max() / zoom
        cost = max(float(np.mean(unit[self._u] ** 2)), largest / ORDINARY)
        self._zoom, self._span, self._scale = zoom, zoom * unit, unit / (zoom * cost)
        self.release()
        upper = P.upper.scaled(unit / cost, unit)
        self._workspace = self.kind(upper, A.scaled(-rows, unit), b * rows, cone, self.clock)
        self._opened = _Scaled(self._workspace, rows, zoom, cost)

    def release(self) -> None:
        """Free the solver, which is most of the memory. Its data and its last answer stay."""
        if self._opened:
            self._opened.space.live = None

    def solve(self, v: Array, mu: float, slope: Array) -> Array:
        """(u, w), where `slope` is the gradient of the part that is linearised."""
        self.clock.check()
        if self._step == -1.0:
            self._prepare()
        alpha = self.sub.alpha
        if (step := 1 / (mu - alpha)) != self._step:
            self._evaluate(step)
        linear = np.zeros(len(self._unit))  # q adds to c at the variable's columns
        linear[self._u] = v * -(1 + alpha * step)
        if self.sub.concave is not None or self.sub.composite:
            linear[self._answer] -= step * slope

        failures: list[str] = []
        zoom, coarse = 1.0, None
        for _ in range(ATTEMPTS):
            if self._workspace is None:
                self._open(linear, zoom)
            assert self._workspace is not None and self._opened
            answer = self._workspace.solve((self._gradient + linear) * self._scale)
            if answer.error <= USABLE:
                self._last, self._solved, self.error = answer, self._opened, answer.error
                self._solved_step, self._answered = step, True
                x = self._origin + self._span * answer.x
                if self._zoom == 1 and np.abs(answer.x).max() <= ORDINARY:
                    break
                coarse, self._origin, self._workspace, zoom = x, x, None, 1.0
            elif coarse is not None:  # it must do
                self._workspace = None
                return coarse[self._answer]
            else:
                self._refute(answer)
                failures.append(answer.kind)
                zoom, self._workspace = self._larger(zoom, linear, len(failures)), None
        if answer.error <= USABLE:
            return x[self._answer]
        raise Halt(
            Status.solver_error,
            f"{self.sub.label}: {self.kind.name} ended with '{failures[0]}'. Try another solver.",
        )

    def _larger(self, zoom: float, linear: Array, failures: int) -> float:
        """The answer may be far away: as far as v is, or as the constants are, or in between."""
        assert self._workspace is not None
        distance = np.abs(((self._gradient + linear) / self._unit)[self._u]).max()
        constants = np.abs(self._workspace.b).max(initial=0.0) * zoom
        guesses = (
            1.0,
            distance,
            constants,
            np.sqrt(distance),
            ORDINARY * max(distance, constants, ORDINARY),
        )
        return max(1.0, float(guesses[failures - 1]))

    def _refute(self, answer: Answer) -> None:
        """Raise `Halt` if the solver's evidence that there is no solution holds up."""
        sub, space = self.sub, self._workspace
        assert space is not None
        # An earlier answer was feasible. Far out, where it left the origin, b is only rounding.
        untried = sub.composite or not self._answered
        if answer.kind == "infeasible" and self._zoom == 1 and untried:
            if infeasible.refutes(space.A, space.b, np.asarray(answer.y), self.kind.accuracy):
                raise Halt(Status.infeasible, f"{sub.label}: its constraints cannot hold together.")
        elif sub.agent.private.size and not sub.composite:
            free = (np.diff(space.A.indptr) == 0) & (space.P.diagonal() == 0)
            ray = answer.x if answer.kind == "unbounded" else -np.sign(self._c) * free
            frame, way = sub.frame, np.zeros(len(sub.frame.unit))
            way[sub.agent.shared :] = (ray * self._unit)[self._answer][sub.rank :]
            way = frame.offset(frame.centre + way) if frame.mix is not None else way
            if unbounded.Rays([(sub.agent, frame, frame.centre)], frame.unit, Communicator()).prove(
                way
            ):
                raise Halt(
                    Status.unbounded,
                    f"{sub.label}: its objective has no lower bound in its private variables.",
                )

    def solution(self) -> Solution:
        """Of the last solve."""
        (space, _, zoom, cost), unit = self._solved, self._unit[self._u]
        push = (1 + self.sub.alpha * self._solved_step) * unit / (zoom * cost)
        return Solution(space, self._last.x, np.asarray(self._last.y), push, zoom * unit)

    def report(self, duals: Array) -> None:
        """Write the multipliers of the last solve to their places."""
        _, rows, zoom, cost = self._solved
        y = np.asarray(self._last.y) * rows * (zoom * cost / self._step)
        self.sub.report(self.kind.dialect, self._last.x, y, duals)

    def gradients(self, slacks: slice) -> Array:
        """How hard the last solve's constraints push on these unknowns, their own bounds aside."""
        (space, _, zoom, cost), y = self._solved, np.asarray(self._last.y)
        shared = np.bincount(space.A.indices, minlength=len(y)) > 1
        return np.abs((y * shared) @ space.A)[self._answer][slacks] * (
            zoom * cost / self._solved_step
        )

    def cut(self) -> tuple[Array, float, float]:
        """The normal, slack and leak of a `Cut`, from the multipliers y of the last solve.

        yᵀ(b − A·x) ≥ 0 at every feasible x, however inaccurate the solve was.
        """
        (space, _, zoom, cost), y = self._solved, np.asarray(self._last.y)
        reaction = (y @ space.A) * (zoom * cost)
        normal, reaction[self._u] = reaction[self._u] / self._unit[self._u], 0.0
        slack = y @ (space.b - space.A @ self._last.x) * (zoom * zoom * cost)
        return normal, abs(float(slack)), float(np.abs(reaction).sum())
