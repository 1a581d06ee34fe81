"""Take out of a column what other columns explain, where that is nearly all of it.

For time stamps beside an intercept, this is centring. No scale for each variable can do it, and
the normal equations, which square the condition number, cannot do without.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_solve
from scipy.linalg.lapack import dpstrf

from cadmm_cvx.common import matrices, systems
from cadmm_cvx.common.matrices import EPSILON, Array, Matrix
from cadmm_cvx.common.team import Team
from cadmm_cvx.scale.rows import Table

COLLINEAR = 1e-2  # the share of a column's length that is left, below which it is replaced
EXACT = 4 * EPSILON  # below this share, what is left is rounding, and the column stays as it is
ROUNDS = 4  # each resolves eight more digits, or one more power of a polynomial
FEW = 3  # how many columns with bounds or penalties one column may be written in


@dataclass
class Columns:
    """The first `size` columns of a table's rows that have several entries."""

    factors: list[tuple[Matrix, Array]]
    size: int
    team: Team

    def gram(self, change: Array | None) -> Array:
        pairs = self.factors if change is None else [(B @ change, w) for B, w in self.factors]
        return self.team.sum(matrices.dense(systems.gram(pairs, self.size, alone=False)))

    def lengths(self, change: Array) -> Array:
        squares = (matrices.column_squares(B @ change, w) for B, w in self.factors)
        return np.sqrt(self.team.sum(sum(squares, np.zeros(change.shape[1]))))


def decorrelation(table: Table, ratio: Array, first: int, size: int, team: Team) -> Matrix | None:
    """T for x = T·v on the first `size` columns, or None if they need none.

    Only the columns from `first` on explain others. A variable that a bound or a penalty sees
    does so last, since it ceases to be a coordinate.
    """
    mixed = table.counts > 1
    single = np.bincount(table.leading[table.counts == 1], minlength=table.size)[:size]
    height, single = team.sum((float(mixed.sum()), single))
    if height <= size - first or size > systems.DENSE_LIMIT:
        return None
    weights = np.where(mixed, 1 / table.squared_lengths(ratio * ratio), 0.0)
    columns = Columns(table.factors(weights, size), size, team)
    # Free columns come first, and then earlier ones, so that rounding breaks no tie.
    priority = np.where(single, 1.0, 2.0) * (1 + COLLINEAR * np.linspace(1, 0, size))
    priority[:first] = 0.0

    gram, change, exact = columns.gram(None), np.eye(size), np.zeros(size, bool)
    before = np.sqrt(gram.diagonal())
    for number in range(ROUNDS):
        step = team.gather(_elimination(gram, priority, exact))[0]
        if step is None:
            if not number:
                return None
            break
        change = change @ step
        gram = columns.gram(change)
        exact = np.sqrt(gram.diagonal()) <= EXACT * (before @ np.abs(change))

    left, eye = np.sqrt(gram.diagonal()), np.eye(size)
    kept = np.abs(change) * before[:, None] > FEW * left  # smaller parts matter to nobody
    spread = (kept & (single > 0)[:, None] & (eye == 0)).sum(axis=0) > FEW
    change = np.where(exact | spread, eye, np.where(kept, change, eye))
    change = team.gather(change)[0]
    return None if np.array_equal(change, eye) else matrices.tidy(sp.csr_array(change))


def _elimination(gram: Array, priority: Array, exact: Array) -> Array | None:
    """One round: pivoted Cholesky picks the columns that explain the others."""
    length = np.sqrt(gram.diagonal())
    live = (length > 0) & ~exact
    if not np.isfinite(length).all() or not (live & (priority > 0)).any():
        return None
    scale = np.where(live, 1 / length, 0.0)
    unit = gram * np.outer(scale, scale)
    factor, order, rank, _ = dpstrf(unit * np.outer(priority, priority), tol=COLLINEAR**2)
    basis = order[:rank] - 1
    live[basis] = False
    if not live.any():
        return None
    rest = np.flatnonzero(live)
    across = unit[np.ix_(basis, rest)]
    shares = cho_solve((factor[:rank, :rank] / priority[basis], False), across)
    dependent = 1 - (shares * across).sum(axis=0) <= COLLINEAR**2
    if not dependent.any():
        return None
    step, rest = np.eye(len(gram)), rest[dependent]
    step[np.ix_(basis, rest)] = -shares[:, dependent] * np.outer(scale[basis], length[rest])
    return step
