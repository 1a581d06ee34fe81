"""One agent's convexified subproblem: a DPP cvxpy problem, compiled once and reused."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cadmm_cvx.declare.errors import ModelError
from cadmm_cvx.local import statement
from cadmm_cvx.local.block import SubproblemFailure
from cadmm_cvx.local.view import view
from cadmm_cvx.local.workspaces import Workspace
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
    """minimise step·(g + ½uᵀ(αI − Q)u) − tangentᵀ(u, w) + ½‖u − centre‖², over u and private w.

    With f = g − ½uᵀQu, step = 1/(μ − α) and centre = μ·v·step, the minimiser is that of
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
        self.centre = cp.Parameter(self.rank, name="centre", value=np.zeros(self.rank))
        self.tangent = cp.Parameter(
            change.shape[1], name="tangent", value=np.zeros(change.shape[1])
        )
        g = cp.sum(statement.expression(convex - convex.c, self.variable))
        self.alpha, rest = self._curvature(moved(parts.squares))
        if rest is not None:
            g += rest[1] @ u
            if np.abs(matrices.stored(rest[0])).max(initial=0.0) > 1e-14 * self.alpha:
                g += cp.quad_form(u, rest[0] / 2, assume_PSD=True)
        objective = self.step * g + cp.sum_squares(u - self.centre) / 2
        if self.concave is not None:
            objective -= self.tangent @ self.variable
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
        # cvxpy's tensors map the parameters to [A b] by columns, and to c.
        self._b_of_centre = self._columns(sp.csc_array(program.A), self.centre, program.constr_size)
        if self.concave is not None:
            self._c_of_tangent = self._columns(sp.csc_array(program.q), self.tangent, 0)[:-1]
        self._compiled = kind

    def _columns(self, tensor: sp.csc_array, parameter: cp.Parameter, last: int) -> Matrix:
        left = self._program.param_id_to_col[parameter.id]
        entries = sp.coo_array(tensor[:, left : left + parameter.size])
        height = last or tensor.shape[0]
        places = entries.row - (tensor.shape[0] - height), entries.col
        return matrices.tidy(sp.csr_array((entries.data, places), shape=(height, parameter.size)))

    def _load(self, step: float) -> Workspace:
        """Put a new step into the compiled data. P changes with it, so the workspace is new."""
        assert self._compiled is not None
        values = {p.id: np.zeros(p.shape) for p in (self.centre, self.tangent)}
        values[self.step.id] = np.array(step)
        quadratic = self._program.P is not None
        *P, self._c, _, A, self._b = self._program.apply_parameters(values, quad_obj=quadratic)
        self._step = step
        cone = self._program.cone_dims
        return self._compiled(P[0] if P else None, sp.csc_array(-A), cone, self.unit)

    def solve(self, v: Array, mu: float, slope: Array) -> Array:
        """(u, w), where `slope` is the gradient of the part that is linearised."""
        step = 1 / (mu - self.alpha)
        if self._workspace is None or step != self._step:
            self._workspace = self._load(step)
        b = self._b + self._b_of_centre @ (v * (1 + self.alpha * step))
        c = self._c if self.concave is None else self._c + self._c_of_tangent @ (step * slope)
        kind, x = self._workspace.solve(b, c)
        if kind == "solved":
            return x[self._answer]
        if kind in FAILURES:
            raise SubproblemFailure(kind, f"{self.label}: {FAILURES[kind]}.")
        raise SubproblemFailure(
            "solver_error",
            f"{self.label}: {self._workspace.name} ended with '{kind}'. "
            "Try another solver, or rescale the data.",
        )
