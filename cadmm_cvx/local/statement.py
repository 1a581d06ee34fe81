"""State a convex form in cvxpy again, over one new variable."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.wraps import nonneg_wrap

from cadmm_cvx.declare.losses import BELOW, POS, SQUARE
from cadmm_cvx.split.form import Form, Term
from cadmm_cvx.split.functions import MAX, Foreign
from cadmm_cvx.split.matrices import typical


def expression(form: Form, x: cp.Variable) -> cp.Expression:
    """The form, as a vector expression that cvxpy's rules prove convex."""
    parts = [] if form.B is None else [cp.Constant(form.B) @ x]
    for term in form.terms:
        count = len(term.owner)
        weights = sp.csr_array((term.weight, (term.owner, np.arange(count))), (form.size, count))
        if term.fn is not SQUARE:
            parts.append(weights @ _pieces(term, x))
            continue
        # t² as m·(t²/m), with m near the size of t, keeps the entries of its cone of one size.
        t, mean, m = _argument(term, x), term.weight.mean(), _unit(form, term)
        if form.size == 1:  # one cone, or none at all, instead of many
            t = cp.multiply(np.sqrt(term.weight / mean), t)
            parts.append(mean * m * cp.quad_over_lin(t, m))
        else:
            parts.append(
                (weights * m) @ cp.quad_over_lin(cp.reshape(t, (count, 1), "C"), m, axis=1)
            )
    return sum(parts, cp.Constant(form.c))


def _unit(form: Form, squares: Term) -> float:
    """The size of what is squared, where the squares balance the form's constant."""
    return float(np.sqrt(typical(form.c) / squares.weight.mean())) if form.c.any() else 1.0


def constraints(limits: Form, x: cp.Variable) -> list[cp.Constraint]:
    return [_pieces(term, x) for term in limits.terms]


def _argument(term: Term, x: cp.Variable) -> cp.Expression:
    arg = expression(term.arg, x)
    if term.width > 1:
        return cp.reshape(arg, (len(term.owner), term.width), order="C")
    # The calculus has checked that a convex argument of an even loss is not negative.
    return nonneg_wrap(arg) if term.arg.terms and term.fn.even else arg


def _pieces(term: Term, x: cp.Variable) -> Any:
    fn = term.fn
    if fn in (POS, MAX, BELOW) and (squares := [t for t in term.arg.terms if t.fn is SQUARE]):
        unit = _unit(term.arg, squares[0]) * squares[0].weight.mean()
        pieces = fn.cvxpy(_argument(term, x) / unit)  # its epigraph variable is then as large as x
        return pieces if fn is BELOW else pieces * unit
    if not isinstance(fn, Foreign):
        return fn.cvxpy(_argument(term, x), *term.params)
    args = []
    for slot, rows in zip(fn.slots, fn.rows(term.arg.size), strict=True):
        form = term.arg.take(rows)
        if slot.constant:
            args.append(cp.Constant(slot.fill(form.c)))
        elif form.terms and form.terms[0].weight[0] < 0:  # a concave argument
            args.append(slot.fill(-expression(-form, x)))
        else:
            args.append(slot.fill(expression(form, x)))
    atom = fn.atom.copy(args)
    if isinstance(atom, cp.Constraint):
        return atom
    flat = cp.vec(atom if fn.sign > 0 else -atom, order="C")
    return flat[term.params[0]] if term.params else flat
