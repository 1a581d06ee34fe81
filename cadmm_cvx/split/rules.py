"""cvxpy's atoms in terms of our own functions. A rule gives None where it does not apply."""

from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.quad_form import QuadForm

from cadmm_cvx.declare.errors import ModelError
from cadmm_cvx.declare.losses import HUBER, LOGISTIC
from cadmm_cvx.declare.penalties import PenaltyAtom
from cadmm_cvx.declare.spelling import quote
from cadmm_cvx.declare.trees import value_of
from cadmm_cvx.split import algebra, former, linear, quadratic
from cadmm_cvx.split.bounds import is_far_below, is_free, without_free
from cadmm_cvx.split.form import Form, constant, weave
from cadmm_cvx.split.wording import refusal

POWERS, NORMS = (cp.Power, cp.PowerApprox), (cp.Pnorm, cp.PnormApprox)
MEANS = (cp.GeoMean, cp.GeoMeanApprox)


def _power(node: Any, forms: list[Form]) -> Form | None:
    p = float(node.p.value)
    if p == 2 or (p in (4, 8) and not node.is_convex()):
        for _ in range(int(np.log2(p))):
            forms = [algebra.square(forms[0])]
        return forms[0]
    return forms[0] if p == 1 else constant(np.ones(node.size)) if p == 0 else None


def _abs(node: Any, forms: list[Form]) -> Form | None:
    if forms[0].is_complex and forms[0].terms:
        return None
    return algebra.absolute(forms[0])


def _reduce(rule: Callable[[Form, int], Form | None]) -> Callable[..., Form | None]:
    """A rule for an atom with an axis, from one for groups of neighbours."""
    return lambda node, forms: rule(*linear.groups(node, forms[0]))


def _of_moduli(rule: Callable[[Form, int], Form]) -> Callable[..., Form | None]:
    def lower(node: Any, forms: list[Form]) -> Form | None:
        moduli = _abs(node, forms)
        return None if moduli is None else rule(*linear.groups(node, moduli))

    return lower


def _pnorm(node: Any, forms: list[Form]) -> Form | None:
    if node.p != 2 or forms[0].terms:
        return None
    return algebra.norm(*linear.groups(node, forms[0]))


def _quad_over_lin(node: Any, forms: list[Form]) -> Form | None:
    if not node.args[1].is_constant():
        return None
    if not forms[1].c[0] > 0:
        raise refusal(node, "the denominator is not positive")
    squares, width = linear.groups(node, algebra.square_modulus(forms[0]))
    return squares.sums(width) * (1 / forms[1].c[0])


def _maximum(node: Any, forms: list[Form]) -> Form:
    """Or the minimum."""
    sign = 1.0 if type(node) is cp.maximum else -1.0
    forms = [form * sign for form in linear.broadcast(node, forms)]
    if any(is_free(form).any() for form in forms):
        woven, entries = without_free(weave(forms), len(forms)), len(forms) * np.arange(node.size)
        forms = [woven.take(entries + k) for k in range(len(forms))]
    return algebra.maximum(forms, is_far_below) * sign


def _largest(form: Form, width: int) -> Form:
    return algebra.largest(without_free(form, width), width)


def _cummax(node: Any, forms: list[Form]) -> None:
    if node.axis is None and node.ndim > 1:
        raise ModelError(f"{quote(node)} needs an axis; cvxpy gives it no value without one")


def _geo_mean(node: Any, forms: list[Form]) -> Form | None:
    """To cvxpy, the mean of one entry is that entry, of either sign."""
    if len(node.w) > 1:
        return None
    places = np.arange(forms[0].size, dtype=float).reshape(node.args[0].shape)
    return forms[0].take(np.ravel(node.numeric([places])).astype(int))


def _nuclear(node: Any, forms: list[Form]) -> None:
    if node.args[0].ndim != 2:
        raise ModelError(f"the argument of {quote(node)} must be a matrix")


def _huber(node: Any, forms: list[Form]) -> Form | None:
    form = algebra.absolute(forms[0]) if forms[0].is_complex else forms[0]
    return form.apply(HUBER, value_of(node.M)) if len(forms) == 1 else None


def _penalty(node: Any, forms: list[Form]) -> Form:
    form, *params = linear.broadcast(node, forms)
    node.penalty.check(*(p.c for p in params))
    return form.apply(node.penalty, *(p.c for p in params))


RULES: dict[type, Callable[[Any, list[Form]], Form | None]] = {
    cp.abs: _abs,
    **dict.fromkeys(POWERS, _power),
    cp.huber: _huber,
    cp.logistic: lambda node, forms: forms[0].apply(LOGISTIC),
    **dict.fromkeys((cp.maximum, cp.minimum), _maximum),
    cp.max: _reduce(_largest),
    cp.min: _reduce(lambda form, width: -_largest(-form, width)),
    cp.cummax: _cummax,
    cp.norm1: _of_moduli(Form.sums),
    cp.norm_inf: _of_moduli(algebra.largest),
    **dict.fromkeys(NORMS, _pnorm),
    cp.quad_over_lin: _quad_over_lin,
    QuadForm: quadratic.lower,
    cp.normNuc: _nuclear,
    **dict.fromkeys(MEANS, _geo_mean),
    PenaltyAtom: _penalty,
}

# Where the rules differed when each version of checkpoints came out. Those hold the forms' hash.
FORMER_RULES: dict[int, dict[type, Any]] = {
    version: {
        QuadForm: partial(former.quad_form, version=version),
        cp.maximum: former.maximum,
        cp.minimum: lambda node, forms: -former.maximum(node, [-form for form in forms]),
        cp.max: _reduce(algebra.largest),
        cp.min: _reduce(lambda form, width: -algebra.largest(-form, width)),
        **dict.fromkeys(MEANS if version == 1 else ()),
    }
    for version in (1, 2)
}
