"""Operators for a maximum, and for a sum of norms below a bound."""

from dataclasses import replace

import numpy as np

from cadmm_cvx.declare.losses import ABS, BELOW, POS, ZERO
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.local.prox import TINY, HessianBlock, ProxOperator
from cadmm_cvx.split import algebra
from cadmm_cvx.split.form import Form, Term, stack, weave
from cadmm_cvx.split.functions import MAX, NORM


def level(rows: Array, total: Array, slope: float = 0.0) -> Array:
    """For each row, the θ with Σ pos(row − θ) = total + slope·θ, if that is below its largest."""
    sums = np.cumsum(-np.sort(-rows, axis=1), axis=1) - total[:, None]
    return (sums / (np.arange(rows.shape[1]) + 1 + slope)).max(axis=1)


def threshold(rows: Array, step: Array, count: float) -> Array:
    """For each row, the θ with Σ clip(row − θ, 0, step) = count·step, as a column."""
    if count == 1:
        return level(rows, step)[:, None]
    corners = np.hstack([rows, rows - step[:, None]])
    order = np.argsort(-corners, axis=1, kind="stable")
    corners = np.take_along_axis(corners, order, axis=1)
    slopes = np.cumsum(np.where(order < rows.shape[1], 1, -1), axis=1)[:, :-1]
    gaps = corners[:, :-1] - corners[:, 1:]
    left = (count * step)[:, None] - np.cumsum(slopes * gaps, axis=1)  # at the lower corner
    last = np.minimum((left > 0).sum(axis=1), gaps.shape[1] - 1)
    at = np.arange(len(rows)), last
    return (corners[:, 1:][at] - left[at] / np.maximum(slopes[at], 1))[:, None]


def lowered(rows: Array, step: Array, theta: Array) -> Array:
    """The prox of a sum of the largest entries, given its `threshold`."""
    return np.clip(theta, rows - step[:, None], rows)


def tied(rows: Array, step: Array, theta: Array) -> Array:
    """1 for the entries that are `lowered` to θ itself."""
    return 1.0 * ((rows > theta) & (rows - step[:, None] < theta))


def largest(rows: Array, count: float) -> Array:
    """The sum of each row's `count` largest entries. A fraction takes a share of the next."""
    if count == 1:
        return rows.max(axis=1)
    return np.sort(rows, axis=1) @ np.clip(count - np.arange(rows.shape[1])[::-1], 0.0, 1.0)


class MaxProx(ProxOperator):
    """Σ weight·(the sum of the `count` largest u) over groups of rows."""

    def __init__(self, term: Term, columns: int, role: str, count: float = 1) -> None:
        self.count = count
        super().__init__(replace(term, fn=POS), columns, role)
        self.on_coordinates = False  # it has no kink to hold a coordinate on

    @property
    def name(self) -> str:
        return "max" if self.count == 1 else "sum_largest"

    def _variation(self, length: Array) -> Array:
        return np.sqrt(self.count) * super()._variation(length)

    def values(self, u: Array) -> Array:
        return largest(u.reshape(-1, self.width), self.count)

    def _levelled(self, v: Array, mu: Array) -> tuple[Array, Array, Array]:
        rows, step = v.reshape(-1, self.width), self.term.weight / mu[:: self.width]
        return rows, step, threshold(rows, step, self.count)

    def prox(self, v: Array, mu: Array) -> Array:
        rows, step, theta = self._levelled(v, mu)
        return (np.minimum(rows, theta) if self.count == 1 else lowered(rows, step, theta)).ravel()

    def hessian_block(self, v: Array, u: Array, mu: Array, stride: float) -> HessianBlock:
        ties = tied(*self._levelled(v, mu))
        return mu * ties.ravel(), ties, -mu[:: self.width] / np.maximum(ties.sum(axis=1), 1)


class GaugeProx(ProxOperator):
    """Σ‖t‖ ≤ r, over norms of `inner` rows each. r is the last row of each group.

    One norm gives a second-order cone, and norms of one row an ℓ₁ ball. The value is the distance.
    """

    name = "bound on norms"

    def __init__(self, term: Term, columns: int, role: str, inner: int) -> None:
        super().__init__(replace(term, fn=ZERO), columns, role)
        self.inner = inner

    def split(self, u: Array) -> tuple[Array, Array]:
        """The rows of each norm of each group, and the bounds."""
        rows = u.reshape(-1, self.width)
        return rows[:, :-1].reshape(len(rows), -1, self.inner), rows[:, -1]

    def joined(self, t: Array, bound: Array) -> Array:
        return np.column_stack([t.reshape(len(bound), -1), bound]).ravel()

    def _shrinkage(self, v: Array) -> tuple[Array, Array, Array]:
        """The norms' rows, their sizes, and what the projection takes off each size."""
        t, bound = self.split(v)
        sizes = np.maximum(np.linalg.norm(t, axis=2), TINY)
        return t, sizes, np.maximum(np.maximum(level(sizes, bound, 1.0), -bound), 0.0)

    def _projected(self, v: Array) -> Array:
        (t, sizes, shift), bound = self._shrinkage(v), self.split(v)[1]
        return self.joined(
            t * np.maximum(1 - shift[:, None] / sizes, 0.0)[..., None], bound + shift
        )

    def values(self, u: Array) -> Array:
        return self.norms(u - self._projected(u))

    def prox(self, v: Array, mu: Array) -> Array:
        way = self._projected(v) - v
        if self.penalty is None:
            return v + way
        reach = self.penalty / mu[:: self.width] / np.maximum(self.norms(way), TINY)
        return v + way * self._rows(np.minimum(reach, 1.0))

    def report(self, s: Array, duals: Array) -> None:
        places = self.term.places
        duals[places[places >= 0]] = -self.split(s)[1][places >= 0]


def candidates(form: Form) -> tuple[Form, int] | None:
    """Affine rows, so many for each entry, of which that entry is the largest."""
    if not form.terms:
        return form, 1
    term = algebra.single(form.nonlinear, ABS, POS, MAX)
    if term is None or term.weight.min() <= 0 or (term.fn is ABS and term.arg.terms):
        return None
    if (inner := candidates(term.arg)) is None:
        return None
    rows, width = inner[0], inner[1] * term.width
    if term.fn is not MAX:
        rows, width = weave([rows, rows * (-1.0 if term.fn is ABS else 0.0)]), 2 * width
    entries = np.repeat(np.arange(form.size), width)
    return rows * term.weight[entries] + form.affine.take(entries), width


def beside(left: Form, right: Form, count: int) -> Form:
    """`count` groups of rows, each with its share of the left form and then of the right."""
    rows = stack([left, right])
    parts = np.split(np.arange(rows.size), [left.size])
    return rows.take(np.hstack([part.reshape(count, -1) for part in parts]).ravel())


def norms_below(term: Term) -> tuple[Term, int] | None:
    """An inequality with the rows of a `GaugeKernel`, and its `inner`."""
    arg = term.arg
    if term.fn is not BELOW or len(arg.terms) != 1 or arg.terms[0].fn not in (ABS, NORM):
        return None
    norms = arg.terms[0].pieces(np.argsort(arg.terms[0].owner, kind="stable"))
    counts = np.bincount(norms.owner, minlength=arg.size)
    if norms.arg.terms or norms.weight.min() <= 0 or counts.min() < counts.max():
        return None
    if norms.width > 1 < counts[0]:
        return None
    rows = beside(norms.arg * np.repeat(norms.weight, norms.width), -arg.affine, arg.size)
    return replace(term, arg=rows, width=rows.size // arg.size), norms.width


def match(term: Term, columns: int, role: str) -> ProxOperator | None:
    if term.fn in (MAX, POS) and term.weight.min() > 0:
        count = len(term.owner)
        found = candidates(
            replace(term, owner=np.arange(count), weight=np.ones(count)).alone(count)
        )
        return found and MaxProx(replace(term, arg=found[0], width=found[1]), columns, role)
    norms = norms_below(term)
    return norms and GaugeProx(norms[0], columns, role, norms[1])
