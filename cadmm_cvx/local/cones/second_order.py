"""Norms, balls and second-order cones.

Cones have the scaling of Nesterov and Todd. A point of one is a column: its bound, and then its
rows. The multipliers are −z.
"""

import numpy as np

from cadmm_cvx.linalg.matrices import EPSILON, Array
from cadmm_cvx.local.cones.base import (
    INSIDE,
    Barrier,
    Cone,
    Multipliers,
    NewtonModel,
    Target,
    centred,
    kept,
)
from cadmm_cvx.local.cones.hinges import HingeBarrier
from cadmm_cvx.local.prox import TINY, HessianBlock, ProxOperator, hessian_times


def _dot(a: Array, b: Array) -> Array:
    return np.einsum("ij,ij->j", a, b)


def _root(x: Array) -> Array:
    """Of the determinant, bound² − ‖rows‖²."""
    norm = np.sqrt(_dot(x[1:], x[1:]))
    return np.sqrt(np.maximum(x[0] - norm, EPSILON * x[0]) * (x[0] + norm))


def _turned(w: Array, a: Array, sign: float) -> Array:
    """By the hyperbolic rotation that takes the axis to w; or with a `sign` of −1, back."""
    along, result = sign * _dot(w[1:], a[1:]), a + w * 0.0
    result[0] = w[0] * a[0] + along
    result[1:] += w[1:] * (sign * (a[0] + along / (1 + w[0])))
    return result


def _longest(unit: Array, root: Array, change: Array) -> float:
    """The longest step within the cone, from the point root·unit."""
    seen = _turned(unit, change, -1.0)
    steepest = float(((np.sqrt(_dot(seen[1:], seen[1:])) - seen[0]) / root).max())
    return 1 / steepest if steepest > 0 else np.inf


class SecondOrderCone(Cone):
    """‖t‖ ≤ r, where r is the last row of each group."""

    round = True
    state = "x", "z"

    def __init__(self, operator: ProxOperator, rho: Array) -> None:
        super().__init__(operator, rho[:: operator.width])
        self.count = len(self.rho)

    def _columns(self, t: Array) -> Array:
        return t.reshape(self.count, -1).T

    def _point(self, t: Array, bound: Array | float) -> Array:
        """The cones' point for these rows. `bound` is for cones whose bound is no row."""
        return np.roll(self._columns(t), 1, axis=0)

    def _rows(self, x: Array) -> Array:
        return np.roll(x, -1, axis=0).T.ravel()

    def _bound(self) -> Array | float:
        return 0.0

    def _first_bounds(self, u: Array, s: Array) -> tuple[Array, Array]:
        return np.abs(self.operator.norms(u)), np.abs(self.operator.norms(s))

    def begin(self, u: Array, s: Array, mu: float) -> None:
        bounds = self._first_bounds(u, s)
        v = self._point(u, bounds[0]) - self._point(-s, bounds[1]) / self.rho
        norm = np.sqrt(_dot(v[1:], v[1:]))
        way, values = v[1:] / np.maximum(norm, TINY), v[0] + np.array([norm, -norm])
        values = centred(values, mu / self.rho)
        self.x, self.z = (np.vstack([a + b, way * (a - b)]) / 2 for a, b in (values, mu / values))

    def multipliers(self) -> Array:
        return -self._rows(self.z)

    def linearise(self, t: Array) -> list[HessianBlock]:
        self._roots = _root(self.x), _root(self.z)
        self._units = x, z = self.x / self._roots[0], self.z / self._roots[1]
        self._w = w = x - z
        w[0] = x[0] + z[0]
        w /= np.sqrt(2 + 2 * _dot(x, z))
        self._scaling, self._corner = self._roots[1] / self._roots[0], 2 * w[0] ** 2 - 1
        self._scaled = _turned(w, self.z, 1.0) / np.sqrt(self._scaling)
        self._lag = self._point(t, self._bound()) - self.x
        return self._hessians()

    def _across(self, factor: Array) -> HessianBlock:
        """The scaling times I + factor·wwᵀ, on the rows under the norm."""
        inside = np.ones_like(self._w)
        inside[0] = 0.0
        directions = self._rows(inside * self._w).reshape(self.count, -1)
        return self._rows(inside * self._scaling), directions, factor * self._scaling

    def _hessians(self) -> list[HessianBlock]:
        w, corner = self._w, self._corner
        outwards = w * (-2 * w[0] / corner)
        outwards[0] = 1.0
        directions = self._rows(outwards).reshape(self.count, -1)
        along = np.zeros(directions.size), directions, corner * self._scaling
        return [self._across(-2 / corner), along]

    def _hessian_times(self, move: Array) -> Array:
        """W⁻² times a move of x."""
        w = self._w
        along = 2 * (w[0] * move[0] - _dot(w[1:], move[1:]))
        result = move - w * along
        result[0] = w[0] * along - move[0]
        return result * self._scaling

    def _respond(self, move: Array) -> tuple[Array, Array]:
        """The change of x, and the new z, if the rows make this move."""
        move = move + self._lag
        return move, self._target - self._hessian_times(move)

    def aim(self, target: Target | None) -> Array:
        self._target = np.zeros_like(self.x)
        if target is not None:
            a, b = _turned(self._w, self._x, -1.0), _turned(self._w, self._z, 1.0)
            a *= target.correction
            product, scaled = -(a[0] * b + b[0] * a), self._scaled
            first = scaled[0] * (target.mu - _dot(a, b)) - _dot(scaled[1:], product[1:])
            first /= self._roots[0] * self._roots[1]
            quotient = (product - first * scaled) / scaled[0]
            quotient[0] = first
            self._target = _turned(self._w, quotient, -1.0) * np.sqrt(self._scaling)
            self._target += target.kept * self.z
        return -self._rows(self._respond(0 * self.x)[1])

    def direct(self, move: Array) -> float:
        self._x, z = self._respond(self._point(move, 0.0))
        self._z = z - self.z
        return min(map(_longest, self._units, self._roots, (self._x, self._z)))

    def gap(self, step: float = 0.0) -> float:
        if not step:
            return float(np.vdot(self.x, self.z))
        return float(np.vdot(self.x + step * self._x, self.z + step * self._z))

    def advance(self, step: float) -> None:
        self.x, self.z = self.x + step * self._x, self.z + step * self._z


class NormBall(SecondOrderCone):
    """‖t‖ ≤ radius."""

    def _point(self, t: Array, bound: Array | float) -> Array:
        point = np.empty((self.operator.width + 1, self.count))
        point[0], point[1:] = bound, self._columns(t)
        return point

    def _rows(self, x: Array) -> Array:
        return x[1:].T.ravel()

    def _bound(self) -> Array:
        return self.operator.params[0]

    def _first_bounds(self, u: Array, s: Array) -> tuple[Array, Array]:
        return self._bound(), self.operator.norms(s)

    def _hessians(self) -> list[HessianBlock]:
        return [self._across(2 + 0 * self._corner)]


class NormEpigraph(NormBall):
    """weight·‖t‖. The bound is an unknown of its own, which takes what leaves z's at the weight."""

    def _bound(self) -> Array:
        return self.x[0]

    def _first_bounds(self, u: Array, s: Array) -> tuple[Array, Array]:
        return self.operator.norms(u), self.operator.term.weight

    def _hessians(self) -> list[HessianBlock]:
        return [self._across(-2 / self._corner)]

    def _respond(self, move: Array) -> tuple[Array, Array]:
        w, corner, weight = self._w, self._corner, self.operator.term.weight
        move, z = move + self._lag, self._target.copy()
        along, excess = 2 * _dot(w[1:], move[1:]), (z[0] - weight) / self._scaling
        move[0] = (excess + w[0] * along) / corner
        z[1:] -= (move[1:] - w[1:] * ((along + 2 * w[0] * excess) / corner)) * self._scaling
        z[0] = weight
        return move, z


class NormBarrier(Barrier):
    """weight·√(‖t‖² + ε²) with ε = τ/weight, in the primal-dual form of Chan, Golub and Mulet."""

    def __init__(self, operator: ProxOperator, duals: Multipliers, tau: float) -> None:
        super().__init__(operator, duals, tau)
        self.count, self.high = len(self.weight), np.maximum(self.weight * self.kink, TINY)

    def _rounded(self, t: Array) -> Array:
        return np.hypot(self.operator.norms(t), self.tau / self.high)

    def value(self, t: Array) -> float:
        return float(self.high @ self._rounded(t)) + super().value(t)

    def _own(self, t: Array) -> NewtonModel:
        size, length = self._rounded(t), np.maximum(self.operator.norms(t), TINY)
        outwards = (self.duals.down * t).reshape(-1, self.width).sum(axis=1) / size
        across, directions = self.high / size, t.reshape(-1, self.width) / length[:, None]
        return NewtonModel(
            self._rows(across) * t, [(self._rows(across), directions, -across * outwards)]
        )

    def model(self, t: Array) -> NewtonModel:
        own, rest = self._own(t), super().model(t)
        return NewtonModel(own.gradient + rest.gradient, own.hessians + rest.hessians)

    def multipliers(self, t: Array) -> Array:
        return self._rows(self.high) * self.duals.down + super().multipliers(t)

    def _put(self, s: Array) -> None:
        self.duals.down[:] = s / self._rows(np.maximum(self.operator.norms(s), self.high))

    def begin(self, t: Array, s: Array) -> None:
        self._put(s)

    def update(self, t: Array, move: Array) -> None:
        gradient, hessians = self._own(t)
        self._put(gradient + hessian_times(hessians, move))


class ConvexBarrier(HingeBarrier):
    """An inequality g(t) ≤ 0 on a group of rows, with a convex g."""

    def _normal(self, t: Array) -> Array:
        """The gradient of g, with a row for each group."""
        raise NotImplementedError

    def _curving(self, t: Array, slopes: Array, scaling: Array) -> list[HessianBlock]:
        """The multiplier times g's second derivative, plus scaling·slopes·slopesᵀ."""
        raise NotImplementedError

    def _along(self, t: Array, move: Array) -> Array:
        return (self._normal(t) * move.reshape(-1, self.width)).sum(axis=1)

    def _bulge(self, t: Array, move: Array) -> Array:
        """What g changes by, beyond its tangent."""
        raise NotImplementedError

    def _slides(self, t: Array, move: Array) -> Array:
        """The bulge of the groups that are on their edge, along which a step can be bent."""
        return self._bulge(t, move) * ((self._g(t) > -INSIDE * self.length) & (self.width > 1))

    def modelled(self, t: Array, move: Array) -> float:
        slides = self._slides(t, move)
        return self._cost(self._g(t + move) - slides) + self.multiplier @ slides

    def turned(self, t: Array, move: Array) -> Array:
        scaling = self._newton(self._g(t))[1]
        return (self._normal(t) * (scaling * self._slides(t, move))[:, None]).ravel()

    def model(self, t: Array) -> NewtonModel:
        (slope, scaling), normal = self._newton(self._g(t)), self._normal(t)
        return NewtonModel((normal * slope[:, None]).ravel(), self._curving(t, normal, scaling))

    def multipliers(self, t: Array) -> Array:
        return (self._normal(t) * self.multiplier[:, None]).ravel()

    def update(self, t: Array, move: Array) -> None:
        super().update(t, self._along(t, move))


class BallBarrier(ConvexBarrier):
    """g = (‖t‖² − radius²)/(2·radius), which is smooth at the centre too."""

    def __init__(self, operator: ProxOperator, duals: Multipliers, tau: float) -> None:
        super().__init__(operator, duals, tau)
        self.radius = np.maximum(self.params[0], INSIDE**2 * self.length)

    @kept
    def _g(self, t: Array) -> Array:
        size = np.abs(self.operator.norms(t))
        return (size - self.params[0]) * (size + self.params[0]) / (2 * self.radius)

    def _normal(self, t: Array) -> Array:
        return t.reshape(-1, self.width) / self.radius[:, None]

    def _bulge(self, t: Array, move: Array) -> Array:
        return self.operator.norms(move) ** 2 / (2 * self.radius)

    def _curving(self, t: Array, slopes: Array, scaling: Array) -> list[HessianBlock]:
        return [(self._rows(self.multiplier / self.radius), slopes, scaling)]

    def begin(self, t: Array, s: Array) -> None:
        super().begin(t, np.abs(self.operator.norms(s)))
