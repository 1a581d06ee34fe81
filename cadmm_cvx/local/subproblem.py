"""One agent's convexified subproblem: a DPP cvxpy problem, compiled once and reused."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cadmm_cvx.local import statement
from cadmm_cvx.local.view import view
from cadmm_cvx.split import calculus, matrices
from cadmm_cvx.split.form import Form, stack
from cadmm_cvx.split.matrices import Array, Matrix
from cadmm_cvx.split.model import Group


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
        self._programs: dict[str, Any] = {}

    def _curvature(self, squares: Form) -> tuple[float, tuple[Matrix, Array] | None]:
        """α, and the matrix αI − Q and the linear term that remain of −squares + α/2‖u‖²."""
        if not squares.terms:
            return 0.0, None
        rows = stack([t.arg * np.sqrt(2 * t.weight) for t in squares.terms])
        F = rows.matrix[:, : self.rank]
        alpha = calculus.top_curvature(F)
        rest = matrices.tidy(sp.eye_array(self.rank) * alpha - F.T @ F)
        return alpha, ((rest + rest.T) / 2, -(rows.c @ F))

    def program(self, dialect: str) -> Any:
        """cvxpy's map from the parameters to a solver's data, or None if it lacks a cone."""
        if dialect not in self._programs:
            try:
                data = self.problem.get_problem_data(dialect, enforce_dpp=True)[0]
            except cp.SolverError:
                return None
            self._programs[dialect] = data["param_prob"]
        return self._programs[dialect]
