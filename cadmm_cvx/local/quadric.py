"""The prox of a loss of a quadratic residual, as in products, factorisations and intensities."""

from typing import Any

import numpy as np

from cadmm_cvx.declare.losses import ABS, SQUARE, find_root
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.local.prox import HessianBlock, ProxOperator
from cadmm_cvx.scale.frame import Frame
from cadmm_cvx.split.form import Form, Term


class QuadricProx(ProxOperator):
    """Σ weight·loss(‖p‖² − ‖m‖² − b), for abs, huber or square. `signs` marks the rows of p and m.

    The prox is u = v/(1 + 2θ·sign), where the scalar θ is step times the loss's slope at u.
    """

    def __init__(self, term: Term, columns: int, role: str, signs: Array, b: Array) -> None:
        super().__init__(term, columns, role)
        self.signs, self.b, self.convex = signs, b, False
        self._last: Any = None  # v, mu and the multiplier of the last prox, for its Hessian
        self.bilinear = signs.min() < signs.max()
        high = term.fn.dual(1.0, *term.params).high
        self.steepest = np.inf if high is None else high

    def settle(self, frame: Frame) -> None:
        # The square has no bound on its slope. Its slope near the centre stands in for one.
        squares = ((self.B @ frame.centre + self.c) ** 2).reshape(-1, self.width).mean(axis=1)
        bounded = np.isfinite(self.steepest).all()
        slope = self.steepest if bounded else 2 * (np.abs(self.b) + squares)
        self.alpha = self._rows(2 * self.term.weight * slope)
        super().settle(frame)
        self.has_active = False

    def _variation(self, length: Array) -> Array:
        return super()._variation(length * length / self.width)

    @property
    def name(self) -> str:
        return f"{self.loss.name} of a quadratic"

    def _argument(self, u: Array) -> Array:
        return (u * u).reshape(-1, self.width) @ self.signs - self.b

    def _multiplier(self, v: Array, mu: Array) -> tuple[Array, Array]:
        """θ, and the residual per unit of θ, which is inf where θ is at a bound."""
        squares, step = (v * v).reshape(-1, self.width), self.term.weight / mu[:: self.width]
        plus, minus = squares @ (self.signs > 0), squares @ (self.signs < 0)
        softness = 0 * step if self.loss is ABS else 0.5 / step

        def rising(theta: Array) -> tuple[Array, Array]:
            up, down = 1 / (1 + 2 * theta * (plus > 0)), 1 / (1 - 2 * theta * (minus > 0))
            p, m = plus * up * up, minus * down * down
            return softness * theta + self.b + m - p, softness + 4 * (p * up + m * down)

        bound = step * np.minimum(
            self.steepest, np.inf if self.loss is ABS else 2 * np.abs(self._argument(v))
        )
        top = np.where(minus > 0, np.minimum(bound, 0.5 - 1e-13), bound)
        bottom = np.where(plus > 0, np.maximum(-bound, -0.5 + 1e-13), -bound)
        low = np.where(rising(top)[0] <= 0, top, bottom)
        high = np.where(rising(bottom)[0] >= 0, low, top)
        theta = find_root(rising, np.clip(0.0, low, high), low, high, 0.1)
        return theta, np.where(np.abs(theta) < step * self.steepest, softness, np.inf)

    def _gain(self, theta: Array) -> Array:
        divisor = 1 + 2 * np.outer(theta, self.signs)
        return 1 / np.where(divisor > 0, divisor, 1.0)  # only rows with v = 0 get that far

    def prox(self, v: Array, mu: Array) -> Array:
        self._last = v.copy(), mu, self._multiplier(v, mu)
        return v * self._gain(self._last[2][0]).ravel()

    def hessian_block(self, v: Array, u: Array, mu: Array, stride: float) -> HessianBlock:
        known = (
            self._last and np.array_equal(self._last[0], v) and np.array_equal(self._last[1], mu)
        )
        theta, softness = self._last[2] if known else self._multiplier(v, mu)
        gain, normal = self._gain(theta), u.reshape(-1, self.width) * self.signs
        length = np.maximum((gain * normal * normal).sum(axis=1) + softness / 4, 1e-300)
        return mu * (1 - gain.ravel()), gain * normal, mu[:: self.width] / length


def signed_squares(form: Form) -> tuple[Form, Array] | None:
    """Rows r and signs s, if every entry of a uniform form is Σ s·r² + a constant."""
    if form.B is not None or len(form.terms) != 1:
        return None
    term = form.terms[0]
    if term.fn is not SQUARE or term.arg.terms:
        return None
    term = term.pieces(np.argsort(2 * term.owner + (term.weight < 0), kind="stable"))
    signs = np.sign(term.weight[: len(term.owner) // form.size])
    return term.arg * np.sqrt(np.abs(term.weight)), signs
