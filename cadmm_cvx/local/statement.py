"""State a convex form in cvxpy again, over one new variable. Its rows should be normalised."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.wraps import nonneg_wrap

from cadmm_cvx.declare.losses import SQUARE
from cadmm_cvx.split.form import Form, Term
from cadmm_cvx.split.functions import Foreign


def expression(form: Form, x: cp.Variable) -> cp.Expression:
    """The form, as a vector expression that cvxpy's rules prove convex."""
    parts = [] if form.B is None else [cp.Constant(form.B) @ x]
    for term in form.terms:
        count = len(term.owner)
        weights = sp.csr_array((term.weight, (term.owner, np.arange(count))), (form.size, count))
        if term.fn is not SQUARE:
            parts.append(weights @ _pieces(term, x))
            continue
        t, total = _argument(term, x), term.weight.sum()
        if form.size == 1:  # one cone, or none at all, instead of many
            parts.append(total * cp.sum_squares(cp.multiply(np.sqrt(term.weight / total), t)))
        else:
            parts.append(weights @ cp.square(t))
    return sum(parts, cp.Constant(form.c))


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
