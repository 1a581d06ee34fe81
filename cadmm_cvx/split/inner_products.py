"""Recognise −x.T @ P @ x, x @ (P @ x) and the like as the `quad_form` that they are."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.quad_form import QuadForm

from cadmm_cvx.declare.trees import value_of
from cadmm_cvx.linalg.matrices import Matrix, dense
from cadmm_cvx.split import algebra
from cadmm_cvx.split.form import Form

PRODUCTS = MulExpression, Sum


def _is_vector(node: Any) -> bool:
    return node.ndim in (1, 2) and max(node.shape) == node.size


def _factored(node: Any) -> tuple[Matrix, Any]:
    """M and v, where the entries of a vector expression are M·v."""
    kind, varying = type(node), [arg for arg in node.args if not arg.is_constant()]
    known = (NegExpression, MulExpression, cp.multiply, DivExpression, cp.transpose, cp.reshape)
    inner = varying[0] if kind in known and len(varying) == 1 else None
    if inner is None or type(inner) is Promote or not _is_vector(inner):
        return sp.eye_array(node.size, format="csr"), node
    first, other = inner is node.args[0], node.args[inner is node.args[0] and len(node.args) > 1]
    if kind is MulExpression and other.size == node.size * inner.size:
        shape = (inner.size, node.size) if first else (node.size, inner.size)
        outer = value_of(other).reshape(shape)
        outer = outer.T if first else outer
    elif kind is MulExpression or inner.size != node.size or not (first or kind is cp.multiply):
        return sp.eye_array(node.size, format="csr"), node
    else:
        factors = -1.0 if kind is NegExpression else 1.0
        if other is not inner:
            factors = dense(value_of(other)).ravel() ** (-1.0 if kind is DivExpression else 1.0)
        outer = sp.diags_array(np.broadcast_to(factors, node.size), format="csr")
    M, v = _factored(inner)
    return outer @ M, v


def as_quad_form(node: Any, lower: Callable[[Any], Form]) -> Any:
    """None unless it is the inner product of M·v and N·v, for an affine v and M unlike N."""
    product = node.args[0] if type(node) is Sum and type(node.args[0]) is cp.multiply else node
    if node.size > 1 or type(product) is not (cp.multiply if type(node) is Sum else MulExpression):
        return None
    a, b = product.args
    if a.size != b.size or (product is not node and a.shape != b.shape):
        return None
    if not all(_is_vector(e) and e.is_affine() and not e.is_constant() for e in (a, b)):
        return None
    if a.size == 1 or a.is_complex() or b.is_complex():
        return None
    (M, u), (N, v) = _factored(a), _factored(b)
    if u.size != v.size or algebra.ratio(lower(a), lower(b)) is not None:
        return None
    k = 1.0 if u is v else algebra.ratio(lower(u), lower(v))
    if k is None or not np.isfinite(k).all():
        return None
    P = sp.diags_array(np.broadcast_to(k, v.size)) @ (M.T @ N)
    return QuadForm(cp.reshape(v, (v.size,), order="C"), cp.Constant((P + P.T) / 2))
