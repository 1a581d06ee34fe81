"""The semidefinite cone, log_det and the nuclear norm, in the scaling of Nesterov and Todd.

A stack of matrices X and their multipliers Z are held as R·Λ·Rᵀ and R⁻ᵀ·Λ·R⁻¹, with a diagonal Λ.
"""

from typing import Any

import numpy as np

from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.local.cones.base import Cone, Target, centred
from cadmm_cvx.local.spectral import SpectralProx

PLAIN_STEP = 800  # a whole run here costs about (the matrices turned)² over this many plain steps


def mirrored(M: Array) -> Array:
    return M + M.mT


class _NesterovTodd(Cone):
    """`_x` and `_z` are the direction, in the coordinates in which both matrices are Λ."""

    operator: SpectralProx
    _x: Array
    _z: Array
    round = True
    state = "root", "inverse", "values"

    def __init__(self, operator: SpectralProx, rho: Array, side: int) -> None:
        super().__init__(operator, rho)
        self.count, self._eye = side * len(operator.term.owner), np.eye(side)
        self.delay = 0 if operator.second_order else operator.moves**2 // PLAIN_STEP
        self.weight = operator.term.weight[:, None]

    def _centre(self, vectors: Array, values: Array, mu: Array | float) -> None:
        """At the X with this spectrum, and Z = mu·X⁻¹."""
        self.values = np.sqrt(mu) + 0 * values
        scales = np.sqrt(values / self.values)[:, None]
        self.root, self.inverse = vectors * scales, (vectors / scales).mT

    def _diagonal(self, values: Array) -> Array:
        return values[:, None] * self._eye

    def _aim(self, target: Target | None, least: Array | float = 0.0) -> None:
        """The sum of the two scaled matrices after the step. Their product is `least` at last."""
        self._sum = self._diagonal((least + (target.mu if target else 0.0)) / self.values)
        if target:
            pairs = self.values[:, None] + self.values[..., None]
            self._sum = self._sum - target.correction * mirrored(self._x @ self._z) / pairs
            self._sum += self._diagonal(target.kept * self.values * bool(self.count))

    def _longest(self) -> float:
        roots = np.sqrt(self.values[:, None] * self.values[..., None])
        changes = np.stack([self._x, self._z]) / roots
        steepest = np.linalg.eigvalsh(changes).min() if np.isfinite(changes).all() else np.nan
        return np.inf if steepest >= 0 else -1 / steepest

    def _after(self, step: float) -> tuple[Array, Array]:
        now = self._diagonal(self.values)
        return now + step * self._x, now + step * self._z

    def gap(self, step: float = 0.0) -> float:
        return float(np.vdot(*self._after(step)) if step else np.vdot(self.values, self.values))

    def advance(self, step: float) -> None:
        x, z = np.linalg.cholesky(np.stack(self._after(step)))
        left, self.values, right = np.linalg.svd(z.mT @ x)
        scales = np.sqrt(self.values)[:, None]
        self.root = self.root @ (x @ (right.mT / scales))
        self.inverse = (z @ (left / scales)).mT @ self.inverse

    def _dual(self, scaled: Array) -> Array:
        return self.inverse.mT @ scaled @ self.inverse

    def _primal(self, scaled: Array) -> Array:
        return self.root @ scaled @ self.root.mT


class PsdCone(_NesterovTodd):
    """X ⪰ 0, where X is the rows' matrix with its diagonal evened."""

    def __init__(self, operator: SpectralProx, rho: Array) -> None:
        super().__init__(operator, rho, operator.shape[0])
        self._factors = operator.factors.reshape(-1, operator.width)

    def _matrices(self, t: Array) -> Array:
        return self.operator.matrices(t * self._factors.ravel())

    def _multipliers(self, Z: Array) -> Array:
        return -(self.operator.entries(Z) * self._factors).ravel()

    def begin(self, u: Array, s: Array, mu: float) -> None:
        rho = (self.rho.reshape(self._factors.shape) / self._factors**2)[:, :1]
        values, vectors = np.linalg.eigh(self._matrices(u + s / self.rho))
        self._centre(vectors, centred(values, mu / rho), mu)

    def multipliers(self) -> Array:
        return self._multipliers(self._dual(self._diagonal(self.values)))

    def _follow_rows(self, t: Array) -> None:
        self._lag = self._matrices(t) - mirrored(self._primal(self._diagonal(self.values))) / 2

    def parts(self, t: Array) -> list[Any]:
        self._follow_rows(t)
        scaling = (self.inverse.mT @ self.inverse)[:, None]
        return [self.operator.sandwich(lambda M: scaling @ M @ scaling, self._factors)]

    def _scaled(self, move: Array) -> Array:
        return self.inverse @ (move + self._lag) @ self.inverse.mT

    def _scaled_move(self, move: Array) -> Array:
        return self._scaled(self._matrices(move))

    def aim(self, target: Target | None) -> Array:
        self._aim(target)
        return self._multipliers(self._dual(self._sum - self._scaled(0 * self._lag)))

    def direct(self, move: Array) -> float:
        self._x = self._scaled_move(move)
        self._z = self._sum - self._x - self._diagonal(self.values)
        return self._longest()


class LogDet(PsdCone):
    """−weight·log det X is the cone's own barrier, with X·Z = weight in the place of 0."""

    def __init__(self, operator: SpectralProx, rho: Array) -> None:
        super().__init__(operator, rho)
        self.count = 0

    def begin(self, u: Array, s: Array, mu: float) -> None:
        super().begin(u, s, self.weight)  # type: ignore[arg-type]

    def _aim(self, target: Target | None, least: Array | float = 0.0) -> None:
        super()._aim(target and target._replace(mu=0.0), self.weight)

    def multipliers(self) -> Array:
        return self._multipliers(self._dual(self._diagonal(self.weight / self.values)))

    def gap(self, step: float = 0.0) -> float:
        return 0.0


class Nuclear(_NesterovTodd):
    """weight·‖T‖_* is the least of weight·trace(X)/2, over all X ⪰ 0 with T as their corner."""

    def __init__(self, operator: SpectralProx, rho: Array) -> None:
        super().__init__(operator, rho, sum(operator.shape))
        self._top = operator.shape[0]

    def _corner(self, M: Array) -> Array:
        return M[:, : self._top, self._top :]

    def _dilated(self, T: Array) -> Array:
        M = np.zeros((len(T), *self._eye.shape))
        self._corner(M)[:] = T
        return mirrored(M)

    def begin(self, u: Array, s: Array, mu: float) -> None:
        values, vectors = np.linalg.eigh(self._dilated(self.operator.matrices(u)))
        least = mu / self.weight
        self._centre(vectors, least + centred(2 * values, least * least), mu)

    def multipliers(self) -> Array:
        return -2 * self._corner(self._dual(self._diagonal(self.values))).ravel()

    def _hessian_times(self, moves: Array) -> Array:
        """In the right bases, it ties an entry to its mirror image alone."""
        (left, right), k = self._bases, self._ties.shape[-1]
        turned = left.mT @ moves @ right
        square = turned[..., :k, :k]
        square[:] = (square - self._ties * square.mT) / (1 - self._ties**2)
        return 2 * left @ turned @ right.mT

    def parts(self, t: Array) -> list[Any]:
        (Q1, R1), (Q2, R2) = map(np.linalg.qr, np.split(self.root.mT, [self._top], axis=2))
        left, cosines, right = np.linalg.svd(Q1.mT @ Q2)
        self._bases = np.linalg.solve(R1, left)[:, None], np.linalg.solve(R2, right.mT)[:, None]
        self._ties = (cosines[:, None] * cosines[..., None])[:, None]
        self._s, self._rows = self.multipliers(), self.operator.matrices(t)
        return [self.operator.sandwich(self._hessian_times, 1.0)]

    def _response(self, move: Array) -> Array:
        return self._hessian_times(move[:, None])[:, 0]

    def aim(self, target: Target | None) -> Array:
        self._aim(target)
        self._change = self._response(self._rows - self._corner(self._primal(self._sum)))
        return self._s + self._change.ravel()

    def direct(self, move: Array) -> float:
        change = self._dilated(self._change + self._response(self.operator.matrices(move)))
        self._z = self.root.mT @ change @ self.root / -2
        self._x = self._sum - self._z - self._diagonal(self.values)
        return self._longest()
