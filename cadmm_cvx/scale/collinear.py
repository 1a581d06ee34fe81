"""Take out of a column what other columns explain, where that is nearly all of it.

For time stamps beside an intercept, this is centring. No scale for each variable can do it, and
the normal equations, which square the condition number, cannot do without.
"""

from contextlib import nullcontext

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dposv, dpotrf, dpstrf, dtrtrs

from cadmm_cvx.common.communicator import Communicator
from cadmm_cvx.linalg import grams, matrices
from cadmm_cvx.linalg.matrices import EPSILON, Array, Matrix
from cadmm_cvx.scale import descent
from cadmm_cvx.scale.equilibrate import everywhere, ratios, summed
from cadmm_cvx.scale.table import Table

COLLINEAR = 1e-2  # the share of a column's length that is left, below which it is replaced
EXACT = 4 * EPSILON  # below this share, what is left is rounding, and the column stays as it is
ROUNDS = 10  # each resolves eight more digits, or a power or two more of a polynomial
HOPELESS = 1e-6  # the same, if that would turn bounds or penalties: they may bind, and be enough
CLEAR = 3 * COLLINEAR  # the same share, as a quick look with other weights must find it
MISSED = 1e-3  # about the chance that a random probe does not show a collinear column
SAMPLE = 4  # rows for each column, in which independent columns are well apart
STRIDE = 25  # a sample of one row in so many shows a fifth of what is left of a column
FEW = 3  # how many columns with bounds or penalties one column may be written in


class ColumnGram:
    """The Gram matrix of some columns, as they are and after a change."""

    def __init__(self, factors: list[grams.Gram], size: int, comm: Communicator) -> None:
        self.factors, self.comm = factors, comm
        self.gram = grams.symmetric_total(grams.dense_sum(factors, size), comm)

    def after(self, change: Array) -> Array:
        """From the data, since what is left of a changed column is lost in the first matrix."""
        changed = np.flatnonzero((change != np.eye(len(change))).any(axis=0))
        across, among = np.zeros((len(changed), len(change))), np.zeros((len(changed),) * 2)
        for B, weights in self.factors:
            new = (B @ change[:, changed]).T
            across, among = across + (new * weights) @ B, among + (new * weights) @ new.T
        across, among = self.comm.sum((across, among))
        gram, across[:, changed] = self.gram.copy(), among
        gram[changed], gram[:, changed] = across, across.T
        return gram


def row_weights(table: Table, ratio: Array) -> Array:
    """Those that give each row with several entries a length of 1."""
    return np.where(table.counts > 1, 1 / table.squared_lengths(ratio * ratio), 0.0)


def suspects(table: Table, ratio: Array) -> list[int]:
    """The groups whose private columns may nearly explain others, by a quick look at each."""
    if not table.own:
        return []
    weights, shared = row_weights(table, ratio), table.shared

    def is_clear(B: Matrix, weights: Array) -> bool:
        size, height = B.shape[1], np.count_nonzero(weights)
        if not height or size > grams.DENSE_LIMIT:
            return True
        if height <= size - shared or size > grams.FEW:
            return False
        gram = grams.dense_sum([grams.Gram(B, weights)], size)
        squares = gram.diagonal() + (gram.diagonal() == 0)
        np.fill_diagonal(gram, squares)
        factor, failed = dpotrf(gram[shared:, shared:])
        if failed or not (factor.diagonal() ** 2 > CLEAR**2 * squares[shared:]).all():
            return False
        explained = matrices.row_squares(dtrtrs(factor, gram[shared:, :shared], trans=1)[0].T)
        return bool((explained < (1 - CLEAR**2) * squares[:shared]).all())

    return [k for k, own in table.own.items() if not is_clear(own.B, weights[own.rows])]


def _is_well_conditioned(table: Table, weights: Array, size: int, comm: Communicator) -> bool:
    """If a column is collinear, a random right side has a far solution, or none."""
    diagonal = summed(table.column_squares(weights), comm)
    diagonal[size:] = 0.0
    length = np.sqrt(diagonal)
    rhs = length * np.random.default_rng(0).standard_normal(table.size)
    x = descent.descended(table, weights, diagonal, rhs, MISSED, comm)
    return x is not None and everywhere(np.abs(x * length).max() < 1 / COLLINEAR, comm.owners)


def _are_apart(gram: Array, squares: Array) -> bool:
    """Whether no columns of these squared lengths are collinear, given some of their rows."""
    shifted = gram.copy()
    shifted.ravel()[:: len(gram) + 1] += (squares == 0) - COLLINEAR**2 * squares
    return not dpotrf(shifted.T, lower=1, overwrite_a=1, clean=0)[1]


def _are_apart_in_sample(
    table: Table, weights: Array, size: int, stride: int, comm: Communicator
) -> bool:
    """Further rows can only add to what is left of a column."""
    rows = [grams.Gram(B[::stride], own[::stride]) for B, own in table.factors(weights, size)]
    gram, squares = comm.sum((grams.dense_sum(rows, size), table.column_squares(weights)[:size]))
    return everywhere(_are_apart(gram, squares), comm.ranks)


def decorrelation(
    table: Table, ratio: Array | None, first: int, size: int, comm: Communicator
) -> Matrix | None:
    """T for x = T·v on the first `size` columns, or None if they need none.

    Only the columns from `first` on explain others. A variable that a bound or a penalty sees
    does so last, since it ceases to be a coordinate. `ratio` is the table's, if it is known.
    """
    mixed = table.counts > 1
    single = np.bincount(table.leading[table.counts == 1], minlength=table.size)[:size]
    with nullcontext() if comm.has_private else comm.alongside():
        height, single = comm.sum((float(mixed.sum()), single))
    eligible = np.arange(size) >= first
    if height <= eligible.sum():  # in wide data, enough columns explain any other
        eligible &= single == 0
    if not 0 < eligible.sum() <= height or size > grams.DENSE_LIMIT:
        return None
    if first and size > grams.FEW and 2 * eligible.sum() > height:
        return None  # a long chain of states, which explains all by its equations, at great cost
    weights = row_weights(table, ratios(table, comm) if ratio is None else ratio)
    if descent.pays(table, size, comm) and _is_well_conditioned(table, weights, size, comm):
        return None
    stride = min(int(height) // (SAMPLE * size), STRIDE) if height * size > matrices.SMALL else 1
    if stride > 1 and _are_apart_in_sample(table, weights, size, stride, comm):
        return None
    columns = ColumnGram(table.factors(weights, size), size, comm)
    if everywhere(_are_apart(columns.gram, columns.gram.diagonal()), comm.ranks):
        return None
    # Free columns come first, and then earlier ones, so that rounding breaks no tie.
    priority = np.where(single, 1.0, 2.0) * (
        1 + COLLINEAR * np.arange(size)[::-1] / max(size - 1, 1)
    )
    priority[~eligible] = 0.0

    gram, change, exact = columns.gram, np.eye(size), np.zeros(size, bool)
    before = np.sqrt(gram.diagonal())
    for number in range(ROUNDS):
        basis, dependent = comm.ranks.gather(_dependence(gram, priority, exact))[0]
        if not len(dependent):
            if not number:
                return None
            break
        for _ in range(2):  # the second takes out what rounding left of the first
            change[:, dependent] -= change[:, basis] @ _regression(gram, basis, dependent)
            change = comm.alike(change)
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
    """The basis is definite, since it is what a pivoted factorisation has picked."""
    rows = gram[basis]
    return dposv(rows[:, basis], rows[:, rest])[1] if len(basis) else rows[:, rest]
