"""Read a cvxpy constraint into a form with one entry, whose value is the violation."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from cadmm_cvx.declare.errors import ModelError
from cadmm_cvx.declare.losses import BELOW, ZERO
from cadmm_cvx.declare.spelling import quote
from cadmm_cvx.linalg.matrices import Array, row_counts, row_squares
from cadmm_cvx.split import algebra, calculus
from cadmm_cvx.split.bounds import is_free, is_free_cone
from cadmm_cvx.split.duals import Duals
from cadmm_cvx.split.form import Form, constant, stack, total
from cadmm_cvx.split.lowering import Lowering
from cadmm_cvx.split.violations import CONES, QUADRATURES
from cadmm_cvx.split.whole import frozen, whole

EQUALITIES = (cp.constraints.Equality, cp.Zero)
INEQUALITIES = {cp.constraints.Inequality: 1.0, cp.NonPos: 1.0, cp.NonNeg: -1.0}  # expr·sign ≤ 0
ROUNDED = 1e-13  # of a constraint's constants: what a sum of many numbers may lose


def lower_constraint(constraint: Any, lower: Lowering, duals: Duals | None = None) -> Form:
    """`duals` notes where each piece came from."""
    kind = type(constraint)

    def noted(form: Form, entries: Array, factors: Array) -> Form:
        return duals.noted(form, constraint, entries, factors) if duals else form

    if kind not in (*EQUALITIES, *INEQUALITIES, *CONES):
        raise ModelError(f"no rule covers the constraint {quote(constraint)}")
    if not all(dual.size for dual in constraint.dual_variables[:1]):
        return noted(constant(0.0), np.zeros(0, int), np.zeros(0))
    if kind in EQUALITIES:
        form = _rounded(lower.root(constraint.expr, typed=False), constraint, lower)
        entries, parts = np.arange(form.size), np.ones(form.size)
        if form.is_complex:
            form = stack([algebra.real(form), algebra.imag(form)])
            entries, parts = np.tile(entries, 2), np.append(parts, 1j * parts)
        if form.terms:
            lower.no_split()
        form, factors = _legible(form)
        return noted(form.apply(ZERO).sums(form.size), entries, factors * parts)
    if kind in INEQUALITIES:
        form = _rounded(lower.root(constraint.expr), constraint, lower) * INEQUALITIES[kind]
        bounded = np.flatnonzero(form.c != -np.inf if lower.former else ~is_free(form))
        if not len(bounded):
            return noted(constant(0.0), bounded, np.zeros(0))
        if (rows := calculus.as_convex(form := form.take(bounded))) is None:
            lower.no_split()
            rows = form
        rows, factors = _legible(rows)
        return noted(rows.apply(BELOW).sums(rows.size), bounded, factors)
    forms = [lower.root(arg) for arg in constraint.args]
    if not lower.former and is_free_cone(constraint, forms):
        return noted(constant(0.0), np.zeros(0, int), np.zeros(0))
    if any(form.terms for form in forms):
        if kind not in (cp.PSD, cp.SOC):
            raise ModelError(f"the constraint {quote(constraint)} must have affine arguments")
        lower.no_split()
    if kind in QUADRATURES:
        return whole(constraint, forms, 1)
    cones = _cones(frozen(constraint), forms)
    return total([noted(cone, entries, np.ones(len(entries))) for cone, entries in cones])


def _rounded(form: Form, constraint: Any, lower: Lowering) -> Form:
    """A row without variables, such as 0.1 + 0.2 <= 0.3, may be off by rounding."""
    if lower.version_1 or not np.count_nonzero(form.c):
        return form
    fixed = np.ones(form.size, bool) if form.B is None else row_counts(form.B) == 0
    for term in form.terms:
        fixed[term.owner] = False
    if not np.count_nonzero(form.c[fixed]):
        return form
    sides = (lower.fresh()(arg).c.reshape(arg.shape) for arg in constraint.args)
    sizes = np.ravel(sum(map(np.abs, sides)))
    slight = np.isfinite(sizes) & (np.abs(form.c) <= ROUNDED * sizes)
    return replace(form, c=np.where(fixed & slight, 0, form.c))


def _cones(cone: Any, forms: list[Form]) -> Iterator[tuple[Form, Array]]:
    """Each with the entries of its multiplier. cvxpy takes complex matrices one at a time."""
    entries, first = np.arange(sum(dual.size for dual in cone.dual_variables)), cone.args[0]
    if type(cone) is cp.PSD and first.ndim > 2 and forms[0].is_complex:
        for k in np.ndindex(first.shape[:-2]):
            own = entries.reshape(first.shape)[k].ravel()
            yield whole(cp.PSD(first[k]), [forms[0].take(own)], 1), own
    else:
        yield whole(cone, forms, 1), entries


def _legible(form: Form) -> tuple[Form, Array]:
    """Short linear rows lengthened, so that a small violation is a small distance; and by what."""
    if form.terms or form.B is None or (squares := row_squares(form.B)).min() >= 1:
        return form, np.ones(form.size)
    length = np.sqrt(squares)
    factors = 1 / np.where((length > 0) & (length < 1), length, 1.0)
    return form * factors, factors
