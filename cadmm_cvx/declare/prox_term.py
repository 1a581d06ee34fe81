"""The escape hatch: a term given as numpy functions, and the checker that challenges it."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from cadmm_cvx.declare.errors import ModelError
from cadmm_cvx.declare.losses import Array
from cadmm_cvx.declare.space import Space

HALVINGS = 14  # of an interval, after which a jump across it is thousands of times its length
JUMP = 100.0  # times what a Lipschitz prox could move: more than an inexact one's error


@dataclass(frozen=True)
class ProxTerm:
    """An objective f given by numpy functions, as an agent or as the regulariser.

    Args:
        value: value(x) is f(x), and may be inf. Points are shaped like the problem's `shared`.
        prox: prox(v, step) minimises step·f(x) + ‖x − v‖²/2. It is called with step < 1/alpha only.
        alpha: A weak-convexity modulus: f + alpha·‖x‖²/2 must be convex.
        name: What messages call it.
    """

    value: Callable[[Any], float]
    prox: Callable[[Any, float], Any]
    alpha: float = 0.0
    name: str | None = None


@dataclass(frozen=True)
class FlatTerm:
    """A `ProxTerm` on the real vector that the loop uses."""

    term: ProxTerm
    space: Space

    def value(self, point: Array) -> float:
        return float(np.asarray(self.term.value(self.space.unpack(point))).item())

    def prox(self, point: Array, step: float) -> Array:
        return self.space.pack(self.term.prox(self.space.unpack(point), step), "what prox returns")

    def check(self) -> None:
        """Raise unless, at seeded points over six decades, value, prox and alpha agree."""
        alpha = self.term.alpha
        if not isinstance(alpha, Real) or not 0 <= alpha < np.inf:
            raise ModelError(f"alpha must be a finite number, 0 or more; got {alpha!r}")
        rng = np.random.default_rng(0)
        trials = [
            (scale, scale * rng.standard_normal((4, self.space.size)), rng.uniform(0.05, 0.9))
            for scale in np.repeat(np.logspace(-3, 3, 13), 6)
        ]
        with np.errstate(all="ignore"):
            for _, (a, b, *_), _ in trials:
                self._check_convexity(a, b)
                self._check_convexity(a, a + 0.1 * b)
            for k, (scale, (v, *directions), share) in enumerate(trials):
                step = share / max(alpha, 1 / scale if k % 2 else 1.0)
                self._check_prox(v, step, [scale * 1e-4 * d / np.abs(d).max() for d in directions])
            for _, (v, *_), share in trials[::2]:
                self._check_continuity(v, share / max(alpha, 1.0))

    def _check_convexity(self, a: Array, b: Array) -> None:
        ends, middle = (self.value(a), self.value(b)), self.value((a + b) / 2)
        bulge, distance = middle - sum(ends) / 2, float((a - b) @ (a - b)) / 8
        if bulge > self.term.alpha * distance * (1 + 1e-7) + 1e-11 * sum(map(abs, ends)):
            raise ModelError(
                f"alpha={self.term.alpha:g} is understated: f + alpha*||x||^2/2 is not convex. "
                f"Two sampled points need alpha >= {bulge / distance:.4g}"
            )

    def _check_continuity(self, v: Array, step: float) -> None:
        """The prox of a weakly convex function is Lipschitz. Bisection closes in on any jump."""
        ends = [(x, self.prox(x, step)) for x in (-v / 3, 3 * v)]
        for _ in range(HALVINGS):
            middle = (x := (ends[0][0] + ends[1][0]) / 2), self.prox(x, step)
            ends = [max(ends, key=lambda end: np.linalg.norm(end[1] - middle[1])), middle]
        move, jump = (np.linalg.norm(a - b) for a, b in zip(*ends, strict=True))
        if jump * (1 - step * self.term.alpha) > JUMP * move:
            raise ModelError(
                "its prox jumps, so it is not weakly convex for any alpha. In the place of a count "
                "of non-zeros, use cadmm.mcp, cadmm.scad or cadmm.log_sum. Write a discrete set as "
                "a constraint, such as cp.square(x) == 1, and a low rank as a product U @ V.T"
            )

    def _check_prox(self, v: Array, step: float, directions: list[Array]) -> None:
        def cost(x: Array) -> float:
            return step * self.value(x) + float((x - v) @ (x - v)) / 2

        u = self.prox(v, step)
        least = cost(u)
        if not np.isfinite(least) and np.isfinite(self.value(u + 1e-12 * (u - v))):
            return  # a projection that rounding left just outside its set
        moves = [k * d for d in (*directions, 1e-4 * (v - u), 1e-4 * u) for k in (1, -1, 100, -100)]
        best = min(cost(u + move) for move in [v - u, *moves])
        if not np.isfinite(least) or best < least - 1e-10 * (abs(least) + u @ u):
            raise ModelError(
                f"prox is wrong: with step={step:.3g} its answer gives step*f(x) + ||x - v||^2/2 = "
                f"{least:.9g}, and a point close by gives {best:.9g}"
            )
