"""Kernels for a maximum, and for a sum of norms below a bound. Curved problems alone use them."""

from dataclasses import replace

import numpy as np

from cadmm_cvx.common.matrices import Array
from cadmm_cvx.declare.losses import ABS, BELOW, POS, ZERO
from cadmm_cvx.local.kernels import TINY, Kernel
from cadmm_cvx.split import algebra
from cadmm_cvx.split.form import Form, Term, stack, weave
from cadmm_cvx.split.functions import MAX, NORM


def level(rows: Array, total: Array, rise: float = 0.0) -> Array:
    """For each row, the θ with Σ pos(row − θ) = total + rise·θ, if that is below its largest."""
    sums = np.cumsum(-np.sort(-rows, axis=1), axis=1) - total[:, None]
    return (sums / (np.arange(rows.shape[1]) + 1 + rise)).max(axis=1)


class MaxKernel(Kernel):
    """Σ weight·max(u) over groups of rows."""

    name = "max"

    def __init__(self, term: Term, columns: int, role: str) -> None:
        super().__init__(replace(term, fn=POS), columns, role)
        self.on_coordinates = False  # it has no kink to pin a coordinate on

    def values(self, u: Array) -> Array:
        return u.reshape(-1, self.width).max(axis=1)

    def prox(self, v: Array, mu: Array) -> Array:
        top = level(v.reshape(-1, self.width), self.term.weight / mu[:: self.width])
        return np.minimum(v, self._rows(top))


class GaugeKernel(Kernel):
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

    def _projected(self, v: Array) -> Array:
        t, bound = self.split(v)
        sizes = np.maximum(np.linalg.norm(t, axis=2), TINY)
        shift = np.maximum(np.maximum(level(sizes, bound, 1.0), -bound), 0.0)
        return self.joined(
            t * np.maximum(1 - shift[:, None] / sizes, 0.0)[..., None], bound + shift
        )

    def values(self, u: Array) -> Array:
        return self.norms(u - self._projected(u))

    def prox(self, v: Array, mu: Array) -> Array:
        way = self._projected(v) - v
        if self.ceiling is None:
            return v + way
        reach = self.ceiling / mu[:: self.width] / np.maximum(self.norms(way), TINY)
        return v + way * self._rows(np.minimum(reach, 1.0))

    def report(self, s: Array, duals: Array) -> None:
        places = self.term.places
        duals[places[places >= 0]] = -self.split(s)[1][places >= 0]


def _candidates(form: Form) -> tuple[Form, int] | None:
    """Affine rows, so many for each entry, of which that entry is the largest."""
    if not form.terms:
        return form, 1
    term = algebra.single(form.nonlinear, ABS, POS, MAX)
    if term is None or term.weight.min() <= 0 or (term.fn is ABS and term.arg.terms):
        return None
    if (inner := _candidates(term.arg)) is None:
        return None
    rows, width = inner[0], inner[1] * term.width
    if term.fn is not MAX:
        rows, width = weave([rows, rows * (-1.0 if term.fn is ABS else 0.0)]), 2 * width
    entries = np.repeat(np.arange(form.size), width)
    return rows * term.weight[entries] + form.affine.take(entries), width


def match(term: Term, columns: int, role: str) -> Kernel | None:
    arg = term.arg
    if term.fn in (MAX, POS) and term.weight.min() > 0:
        count = len(term.owner)
        found = _candidates(
            replace(term, owner=np.arange(count), weight=np.ones(count)).alone(count)
        )
        return found and MaxKernel(replace(term, arg=found[0], width=found[1]), columns, role)
    if term.fn is not BELOW or len(arg.terms) != 1 or arg.terms[0].fn not in (ABS, NORM):
        return None
    norms = arg.terms[0].pieces(np.argsort(arg.terms[0].owner, kind="stable"))
    counts = np.bincount(norms.owner, minlength=arg.size)
    if norms.arg.terms or norms.weight.min() <= 0 or counts.min() < counts.max():
        return None
    if norms.width > 1 < counts[0]:
        return None
    rows = stack([norms.arg * np.repeat(norms.weight, norms.width), -arg.affine])
    order = np.column_stack(
        [np.arange(norms.arg.size).reshape(arg.size, -1), norms.arg.size + np.arange(arg.size)]
    )
    term = replace(term, arg=rows.take(order.ravel()), width=order.shape[1])
    return GaugeKernel(term, columns, role, norms.width)
