"""Rules as earlier releases had them, bit for bit. Their checkpoints hold a hash of the forms.

Nothing is solved with these forms, some of which are wrong. Never improve them.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.wraps import psd_wrap
from cvxpy.atoms.quad_form import decomp_quad

from cadmm_cvx.linalg.matrices import Array, dense, tidy
from cadmm_cvx.split import algebra, linear
from cadmm_cvx.split.form import Form, constant, stack, total
from cadmm_cvx.split.quadratic import ALIKE, RESIDUE, sign_of
from cadmm_cvx.split.slopes import hermitian_part
from cadmm_cvx.split.squares import LARGE, balanced


def maximum(node: Any, forms: list[Form]) -> Form:
    forms = linear.broadcast(node, forms)
    for k, form in enumerate(forms):
        if (absent := form.c == -np.inf).any():
            other = min(forms, key=lambda f: np.isinf(f.c).any())
            forms[k] = stack([form, other]).take(np.arange(form.size) + form.size * absent)
    return algebra.maximum(forms)


def quad_form(node: Any, forms: list[Form], version: int) -> Form | None:
    P = node.args[1].value
    if not node.args[1].is_constant():
        return None
    if sp.issparse(P) and P.shape[0] > LARGE and node.is_dcp():
        return _sparse(P, forms[0]) if version > 1 else None
    P = dense(P)
    if not np.isfinite(P).all():
        return constant(np.nan)
    weights, rows = _in_own_units(node, P) if version > 1 else _as_cvxpy_reads(node, P)
    return (algebra.square_modulus(linear.left(rows, forms[0])) * weights).sums(len(P))


def _sparse(P: Any, form: Form) -> Form:
    """By cvxpy's sparse Cholesky factor, in units that give P a diagonal of ones."""
    units = np.sqrt(np.abs(P.diagonal()))
    inverse = sp.diags_array(1 / np.where(units > 0, units, 1.0))
    P = sp.csc_array(inverse @ P @ inverse)
    if np.iscomplexobj(P):
        P = sp.block_array([[P.real, -P.imag], [P.imag, P.real]], format="csc")
        units = np.tile(units, 2)
        form = stack([algebra.real(form), algebra.imag(form)])
    scale, *factors = decomp_quad(P)
    sides = (
        algebra.square_modulus(linear.left(tidy(sp.csr_array(factor.T) * units), form))
        * (sign * scale)
        for sign, factor in zip((1, -1), factors, strict=True)
        if factor.size
    )
    return total([constant(0.0), *(side.sums(side.size) for side in sides)])


def _in_own_units(node: Any, P: Array) -> tuple[Array, Array]:
    """The test by which cvxpy finds P semidefinite is absolute, and so misses small units."""
    units, sizes = balanced(P), np.abs(P).max(axis=1)
    if not node.is_dcp() and units[sizes > 0].max() <= ALIKE * units[sizes > 0].min():
        return _as_cvxpy_reads(node, P)  # orthogonal rows give the least concave part
    weights, rows = _squares(P, units)
    if not node.is_dcp():
        return weights, rows
    if sign := sign_of(weights):
        return np.where(sign * weights > 0, weights, 0.0), rows
    rest = P[np.ix_(*[sizes > RESIDUE * sizes.max()] * 2)]
    vouched = isinstance(node.args[1], psd_wrap)
    if vouched or sign_of(_squares(rest, balanced(rest))[0]):
        return _as_cvxpy_reads(node, P)
    return weights, rows


def _as_cvxpy_reads(node: Any, P: Array) -> tuple[Array, Array]:
    """Semidefinite wherever cvxpy takes it to be."""
    if not node.is_dcp():
        return _squares(P, np.ones(len(P)))
    weights, rows = _squares(P, np.sqrt(np.abs(P).max(axis=1).clip(1e-300)))
    return np.maximum(weights, 0.0) if node.is_convex() else np.minimum(weights, 0.0), rows


def _squares(P: Array, units: Array) -> tuple[Array, Array]:
    """Weights w and rows R with P = Rᴴ·diag(w)·R."""
    weights, directions = np.linalg.eigh(hermitian_part(P) / np.outer(units, units))
    weights[np.abs(weights) <= len(P) * 1e-16 * np.abs(weights).max()] = 0.0
    return weights, directions.conj().T * units
