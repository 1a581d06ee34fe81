"""A quadratic form xᴴPx as weighted squares, with each entry of x right in its own unit."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.wraps import nsd_wrap, psd_wrap

from cadmm_cvx.declare.trees import value_of
from cadmm_cvx.linalg import matrices
from cadmm_cvx.linalg.matrices import Array, Matrix, tidy
from cadmm_cvx.split import algebra, linear
from cadmm_cvx.split.form import Form, constant, stack
from cadmm_cvx.split.squares import Squares, balanced, factorised, row_sizes, scaled

ALIKE = 1e3  # units this close cost a plain eigendecomposition no more than six digits
SLIGHT = 1e-6  # a wrong-signed eigenvalue this small beside the largest is the data's rounding
RESIDUE = 1e-12  # so is a whole row this small, if it alone has the wrong sign
VOUCHED = {psd_wrap: 1, nsd_wrap: -1}  # the signs that the user can assert


def lower(node: Any, forms: list[Form]) -> Form | None:
    if not node.args[1].is_constant():
        return None
    P, form = tidy(value_of(node.args[1])), forms[0]
    if not np.isfinite(matrices.stored(P)).all():
        return constant(np.nan)
    if form.is_complex:
        form = stack([algebra.real(form), algebra.imag(form)])
        P = (sp.block_array if sp.issparse(P) else np.block)([[P.real, -P.imag], [P.imag, P.real]])
    P = P.real.astype(float) / 2
    weights, rows = _squares(node, tidy(P + P.T))
    if not len(weights):
        return constant(0.0)
    return (algebra.square(linear.left(rows, form)) * weights).sums(len(weights))


def _squares(node: Any, P: Matrix) -> Squares:
    """Semidefinite if cvxpy takes P to be, and the other sign is the data's rounding.

    cvxpy's test alone will not do. It is absolute, and so misses small units.
    """
    units = balanced(P)
    found = factorised(P, units)
    if not found.weights.min(initial=0.0) < 0 < found.weights.max(initial=0.0):
        return found
    if (sign := sign_of(found.weights)) and node.is_dcp():
        return found.only(sign * found.weights > 0)
    sizes = row_sizes(P)
    sign = VOUCHED.get(type(node.args[1])) or _sign_without(P, sizes <= RESIDUE * sizes.max())
    if sign and node.is_dcp():
        kept = sign * P.diagonal() > 0  # a semidefinite matrix has nothing in any other row
        found = factorised(scaled(P, kept, kept), np.sqrt(np.where(kept, sizes, 1.0)))
        return found.only(sign * found.weights > 0)
    if units[sizes > 0].max() <= ALIKE * units[sizes > 0].min():
        return factorised(P, np.ones(len(units)))  # orthogonal rows give the least concave part
    return found


def _sign_without(P: Matrix, rows: Array) -> int:
    """Of what is left without these rows and their columns; 0 if they hold nothing."""
    if not row_sizes(P)[rows].any():
        return 0
    rest = scaled(P, ~rows, ~rows)
    return sign_of(factorised(rest, balanced(rest)).weights)


def sign_of(weights: Array) -> int:
    """0 if they have both signs, beyond rounding."""
    least, most = weights.min(initial=0.0), weights.max(initial=0.0)
    return 1 if -least <= SLIGHT * most else -1 if most <= -SLIGHT * least else 0
