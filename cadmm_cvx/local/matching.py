"""Pick closed-form kernels from the structure of a group's forms."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cadmm_cvx.declare.losses import ABS, BALL, BELOW, SQUARE, SQUARE_GAP, Loss
from cadmm_cvx.local.kernels import Kernel, RadialKernel, SaddleKernel
from cadmm_cvx.split import algebra
from cadmm_cvx.split.form import Form, Term
from cadmm_cvx.split.functions import NORM
from cadmm_cvx.split.matrices import Array, Matrix
from cadmm_cvx.split.model import Group


def kernels(group: Group) -> list[Kernel] | None:
    """A kernel for every term of the group, or None if any term lacks one."""
    if group.private.size or group.custom:
        return None
    found: list[Kernel] = []
    for term in (*group.objective.terms, *group.limits.terms):
        matched = _match(term) if term.weight.min() > 0 else None
        if matched is None:
            return None
        term, signs = matched
        if signs is not None:
            found.append(SaddleKernel(term, group.shared, group.role, signs))
        else:
            found.append(
                (RadialKernel if term.width > 1 else Kernel)(term, group.shared, group.role)
            )
    return found


def _match(term: Term) -> tuple[Term, Array | None] | None:
    """The term as a loss of affine rows, with the rows' signs if it is a saddle."""
    fn, arg = term.fn, term.arg
    if not isinstance(fn, Loss) and fn is not NORM:
        return None
    if not arg.terms:
        return replace(term, fn=ABS if fn is NORM else fn), None
    inner = algebra.single(arg, NORM, ABS)
    if inner and not inner.arg.terms and inner.weight.min() > 0:
        radial = replace(
            term, arg=inner.arg * np.repeat(inner.weight, inner.width), width=inner.width
        )
        if fn is BELOW and arg.c.max() <= 0:
            return replace(radial, fn=BALL, params=(-arg.c,)), None
        if isinstance(fn, Loss) and fn.even and not arg.c.any():
            return radial, None
    if fn in (ABS, BELOW) and (squares := _squares(arg)):
        rows, signs = squares
        term = replace(term, arg=rows, width=len(signs))
        if fn is BELOW:
            ball = signs.min() > 0 and arg.c.max() <= 0
            return (replace(term, fn=BALL, params=(np.sqrt(-arg.c),)), None) if ball else None
        saddle = signs.min() < signs.max()
        b = -arg.c if saddle else -signs[0] * arg.c
        term = replace(term, fn=SQUARE_GAP, params=(b, np.sqrt(np.maximum(b, 0.0))))
        return term, signs if saddle else None
    return None


def _squares(form: Form) -> tuple[Form, Array] | None:
    """Rows r and signs s, if every entry of the form is Σ s·r² + a constant, with the same s."""
    if form.B is not None or len(form.terms) != 1:
        return None
    term = form.terms[0]
    width, extra = divmod(len(term.owner), form.size)
    if term.fn is not SQUARE or term.arg.terms or extra:
        return None
    term = term.pieces(np.argsort(2 * term.owner + (term.weight < 0), kind="stable"))
    signs = np.sign(term.weight).reshape(-1, width)
    if (term.owner != np.arange(len(term.owner)) // width).any() or (signs != signs[0]).any():
        return None
    return term.arg * np.sqrt(np.abs(term.weight)), signs[0]


def lift(B: Matrix, owner: Array, count: int) -> sp.csr_array:
    """B's rows, each applied to its owner's copy among `count` copies of x that lie end to end."""
    rows = sp.csr_array(B)
    columns = rows.indices + np.repeat(owner * B.shape[1], np.diff(rows.indptr))
    return sp.csr_array((rows.data, columns, rows.indptr), shape=(B.shape[0], count * B.shape[1]))


def separable(found: list[Kernel], group: Group) -> bool:
    """Whether the kernels also solve the paper's subproblem, whose distance is ‖x − y‖.

    They do if each agent's rows are orthogonal, and the rows of one norm are equally long.
    """
    if not found:
        return True
    if np.bincount(np.concatenate([k.owner for k in found])).max() > group.shared:
        return False
    for kernel in found:
        length = kernel.lengths.reshape(-1, kernel.width)
        if not np.allclose(length, length[:, :1], rtol=1e-12, atol=0):
            return False
    rows = sp.vstack([lift(k.B, k.owner, len(group.agents)) for k in found], format="csr")
    products = sp.coo_array(rows @ rows.T)
    length, apart = np.sqrt(products.diagonal()), products.row != products.col
    allowed = 1e-13 * length[products.row[apart]] * length[products.col[apart]]
    return bool((np.abs(products.data[apart]) <= allowed).all())
