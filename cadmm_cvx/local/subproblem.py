"""One agent's convexified subproblem: a DPP cvxpy problem, compiled once and reused."""

import math

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cadmm_cvx.declare.errors import ModelError
from cadmm_cvx.local import statement
from cadmm_cvx.local.block import SubproblemFailure
from cadmm_cvx.local.view import view
from cadmm_cvx.local.workspaces import Answer, Workspace
from cadmm_cvx.split import calculus, matrices
from cadmm_cvx.split.form import Form, stack
from cadmm_cvx.split.matrices import Array, Matrix
from cadmm_cvx.split.model import Group

FAILURES = {
    "infeasible": "its constraints cannot hold together",
    "unbounded": "its objective has no lower bound in its private variables",
    "interrupted": "its solver was interrupted",
}


class Subproblem:
    """minimise step·(g + ½uᵀ(αI − Q)u) + ½‖u‖² + qᵀ(u, w), over u and the private w.

    With f = g − ½uᵀQu, step = 1/(μ − α) and q = −μ·v·step, the minimiser is that of
    f + μ/2‖u − v‖². Dividing by μ − α keeps the solver's data near 1, whatever the units of f.
    """

    def __init__(self, agent: Group, whiten: bool) -> None:
        self.label, self.shared = agent.label(0), agent.shared
        self.view = view(agent.objective, agent.limits, agent.shared, whiten)
        self.rank = self.view.V.shape[0]
        change = self.view.inverse
        if agent.private.size:
            change = matrices.tidy(sp.block_diag([change, sp.eye_array(agent.private.size)]))

        def moved(form: Form) -> Form:
            return form.map(lambda B: matrices.tidy(B @ change))

        parts, limits = agent.split, moved(agent.limits)
        convex = moved(parts.convex)
        self.concave = moved(parts.tangent) if parts.tangent.terms else None
        sizes = [np.abs(form.c).max() for f in (convex.nonlinear, limits) for form in f.walk()]
        self.unit = min(1.0, float(max(sizes))) or 1.0

        self.variable = cp.Variable(change.shape[1], name="u")
        u = self.variable[: self.rank] if agent.private.size else self.variable
        self.step = cp.Parameter(nonneg=True, name="step", value=1.0)
        self.q = cp.Parameter(change.shape[1], name="q", value=np.zeros(change.shape[1]))
        g = cp.sum(statement.expression(convex - convex.c, self.variable))
        self.alpha, rest = self._curvature(moved(parts.squares))
        if rest is not None:
            g += rest[1] @ u
            if np.abs(matrices.stored(rest[0])).max(initial=0.0) > 1e-14 * self.alpha:
                g += cp.quad_form(u, rest[0] / 2, assume_PSD=True)
        objective = self.step * g + cp.sum_squares(u) / 2 + self.q @ self.variable
        self.problem = cp.Problem(
            cp.Minimize(objective), statement.constraints(limits, self.variable)
        )
        self._compiled: type[Workspace] | None = None

    def _curvature(self, squares: Form) -> tuple[float, tuple[Matrix, Array] | None]:
        """α, and the matrix αI − Q and the linear term that remain of −squares + α/2‖u‖²."""
        if not squares.terms:
            return 0.0, None
        rows = stack([t.arg * np.sqrt(2 * t.weight) for t in squares.terms])
        F = rows.B[:, : self.rank]
        alpha = calculus.top_curvature(F)
        rest = matrices.tidy(sp.eye_array(self.rank) * alpha - F.T @ F)
        return alpha, ((rest + rest.T) / 2, -(rows.c @ F))

    def open(self, kind: type[Workspace]) -> None:
        """Compile for this solver unless that is done, and drop any warm start."""
        self._workspace: Workspace | None = None
        if self._compiled is kind:
            return
        try:
            program = self.problem.get_problem_data(kind.dialect, enforce_dpp=True)[0]["param_prob"]
        except cp.SolverError:
            program = None
        if program is None or not kind.supports(program.cone_dims):
            raise ModelError(
                f"{self.label}: {kind.name} lacks a cone that this agent needs; try solver='clarabel'"
            )
        self._program = program
        top = program.var_id_to_col[self.variable.id]
        self._answer = slice(top, top + self.variable.size)
        self._compiled = kind

    def _load(self, step: float, size: float) -> Workspace:
        """Put a new step into the compiled data, with all variables in units of `size`.

        P changes with the step, so the workspace is new.
        """
        assert self._compiled is not None
        values = {self.step.id: np.array(step), self.q.id: np.zeros(self.q.shape)}
        quadratic = self._program.P is not None
        *P, self._c, _, A, self._b = self._program.apply_parameters(values, quad_obj=quadratic)
        self._step, self._size = step, size
        cone = self._program.cone_dims
        return self._compiled(P[0] if P else None, sp.csc_array(-A), self._b / size, cone)

    def solve(self, v: Array, mu: float, slope: Array) -> Array:
        """(u, w), where `slope` is the gradient of the part that is linearised."""
        step = 1 / (mu - self.alpha)
        size = max(math.sqrt(v @ v / len(v)), self.unit)
        if self._workspace is None or step != self._step or not 0.03 < size / self._size < 30:
            self._workspace = self._load(step, size)
        c, top = self._c.copy(), self._answer.start  # q adds to c at the variable's columns
        c[top : top + self.rank] -= v * (1 + self.alpha * step)
        if self.concave is not None:
            c[self._answer] -= step * slope
        kind, x = self._workspace.solve(c / self._size)
        if kind != "solved":
            kind, x = self._second_opinion(kind, c)
        return x[self._answer] * self._size

    def _second_opinion(self, kind: str, c: Array) -> Answer:
        """The answer may be far larger than v. Try the data's own size before giving up."""
        assert self._workspace is not None
        name, A, P = self._workspace.name, self._workspace.A, self._workspace.P
        if kind != "interrupted":
            size = max(np.abs(self._b).max(initial=self.unit), np.abs(c).max())
            self._workspace = self._load(self._step, size)
            second = self._workspace.solve(c / size)
            if second[0] == "solved":
                return second
            kind = kind if kind in FAILURES else second[0]
        if c[(np.diff(A.indptr) == 0) & (P.diagonal() == 0)].any():  # a free variable with a cost
            kind = "unbounded"
        possible = {
            "infeasible": self.problem.constraints,
            "unbounded": self.variable.size > self.rank,
        }
        if kind in FAILURES and possible.get(kind, True):
            raise SubproblemFailure(kind, f"{self.label}: {FAILURES[kind]}.")
        raise SubproblemFailure(
            "solver_error",
            f"{self.label}: {name} ended with '{kind}'. Try another solver, or rescale the data.",
        )
