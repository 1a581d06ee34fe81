"""An agent's value at a given shared point, with its private variables at their best."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import cvxpy as cp
import numpy as np

from cadmm_cvx.certify.feasible import SLACK, least_size, meets
from cadmm_cvx.declare.space import Space
from cadmm_cvx.linalg import matrices
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.local import statement
from cadmm_cvx.scale.frame import Frame
from cadmm_cvx.scale.normal import normalised
from cadmm_cvx.scale.units import Settled
from cadmm_cvx.split import calculus
from cadmm_cvx.split.form import Form, Term
from cadmm_cvx.split.group import Group

TANGENTS = 200  # how often a concave part is linearised, at most


def _fixed(form: Form, x: Array) -> Form:
    """The form as a function of the private variables alone."""
    terms = tuple(replace(term, arg=_fixed(term.arg, x)) for term in form.terms)
    if form.B is None:
        return Form(None, form.c, terms)
    return Form(form.B[:, len(x) :], form.c + form.B[:, : len(x)] @ x, terms)


def _varies(term: Term) -> Array:
    """Which pieces depend on any variable."""
    arg = term.arg
    rows = np.zeros(arg.size, bool) if arg.B is None else matrices.row_counts(arg.B) > 0
    for inner in arg.terms:
        rows[inner.owner[_varies(inner)]] = True
    if not term.width:
        return np.full(len(term.owner), rows.any())
    return np.asarray(rows.reshape(-1, term.width).any(axis=1))


def _varying(form: Form) -> Form:
    """Without its constant pieces, which a solver would refuse for the least violation."""
    terms = (term.pieces(np.flatnonzero(_varies(term))) for term in form.terms)
    return replace(form, terms=tuple(term for term in terms if len(term.owner)))


def given(group: Group, x: Array) -> Group:
    """The group at x, with its private variables in the place of the shared ones."""
    objective, form = _fixed(group.objective, x), _varying(_fixed(group.constraints, x))
    return replace(
        group, objective=objective, constraints=form, space=group.private, private=Space([])
    )


def value(settled: Settled, x: Array, minimise: Callable[[Group], Array | None]) -> float:
    """The sum of a group's objectives at x, or inf if x is infeasible for any of them.

    `minimise` is for private variables that one conic problem, in the first units, does not find.
    """
    group, frame = settled.declared, settled.frame
    if group.custom:
        return group.custom.value(x)
    if group.private.size:
        best = None if group.composite else _minimiser(settled, x)
        if best is None or not _meets(group, np.append(x, best)):
            best = minimise(given(group, x))
        if best is None or not np.isfinite(best).all():
            return np.inf if best is None else -np.inf
        x = np.append(x, best)
    total = float(normalised(group.objective, frame.kept()).value(x).sum())
    return total if total == total and _meets(group, x) else np.inf


def _meets(group: Group, x: Array) -> bool:
    return meets(group, x, np.abs(x), least_size(group, x, np.abs(x)))


def _violation(form: Form, x: Array) -> float:
    """The largest relative one, in normalised constraints."""
    return max((t.fn.value(t.argument(x), *t.params).max() for t in form.terms), default=0.0)


def _minimiser(settled: Settled, x: Array) -> Array | None:
    """The best private values: None if a conic solver finds none, which proves nothing.

    A concave part is linearised again and again from the current values, so its minimum is local.
    """
    group, frame, n = settled.group, settled.frame, len(x)
    start = frame.to_user(frame.at(np.ones(len(frame.unit))))[n:]
    v = frame.from_user(np.append(x, group.private.current(start)))
    centre, unit = frame.centre[n:], frame.unit[n:]
    own = Frame(0 * unit, None, 0 * unit, np.ones(len(unit)))

    def scaled(form: Form) -> Form:
        """In the private variables' own units."""
        form = _fixed(form, v[:n]).shifted(centre)
        return form.map(lambda B: matrices.tidy(B * unit))

    convex, concave = map(scaled, calculus.pair(group.objective))
    convex, concave = normalised(_varying(convex), own), normalised(_varying(concave), own)
    form = _varying(scaled(normalised(group.constraints, frame)))
    sizes = [np.abs(t.weight).sum() for t in convex.terms]
    size = sum(sizes, 0.0 if convex.B is None else abs(convex.B).sum()) or 1.0
    w, slope, point = cp.Variable(len(unit)), cp.Parameter(len(unit)), (v[n:] - centre) / unit
    total, constraints = statement.stated(convex - convex.c, form, w)
    objective = cp.Minimize((total - slope @ w) / size)
    for slack in (0.0, SLACK):
        w.value = None  # cvxpy's sum_largest can fail to compile with one
        problem = cp.Problem(objective, [_loosened(c, slack) for c in constraints])
        for left in reversed(range(TANGENTS)):
            slope.value = np.nan_to_num(concave.gradient(point, np.ones(1)) + 0 * point)
            try:
                with warnings.catch_warnings(action="ignore"):  # its accuracy is checked below
                    problem.solve(solver=cp.CLARABEL)
            except cp.SolverError:
                break
            solved = problem.status == cp.OPTIMAL or (slack and w.value is not None)
            if not solved or _violation(form, w.value) > SLACK:
                break
            if not (concave.terms and left) or np.allclose(w.value, point, rtol=1e-7, atol=1e-9):
                return frame.to_user(np.append(v[:n], centre + unit * w.value))[n:]
            point = w.value
    return None


def _loosened(constraint: cp.Constraint, slack: float) -> cp.Constraint:
    if not slack or not isinstance(constraint, cp.constraints.Equality | cp.constraints.Inequality):
        return constraint
    equality = isinstance(constraint, cp.constraints.Equality)
    return cp.sum((cp.abs if equality else cp.pos)(constraint.expr)) <= slack / 2
