"""State convex forms in cvxpy again, over one new variable. Their rows should be normalised."""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.wraps import nonneg_wrap

from cadmm_cvx.declare.losses import SQUARE
from cadmm_cvx.linalg import matrices
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.split.foreign import Foreign
from cadmm_cvx.split.form import Form, Term
from cadmm_cvx.split.restating import restated


def stated(objective: Form, constraints: Form, x: cp.Variable) -> tuple[Any, list[cp.Constraint]]:
    """The sum of the objective; one for each term of the `constraints`, and then any others."""
    statement = Statement(x)
    total = statement.total(objective)
    return total, [statement.pieces(term) for term in constraints.terms] + statement.auxiliary


def backend(problem: cp.Problem) -> str | None:
    """cvxpy's choice, made here so that it does not warn of a problem that the user never saw."""
    return None if problem._supports_cpp() and problem._max_ndim() <= 2 else cp.SCIPY_CANON_BACKEND


def _added(parts: list[cp.Expression], constant: Array) -> cp.Expression:
    if constant.any() or not parts:
        parts = [*parts, cp.Constant(constant)]
    return sum(parts[1:], parts[0])


class Statement:
    """`auxiliary` gathers the constraints that some atoms and cones bring with them."""

    def __init__(self, x: cp.Variable) -> None:
        self.x = x
        self.auxiliary: list[cp.Constraint] = []

    def total(self, form: Form) -> cp.Expression:
        """A form of one entry, as a scalar. cvxpy's time goes by the number of atoms."""
        parts = [] if form.B is None else [matrices.dense(form.B)[0] @ self.x]
        for term in form.terms:
            if term.fn is SQUARE:
                parts.append(self._squares(term))
            else:
                parts.append(term.weight @ self.pieces(term))
        return _added(parts, form.c[0])

    def _squares(self, term: Term) -> cp.Expression:
        """Their sum takes one cone, or none at all, instead of many."""
        total = term.weight.sum()
        shares = np.sqrt(term.weight / total)
        return total * cp.sum_squares(self._argument(replace(term, arg=term.arg * shares)))

    def expression(self, form: Form) -> cp.Expression:
        """The form, as a vector expression that cvxpy's rules prove convex."""
        parts = [] if form.B is None else [cp.Constant(form.B) @ self.x]
        for term in form.terms:
            count = len(term.owner)
            places = term.owner, np.arange(count)
            weights = sp.csr_array((term.weight, places), (form.size, count))
            if term.fn is SQUARE and form.size == 1:
                parts.append(cp.reshape(self._squares(term), 1, order="C"))
            else:
                parts.append(weights @ self.pieces(term))
        return _added(parts, form.c)

    def _argument(self, term: Term) -> cp.Expression:
        arg = self.expression(term.arg)
        if term.width > 1:
            return cp.reshape(arg, (len(term.owner), term.width), order="C")
        # The calculus has checked that a convex argument of an even loss is not negative.
        return nonneg_wrap(arg) if term.arg.terms and term.fn.even else arg

    def pieces(self, term: Term) -> Any:
        fn = term.fn
        if not isinstance(fn, Foreign):
            return fn.cvxpy(self._argument(term), *term.params)
        args = []
        for slot, rows in zip(fn.slots, fn.rows(term.arg.size), strict=True):
            form = term.arg.take(rows)
            if slot.constant:
                args.append(cp.Constant(slot.fill(form.c)))
            elif form.terms and form.terms[0].weight[0] < 0:  # a concave argument
                args.append(slot.fill(-self.expression(-form)))
            else:
                args.append(slot.fill(self.expression(form)))
        atom, auxiliary = restated(fn.atom, args)
        self.auxiliary += auxiliary
        if isinstance(atom, cp.Constraint):
            return atom
        flat = cp.vec(atom if fn.sign > 0 else -atom, order="C")
        return flat[term.params[0]] if term.params else flat
