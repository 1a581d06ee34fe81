"""A form at one point, with its first and second derivatives by the chain rule."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cadmm_cvx.common import matrices
from cadmm_cvx.common.grams import Gram
from cadmm_cvx.common.matrices import EPSILON, Array, Matrix
from cadmm_cvx.split.foreign import STEEP
from cadmm_cvx.split.form import Form, Term
from cadmm_cvx.split.functions import NORM
from cadmm_cvx.split.maps import LOG_SUM_EXP, PRODUCT, Kink, Numpy

Lengths = Callable[[Matrix], Array]  # how far a typical move takes each row
NEAR = 0.1  # of a typical move: a norm that is this small may be on its way to 0
DIFFERENCE = EPSILON ** (1 / 3)  # the relative step of a central difference


def _finite(array: Array) -> Array:
    """Where a value is finite and its derivative is not, that is an overflow times 0, or a kink."""
    return array if np.isfinite(array).all() else np.where(np.isfinite(array), array, 0.0)


def _times(a: Matrix, b: Matrix) -> Matrix:
    return matrices.tidy(a @ b)


class Jet:
    """Where the form rises with a `Kink`, `hold` takes that piece out of the derivatives."""

    def __init__(self, form: Form, x: Array, lengths: Lengths) -> None:
        self.form, self.x, self.lengths = form, x, lengths
        self.nodes = [_Node(term, Jet(term.arg, x, lengths)) for term in form.terms]
        self.value = self._sum(x, [node.pieces for node in self.nodes])

    def _sum(self, x: Array, pieces: list[Array]) -> Array:
        form = self.form
        total = form.c if form.B is None else form.B @ x + form.c
        for term, own in zip(form.terms, pieces, strict=True):
            total = total + np.bincount(term.owner, term.weight * own, form.size)
        return total

    def walk(self) -> Iterator["_Node"]:
        for node in self.nodes:
            yield node
            yield from node.arg.walk()

    def hold(self, adjoint: Array, weights: Array, values: Array) -> None:
        """Write what each held piece counts for in adjoint·form, and its value, to its place."""
        for node in self.nodes:
            term = node.term
            if isinstance(term.fn, Kink):
                outer = _finite(adjoint[term.owner] * term.weight)
                if node.fn is NORM:  # it is smooth elsewhere, and Newton's step wants its curvature
                    outer *= node.pieces < NEAR * node.spread()
                node.held, places = outer > 0, term.params[-1]
                weights[places], values[places] = np.maximum(outer, 0.0), node.pieces
            node.arg.hold(node.pulled(adjoint), weights, values)

    def at(self, x: Array, frozen: bool = False) -> Array:
        """The value elsewhere, no steeper than here. If `frozen`, held pieces keep their values."""
        return self._sum(x, [node.at(x, frozen) for node in self.nodes])

    @cached_property
    def jacobian(self) -> Matrix | None:
        total = self.form.B
        for node in self.nodes:
            if (inner := node.arg.jacobian) is not None:
                total = matrices.add(total, node.pushed(inner, self.form.size))
        return total

    def hessians(self, adjoint: Array) -> Iterator[Matrix]:
        """The parts of the second derivative of adjoint·form."""
        for node in self.nodes:
            if (outer := node.outer(adjoint)).any() and node.arg.jacobian is not None:
                yield from node.hessians(outer, matrices.for_products(node.arg.jacobian))
                if node.arg.nodes:
                    yield from node.arg.hessians(node.pulled(adjoint))

    @property
    def magnitude(self) -> Array:
        """The sum of the sizes of each entry's terms."""
        affine = np.abs(self.form.affine.value(self.x))
        own = (
            np.bincount(n.term.owner, np.abs(n.term.weight * n.pieces), self.form.size)
            for n in self.nodes
        )
        return sum(own, np.maximum(affine, np.abs(self.form.c)))

    @cached_property
    def terms(self) -> Array:
        """The size of what each entry is made of, which sets its rounding error."""
        form = self.form
        total = np.abs(form.c)
        for node in self.nodes:
            term, inner = node.term, node.arg.terms
            carried = (
                (np.abs(node.slope) * inner).reshape(-1, term.width).sum(axis=1)
                if term.width
                else abs(node.slope) @ inner
            )
            own = np.abs(term.weight) * (np.abs(node.pieces) + _finite(carried))
            total = total + np.bincount(term.owner, own, form.size)
        return total

    @cached_property
    def spread(self) -> Array:
        """How far a typical move takes each entry, if its terms do not cancel."""
        form = self.form
        total = np.zeros(form.size) if form.B is None else self.lengths(form.B)
        for node in self.nodes:
            own = np.abs(node.term.weight) * _finite(node.spread())
            total = total + np.bincount(node.term.owner, own, form.size)
        return total


class _Node:
    def __init__(self, term: Term, arg: Jet) -> None:
        self.term, self.arg = term, arg
        self.held: Array | None = None
        kink = isinstance(term.fn, Kink)
        self.fn, self.params = (term.fn.fn, term.params[:-1]) if kink else (term.fn, term.params)
        self.t = self._shaped(arg.value)
        self.pieces: Array = self.fn.value(self.t, *self.params)

    def _shaped(self, t: Array) -> Array:
        return t.reshape(-1, self.term.width) if self.term.width > 1 else t

    @cached_property
    def steepest(self) -> Array | None:
        """What stands for the infinite slope on the edge of a domain."""
        if not getattr(self.fn, "steep", False):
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

    def _rows(self, by_piece: Array) -> Array:
        return by_piece if self.term.width == 1 else np.repeat(by_piece, self.term.width)

    def pulled(self, adjoint: Array) -> Array:
        outer = self.outer(adjoint)
        return _finite(self._rows(outer) * self.slope if self.term.width else outer @ self.slope)

    def pushed(self, inner: Matrix, size: int) -> Matrix:
        term, weight = self.term, self.outer(np.ones(size))
        if not term.width:
            return matrices.collect(_times(self.slope, inner), term.owner, size, weight)
        return matrices.collect(
            inner, self._rows(term.owner), size, self._rows(weight) * self.slope
        )

    def hessians(self, outer: Array, J: Matrix) -> Iterator[Matrix]:
        fn, t, width = self.fn, self.t, self.term.width
        if fn is PRODUCT:
            across = matrices.scale(J[::2], outer).T @ J[1::2]
            yield across + across.T
        elif fn is NORM or fn is LOG_SUM_EXP:
            factor = _finite(outer / self.pieces) if fn is NORM else outer
            along = matrices.collect(J, np.arange(t.size) // width, len(t), self.slope)
            yield Gram(J, self._rows(factor) * (1.0 if fn is NORM else self.slope))
            yield Gram(matrices.for_products(along), -factor)
        elif hasattr(fn, "curvature"):
            curvature = _finite(fn.curvature(t, *self.params))
            if self.steepest is not None:
                curvature = np.where(self.slope < self.steepest, curvature, 0.0)
            if (weights := _finite(outer * curvature)).any():
                yield Gram(J, weights)
        elif not width:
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
            return (np.abs(t) * move[:, ::-1]).sum(axis=1) + move.prod(axis=1)
        if width > 1:
            return np.sqrt(matrices.row_squares(move)) if self.fn is NORM else move.max(axis=1)
        if not width:
            return abs(self.slope) @ move
        a, b = (np.abs(self.fn.value(t + s * move, *self.params) - self.pieces) for s in (1, -1))
        tangent = np.abs(_finite(self.fn.slope(t, *self.params))) * move
        return np.fmax(np.fmin(a, b), np.fmin(tangent, np.fmax(a, b)))


def pattern(form: Form, columns: int) -> sp.csr_array:
    """Positive wherever the Jacobian can be other than 0."""
    total = sp.csr_array((form.size, columns)) if form.B is None else abs(sp.csr_array(form.B))
    for term in form.terms:
        inner, count = pattern(term.arg, columns), len(term.owner)
        if term.width:
            owner = np.repeat(term.owner, term.width)
        elif isinstance(term.fn, Numpy) and term.fn.function.elementwise:
            inner, owner = inner[term.params[0]], term.owner
        else:
            inner, owner = sp.csr_array(inner.sum(axis=0)[None])[np.zeros(count, int)], term.owner
        total = total + sp.csr_array(matrices.collect(inner, owner, form.size))
    return sp.csr_array((total > 0).astype(float))
