"""Smooth convex losses whose curvature has no bound: exponentials, logarithms and powers.

Those that are `positive` are defined for t ≥ 0, and their prox stays there.
"""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.special import kl_div, rel_entr, wrightomega

from cadmm_cvx.declare.losses import Array, Loss, find_root, kink

LEAST = float(np.finfo(float).tiny)  # stands for a divisor of 0


class Steep(Loss):
    """A loss whose size depends on where its argument is. It may be `sign` times a cvxpy `atom`.

    That atom's `trend` is 1 if it rises. It is `vertical` if only its slope is infinite at 0.
    """

    even, smooth, positive = False, True, True
    atom: Any
    sign, trend, nonneg, vertical = 1, 0, False, False

    def variation_at(self, t: Array, length: Array, *params: Array) -> Array:
        """About how much φ changes within `length` of t, which need not be in its domain."""
        size = np.hypot(t, length)
        return length * size * self.curvature(size, *params)


class Exp(Steep):
    name, atom, positive, trend, nonneg = "exp", cp.exp, False, 1, True
    value = slope = curvature = staticmethod(np.exp)

    def prox(self, v: Array, step: Array) -> Array:
        move = wrightomega(v + np.log(step))
        return np.where(move < 1, v - move, np.log(np.maximum(move, 1.0) / step))

    def variation_at(self, t: Array, length: Array, *params: Array) -> Array:
        return length * np.exp(t)


class XExp(Steep):
    name, atom = "xexp", cp.xexp

    def value(self, t: Array) -> Array:
        return t * np.exp(t)

    def slope(self, t: Array) -> Array:
        return (1 + t) * np.exp(t)

    def prox(self, v: Array, step: Array) -> Array:
        def rising(u: Array) -> tuple[Array, Array]:
            return u - v + step * self.slope(u), 1 + step * (2 + u) * np.exp(u)

        high = np.minimum(np.maximum(v - step, 0.0), np.log(np.maximum(v / step, 1.0)))
        return find_root(rising, high, 0 * v, high, 1.0)

    def curvature(self, t: Array) -> Array:
        return kink(t == 0, (2 + t) * np.exp(t))

    def variation_at(self, t: Array, length: Array, *params: Array) -> Array:
        return length * self.slope(np.maximum(t, 0.0))


class NegLog(Steep):
    name, atom, sign, trend = "log", cp.log, -1, 1

    def value(self, t: Array) -> Array:
        return -np.log(t)

    def slope(self, t: Array) -> Array:
        return -1 / t

    def prox(self, v: Array, step: Array) -> Array:
        larger = (np.abs(v) + np.sqrt(v * v + 4 * step)) / 2  # of the two roots, in size
        return np.where(v > 0, larger, step / np.maximum(larger, LEAST))

    def curvature(self, t: Array) -> Array:
        return 1 / (t * t)


class NegEntr(Steep):
    """t·log t."""

    name, atom, sign, vertical = "entr", cp.entr, -1, True

    def value(self, t: Array) -> Array:
        return rel_entr(t, 1.0)

    def slope(self, t: Array) -> Array:
        return 1 + np.log(t)

    def prox(self, v: Array, step: Array) -> Array:
        return step * wrightomega(v / step - 1 - np.log(step))

    def curvature(self, t: Array) -> Array:
        return 1 / t


@dataclass(frozen=True)
class Divergence(Steep):
    """rel_entr(t, c) for a constant c > 0; or if it is `balanced`, kl_div, which adds c − t."""

    balanced: bool
    name = "divergence"

    def value(self, t: Array, c: Array) -> Array:
        return (kl_div if self.balanced else rel_entr)(t, c)

    def slope(self, t: Array, c: Array) -> Array:
        return np.log(t / c) + (not self.balanced)

    def prox(self, v: Array, step: Array, c: Array) -> Array:
        return step * wrightomega(v / step - (not self.balanced) + np.log(c / step))

    def curvature(self, t: Array, c: Array) -> Array:
        return 1 / t


@dataclass(frozen=True)
class Deviance(Steep):
    """The same with the arguments swapped, as in a Poisson fit of counts c ≥ 0 by their means t."""

    balanced: bool
    name = "deviance"

    def value(self, t: Array, c: Array) -> Array:
        return (kl_div if self.balanced else rel_entr)(c, t)

    def slope(self, t: Array, c: Array) -> Array:
        return self.balanced - c / np.maximum(t, LEAST)

    def prox(self, v: Array, step: Array, c: Array) -> Array:
        return NEG_LOG.prox(v - self.balanced * step, step * c)

    def curvature(self, t: Array, c: Array) -> Array:
        return kink(t == 0, c / np.maximum(t * t, LEAST))

    def variation_at(self, t: Array, length: Array, *params: Array) -> Array:
        return length if self.balanced else super().variation_at(t, length, *params)


@dataclass(frozen=True)
class Power(Steep):
    """tᵖ, or −tᵖ for 0 < p < 1, where that is the convex one."""

    p: float
    name = "power"

    def value(self, t: Array) -> Array:
        return (-1.0 if 0 < self.p < 1 else 1.0) * t**self.p

    def slope(self, t: Array) -> Array:
        return np.copysign(self.p, self.p - 1) * t ** (self.p - 1)

    def prox(self, v: Array, step: Array) -> Array:
        """The root of u ± k·u^q = v. Divided by its largest term, that is a sum of two powers."""
        k, q, size = step * abs(self.p), self.p - 1, np.abs(v)
        alone = (size / k) ** (1 / q)  # the root without the term u
        if q > 0:
            u = np.minimum(size, alone)
            return np.where((v > 0) & (u > 0), u * _root(u / size, 1.0, k * u**q / size, q), 0.0)
        still, up = k ** (1 / (1 - q)), v >= 0  # the root for v = 0
        u = np.where(up, np.maximum(v, still), np.minimum(alone, still))
        move = k * u**q
        first = np.where(up, v / u, size / move), np.where(up, -1.0, -q)
        second = np.where(up, move / u, u / move), np.where(up, q - 1, 1 - q)
        return np.where(u > 0, u * _root(*first, *second), 0.0)

    def curvature(self, t: Array) -> Array:
        return kink(t == 0, abs(self.p * (self.p - 1)) * t ** (self.p - 2))


def _root(A: Array, a: Array | float, B: Array, b: Array | float) -> Array:
    """The r with A·rᵃ + B·rᵇ = 1, where a and b have one sign and the larger of A and B is 1.

    The logarithm of the sum is convex in log r, and nearly linear.
    """
    sign, a, b = np.sign(a), np.abs(a), np.abs(b)

    def rising(w: Array) -> tuple[Array, Array]:
        first, second = A * np.exp(a * w), B * np.exp(b * w)
        return np.log(first + second), (a * first + b * second) / (first + second)

    zero, span = np.zeros_like(A), 1 / np.minimum(a, b)
    return np.exp(sign * find_root(rising, zero, zero - span, zero, span))


@dataclass(frozen=True)
class AbsPower(Loss):
    """|t|ᵖ, for p > 1. Like a square, it is sized by its change from 0."""

    p: float
    name, smooth = "power of abs", True

    def value(self, t: Array) -> Array:
        return np.abs(t) ** self.p

    def slope(self, t: Array) -> Array:
        return np.copysign(self.p * np.abs(t) ** (self.p - 1), t)

    def prox(self, v: Array, step: Array) -> Array:
        return np.copysign(Power(self.p).prox(np.abs(v), step), v)

    def curvature(self, t: Array) -> Array:
        return self.p * (self.p - 1) * np.abs(t) ** (self.p - 2)


# The tables of atoms, of closed forms and of maps all take these from here.
OF_ATOMS = {kind.atom: kind() for kind in Steep.__subclasses__() if hasattr(kind, "atom")}
NEG_LOG, NEG_ENTR = OF_ATOMS[cp.log], OF_ATOMS[cp.entr]
