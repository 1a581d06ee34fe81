"""What remains of a concave quadratic −½‖F·x + c‖² once α/2‖u‖² is added, as sparse as F is."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cadmm_cvx.linalg import matrices
from cadmm_cvx.linalg.matrices import EPSILON, FULL, WIDE, Array, Matrix
from cadmm_cvx.split.form import Form

ROUNDING = 64 * EPSILON  # of α, in the entries of αI − FᵀF


def convexified(rows: Form, shift: Array, x: cp.Variable) -> tuple[Any, list[cp.Constraint]]:
    """½xᵀ·diag(shift)·x − ½‖rows‖², but for a constant; and the constraints that state it.

    A few long rows G would fill the matrix in. With M the matrix without them,
    xᵀ(M − GᵀG)x is rᵀMr for r = x − W·G·x, and G·x is a few more unknowns.
    """
    F, alpha, size = rows.matrix, shift.max(), len(shift)
    linear, long = -(rows.c @ F) @ x, matrices.row_counts(F) ** 2.0 > FULL * size
    if size <= WIDE or FULL * long.sum() > size:
        long[:] = False
    short = sp.csr_array(F[~long]) if long.any() else F
    M = matrices.tidy(sp.diags_array(shift, format="csr") - short.T @ short)
    M, r, ties = (M + M.T) / 2, x, []
    if long.any():
        G, t = F[long], cp.Variable(long.sum())
        r, ties = x - _taken_out(M, matrices.dense(G), ROUNDING * alpha) @ t, [t == G @ x]
    if np.abs(matrices.stored(M)).max(initial=0.0) <= ROUNDING * alpha:
        return linear, []
    return linear + cp.quad_form(r, M / 2, assume_PSD=True), ties


def _taken_out(M: Matrix, G: Array, ridge: float) -> Array:
    """W = M⁻¹Gᵀ·K, where K·C·K − 2K = −I for C = G·M⁻¹Gᵀ, whose eigenvalues are at most 1."""
    solved = splu(sp.csc_array(M + ridge * sp.eye_array(G.shape[1]))).solve(G.T)
    values, vectors = np.linalg.eigh(G @ solved)
    return solved @ (vectors / (1 + np.sqrt(1 - values.clip(max=1)))) @ vectors.T
