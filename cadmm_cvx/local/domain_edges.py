"""Where a subtracted atom meets the edge of its domain, as a root does at 0.

Its slope may be infinite there. The last digits of a solver's answer then decide its value, so a
row that is next to the edge is put on it.
"""

import numpy as np

from cadmm_cvx.linalg import matrices
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.local.block import ActiveSet
from cadmm_cvx.split.foreign import Foreign
from cadmm_cvx.split.form import Form, Term
from cadmm_cvx.split.slopes import MARGIN


class Edges:
    """Of one agent's normalised concave part: `own` on its (u, w), and `settled` on (x, w)."""

    def __init__(self, own: Form, settled: Form) -> None:
        self._terms: list[tuple[Term, Array]] = []
        self._bounds: list[tuple[Form, Array, Array]] = []
        for term, like in zip(own.terms, settled.terms, strict=True):
            if (
                not isinstance(term.fn, Foreign)
                or not (floored := term.fn.floored(term.arg.size)).any()
            ):
                continue
            self._terms.append((term, floored))
            if (B := like.arg.B) is not None and not like.arg.terms:
                columns = matrices.leading(B)
                rows = np.flatnonzero(floored & (matrices.row_counts(B) == 1))
                places = -like.arg.c[rows] / (B @ np.ones(B.shape[1]))[rows]
                self._bounds.append((term.arg.take(rows), columns[rows], places + 0.0))

    @property
    def has_active(self) -> bool:
        return bool(self._bounds)

    def active_set(self, point: Array) -> ActiveSet:
        """The coordinates of (x, w) that are next to an edge, and where that edge is."""
        columns, places = np.zeros(0, int), np.zeros(0)
        for rows, own, edges in self._bounds:
            near = rows.value(point) < MARGIN
            columns, places = np.append(columns, own[near]), np.append(places, edges[near])
        return columns, places

    def in_corner(self, point: Array) -> bool:
        """Whether several entries of one mean are on their edge, where it has a kink."""
        whole = (pair for pair in self._terms if not pair[0].width)
        return any(np.sum(term.argument(point)[floored] < MARGIN) > 1 for term, floored in whole)

    def gain(self, point: Array) -> float:
        """What the objective would fall by, if all that is next to an edge were on it."""
        gain = 0.0
        for term, floored in self._terms:
            t = term.argument(point)
            moved = np.where(floored.reshape(t.shape) & (t < MARGIN), 0.0, t)
            change = term.fn.value(moved, *term.params) - term.fn.value(t, *term.params)
            gain += term.weight @ np.where(np.isfinite(change), change, 0.0).clip(0)
        return gain
