"""This rank's share of the augmented Lagrangian ψ, with the true maps in it. Kernels only.

A smooth term counts as it is. Any other counts by its Moreau envelope at its rows less λ/ρ.
"""

from typing import Any, NamedTuple

import numpy as np

from cadmm_cvx.certify.stationary import ROUNDING
from cadmm_cvx.common import matrices, systems
from cadmm_cvx.common.matrices import Array
from cadmm_cvx.local.curved_kernels import CurvedKernels
from cadmm_cvx.local.kernels import Kernel
from cadmm_cvx.local.terms import Terms, join

EXACT = 1e12  # times ρ: a prox with this weight leaves a smooth term as it is


class Derivatives(NamedTuple):
    """ψ's Hessian is `outer` + `inner` + `residual`. The last is what Gauss–Newton leaves out."""

    value: float
    rounding: float
    gradient: Array
    outer: Any
    inner: Any
    residual: Any


class Lagrangian:
    """At y, where the agents are linearised."""

    def __init__(self, agents: Terms, y: Array, By: Array, lam: Array, rho: Array) -> None:
        self.agents, self.y, self.By, self.rho, self.shift = agents, y, By, rho, lam / rho
        self.models = [m for m in agents.models if isinstance(m, CurvedKernels)]
        self.kernels = [(b, rows) for b, rows in agents.parts if isinstance(b, Kernel)]

    def _rows(self, x: Array) -> tuple[Array, float]:
        """The true rows at x, and the terms that no kernel has."""
        true, rest = {}, float(self.agents.slope @ (x - self.y))
        for model in self.models:
            w = model.jet.at(x, frozen=True)
            rest += model.added_sum @ (w - model.jet.value)  # NaN if any w is not finite
            true |= {k: rows.at(x, w) for k, rows in zip(model.kernels, model.rows, strict=True)}
        return join([true[b] if b in true else b.B @ x + b.c for b in self.agents.blocks]), rest

    def _envelopes(self, t: Array) -> float:
        total = 0.0
        for kernel, rows in self.kernels:
            u = t[rows]
            if not kernel.exact:
                v, rho = u - self.shift[rows], self.rho[rows]
                u = kernel.prox(v, rho)
                total += rho @ (u - v) ** 2 / 2
            total += 0.0 if kernel.limit else kernel.term.weight @ kernel.values(u)
        return total

    def value(self, x: Array) -> float:
        t, rest = self._rows(x)
        return self._envelopes(t) + rest

    def derivatives(self, move: Array) -> Derivatives:
        """`move` is the last change of the rows."""
        agents, By, size = self.agents, self.By, len(self.y)
        s, outer, self._bends = np.empty(len(By)), [], []
        for block, rows in agents.parts:
            v = u = By[rows]
            rho, slope = self.rho[rows], block.slope(v)
            if slope is None:
                v = v - self.shift[rows]
                u = block.prox(v, rho)
            s[rows] = rho * (v - u) if slope is None else slope
            if isinstance(block, Kernel):
                mu = rho * EXACT if block.exact else rho
                outer.append(block.hessian(v, u, mu, move[rows]))
                self._bends.append(block.bend(v, u, mu, 0.0))
        inner, residual, blur = [], [], np.abs(s) @ np.abs(By)
        for model in self.models:
            own = list(zip(model.kernels, agents.of(model, s), strict=False))
            limits, losses = (model.pulled([a * (k.limit == side) for k, a in own]) for side in (True, False))
            inner += model.jet.hessians(limits + model.added_sum)
            residual += model.jet.hessians(losses)
            blur += np.abs(limits + losses + model.added_sum) @ model.terms(self.y)
        value, gradient = self._envelopes(self._rows(self.y)[0]), agents.adjoint(s) + agents.slope
        blur += abs(value) + np.abs(agents.slope) @ np.abs(self.y)
        parts = (systems.add(pieces, size) for pieces in (outer, inner, residual))
        return Derivatives(value, ROUNDING * blur, gradient, *parts)

    def turn(self, step: Array) -> Array:
        """The gradient that the rows' second-order change along a step adds."""
        agents, x = self.agents, self.y + step
        error, force = self._rows(x)[0] - agents.rows(x), np.zeros(len(self.By))
        for (kernel, rows), (diagonal, directions, factors) in zip(self.kernels, self._bends, strict=True):
            force[rows] = np.maximum(diagonal, 0.0) * error[rows]
            if directions is not None and factors is not None:
                along = (directions * error[rows].reshape(-1, kernel.width)).sum(axis=1) * factors
                force[rows] += matrices.scale(directions, along).ravel()
        return agents.adjoint(force)
