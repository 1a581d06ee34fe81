"""A compiled subproblem during one run: scaled to its answer, solved, and its status checked."""

import math

import numpy as np
import scipy.sparse as sp

from cadmm_cvx.declare.errors import ModelError
from cadmm_cvx.local.block import SubproblemFailure
from cadmm_cvx.local.subproblem import Subproblem
from cadmm_cvx.local.workspaces import Answer, Workspace
from cadmm_cvx.split.matrices import Array

FAILURES = {
    "infeasible": "its constraints cannot hold together",
    "unbounded": "its objective has no lower bound in its private variables",
    "interrupted": "its solver was interrupted",
}


class LiveSubproblem:
    """After a solve, `size` is the size of v, and `local` is what the error is relative to."""

    def __init__(self, sub: Subproblem, kind: type[Workspace]) -> None:
        self.sub, self.kind, self._program = sub, kind, sub.program(kind.dialect)
        if self._program is None or not kind.supports(self._program.cone_dims):
            raise ModelError(
                f"{sub.label}: {kind.name} lacks a cone that it needs; try solver='clarabel'"
            )
        self.alpha, self.rank, self.unit, self.concave = sub.alpha, sub.rank, sub.unit, sub.concave
        top = self._program.var_id_to_col[sub.variable.id]
        self._answer = slice(top, top + sub.variable.size)
        self._workspace: Workspace | None = None
        self._wandered, self._last = False, np.zeros(0)
        self.size = self.local = sub.unit

    def _load(self, step: float, size: float, origin: Array | None = None) -> Workspace:
        """Put a new step into the compiled data, with x = origin + size·(the solver's variable).

        P changes with the step, so the workspace is new.
        """
        values = {self.sub.step.id: np.array(step), self.sub.q.id: np.zeros(self.sub.q.shape)}
        quadratic = self._program.P is not None
        *P, self._c, _, A, b = self._program.apply_parameters(values, quad_obj=quadratic)
        self._step, self._size, self._origin = step, size, origin
        if origin is not None:
            b, self._c = b + A @ origin, self._c + (P[0] @ origin if P else 0.0)
        cone = self._program.cone_dims
        return self.kind(P[0] if P else None, sp.csc_array(-A), b / size, cone)

    def solve(self, v: Array, mu: float, slope: Array) -> Array:
        """(u, w), where `slope` is the gradient of the part that is linearised."""
        step, target = 1 / (mu - self.alpha), v * (1 + self.alpha / (mu - self.alpha))
        self.size = size = max(math.sqrt(v @ v / len(v)), self.unit)
        origin = self._far_origin(v) if size > 1e3 * self.unit else None
        if origin is not None:
            size = self.local
        fits = self._workspace is not None and step == self._step and 0.03 < size / self._size < 30
        if not fits or (origin is None) != (self._origin is None) or self._wandered:
            self._workspace = self._load(step, size, origin)
        self.local = size
        kind, x = self._attempt(target, step * slope if self.concave is not None else None)
        if kind != "solved":
            x = self._second_opinion(kind, target, step * slope)
        self._wandered = self._origin is not None and np.abs(x).max() > 100
        self._last = x
        answer = x[self._answer] * self._size
        return answer if self._origin is None else answer + self._origin[self._answer]

    def _far_origin(self, v: Array) -> Array | None:
        """The last answer, if the problem around it is far smaller than its distance from 0.

        That is so with map coordinates. Solving relative to it keeps the digits that matter.
        """
        if self._workspace is None:
            return None
        x = self._last * self._size + (0.0 if self._origin is None else self._origin)
        slack = np.abs(self._workspace.b - self._workspace.A @ self._last).max(initial=0.0)
        move = np.abs(v - x[self._answer][: self.rank]).max()
        self.local = max(slack * self._size, move, 1e-5 * self.size, self.unit)
        return x if self.local < 1e-2 * self.size else None

    def _attempt(self, target: Array, tangent: Array | None) -> Answer:
        assert self._workspace is not None
        c, top = self._c.copy(), self._answer.start  # q adds to c at the variable's columns
        c[top : top + self.rank] -= target
        if tangent is not None:
            c[self._answer] -= tangent
        return self._workspace.solve(c / self._size)

    def _second_opinion(self, kind: str, target: Array, tangent: Array) -> Array:
        """The answer may be far larger than v. Try the data's own size before giving up."""
        first = self._load(self._step, 1.0)
        self._workspace = None
        if kind != "interrupted":
            size = max(np.abs(a).max(initial=self.unit) for a in (first.b, self._c, target))
            self._workspace = self._load(self._step, size)
            second, x = self._attempt(target, tangent)
            if second == "solved":
                return x
            kind, self._workspace = kind if kind in FAILURES else second, None
        if self._c[(np.diff(first.A.indptr) == 0) & (first.P.diagonal() == 0)].any():
            kind = "unbounded"  # a free variable has a cost
        private = self.sub.variable.size > self.rank
        possible = {"infeasible": self.sub.problem.constraints, "unbounded": private}
        if kind in FAILURES and possible.get(kind, True):
            raise SubproblemFailure(kind, f"{self.sub.label}: {FAILURES[kind]}.")
        raise SubproblemFailure(
            "solver_error",
            f"{self.sub.label}: {first.name} ended with '{kind}'. "
            "Try another solver, or rescale the data.",
        )
