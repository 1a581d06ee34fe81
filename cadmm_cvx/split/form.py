"""A vector expression as arrays: B·x + c + weighted functions of further such expressions.

Unlike a cvxpy tree, a form is quick to evaluate, can be cut into agents, and merges with its
like: ten thousand terms of one kind become one term with ten thousand rows.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np

from cadmm_cvx.linalg import matrices
from cadmm_cvx.linalg.matrices import Array, Matrix


@dataclass(frozen=True, eq=False)
class Term:
    """Piece j is weight[j]·fn(argument j, params[..][j]), and is added to entry owner[j].

    Argument j is `width` neighbouring entries of `arg`. Width 0 means that each sees all of it.
    In a constraint, `source` is each piece's place among the model's multipliers, or −1.
    """

    fn: Any
    arg: Form
    params: tuple[Array, ...]
    owner: Array
    weight: Array
    width: int = 1
    source: Array | None = None

    @property
    def places(self) -> Array:
        return np.full(len(self.owner), -1) if self.source is None else self.source

    def but(self, **changes: Any) -> Term:
        """As `dataclasses.replace`, which takes longer than the arithmetic on a small term."""
        term = object.__new__(Term)
        vars(term).update(vars(self), **changes)
        return term

    def argument(self, x: Array) -> Array:
        t = self.arg.value(x)
        return t.reshape(-1, self.width) if self.width > 1 else t

    def pieces(self, index: Array) -> Term:
        """The term with the given pieces alone."""
        if _is_identity(index, len(self.owner)):
            return self
        arg = self.arg.take(spread(index, self.width)) if self.width else self.arg
        params = tuple(p[index] for p in self.params)
        source = None if self.source is None else self.source[index]
        return Term(self.fn, arg, params, self.owner[index], self.weight[index], self.width, source)

    def alone(self, size: int) -> Form:
        return Form(None, np.zeros(size), (self,))


def spread(index: Array, width: int) -> Array:
    """The rows that belong to the given groups of `width` rows."""
    return (index[:, None] * width + np.arange(width)).ravel()


def _each(values: Array, count: int) -> Array:
    """One value for each of so many entries."""
    return values if values.shape == (count,) else np.full(count, values)


def _is_identity(index: Array, size: int) -> bool:
    return len(index) == size and not np.count_nonzero(index != np.arange(size))


def _merge(terms: Sequence[Term]) -> tuple[Term, ...]:
    if len(terms) < 2:
        return tuple(terms) if terms and len(terms[0].owner) else ()
    kinds: dict[Any, list[Term]] = {}
    for term in terms:
        if len(term.owner):
            key = (term.fn, term.width, term.arg.kind) if term.width else (term.fn, id(term.arg))
            kinds.setdefault(key, []).append(term)
    return tuple(
        like[0]
        if len(like) == 1
        else Term(
            like[0].fn,
            stack([t.arg for t in like]) if like[0].width else like[0].arg,
            tuple(map(np.concatenate, zip(*(t.params for t in like), strict=True))),
            np.concatenate([t.owner for t in like]),
            np.concatenate([t.weight for t in like]),
            like[0].width,
            None if all(t.source is None for t in like) else np.hstack([t.places for t in like]),
        )
        for like in kinds.values()
    )


@dataclass(frozen=True, eq=False)
class Form:
    """B is None where there is no linear part. Arrays are shared and never written to."""

    B: Matrix | None
    c: Array
    terms: tuple[Term, ...] = ()

    @property
    def size(self) -> int:
        return len(self.c)

    @property
    def kind(self) -> tuple[Any, ...]:
        """Equal for forms that are built alike, whatever their numbers."""
        return tuple(
            (t.fn, t.width, t.arg.kind, bool(t.weight.real.min() < 0), t.arg.B is None)
            for t in self.terms
        )

    @property
    def matrix(self) -> Matrix:
        """B, of a form that is known to have one."""
        return self.B

    @property
    def affine(self) -> Form:
        return Form(self.B, self.c)

    @property
    def nonlinear(self) -> Form:
        return Form(None, np.zeros(self.size), self.terms)

    @property
    def is_complex(self) -> bool:
        if self.c.dtype.kind == "c" or (self.B is not None and self.B.dtype.kind == "c"):
            return True
        return "c" in [term.weight.dtype.kind for term in self.terms]

    def value(self, x: Array) -> Array:
        total = self.c if self.B is None else self.B @ x + self.c
        for term in self.terms:
            pieces = term.weight * term.fn.value(term.argument(x), *term.params)
            total = total + np.bincount(term.owner, pieces.real, self.size)
            if pieces.dtype.kind == "c":
                total = total + 1j * np.bincount(term.owner, pieces.imag, self.size)
        return total

    def magnitude(self, x: Array) -> Array:
        """The size of what is added up in `value`, whose rounding it bounds."""
        size = np.abs(self.c)
        if self.B is not None:
            parts = (self.B.real, self.B.imag)
            size = size + np.sqrt(sum(matrices.row_squares(B, x * x) for B in parts))
        for term in self.terms:
            pieces = term.weight * term.fn.value(term.argument(x), *term.params)
            size = size + np.bincount(term.owner, np.abs(pieces), self.size)
        return size

    def gradient(self, x: Array, weights: Array) -> Array:
        """The chain rule for weights·value(x), with a subgradient at each kink."""
        total = None if self.B is None else weights @ self.B
        for term in self.terms:
            outer = weights[term.owner] * term.weight
            if term.width:
                inner = (term.fn.slope(term.argument(x), *term.params).T * outer).T.ravel()
            else:
                inner = term.fn.gradient(term.argument(x), outer, *term.params)
            own = term.arg.gradient(x, inner)
            total = own if total is None else total + own
        return np.zeros(len(x)) if total is None else total

    def walk(self) -> Iterator[Form]:
        """This form and all forms inside it."""
        yield self
        for term in self.terms:
            yield from term.arg.walk()

    def map(self, change: Callable[[Matrix], Matrix]) -> Form:
        """The form with every B changed, as a change of variables does."""
        terms = tuple(t.but(arg=t.arg.map(change)) for t in self.terms)
        return Form(None if self.B is None else change(self.B), self.c, terms)

    def shifted(self, origin: Array) -> Form:
        """The form as a function of x − origin."""
        terms = tuple(t.but(arg=t.arg.shifted(origin)) for t in self.terms)
        return Form(self.B, self.c if self.B is None else self.B @ origin + self.c, terms)

    def part(self, pick: Callable[[Any], Any]) -> Form:
        """The real or the imaginary part, as `pick` takes it from an array."""
        terms = [t.but(weight=pick(t.weight)) for t in self.terms]
        B = None if self.B is None else pick(self.B)
        B = B.copy() if B is not None and B is not self.B else B
        return Form(B, pick(self.c), _merge([t.pieces(np.flatnonzero(t.weight)) for t in terms]))

    def take(self, rows: Array) -> Form:
        """The given entries, in order, repeats allowed."""
        if _is_identity(rows, self.size):
            return self
        terms = []
        for term in self.terms:
            order = np.argsort(term.owner, kind="stable")
            low, high = (np.searchsorted(term.owner[order], rows, s) for s in ("left", "right"))
            owner = np.repeat(np.arange(len(rows)), high - low)
            within = np.arange(len(owner)) - np.searchsorted(owner, owner)
            if len(owner):
                terms.append(term.pieces(order[low[owner] + within]).but(owner=owner))
        B = None if self.B is None else matrices.take(self.B, rows)
        return Form(B, self.c[rows], tuple(terms))

    def collect(self, owner: Array, count: int) -> Form:
        """Add each entry into entry `owner` of a form with `count` entries."""
        if _is_identity(owner, count):
            return self
        c = np.zeros(count, self.c.dtype)
        np.add.at(c, owner, self.c)
        B = None if self.B is None else matrices.collect(self.B, owner, count)
        return Form(B, c, tuple(t.but(owner=owner[t.owner]) for t in self.terms))

    def sums(self, width: int) -> Form:
        """The sum of each `width` neighbours."""
        if width == 1:
            return self
        return self.collect(np.arange(self.size) // width, self.size // width)

    def apply(self, fn: Any, *params: Any, width: int = 1) -> Form:
        """fn of each entry, or of each `width` neighbours."""
        count = self.size // width
        arrays = tuple(_each(np.asarray(p, float), count) for p in params)
        return Term(fn, self, arrays, np.arange(count), np.ones(count), width).alone(count)

    def __add__(self, other: Form | Array | float) -> Form:
        if isinstance(other, Form):
            return total([self, other])
        return Form(self.B, self.c + other, self.terms)

    def __sub__(self, other: Form | Array | float) -> Form:
        return self + -other

    def __neg__(self) -> Form:
        return self * -1.0

    def __mul__(self, factor: Array | complex) -> Form:
        if isinstance(factor, float) and factor == 1:
            return self
        factors = _each(np.asarray(factor), self.size)
        terms = tuple(t.but(weight=t.weight * factors[t.owner]) for t in self.terms)
        if terms and np.count_nonzero(factors) < len(factors):
            terms = _merge([t.pieces(np.flatnonzero(t.weight)) for t in terms])
        B = None if self.B is None else matrices.scale(self.B, factors)
        return Form(B, self.c * factors, terms)


def constant(values: Any) -> Form:
    flat = matrices.dense(values).ravel()
    return Form(None, flat.astype(complex if flat.dtype.kind == "c" else float))


def total(forms: Sequence[Form]) -> Form:
    """The sum of forms of one size."""
    B, c = forms[0].B, forms[0].c
    for form in forms[1:]:
        B, c = matrices.add(B, form.B), c + form.c
    return Form(B, c, _merge([term for form in forms for term in form.terms]))


def stack(forms: Sequence[Form]) -> Form:
    """The forms one after the other."""
    if len(forms) == 1:
        return forms[0]
    sizes = [form.size for form in forms]
    terms = [
        term.but(owner=term.owner + top)
        for form, top in zip(forms, accumulate(sizes, initial=0), strict=False)
        for term in form.terms
    ]
    B = matrices.stack([form.B for form in forms], sizes)
    return Form(B, np.concatenate([form.c for form in forms]), _merge(terms))


def side_by_side(forms: Iterable[tuple[Form, int]], width: int) -> Form:
    """A stack on so many columns, in which each form reads its own, from the given one on."""
    moved = (form.map(partial(matrices.widened, width=width, top=top)) for form, top in forms)
    return stack(list(moved))


def weave(forms: Sequence[Form]) -> Form:
    """Forms of one size, entry by entry: a₀, b₀, a₁, b₁ and so on."""
    if len(forms) == 1:
        return forms[0]
    return stack(forms).take(
        np.arange(len(forms) * forms[0].size).reshape(len(forms), -1).T.ravel()
    )
