"""A group's forms on copies of x that lie end to end, of which each agent reads its own."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from cadmm_cvx.declare.exponentials import Steep
from cadmm_cvx.declare.losses import ABS, POS, SQUARE, Loss
from cadmm_cvx.linalg.matrices import Array, Matrix
from cadmm_cvx.local import matching
from cadmm_cvx.split import algebra
from cadmm_cvx.split.form import Form, Term
from cadmm_cvx.split.functions import NORM

POWER_STEPS = 20  # they give a largest eigenvalue to within a few per cent


class _BothWays:
    """A sparse matrix that keeps its transpose, which costs more to make than to use."""

    __array_ufunc__ = None  # so that numpy leaves `weights @ rows` to it

    def __init__(self, matrix: Matrix) -> None:
        self._matrix, self._transpose = matrix, matrix.T

    def __matmul__(self, x: Array) -> Any:
        return self._matrix @ x

    def __rmatmul__(self, weights: Array) -> Any:
        return self._transpose @ weights


def on_copies(form: Form, owners: Array, count: int) -> Form:
    """For values and gradients alone. Each entry reads the copy of its owner, one of `count`."""
    terms = []
    for term in form.terms:
        own = owners[term.owner]
        if term.width:
            terms.append(term.but(arg=on_copies(term.arg, own.repeat(term.width), count)))
            continue
        for owner in np.unique(own):  # each piece reads the whole argument
            arg = on_copies(term.arg, np.full(term.arg.size, owner), count)
            terms.append(term.pieces(np.flatnonzero(own == owner)).but(arg=arg))
    B = None if form.B is None else _BothWays(matching.lift(form.B, owners, count))
    return Form(B, form.c, tuple(terms))


def steepest(form: Form) -> Form:
    """Each loss with a bound on its curvature becomes the square that has that bound."""

    def bounded(term: Term) -> Term:
        fn = term.fn
        if term.arg.terms or not (isinstance(fn, Loss) and fn.smooth) or isinstance(fn, Steep):
            return term
        most = fn.curvature(np.zeros(len(term.owner)), *term.params)  # all have it at 0
        return term.but(fn=SQUARE, params=(), weight=term.weight * most / 2)

    return replace(form, terms=tuple(map(bounded, form.terms)))


def steepest_secants(
    gradient: Callable[[Array], Array], x: Array, radius: float, count: int
) -> Array:
    """Each agent's through x, by the power method. One that leaves the domain is shortened."""
    move = np.ones((count, 1)) * np.cos(np.arange(len(x)))
    radii, largest = np.full((count, 1), radius), np.zeros(count)
    for _ in range(POWER_STEPS):
        move *= radii / np.linalg.norm(move, axis=1, keepdims=True)
        change = (gradient(x + move) - gradient(x - move)) / (2 * radii)
        sizes = np.linalg.norm(change, axis=1)
        largest = np.maximum(largest, np.where(known := np.isfinite(sizes), sizes, 0.0))
        move = np.where((known & (sizes > 0))[:, None], change, move)
        radii[~known] /= 4
    return largest


def is_smooth(form: Form) -> bool:
    """The square of a hinge or of a norm is smooth, though they are not."""
    for term in form.terms:
        kink = (
            term.fn is SQUARE and not term.arg.c.any() and algebra.single(term.arg, ABS, POS, NORM)
        )
        if not (term.fn.smooth and is_smooth(kink.arg if kink else term.arg)):
            return False
    return True
