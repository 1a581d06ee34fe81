"""Pick closed-form operators from the structure of a group's forms."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from cadmm_cvx.declare.exponentials import Steep
from cadmm_cvx.declare.losses import (
    ABS,
    BALL,
    BELOW,
    MISFITS,
    SQUARE,
    SQUARE_GAP,
    Indicator,
    Loss,
    Shifted,
)
from cadmm_cvx.linalg.matrices import Array, Matrix, typical
from cadmm_cvx.local import closed_atoms, domains, gauges, inequalities, least
from cadmm_cvx.local.exponential_prox import SteepProx
from cadmm_cvx.local.prox import ProxOperator, RadialProx
from cadmm_cvx.local.quadric import QuadricProx, signed_squares
from cadmm_cvx.split import algebra
from cadmm_cvx.split.form import Form, Term
from cadmm_cvx.split.functions import NORM
from cadmm_cvx.split.group import Group

Match = Callable[[Term, int, str], ProxOperator | None]
WILD = 1e4  # times the typical constant: an outlier that would cost the loop digits


def operators(group: Group, basic: bool = False) -> list[ProxOperator] | None:
    """An operator for every term of the group, or None if any term lacks one.

    The `basic` operators are those of the losses that forms hold, without cvxpy's further atoms.
    """
    if group.private.size or group.custom or group.composite:
        return None
    columns, role = group.shared, group.role
    found = matched((*group.objective.terms, *group.constraints.terms), columns, role)
    if found is not None or basic:
        return found
    if (
        found := matched(closed_atoms.recognised(group.objective), columns, role, _further)
    ) is None:
        return None
    needed = domains.needed(closed_atoms.recognised(group.constraints), found)
    constraints = matched(needed, columns, role, _further)
    return None if constraints is None else found + constraints


def _further(term: Term, columns: int, role: str) -> ProxOperator | None:
    if term.weight.min() <= 0:
        return least.match(term, columns, role, partial(matched, columns=columns, role=role))
    if isinstance(term.fn, closed_atoms.Grouped):
        return term.fn.kind(term, columns, role, *term.fn.settings)
    if term.fn.name == "soc" and len(term.owner) == 1 and closed_atoms.is_real_affine(term):
        return inequalities.SocProx(term, columns, role)
    return (inequalities.match if term.fn is BELOW else gauges.match)(term, columns, role)


def matched(
    terms: Iterable[Term], columns: int, role: str, more: Match | None = None
) -> list[ProxOperator] | None:
    """`more` is asked where there is none of the usual operators."""
    found = []
    for whole in terms:
        for term in _uniform(whole):
            operator = _match(term, columns, role) if term.weight.min() > 0 else None
            if operator is None and (operator := more and more(term, columns, role)) is None:
                return None
            found.append(operator)
    return found


def _uniform(term: Term) -> list[Term]:
    """The term in parts, within which every argument adds and subtracts equally many pieces."""
    if term.width != 1 or len(term.arg.terms) != 1:
        return [term]
    inner, size = term.arg.terms[0], term.arg.size
    counts = np.bincount(inner.owner, np.where(inner.weight > 0, 1.0, len(inner.owner) + 1), size)
    if counts.min() == counts.max():
        return [term]
    return [term.pieces(np.flatnonzero(counts == count)) for count in np.unique(counts)]


def _match(term: Term, columns: int, role: str) -> ProxOperator | None:
    fn, arg = term.fn, term.arg

    def operator(**changes: Any) -> ProxOperator:
        new = replace(term, **changes)
        return (RadialProx if new.width > 1 else ProxOperator)(new, columns, role)

    if fn is NORM:
        return None if arg.terms else operator(fn=ABS)
    if not isinstance(fn, Loss):
        return None
    if isinstance(fn, Steep):
        return None if arg.terms else SteepProx(term, columns, role)
    if not arg.terms:
        wild = np.abs(arg.c) > WILD * typical(arg.c)
        if isinstance(fn, Indicator) or not wild.any():
            return operator()
        # Wild outliers would drown B·y in rounding, so the loop does not get to see them.
        params = (arg.c * wild, *term.params)
        return operator(fn=Shifted(fn), arg=Form(arg.B, arg.c * ~wild), params=params)
    inner = algebra.single(arg, NORM, ABS)
    if inner and not inner.arg.terms and inner.weight.min() > 0:
        rows = inner.arg * np.repeat(inner.weight, inner.width)
        if fn is BELOW and arg.c.max() <= 0:
            return operator(fn=BALL, arg=rows, width=inner.width, params=(-arg.c,))
        if fn.even and not arg.c.any():
            return operator(arg=rows, width=inner.width)
    if fn in MISFITS and arg.B is not None:  # t = ((t + k)² − (t − k)²)/4k
        t, k = Form(arg.B, 0 * arg.c), typical(arg.c)
        arg = arg.nonlinear + arg.c + ((t + k).apply(SQUARE) - (t - k).apply(SQUARE)) * (0.25 / k)
    if fn not in (*MISFITS, BELOW) or not (squares := signed_squares(arg)):
        return None
    (rows, signs), width = squares, len(squares[1])
    if fn is BELOW:
        if signs.min() < 0 or arg.c.max() > 0:
            return None
        ball = operator(fn=BALL, arg=rows, width=width, params=(np.sqrt(-arg.c),))
        ball.dual_scale = 0.5 / ball.params[0]
        return ball
    if fn is ABS and signs.min() == signs.max():
        b = -signs[0] * arg.c
        return operator(fn=SQUARE_GAP, arg=rows, width=width, params=(b, np.sqrt(np.maximum(b, 0))))
    quadric = replace(term, arg=rows, width=width)
    return QuadricProx(quadric, columns, role, signs, -arg.c)


def lift(B: Matrix, owner: Array, count: int) -> sp.csr_array:
    """B's rows, each applied to its owner's copy among `count` copies of x that lie end to end."""
    rows = sp.csr_array(B)
    columns = rows.indices + np.repeat(owner * B.shape[1], np.diff(rows.indptr))
    return sp.csr_array((rows.data, columns, rows.indptr), shape=(B.shape[0], count * B.shape[1]))


def separable(found: list[ProxOperator], group: Group) -> bool:
    """Whether the operators also solve the paper's subproblem, whose distance is ‖x − y‖.

    They do if each agent's rows are orthogonal, and the rows of one norm are equally long.
    """
    if not found:
        return True
    if any(operator.linearised for operator in found):  # its surrogate is not that of the split
        return False
    if np.bincount(np.concatenate([k.owner for k in found])).max() > group.shared:
        return False
    for operator in found:
        length = operator.squares.reshape(-1, operator.width)
        if not np.allclose(length, length[:, :1], rtol=1e-12, atol=0):
            return False
    rows = sp.vstack([lift(k.B, k.owner, len(group.agents)) for k in found], format="csr")
    seen, columns = np.unique(rows.indices, return_inverse=True)  # of agents × columns, few are
    rows = sp.csr_array((rows.data, columns, rows.indptr), (rows.shape[0], len(seen)))
    products = sp.coo_array(rows @ rows.T)
    length, apart = np.sqrt(products.diagonal()), products.row != products.col
    allowed = 1e-13 * length[products.row[apart]] * length[products.col[apart]]
    return bool((np.abs(products.data[apart]) <= allowed).all())
