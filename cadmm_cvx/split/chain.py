"""What the chain rule does with a form at any point: where its derivatives' entries go."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cadmm_cvx.linalg import matrices
from cadmm_cvx.linalg.grams import FEW
from cadmm_cvx.linalg.matrices import FULL, SMALL, Array, Matrix
from cadmm_cvx.linalg.patterns import Pattern, PatternSum, RowPairs, Scatter
from cadmm_cvx.split.form import Form, Term
from cadmm_cvx.split.maps import PRODUCT, Kink, Numpy

PAIRED = 4  # pairs for each entry of a Jacobian. With more, a product of matrices beats a list.


def _is_full(B: Matrix | None) -> bool:
    return isinstance(B, np.ndarray) and B.size > SMALL and 2 * int(np.count_nonzero(B)) > B.size


def thin(B: Matrix) -> Matrix:
    """In the format that is the quicker in products, and in a factorisation."""
    large = not sp.issparse(B) and (B.size > SMALL or B.shape[1] > FEW)
    return matrices.compressed(B) if large and FULL * np.count_nonzero(B) < B.size else B


class Chain:
    """A form in so many columns, with a `Link` for each term.

    If it is `listed`, its Jacobian is an array of values for one `Pattern`. Full matrices gain
    nothing by that, and a function that sees its whole argument has no known pattern.
    """

    def __init__(self, form: Form, columns: int) -> None:
        self.form, self.shape = form, (form.size, columns)
        self.B = None if form.B is None else thin(form.B)
        self.links = [Link(term, Chain(term.arg, columns), form.size) for term in form.terms]
        self.varies: bool = form.B is not None or any(link.arg.varies for link in self.links)
        self.listed: bool = not _is_full(self.B) and all(
            link.term.width and link.arg.listed for link in self.links
        )
        # Whether a typical move has a say in the derivatives.
        self.sized: bool = any(link.steep or link.kink or link.arg.sized for link in self.links)

    def walk(self) -> Iterator["Link"]:
        for link in self.links:
            yield link
            yield from link.arg.walk()

    @cached_property
    def sum(self) -> PatternSum:
        """Of B, and of the Jacobians of the links' arguments."""
        inner = ((link.rows(link.term.owner), link.arg.sum.pattern) for link in self.links)
        parts = [(owner.repeat(own.counts), own.columns) for owner, own in inner]
        return PatternSum(self.B, parts or [(np.zeros(0, int),) * 2], self.shape)

    @cached_property
    def constant(self) -> Array:
        """The Jacobian's values, if there are no links."""
        return self.sum([])

    @cached_property
    def pattern(self) -> sp.csr_array:
        """1 wherever the Jacobian can be other than 0."""
        if self.listed:
            return self.sum.pattern.ones
        total = sp.csr_array(self.shape) if self.B is None else Pattern.of(self.B)[0].ones
        for link in self.links:
            term, inner, owner = link.term, link.arg.pattern, link.term.owner
            if term.width:
                owner = link.rows(owner)
            elif isinstance(term.fn, Numpy) and term.fn.function.elementwise:
                inner = inner[term.params[0]]
            else:
                inner = sp.csr_array(inner.sum(axis=0)[None])[np.zeros(len(owner), int)]
            total = total + sp.csr_array(matrices.collect(inner, owner, self.form.size))
        return matrices.refilled(total, np.ones(total.nnz))

    @property
    def seen(self) -> Array:
        """The columns of the `pattern` that have an entry."""
        return np.flatnonzero(np.bincount(self.pattern.indices))

    @cached_property
    def _halves(self) -> tuple[dict["Link", slice], Scatter, Scatter]:
        pairs = {link: link.pairs for link in self.walk() if link.pairs}
        places = [own.places for own in pairs.values()]
        shape = self.shape[1], self.shape[1]
        left, right = map(np.concatenate, zip(*places, strict=True))
        half = Scatter(left, right, shape)
        i, j = half.pattern.rows, half.pattern.columns
        spans = matrices.spans([len(rows) for rows, _ in places])
        return dict(zip(pairs, spans, strict=True)), half, Scatter(np.r_[i, j], np.r_[j, i], shape)

    def hessian(self, halves: dict["Link", Array]) -> Matrix:
        """A + Aᵀ, where A has these values of the links' `pairs`."""
        spans, half, whole = self._halves
        parts = [halves.get(link, np.zeros(s.stop - s.start)) for link, s in spans.items()]
        values = half(matrices.join(parts))
        return whole.pattern.matrix(whole(np.append(values, values)))


class Link:
    """A term, with the function and the parameters that are inside any `Kink`."""

    def __init__(self, term: Term, arg: Chain, size: int) -> None:
        self.term, self.arg, self.kink = term, arg, isinstance(term.fn, Kink)
        self.fn = term.fn.fn if self.kink else term.fn
        self.params = term.params[:-1] if self.kink else term.params
        self.steep: bool = getattr(self.fn, "steep", False)
        self._size, count = size, len(term.owner)
        self._tiled = not count % size and (term.owner.reshape(-1, size) == np.arange(size)).all()

    def summed(self, by_piece: Array) -> Array:
        """For each entry of the form. Mostly the pieces go through the entries in order."""
        if not self._tiled:
            return np.bincount(self.term.owner, by_piece, self._size)
        return by_piece if len(by_piece) == self._size else by_piece.reshape(-1, self._size).sum(0)

    def rows(self, by_piece: Array) -> Array:
        """For each row of the argument."""
        return by_piece if self.term.width == 1 else by_piece.repeat(self.term.width)

    @cached_property
    def weights(self) -> Array:
        return self.rows(self.term.weight)

    @cached_property
    def pairs(self) -> RowPairs | None:
        """Of the argument's rows that the second derivative joins, unless a list is too long."""
        width, rows = self.term.width, np.arange(self.term.arg.size)
        if not (width and self.arg.listed):
            return None
        pattern = self.arg.sum.pattern
        if self.fn is PRODUCT:
            left, right = rows[::2], rows[1::2]
        elif hasattr(self.fn, "second_order") and width <= PAIRED:
            left, right = rows.repeat(width), rows.reshape(-1, width).repeat(width, axis=0).ravel()
        elif width == 1:
            left = right = rows
        else:
            return None
        short = pattern.counts[left] @ pattern.counts[right] <= PAIRED * len(pattern.rows)
        return RowPairs(pattern, left, right) if short else None
