"""Semismooth Newton steps on the optimality conditions, as far as they concern the rows.

The conditions are that the gradient vanishes, and that t = prox(t + s/ρ) for the rows t with their
multipliers s. A row on a kink or a bound is held there by a very stiff spring.
"""

from typing import Any

import numpy as np

from cadmm_cvx.linalg.matrices import Array, spans
from cadmm_cvx.local.cones.base import Cone
from cadmm_cvx.local.prox import UNCHANGED, HessianBlock, ProxOperator, hessian_times
from cadmm_cvx.local.spectral import SpectralProx


def _is_smooth(operator: ProxOperator) -> bool:
    return not operator.constrained and operator.derivative(operator.c) is not None


def _differ(now: HessianBlock, then: HessianBlock) -> bool:
    """A direction may be so stiff that any turn matters."""
    if not (np.abs(now[0] - then[0]) <= UNCHANGED * np.abs(then[0])).all():
        return True
    if now[1] is None or now[2] is None or then[2] is None:
        return False
    return bool((now[1] * now[2][:, None] != then[1] * then[2][:, None]).any())


class SemismoothRows:
    """`parts` has each operator with its rows, and whether it is smooth."""

    def __init__(self, operators: list[ProxOperator]) -> None:
        places = spans([len(operator.c) for operator in operators])
        self.parts = list(zip(operators, places, map(_is_smooth, operators), strict=True))
        self.forget()

    def forget(self) -> None:
        """The next `linearise` finds a change."""
        self._hessians: list[Any] = []

    def paired(self, t: Array, s: Array, rho: Array) -> tuple[Array, Array]:
        """Rows near t, and their subgradients, near s."""
        shifted, u, subgradient = t + s / rho, t.copy(), np.empty(len(t))
        for operator, rows, smooth in self.parts:
            if smooth:
                subgradient[rows] = operator.derivative(t[rows])
            else:
                u[rows] = operator.prox(shifted[rows], rho[rows])
                subgradient[rows] = rho[rows] * (shifted[rows] - u[rows])
        return u, subgradient

    def linearise(self, u: Array, subgradient: Array, rho: Array) -> list[Any] | None:
        """The parts of Newton's matrix, or None if the last ones still hold."""
        sigma, hessians, spectral = Cone.max_scaling * rho, [], []
        v = u + subgradient / sigma
        for operator, rows, smooth in self.parts:
            if isinstance(operator, SpectralProx):
                spectral.append((operator, rows, v[rows], sigma[rows]))
            elif smooth:
                hessians.append((operator, rows, operator.curvature(u[rows])))
            else:
                blocks = operator.hessian_blocks(v[rows], u[rows], sigma[rows])
                hessians += [(operator, rows, hess) for hess in blocks]
        pairs = zip(hessians, self._hessians, strict=False)
        if self._hessians and not (spectral or any(_differ(a[2], b[2]) for a, b in pairs)):
            return None
        self._hessians, self._spectral = hessians, spectral
        parts = [part for operator, _, hess in hessians for part in operator.gram(hess)]
        return parts + [operator.hessian(v, v, mu, v) for operator, _, v, mu in spectral]

    def response(self, move: Array) -> Array:
        """Of the multipliers, to a move of the rows."""
        total = np.zeros(len(move))
        for _, rows, hess in self._hessians:
            total[rows] += hessian_times([hess], move[rows])
        for operator, rows, v, mu in self._spectral:
            total[rows] = operator.hessian_product(v, mu, move[rows])
        return total
