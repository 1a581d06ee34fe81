"""Take out of a column what other columns explain, where that is nearly all of it.

For time stamps beside an intercept, this is centring. No scale for each variable can do it, and
the normal equations, which square the condition number, cannot do without.
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_factor, cho_solve
from scipy.linalg.lapack import dpstrf

from cadmm_cvx.common import grams, matrices
from cadmm_cvx.common.matrices import EPSILON, Array, Matrix
from cadmm_cvx.common.team import Team
from cadmm_cvx.scale.rows import Table

COLLINEAR = 1e-2  # the share of a column's length that is left, below which it is replaced
EXACT = 4 * EPSILON  # below this share, what is left is rounding, and the column stays as it is
ROUNDS = 4  # each resolves eight more digits, or one more power of a polynomial
HOPELESS = 1e-6  # the same, if that would turn bounds or penalties: they may bind, and be enough
FEW = 3  # how many columns with bounds or penalties one column may be written in


class Columns:
    """The Gram matrix of some columns, as they are and after a change."""

    def __init__(self, factors: list[grams.Gram], size: int, team: Team) -> None:
        self.factors, self.team = factors, team
        self.gram = team.sum(grams.dense_sum(factors, size))

    def after(self, change: Array) -> Array:
        """From the data, since what is left of a changed column is lost in the first matrix."""
        changed = np.flatnonzero((change != np.eye(len(change))).any(axis=0))
        across, among = np.zeros((len(changed), len(change))), np.zeros((len(changed),) * 2)
        for B, weights in self.factors:
            new = (B @ change[:, changed]).T
            across, among = across + (new * weights) @ B, among + (new * weights) @ new.T
        across, among = self.team.sum((across, among))
        gram, across[:, changed] = self.gram.copy(), among
        gram[changed], gram[:, changed] = across, across.T
        return gram


def decorrelation(table: Table, ratio: Array, first: int, size: int, team: Team) -> Matrix | None:
    """T for x = T·v on the first `size` columns, or None if they need none.

    Only the columns from `first` on explain others. A variable that a bound or a penalty sees
    does so last, since it ceases to be a coordinate.
    """
    mixed = table.counts > 1
    single = np.bincount(table.leading[table.counts == 1], minlength=table.size)[:size]
    height, single = team.sum((float(mixed.sum()), single))
    eligible = np.arange(size) >= first
    if height <= eligible.sum():  # in wide data, enough columns explain any other
        eligible &= single == 0
    if not 0 < eligible.sum() < height or size > grams.DENSE_LIMIT:
        return None
    weights = np.where(mixed, 1 / table.squared_lengths(ratio * ratio), 0.0)
    columns = Columns(table.factors(weights, size), size, team)
    # Free columns come first, and then earlier ones, so that rounding breaks no tie.
    priority = np.where(single, 1.0, 2.0) * (1 + COLLINEAR * np.linspace(1, 0, size))
    priority[~eligible] = 0.0

    gram, change, exact = columns.gram, np.eye(size), np.zeros(size, bool)
    before = np.sqrt(gram.diagonal())
    for number in range(ROUNDS):
        basis, dependent = team.gather(_dependence(gram, priority, exact))[0]
        if not len(dependent):
            if not number:
                return None
            break
        for _ in range(2):  # the second takes out what rounding left of the first
            change[:, dependent] -= change[:, basis] @ _regression(gram, basis, dependent)
            change = team.sum(team.once(change))
            gram = columns.after(change)
        exact = np.sqrt(gram.diagonal()) <= EXACT * (before @ np.abs(change))

    left, eye = np.sqrt(gram.diagonal()), np.eye(size)
    kept = np.abs(change) * before[:, None] > FEW * left  # smaller parts matter to nobody
    held = (kept & (single > 0)[:, None] & (eye == 0)).sum(axis=0)
    costly = (held > FEW) | ((held > 0) & (left > HOPELESS * before))
    change = np.where(exact | costly, eye, np.where(kept, change, eye))
    return None if np.array_equal(change, eye) else matrices.tidy(sp.csr_array(change))


def _dependence(gram: Array, priority: Array, exact: Array) -> tuple[Array, Array]:
    """The columns that pivoted Cholesky picks, and the others that these nearly explain."""
    length = np.sqrt(gram.diagonal())
    live, none = (length > 0) & ~exact, np.zeros(0, int)
    if not np.isfinite(length).all() or not (live & (priority > 0)).any():
        return none, none
    scale = np.where(live, priority / length, 0.0)
    _, order, rank, _ = dpstrf(gram * np.outer(scale, scale), tol=COLLINEAR**2)
    basis = order[:rank] - 1
    live[basis] = False
    if not len(rest := np.flatnonzero(live)):
        return none, none
    explained = (_regression(gram, basis, rest) * gram[np.ix_(basis, rest)]).sum(axis=0)
    return basis, rest[explained >= (1 - COLLINEAR**2) * length[rest] ** 2]


def _regression(gram: Array, basis: Array, rest: Array) -> Array:
    factor = cho_factor(gram[np.ix_(basis, basis)], check_finite=False)
    return cho_solve(factor, gram[np.ix_(basis, rest)], check_finite=False)
