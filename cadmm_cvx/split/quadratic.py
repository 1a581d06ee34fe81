"""A quadratic form xᴴPx as weighted squares, with each entry of x right in its own unit."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.wraps import psd_wrap
from cvxpy.atoms.quad_form import decomp_quad

from cadmm_cvx.common.matrices import Array, dense, tidy
from cadmm_cvx.split import algebra, linear
from cadmm_cvx.split.form import Form, constant, stack, total
from cadmm_cvx.split.slopes import hermitian_part

LARGE = 2000  # rows of a sparse matrix, beyond which an eigendecomposition is too slow
ALIKE = 1e3  # units this close cost a plain eigendecomposition no more than six digits
SLIGHT = 1e-6  # a wrong-signed eigenvalue this small beside the largest is the data's rounding
RESIDUE = 1e-12  # so is a whole row this small, if it alone has the wrong sign
ROUNDS = 20  # of balancing; each halves the logarithm of what is out of balance


def lower(node: Any, forms: list[Form], balance: bool = True) -> Form | None:
    """Without `balance`, it is the form whose hash version-1 checkpoints hold."""
    P = node.args[1].value
    if not node.args[1].is_constant():
        return None
    if sp.issparse(P) and P.shape[0] > LARGE and node.is_dcp():
        return _sparse(P, forms[0]) if balance else None
    P = dense(P)
    if not np.isfinite(P).all():
        return constant(np.nan)
    weights, rows = _in_own_units(node, P) if balance else _as_cvxpy_reads(node, P)
    return (algebra.square_modulus(linear.left(rows, forms[0])) * weights).sums(len(P))


def _sparse(P: Any, form: Form) -> Form:
    """By cvxpy's sparse Cholesky factor, in units that give P a diagonal of ones."""
    units = np.sqrt(np.abs(P.diagonal()))
    inverse = sp.diags_array(1 / np.where(units > 0, units, 1.0))
    P = sp.csc_array(inverse @ P @ inverse)
    if np.iscomplexobj(P):
        P, units = (
            sp.block_array([[P.real, -P.imag], [P.imag, P.real]], format="csc"),
            np.tile(units, 2),
        )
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
    units, sizes = _balanced(P), np.abs(P).max(axis=1)
    if not node.is_dcp() and units[sizes > 0].max() <= ALIKE * units[sizes > 0].min():
        return _as_cvxpy_reads(node, P)  # orthogonal rows give the least concave part
    weights, rows = _squares(P, units)
    if not node.is_dcp():
        return weights, rows
    if sign := _sign(weights):
        return np.where(sign * weights > 0, weights, 0.0), rows
    rest = P[np.ix_(*[sizes > RESIDUE * sizes.max()] * 2)]
    vouched = isinstance(node.args[1], psd_wrap)
    if vouched or _sign(_squares(rest, _balanced(rest))[0]):
        return _as_cvxpy_reads(node, P)
    return weights, rows


def _as_cvxpy_reads(node: Any, P: Array) -> tuple[Array, Array]:
    """Semidefinite wherever cvxpy takes it to be."""
    if not node.is_dcp():
        return _squares(P, np.ones(len(P)))
    weights, rows = _squares(P, np.sqrt(np.abs(P).max(axis=1).clip(1e-300)))
    return np.maximum(weights, 0.0) if node.is_convex() else np.minimum(weights, 0.0), rows


def _balanced(P: Array) -> Array:
    """Units in which each row's largest entry is 1, by Ruiz's iteration."""
    units, sizes = np.ones(len(P)), np.abs(P)
    for _ in range(ROUNDS):
        largest = (sizes / units).max(axis=1) / units
        if np.all((largest == 0) | ((largest > 0.5) & (largest < 2))):
            break
        units *= np.sqrt(np.where(largest > 0, largest, 1.0))
    return units


def _squares(P: Array, units: Array) -> tuple[Array, Array]:
    """Weights w and rows R with P = Rᴴ·diag(w)·R."""
    weights, directions = np.linalg.eigh(hermitian_part(P) / np.outer(units, units))
    weights[np.abs(weights) <= len(P) * 1e-16 * np.abs(weights).max()] = 0.0
    return weights, directions.conj().T * units


def _sign(weights: Array) -> int:
    """Of ascending eigenvalues; 0 if they are indefinite beyond rounding."""
    least, most = weights[0], weights[-1]
    return 1 if -least <= SLIGHT * most else -1 if most <= -SLIGHT * least else 0
