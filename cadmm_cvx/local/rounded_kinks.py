"""Smooth the kinks that lie inside maps, as a ReLU's does, so that Newton steps can end on one.

|t| becomes √(t² + ε²), in the primal-dual form of Chan, Golub and Mulet. Its dual w tends to the
slope that balances the other gradients, and that is the slope which a certificate takes.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from cadmm_cvx.declare.losses import ABS, POS
from cadmm_cvx.linalg import matrices
from cadmm_cvx.linalg.grams import Gram
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.split.chain import Chain, Link
from cadmm_cvx.split.jet import Jet

BESIDE = 10.0  # times ε: how far below the kink's own tangents a certificate's may lie


@dataclass(frozen=True)
class _Rounded:
    """(1 − linear)·√(t² + ε²) + linear·t."""

    linear: float

    def value(self, t: Array, epsilon: Array, w: Array) -> Array:
        return (1 - self.linear) * np.hypot(t, epsilon) + self.linear * t

    def slope(self, t: Array, epsilon: Array, w: Array) -> Array:
        return (1 - self.linear) * t / np.hypot(t, epsilon) + self.linear


class _Sharp(_Rounded):
    """The kink itself, with the slope w where that is a subgradient to within ε."""

    def value(self, t: Array, epsilon: Array, w: Array) -> Array:
        return super().value(t, 0 * epsilon, w)

    def slope(self, t: Array, epsilon: Array, w: Array) -> Array:
        w = np.where(np.abs(t) - w * t <= BESIDE * epsilon, w, np.sign(t))
        return (1 - self.linear) * w + self.linear


def _scaling(t: Array, epsilon: Array, w: Array) -> Array:
    size = np.hypot(t, epsilon)
    return (1 - w * t / size) / size


class RoundedKinks:
    """It changes the chain's links. `state` has ε, which is 0 if it is off, and w."""

    def __init__(self, chain: Chain) -> None:
        links = [link for link in chain.walk() if link.fn in (ABS, POS)]
        links = [link for link in links if link.arg.varies and not link.kink]
        spans = matrices.spans([link.term.arg.size for link in links])
        self._spans: dict[Link, slice] = dict(zip(links, spans, strict=True))
        self.state = np.zeros((2, sum(link.term.arg.size for link in links)))

    @property
    def on(self) -> bool:
        return bool(self.state.size and self.state[0, 0])

    def install(self, kind: type[_Rounded] = _Rounded) -> None:
        """After the state has changed. Jets from before keep their own."""
        for link, span in self._spans.items():
            link.fn = kind(0.5 * (link.term.fn is POS)) if self.on else link.term.fn
            link.params = tuple(self.state[:, span].copy()) if self.on else ()

    @contextmanager
    def sharp(self) -> Iterator[None]:
        """For true values, and for a certificate's slopes."""
        self.install(_Sharp)
        try:
            yield
        finally:
            self.install()

    def resize(self, jet: Jet, share: float) -> None:
        """ε becomes this share of how far a typical move takes each argument."""
        fresh = not self.on
        for node in (node for node in jet.walk() if node.link in self._spans):
            epsilon, w = self.state[:, self._spans[node.link]]
            spread = node.arg.spread
            epsilon[:] = share * np.where(spread > 0, spread, matrices.typical(spread))
            w[:] = node.t / np.hypot(node.t, epsilon) if fresh and share else w
        self.install()

    def follow(self, jet: Jet, step: Array) -> None:
        """w takes the whole Newton step, as the other multipliers do."""
        for node in (node for node in jet.walk() if node.link in self._spans):
            epsilon, w = self.state[:, self._spans[node.link]]
            change = _scaling(node.t, epsilon, w) * (node.arg.jacobian @ step)
            w[:] = np.clip(node.t / np.hypot(node.t, epsilon) + change, -1.0, 1.0)
        self.install()

    def hessians(self, jet: Jet, adjoint: Array) -> Iterator[Gram]:
        """Of the kinks that act as convex ones in adjoint·jet. The others push a point off."""
        for node, outer in jet.counting(adjoint) if self.on else ():
            if node.link in self._spans:
                scaling = _scaling(node.t, *self.state[:, self._spans[node.link]])
                weights = np.maximum(outer, 0.0) * (1 - node.fn.linear) * scaling
                yield Gram(matrices.for_products(node.arg.jacobian), weights)
