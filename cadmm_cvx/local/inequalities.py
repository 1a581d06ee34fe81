"""Operators for constraints that bound a maximum, a norm or a sum of squares by an affine form."""

from dataclasses import replace

import numpy as np

from cadmm_cvx.declare.losses import BELOW
from cadmm_cvx.linalg import matrices
from cadmm_cvx.linalg.matrices import Array, Matrix
from cadmm_cvx.local import gauges
from cadmm_cvx.local.gauges import GaugeProx
from cadmm_cvx.local.prox import TINY, HessianBlock, ProxOperator
from cadmm_cvx.local.quadric import signed_squares
from cadmm_cvx.scale.frame import Frame
from cadmm_cvx.split.form import Form, Term, weave


class CandidatesProx(ProxOperator):
    """Inequalities, several of which stand for one on their maximum. Their multipliers add up."""

    def report(self, s: Array, duals: Array) -> None:
        declared = self.term.places >= 0
        duals[self.term.places[declared]] = 0.0
        np.add.at(duals, self.term.places[declared], s[declared])


class ConeProx(GaugeProx):
    """A gauge in the loop's own iteration. Its value is the excess of the norms over the bound."""

    def settle(self, frame: Frame) -> None:
        super().settle(frame)
        # As for a ball, the projection gives the shared constraints a feasible proposal.
        self.has_active = self.role == "constraints" and matrices.row_counts(self.B).max() == 1

    def _active(self, u: Array) -> Array:
        return np.ones(len(u), bool)

    def values(self, u: Array) -> Array:
        t, bound = self.split(u)
        return np.maximum(np.linalg.norm(t, axis=2).sum(axis=1) - bound, 0.0)

    def hessian(self, v: Array, u: Array, mu: Array, move: Array) -> Matrix:
        return [part for hess in self.hessian_blocks(v, u, mu) for part in self.gram(hess)]

    def hessian_blocks(self, v: Array, u: Array, mu: Array) -> list[HessianBlock]:
        """Outside the set, the norms that stay above 0 all shrink by as much as the bound grows."""
        t, sizes, shift = self._shrinkage(v)
        mu, shift = mu[:: self.width, None, None], shift[:, None, None]
        sizes, outside = sizes[..., None], shift > 0
        kept = outside & (sizes > shift)
        normals, none = kept * t / sizes, np.zeros(len(t))
        across = mu * np.where(kept, shift / sizes * (self.inner > 1), outside)
        diagonal = self.joined(np.broadcast_to(across, t.shape), none)
        common, own = (self.joined(normals, none - k).reshape(-1, self.width) for k in (1, 0))
        first = diagonal, common, (mu * outside).ravel() / (1 + kept.sum((1, 2)))
        return [first] if self.inner == 1 else [first, (0 * v, own, -across.ravel())]


class SocProx(ConeProx):
    """cvxpy's SOC, which has a multiplier for each row. `entries` is each row's among them."""

    def __init__(self, term: Term, columns: int, role: str) -> None:
        cone = term.fn.atom
        bounds, rows = term.fn.rows(term.arg.size)
        rows = rows.reshape(cone.args[1].shape)
        rows = (rows.T if cone.axis == 0 else rows).reshape(len(bounds), -1)
        self.entries, self.place = np.column_stack([rows, bounds]).ravel(), term.places[0]
        each, width = np.zeros(len(bounds), int), rows.shape[1] + 1
        arg = term.arg.take(self.entries)
        term = Term(BELOW, arg, (), term.owner[each], term.weight[each], width)
        super().__init__(term, columns, role, width - 1)

    def report(self, s: Array, duals: Array) -> None:
        if self.place >= 0:
            duals[self.place + self.entries] = -s


class RotatedProx(ConeProx):
    """‖t‖² ≤ r, as ‖(t, (r/k − k)/2)‖ ≤ (r/k + k)/2. It is well rounded if k is about √r."""

    name = "bound on squares"

    def __init__(self, term: Term, columns: int, role: str, t: Form, r: Form) -> None:
        self._t, self._r, self._k = t, r, np.ones(r.size)
        rows, width = self._cone(), t.size // r.size + 2
        super().__init__(replace(term, arg=rows, width=width), columns, role, width - 1)

    def _cone(self) -> Form:
        sides = [self._r * (0.5 / self._k) + sign * self._k / 2 for sign in (-1, 1)]
        return gauges.beside(self._t, weave(sides), self._r.size)

    def settle(self, frame: Frame) -> None:
        r = self._r
        size = np.hypot(frame.lengths(r.matrix), r.value(frame.centre))
        self._k = np.sqrt(np.where(size > TINY, size, matrices.typical(size)))
        rows = self._cone()
        self.term = replace(self.term, arg=rows)
        self.move(rows.B, rows.c)
        super().settle(frame)
        self.has_active = False

    def report(self, s: Array, duals: Array) -> None:
        places, sides = self.term.places, s.reshape(-1, self.width)[:, -2:]
        duals[places[places >= 0]] = (-sides.sum(axis=1) / (2 * self._k))[places >= 0]


def match(term: Term, columns: int, role: str) -> ProxOperator | None:
    """For an inequality."""
    arg = term.arg
    if found := gauges.candidates(arg):
        each = np.repeat(np.arange(arg.size), found[1])
        rows = Term(BELOW, found[0], (), term.owner[each], term.weight[each], 1, term.places[each])
        return CandidatesProx(rows, columns, role)
    if norms := gauges.norms_below(term):
        return ConeProx(norms[0], columns, role, norms[1])
    squares = signed_squares(arg.nonlinear)
    if squares is None or squares[1].min() < 0 or arg.B is None:
        return None
    return RotatedProx(term, columns, role, squares[0], -arg.affine)
