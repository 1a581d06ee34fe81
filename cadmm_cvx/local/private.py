"""An agent's value at a given shared point, with its private variables at their best."""

from dataclasses import replace

import cvxpy as cp
import numpy as np

from cadmm_cvx.local import statement
from cadmm_cvx.split import calculus
from cadmm_cvx.split.form import Form
from cadmm_cvx.split.matrices import Array
from cadmm_cvx.split.model import Group

SLACK = 1e-6  # a converged point violates no constraint by more


def _fixed(form: Form, x: Array) -> Form:
    """The form as a function of the private variables alone."""
    terms = tuple(replace(term, arg=_fixed(term.arg, x)) for term in form.terms)
    if form.B is None:
        return Form(None, form.c, terms)
    return Form(form.B[:, len(x) :], form.c + form.B[:, : len(x)] @ x, terms)


def value(group: Group, x: Array) -> float:
    """The sum of the group's objectives at x, or inf if x is infeasible for any of them."""
    if group.custom:
        return group.custom.value(x)
    if group.private.size:
        best = _minimiser(group, x)
        if best is None or not np.isfinite(best).all():
            return np.inf if best is None else -np.inf
        x = np.append(x, best)
    total = float(group.objective.value(x).sum())
    return total if group.limits.value(x).max() <= SLACK and total == total else np.inf


def _minimiser(group: Group, x: Array) -> Array | None:
    """The best private values: None if there are none, inf if there is no bound.

    A concave part is linearised again and again from the current values, so its minimum is local.
    """
    convex, concave = calculus.pair(group.objective)
    convex, concave, limits = (_fixed(form, x) for form in (convex, concave, group.limits))
    w, slope = cp.Variable(group.private.size), cp.Parameter(group.private.size)
    values = [np.ones(v.shape) if v.value is None else v.value for v in group.private.variables]
    point = group.private.pack(values, "a private variable's value")
    objective = cp.Minimize(cp.sum(statement.expression(convex, w)) - slope @ w)
    for slack in (0.0, 0.5 * SLACK):
        constraints = statement.constraints(limits, w)
        problem = cp.Problem(objective, [_loosened(c, slack) for c in constraints])
        for _ in range(200):
            slope.value = np.nan_to_num(concave.gradient(point, np.ones(1)) + 0 * point)
            try:
                problem.solve(solver=cp.CLARABEL)
            except cp.SolverError:
                break
            if problem.status in (cp.UNBOUNDED, cp.UNBOUNDED_INACCURATE):
                return point + np.inf
            if w.value is None:
                break
            if not concave.terms or np.allclose(w.value, point, rtol=1e-7, atol=1e-9):
                return w.value
            point = w.value
        else:
            return point
    return None


def _loosened(constraint: cp.Constraint, slack: float) -> cp.Constraint:
    if not slack or not isinstance(constraint, cp.constraints.Equality | cp.constraints.Inequality):
        return constraint
    equality = isinstance(constraint, cp.constraints.Equality)
    return cp.sum((cp.abs if equality else cp.pos)(constraint.expr)) <= slack / 2
