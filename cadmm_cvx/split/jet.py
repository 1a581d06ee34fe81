"""A form at one point, with its first and second derivatives by the chain rule."""

from collections.abc import Callable, Iterator
from copy import copy
from functools import cached_property
from math import isfinite

import numpy as np

from cadmm_cvx.linalg import matrices
from cadmm_cvx.linalg.grams import Gram
from cadmm_cvx.linalg.matrices import EPSILON, Array, Matrix
from cadmm_cvx.split.chain import Chain, Link
from cadmm_cvx.split.foreign import STEEP
from cadmm_cvx.split.functions import NORM
from cadmm_cvx.split.maps import PRODUCT, Numpy

Lengths = Callable[[Matrix], Array]  # how far a typical move takes each row
NEAR = 0.1  # of a typical move: a norm that is this small may be on its way to 0
DIFFERENCE = EPSILON ** (1 / 3)  # the relative step of a central difference


def _finite(array: Array) -> Array:
    """Where a value is finite and its derivative is not, that is an overflow times 0, or a kink."""
    return array if isfinite(np.vdot(array, array)) else np.where(np.isfinite(array), array, 0.0)


def _times(a: Matrix, b: Matrix) -> Matrix:
    return matrices.tidy(a @ b)


class Jet:
    """Where the form rises with a `Kink`, `hold` takes that piece out of the derivatives."""

    def __init__(self, chain: Chain, x: Array, lengths: Lengths) -> None:
        self.chain, self.form, self.x, self.lengths = chain, chain.form, x, lengths
        self.nodes = [_Node(link, Jet(link.arg, x, lengths)) for link in chain.links]
        self.value = self._sum(x, [node.pieces for node in self.nodes])

    def _affine(self, x: Array) -> Array:
        return self.form.c if self.chain.B is None else self.chain.B @ x + self.form.c

    def _sum(self, x: Array, pieces: list[Array]) -> Array:
        total = self._affine(x)
        for node, own in zip(self.nodes, pieces, strict=True):
            total = total + node.link.summed(node.term.weight * own)
        return total

    def resized(self, lengths: Lengths) -> "Jet":
        """At the same point, for other typical moves. It keeps what does not depend on them."""
        if self.chain.sized:
            return Jet(self.chain, self.x, lengths)
        if lengths is self.lengths:
            return self
        other = copy(self)
        other.lengths, other.nodes = lengths, [copy(node) for node in self.nodes]
        vars(other).pop("spread", None)
        for node in other.nodes:
            node.arg = node.arg.resized(lengths)
        return other

    def walk(self) -> Iterator["_Node"]:
        for node in self.nodes:
            yield node
            yield from node.arg.walk()

    def hold(self, adjoint: Array, weights: Array, values: Array) -> None:
        """Write what each held piece counts for in adjoint·form, and its value, to its place."""
        for node in self.nodes:
            term = node.term
            if node.link.kink:
                outer = _finite(adjoint[term.owner] * term.weight)
                if node.fn is NORM:  # it is smooth elsewhere, and Newton's step wants its curvature
                    outer *= node.pieces < NEAR * node.spread()
                node.held, places = outer > 0, term.params[-1]
                weights[places], values[places] = np.maximum(outer, 0.0), node.pieces
            node.arg.hold(node.pullback(adjoint), weights, values)

    def at(self, x: Array, frozen: bool = False) -> Array:
        """The value elsewhere, no steeper than here. If `frozen`, held pieces keep their values."""
        return self._sum(x, [node.at(x, frozen) for node in self.nodes])

    @cached_property
    def entries(self) -> Array:
        """Of the Jacobian of a chain that is `listed`."""
        if not self.nodes:
            return self.chain.constant
        size = self.form.size
        return self.chain.sum(
            [
                n.factors(size).repeat(n.link.arg.sum.pattern.counts) * n.arg.entries
                for n in self.nodes
            ]
        )

    @cached_property
    def jacobian(self) -> Matrix | None:
        chain, total = self.chain, self.chain.B
        if chain.listed and chain.varies and self.nodes:
            return chain.sum.pattern.matrix(self.entries)
        for node in self.nodes:
            if (inner := node.arg.jacobian) is not None:
                total = matrices.add(total, node.pushed(inner, self.form.size))
        return total

    def counting(self, adjoint: Array) -> Iterator[tuple["_Node", Array]]:
        """The nodes that count in adjoint·form, with the weights of their pieces."""
        for node in self.nodes:
            if node.link.arg.varies and (outer := node.outer(adjoint)).any():
                yield node, outer
                if node.arg.nodes:
                    yield from node.arg.counting(node.pullback(adjoint))

    def hessians(self, adjoint: Array) -> Iterator[Matrix]:
        """The parts of the second derivative of adjoint·form."""
        halves = {}
        for node, outer in self.counting(adjoint):
            if pairs := node.link.pairs:
                halves[node.link] = pairs(node.arg.entries, node.halves(outer))
            else:
                yield from node.hessians(outer, matrices.for_products(node.arg.jacobian))
        if halves:
            yield self.chain.hessian(halves)

    @cached_property
    def magnitude(self) -> Array:
        """The sum of the sizes of each entry's terms."""
        affine = np.abs(self._affine(self.x))
        own = (n.link.summed(np.abs(n.term.weight * n.pieces)) for n in self.nodes)
        return sum(own, np.maximum(affine, np.abs(self.form.c)))

    @cached_property
    def terms(self) -> Array:
        """The size of what each entry is made of, which sets its rounding error."""
        form = self.form
        total = np.abs(form.c)
        for node in self.nodes:
            term, inner = node.term, node.arg.terms
            carried = (
                node.by_piece(np.abs(node.slope) * inner) if term.width else abs(node.slope) @ inner
            )
            own = np.abs(term.weight) * (np.abs(node.pieces) + _finite(carried))
            total = total + node.link.summed(own)
        return total

    @cached_property
    def spread(self) -> Array:
        """How far a typical move takes each entry, if its terms do not cancel."""
        form = self.form
        total = np.zeros(form.size) if form.B is None else self.lengths(self.chain.B)
        for node in self.nodes:
            own = np.abs(node.term.weight) * _finite(node.spread())
            total = total + node.link.summed(own)
        return total


class _Node:
    def __init__(self, link: Link, arg: Jet) -> None:
        self.link, self.term, self.arg = link, link.term, arg
        self.fn, self.params = link.fn, link.params
        self.held: Array | None = None
        self.t = self._shaped(arg.value)
        self.pieces: Array = self.fn.value(self.t, *self.params)

    def _shaped(self, t: Array) -> Array:
        return t.reshape(-1, self.term.width) if self.term.width > 1 else t

    @cached_property
    def steepest(self) -> Array | None:
        """What stands for the infinite slope on the edge of a domain."""
        if not self.link.steep:
            return None
        size = self.arg.spread + np.abs(self.t)
        return STEEP * _finite(np.maximum(np.abs(self.fn.value(size, *self.params)), size) / size)

    def at(self, x: Array, frozen: bool) -> Array:
        t = self._shaped(self.arg.at(x, frozen))
        pieces = self.fn.value(t, *self.params)
        if self.steepest is not None:
            pieces = np.minimum(pieces, self.steepest * t)
        return (
            np.where(self.held, self.pieces, pieces) if frozen and self.held is not None else pieces
        )

    @cached_property
    def slope(self) -> Matrix:
        """A number for each row of the argument; or a matrix, if each piece sees all rows."""
        fn, t, params = self.fn, self.t, self.params
        if self.term.width:
            slope = fn.slope(t, *params).ravel()
            return _finite(slope if self.steepest is None else np.minimum(slope, self.steepest))
        if isinstance(fn, Numpy):
            return fn.jacobian(t, *params)
        return _finite(np.array([fn.gradient(t, w, *params) for w in np.eye(len(self.pieces))]))

    def outer(self, adjoint: Array) -> Array:
        outer = adjoint[self.term.owner] * self.term.weight
        return outer if self.held is None else np.where(self.held, 0.0, outer)

    def by_piece(self, by_row: Array) -> Array:
        """The sums of groups. numpy's own are slow along a short axis."""
        width = self.term.width
        return by_row if width == 1 else by_row.reshape(-1, width) @ np.ones(width)

    def pullback(self, adjoint: Array) -> Array:
        outer = self.outer(adjoint)
        return _finite(
            self.link.rows(outer) * self.slope if self.term.width else outer @ self.slope
        )

    def factors(self, size: int) -> Array:
        """On the rows of the argument's Jacobian, in that of a form of this size."""
        if self.held is None:
            return self.link.weights * self.slope
        return self.link.rows(self.outer(np.ones(size))) * self.slope

    def pushed(self, inner: Matrix, size: int) -> Matrix:
        term = self.term
        if term.width:
            return matrices.collect(inner, self.link.rows(term.owner), size, self.factors(size))
        weight = self.outer(np.ones(size))
        return matrices.collect(_times(self.slope, inner), term.owner, size, weight)

    def _second_order(self, outer: Array) -> tuple[Array, Array | None]:
        """The second derivative is a diagonal, less perhaps factor·slope·slopeᵀ in each group."""
        fn = self.fn
        if hasattr(fn, "second_order"):
            diagonal, factor = fn.second_order(self.t, self.pieces, self._shaped(self.slope))
            return _finite(outer[:, None] * diagonal).ravel(), _finite(outer * factor)
        if not hasattr(fn, "curvature"):
            return np.zeros(self.t.size), None
        curvature = _finite(fn.curvature(self.t, *self.params))
        if self.steepest is not None:
            curvature = np.where(self.slope < self.steepest, curvature, 0.0)
        return _finite(outer * curvature), None

    def halves(self, outer: Array) -> Array:
        """The weights of the link's `pairs`."""
        if self.fn is PRODUCT:
            return outer
        (diagonal, factor), width = self._second_order(outer), self.term.width
        if factor is None:
            return diagonal / 2
        slope = self.slope.reshape(-1, width, 1)
        along = factor[:, None, None] * slope * slope.transpose(0, 2, 1)
        return (diagonal.reshape(slope.shape) * np.eye(width) - along).ravel() / 2

    def hessians(self, outer: Array, J: Matrix) -> Iterator[Matrix]:
        if self.fn is PRODUCT:
            across = matrices.scale(J[::2], outer).T @ J[1::2]
            yield across + across.T
        elif self.term.width:
            diagonal, factor = self._second_order(outer)
            if diagonal.any():
                yield Gram(J, diagonal)
            if factor is not None:
                along = matrices.combine(J, self.slope.reshape(len(factor), -1))
                yield Gram(matrices.for_products(along), -factor)
        else:
            yield self._differenced(outer, J)

    def _differenced(self, outer: Array, J: Matrix) -> Matrix:
        """From differences of the gradient, in as few directions as will do."""
        t, sizes = self.t, np.abs(self.t) + DIFFERENCE**0.5 * self.arg.spread

        def change(way: Array) -> Array:
            step = DIFFERENCE / np.max(_finite(np.abs(way) / sizes))
            ends = (self.fn.gradient(t + s * way, outer, *self.params) for s in (step, -step))
            return _finite(np.subtract(*ends) / (2 * step))

        if isinstance(self.fn, Numpy) and self.fn.function.elementwise:
            return Gram(J, _finite(change(sizes) / sizes))
        if t.size < J.shape[1]:
            total = J.T @ (np.array([change(way) for way in np.eye(t.size)]) @ J)
        else:
            total = np.array([change(way) for way in matrices.dense(J).T]) @ J
        return (total + total.T) / 2

    def spread(self) -> Array:
        """A secant, which a steep or a flat point misleads less than it does the tangent."""
        t, move, width = self.t, self._shaped(self.arg.spread), self.term.width
        if self.fn is PRODUCT:
            return (np.abs(t[:, 0]) + move[:, 0]) * move[:, 1] + np.abs(t[:, 1]) * move[:, 0]
        if width > 1:
            return np.sqrt(matrices.row_squares(move)) if self.fn is NORM else move.max(axis=1)
        if not width:
            return abs(self.slope) @ move
        a, b = (np.abs(self.fn.value(t + s * move, *self.params) - self.pieces) for s in (1, -1))
        slope = _finite(self.fn.slope(t, *self.params)) if self.link.steep else self.slope
        tangent = np.abs(slope) * move
        return np.fmax(np.fmin(a, b), np.fmin(tangent, np.fmax(a, b)))
