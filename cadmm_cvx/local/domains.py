"""Leave out the constraints that only restate the domain which an operator keeps to by itself."""

from collections.abc import Iterable, Iterator

import numpy as np

from cadmm_cvx.declare.losses import BELOW, ZERO
from cadmm_cvx.linalg import matrices
from cadmm_cvx.linalg.matrices import EPSILON, Array, Matrix
from cadmm_cvx.local.closed_atoms import Grouped
from cadmm_cvx.local.prox import TINY, ProxOperator
from cadmm_cvx.local.spectra import SEMIDEFINITE
from cadmm_cvx.split.form import Form, Term, spread, stack

ALIKE = 16 * EPSILON  # between an entry and its copy, after each has been scaled a few times


def needed(constraints: Iterable[Term], operators: list[ProxOperator]) -> Iterator[Term]:
    """A declared constraint stays, since it has a multiplier to report.

    So does the domain of an atom that has no operator, as when its weight is 0.
    """
    for term in constraints:
        idle = term.places < 0
        if idle.any() and not term.arg.terms:
            idle &= _implied(term, operators)
            term = term.pieces(np.flatnonzero(~idle))
        if len(term.owner):
            yield term


def _implied(term: Term, operators: list[ProxOperator]) -> Array:
    """Which pieces hold wherever the operators are finite."""
    arg = term.arg
    if term.fn is ZERO:  # a symmetric matrix equals its transpose
        return (arg.c == 0) & (arg.B is None or matrices.row_counts(arg.B) == 0)
    held = [Form(k.B, k.c) for k in operators if k.constrained and k.width == term.width]
    semidefinite = isinstance(term.fn, Grouped) and SEMIDEFINITE in term.fn.settings
    if not held or arg.B is None or not (semidefinite or term.fn is BELOW):
        return np.zeros(len(term.owner), bool)
    return _repeats(arg if semidefinite else -arg, stack(held), term.width)


def _keyed(form: Form, width: int) -> tuple[Form, Array]:
    """Each piece at a size of 1, and a number that all but identifies it."""
    squares = (matrices.row_squares(form.matrix) + form.c**2).reshape(-1, width).sum(axis=1)
    form = form * np.repeat(1 / np.maximum(np.sqrt(squares), TINY), width)
    values = form.value(np.cos(1 + np.arange(form.matrix.shape[1])))
    return form, values.reshape(-1, width) @ np.cos(np.arange(width))


def _repeats(form: Form, others: Form, width: int) -> Array:
    """Which pieces of `width` rows are positive multiples of one of the others, entry by entry."""
    (form, keys), (others, known) = _keyed(form, width), _keyed(others, width)
    order = np.argsort(known)
    nearest = order[np.searchsorted((known[order[1:]] + known[order[:-1]]) / 2, keys)]
    apart = form - others.take(spread(nearest, width))
    excess: Matrix = matrices.add(abs(apart.matrix), -ALIKE * abs(form.matrix))
    differs = matrices.row_counts(excess > 0) + (np.abs(apart.c) > ALIKE * np.abs(form.c))
    return ~differs.reshape(-1, width).any(axis=1)
