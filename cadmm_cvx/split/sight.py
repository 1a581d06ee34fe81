"""Which columns the entries of a form depend on, and whose those are."""

from math import prod
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cadmm_cvx.linalg import csr, matrices
from cadmm_cvx.linalg.matrices import Array, Matrix
from cadmm_cvx.split.foreign import Slot
from cadmm_cvx.split.form import Form, Term

NOBODY = -1  # the owner of a shared column, or of one that no agent holds


class Pairs(NamedTuple):
    """Entry `rows[k]` sees column `columns[k]`. A pair may be listed several times."""

    rows: Array
    columns: Array


NO_PAIRS = Pairs(np.zeros(0, int), np.zeros(0, int))


def of_matrix(B: Matrix) -> Pairs:
    if not sp.issparse(B):
        return Pairs(*np.nonzero(B))
    B = matrices.without_zeros(B.tocsr())
    return Pairs(np.arange(B.shape[0]).repeat(csr.counts(B)), B.indices.astype(int))


def joined(parts: list[Pairs]) -> Pairs:
    return Pairs(*map(np.concatenate, zip(NO_PAIRS, *parts, strict=True)))


def of_form(form: Form) -> Pairs:
    parts = [] if form.B is None else [of_matrix(form.B)]
    for term in form.terms:
        pieces, columns = of_pieces(term)
        parts.append(Pairs(term.owner[pieces], columns))
    return joined(parts)


def of_pieces(term: Term) -> Pairs:
    rows, columns = of_form(term.arg)
    if term.width:
        return Pairs(rows // term.width, columns)
    atom: Any = getattr(term.fn, "atom", None)
    count = len(term.owner)
    if isinstance(atom, cp.Expression) and atom.size > 1 and len(rows):
        reads = _reads(atom, term.fn.slots)[term.params[0]]
        shape = term.arg.size, columns.max() + 1
        return of_matrix(reads @ sp.csr_array((np.ones(len(rows)), (rows, columns)), shape))
    columns = np.unique(columns)
    return Pairs(np.arange(count).repeat(len(columns)), np.tile(columns, count))


def _reads(atom: Any, slots: tuple[Slot, ...]) -> Matrix:
    """For each entry of the atom's value, a row that marks the arguments' entries it reads."""
    shape = slots[0].shape
    axes = (-2, -1) if isinstance(atom, cp.lambda_max) else getattr(atom, "axis", None)
    axes = np.atleast_1d(range(len(shape)) if axes is None else axes).tolist()
    lines = np.moveaxis(np.arange(prod(shape)).reshape(shape), axes, range(-len(axes), 0))
    lines = lines.reshape(-1, prod(shape[axis] for axis in axes))
    if type(atom) is cp.cummax:  # each entry reads its line up to itself
        late, early = np.tril_indices(lines.shape[1])
        results, entries = lines[:, late].ravel(), lines[:, early].ravel()
    else:
        results, entries = np.arange(len(lines)).repeat(lines.shape[1]), lines.ravel()
    first = sp.csr_array((np.ones(len(results)), (results, entries)), (atom.size, prod(shape)))
    rest = sp.csr_array(np.ones((atom.size, sum(slot.size for slot in slots[1:]))))
    return sp.hstack([first] * (1 + slots[0].complex) + [rest], format="csr")


def owners_seen(pairs: Pairs, owners: Array, count: int) -> tuple[Array, Array]:
    """For each of so many entries, the first and the last agent whose columns it sees, if any."""
    own = owners[pairs.columns]
    rows, own = pairs.rows[own != NOBODY], own[own != NOBODY]
    last = np.full(count, NOBODY)
    np.maximum.at(last, rows, own)
    first = last.copy()
    np.minimum.at(first, rows, own)
    return first, last


def moved(B: Matrix, places: Array, width: int) -> Matrix:
    """With column j at places[j], among `width` columns; or left out, where that is negative."""
    if not sp.issparse(B) and matrices.FULL * np.count_nonzero(B[:, places >= 0]) > len(B) * width:
        result = np.zeros((len(B), width), B.dtype)
        result[:, places[places >= 0]] = B[:, places >= 0]
        return result
    rows = B.tocsr() if sp.issparse(B) else matrices.compressed(B)
    if (lost := places[rows.indices] < 0).any():
        rows = csr.keeping(rows, ~lost)
    return csr.made(rows.data, places[rows.indices], rows.indptr, width)
