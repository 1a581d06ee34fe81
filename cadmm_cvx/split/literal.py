"""Rules that read a formula as it is printed, where it has no tight split."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.prod import Prod
from cvxpy.atoms.quad_form import QuadForm

from cadmm_cvx.declare.losses import LOGISTIC, SQUARE, Pos
from cadmm_cvx.declare.smooth import SmoothAtom
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.split import algebra, linear, maps
from cadmm_cvx.split.foreign import Foreign
from cadmm_cvx.split.form import Form, Term, constant, stack, weave
from cadmm_cvx.split.rules import NORMS, POWERS

Rule = Callable[[Any, list[Form]], Form | None]


class Continued(Pos):
    """For an argument beyond its domain, where any other value would do as well.

    Its slope is that from inside. With one of 0, the edge would pass for a stationary point.
    """

    def slope(self, t: Array) -> Array:
        return np.ones_like(t)


CONTINUED = Continued()


def product(a: Form, b: Form) -> Form:
    return algebra.product(a, b, lambda p, q: weave([p, q]).apply(maps.PRODUCT, width=2))


def _exponent(form: Form) -> Form | None:
    """t, if the form is c·(1 + exp(t)) with c > 0. Its logarithm and reciprocal never overflow."""
    fn = form.terms[0].fn if form.terms else None
    term = algebra.single(form, fn) if fn and fn.name == "exp" else None
    if term is None or min(term.weight.min(), form.c.min()) <= 0:
        return None
    return term.arg + np.log(term.weight / form.c)


def reciprocal(form: Form) -> Form:
    if form.is_complex:
        return product(form.part(np.conj), reciprocal(algebra.square_modulus(form)))
    if (t := _exponent(form)) is not None:
        return (-t).apply(maps.SIGMOID) * (1 / form.c)
    return form.apply(maps.RECIPROCAL)


def _log(node: Any, forms: list[Form]) -> Form:
    shift = float(type(node) is cp.log1p)
    form = forms[0] + shift
    if (t := _exponent(form)) is not None:
        return t.apply(LOGISTIC) + np.log(form.c)
    if algebra.is_nonneg(form.nonlinear) and form.B is None and form.c.min() > 0:
        return (form.nonlinear * (1 / form.c)).apply(maps.LOG1P) + np.log(form.c)
    return forms[0].apply(maps.LOG1P if shift else maps.LOG)


def is_polynomial(node: Any) -> bool:
    """Whether it is a whole power that cvxpy's conic solvers would keep from a negative base."""
    if type(node) not in POWERS:
        return False
    p = float(node.p.value)
    return p > 2 and p % 1 == 0 and np.log2(p) % 1 != 0 and not node.args[0].is_nonneg()


def power(node: Any, forms: list[Form]) -> Form:
    p, (base,) = float(node.p.value), forms
    if p > 1 and p % 1 == 0:
        return base.apply(maps.POLYNOMIAL, p)
    if p == -1 and _exponent(base) is not None:
        return reciprocal(base)
    if p == 0.5 and (norm := _as_norm(base)) is not None:
        return norm
    return base.apply(maps.POLE if p < 0 else maps.ROOT if p < 1 else maps.POWER, p)


def _as_norm(form: Form) -> Form | None:
    """The root of a sum of squares."""
    if form.B is not None or [term.fn for term in form.terms] != [SQUARE]:
        return None
    term = form.terms[0]
    if min(term.weight.min(), form.c.min()) < 0:
        return None
    counts = np.bincount(term.owner, minlength=form.size)
    if counts.min() < counts.max():
        return None
    rows, owner = term.arg * np.sqrt(term.weight), term.owner
    if form.c.any():
        rows, owner = stack([rows, constant(np.sqrt(form.c))]), np.r_[owner, : form.size]
    return algebra.norm(rows.take(np.argsort(owner, kind="stable")), len(owner) // form.size)


def _entropy(node: Any, forms: list[Form]) -> Form:
    x, y = forms if forms[0].size == forms[1].size else linear.broadcast(node, forms)
    relative = -x.apply(maps.ENTR) - product(x, y.apply(maps.LOG))
    return relative - x + y if type(node) is cp.kl_div else relative


def _running_product(form: Form, width: int) -> Form:
    """Within each `width` neighbours. Each round doubles the number of factors."""
    entries, reach = np.arange(form.size), 1
    while reach < width:
        late = entries % width >= reach
        longer = product(form.take(entries[late]), form.take(entries[late] - reach))
        order = np.argsort(np.append(entries[~late], entries[late]))
        form, reach = stack([form.take(entries[~late]), longer]).take(order), 2 * reach
    return form


def _prod(node: Any, forms: list[Form]) -> Form:
    def whole(rows: np.ndarray) -> Form:
        if (width := rows.shape[1]) == 1:
            return form.take(rows.ravel())
        return product(whole(rows[:, : width // 2]), whole(rows[:, width // 2 :]))

    form, width = linear.groups(node, forms[0])
    return whole(np.arange(form.size).reshape(-1, width))


def _cumprod(node: Any, forms: list[Form]) -> Form:
    order = np.arange(node.size).reshape(node.args[0].shape)
    order = order.ravel()[None] if node.axis is None else np.moveaxis(order, node.axis, -1)
    return _running_product(forms[0].take(order.ravel()), order.shape[-1]).take(
        np.argsort(order.ravel())
    )


def _quad_over_lin(node: Any, forms: list[Form]) -> Form:
    squares, width = linear.groups(node, algebra.square_modulus(forms[0]))
    return product(
        squares.sums(width), forms[1].apply(maps.POLE, -1).take(np.zeros(node.size, int))
    )


def _quad_form(node: Any, forms: list[Form]) -> Form:
    x, P = forms
    i, j = np.indices((x.size, x.size)).reshape(2, -1)
    return algebra.real(product(product(x.part(np.conj).take(i), x.take(j)), P).sums(P.size))


def _norm(node: Any, forms: list[Form]) -> Form | None:
    return algebra.norm(*linear.groups(node, forms[0])) if node.p == 2 else None


def _numpy(node: Any, forms: list[Form]) -> Form:
    entries = np.arange(node.size)
    fn = maps.Numpy(node.function)
    return Term(fn, forms[0], (entries,), entries, np.ones(node.size), 0).alone(node.size)


def _curve(curve: maps.Curve) -> Rule:
    return lambda node, forms: forms[0].apply(curve)


CURVES = (maps.SIN, maps.COS, maps.TAN, maps.SINH, maps.TANH, maps.ASINH, maps.ATANH, maps.NORMCDF)
ENTRYWISE: dict[type, Rule] = {
    **{getattr(cp.nlp, curve.name): _curve(curve) for curve in CURVES},
    **{atom: _curve(curve) for atom, curve in maps.OF_LOSSES.items()},
    **dict.fromkeys(POWERS, power),
    **dict.fromkeys((cp.log, cp.log1p), _log),
    **dict.fromkeys((cp.kl_div, cp.rel_entr), _entropy),
    cp.xexp: lambda node, forms: product(forms[0], forms[0].apply(maps.EXP)),
}
RULES: dict[type, Rule] = {
    **ENTRYWISE,
    **dict.fromkeys(NORMS, _norm),
    cp.abs: lambda node, forms: algebra.absolute(forms[0]),
    cp.quad_over_lin: _quad_over_lin,
    QuadForm: _quad_form,
    Prod: _prod,
    cp.cumprod: _cumprod,
    SmoothAtom: _numpy,
}


def as_map(term: Term) -> Form | None:
    """The pieces of one of cvxpy's convex or concave atoms, with derivatives of our own.

    A constraint holds its argument in the domain, but only in the limit. So where the atom is
    finite on the edge, it is continued beyond.
    """
    fn = term.fn
    if not isinstance(fn, Foreign) or any(slot.complex for slot in fn.slots):
        return None
    atom, forms = fn.atom, [term.arg.take(rows) for rows in fn.rows(term.arg.size)]
    if type(atom) is cp.log_sum_exp:
        rows, width = linear.groups(atom, forms[0])
        return (rows.apply(maps.LOG_SUM_EXP, width=width) if width > 1 else rows).take(*term.params)
    if type(atom) is cp.quad_over_lin:
        return _quad_over_lin(atom, forms).take(*term.params)
    if not fn.elementwise or type(atom) not in ENTRYWISE:
        return None
    finite = float(atom.p.value) > 0 if type(atom) in POWERS else type(atom) is not cp.log
    if fn.composed and finite and fn.floored(term.arg.size).any():
        if type(atom) in POWERS and atom.p.value >= 2:
            return forms[0].apply(maps.HINGED_POWER, float(atom.p.value))
        forms[0] = forms[0] if algebra.is_nonneg(forms[0]) else forms[0].apply(CONTINUED)
    pieces = ENTRYWISE[type(atom)](atom, forms)
    return None if pieces is None else pieces * fn.sign
