"""cvxpy's cones, and how far a point lies outside them.

The violation is the shortest step into the cone along a fixed direction through its middle. That is
within a small factor of the distance, for which cvxpy itself solves a problem.
"""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.reductions.cone2cone.approx import gauss_legendre
from scipy.special import rel_entr

from cadmm_cvx.linalg.matrices import EPSILON, Array
from cadmm_cvx.split.slopes import adjoint, hermitian_part

HALVINGS = 16  # of the logarithm of the step's range, which leaves three digits


def _semidefinite(cone: Any, X: Array) -> float:
    return -np.linalg.eigvalsh(hermitian_part(X)).min()


def _second_order(cone: Any, t: Array, X: Array) -> float:
    return np.max(np.linalg.norm(np.atleast_1d(X), axis=cone.axis) - t)


def _exponential(cone: Any, x: Array, y: Array, z: Array) -> float:
    def holds(step: float) -> bool:
        return bool(np.all(x - step + rel_entr(y + step, z + step) <= 0))

    return _shortest(holds, x, y, z)


def _power(bases: Array, alpha: Array, z: Array) -> float:
    """With a column of bases and of exponents for each entry of z."""

    def holds(step: float) -> bool:
        moved = bases + step
        return bool(moved.min() >= 0 and np.all(np.prod(moved**alpha, axis=0) >= np.abs(z)))

    return _shortest(holds, bases, z)


def _power_3d(cone: Any, x: Array, y: Array, z: Array) -> float:
    alpha = np.ravel(cone.alpha.value)
    return _power(np.array([x.ravel(), y.ravel()]), np.array([alpha, 1 - alpha]), z.ravel())


def _power_nd(cone: Any, W: Array, z: Array) -> float:
    bases, alpha = (np.moveaxis(a, cone.axis, 0).reshape(-1, z.size) for a in (W, cone.alpha.value))
    return _power(bases, alpha, z.ravel())


def _entropy(cone: Any, X: Array, Y: Array, Z: Array) -> float:
    """Z + L·r(L⁻¹·Y·L⁻ᴴ)·Lᴴ ⪰ 0, with X = L·Lᴴ and the cone's quadrature r of the logarithm."""
    (weights, nodes), eye = gauss_legendre(cone.m), np.eye(X.shape[-1])

    def holds(step: float) -> bool:
        sizes, vectors = np.linalg.eigh(X + step * eye)
        if sizes.min() <= 0:
            return False
        inverse = adjoint(vectors / np.sqrt(sizes)[..., None, :])
        ratios, turn = np.linalg.eigh(inverse @ (Y + step * eye) @ adjoint(inverse))
        if ratios.min() < 0:
            return False
        root = ratios[..., None] ** 0.5**cone.k - 1
        logarithms = 2**cone.k * (root / (nodes * root + 1)) @ weights
        L = (X + step * eye) @ adjoint(inverse) @ turn
        return _semidefinite(cone, Z + (L * logarithms[..., None, :]) @ adjoint(L)) <= step

    asymmetry = max(float(np.abs(M - adjoint(M)).max()) for M in (X, Y, Z))
    return max(_shortest(holds, X, Y, Z), asymmetry)


def _shortest(holds: Callable[[float], bool], *entries: Array) -> float:
    """By bisection. Four times the size of the point is a step into any of these cones."""
    high = 4 * max(float(np.linalg.norm(array)) for array in entries)
    if not high or holds(low := EPSILON * high):
        return 0.0
    for _ in range(HALVINGS):
        middle = low * np.sqrt(high / low)
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high


QUADRATURES = (cp.RelEntrConeQuad, cp.OpRelEntrConeQuad)  # cvxpy gives these no multipliers
CONES: dict[type, Callable[..., float]] = {
    cp.PSD: _semidefinite,
    cp.SOC: _second_order,
    cp.ExpCone: _exponential,
    cp.PowCone3D: _power_3d,
    cp.PowCone3DApprox: _power_3d,
    cp.PowConeND: _power_nd,
    cp.RelEntrConeQuad: lambda cone, *args: _entropy(cone, *(a.reshape(-1, 1, 1) for a in args)),
    cp.OpRelEntrConeQuad: _entropy,
}


def violation(cone: Any, values: list[Array]) -> float:
    """The largest, if the constraint holds several cones."""
    return max(CONES[type(cone)](cone, *values), 0.0)
