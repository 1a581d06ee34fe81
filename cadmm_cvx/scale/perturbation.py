"""How much a form can change when its point and its data move a little. No units are involved."""

import numpy as np

from cadmm_cvx.declare.losses import HINGES
from cadmm_cvx.linalg import matrices
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.split.form import Form, Term

CLEAR = 1e-3  # of a move: a hinge that is this far on its flat side counts as constant


def perturbed(form: Form, x: Array, moves: Array, share: float = 0.0) -> tuple[Array, Array]:
    """The value at x, and its change if x makes these `moves` and each summand errs by `share`."""
    value, change = form.c, share * np.abs(form.c)
    if form.B is not None:
        value = form.B @ x + value
        change = change + np.sqrt(matrices.row_squares(form.B, moves * moves))
    for term in form.terms:
        pieces, changes = perturbed_pieces(term, x, moves, share)
        value = value + np.bincount(term.owner, pieces, form.size)
        change = change + np.bincount(term.owner, changes + share * np.abs(pieces), form.size)
    return value, change


def perturbed_pieces(term: Term, x: Array, moves: Array, share: float = 0.0) -> tuple[Array, Array]:
    """The same for each piece of a term, with its weight. A side without a value does not count."""
    t, step = perturbed(term.arg, x, moves, share)
    if term.fn in HINGES:
        step = step * (t > -CLEAR * step)

    def at(t: Array) -> Array:
        return term.fn.value(t.reshape(-1, term.width) if term.width > 1 else t, *term.params)

    here, change = at(t), np.zeros(len(term.owner))
    ways = [step] if term.width == 1 else [step, step * (-1.0) ** np.arange(len(t))]
    for way in (side * each for each in ways for side in (1, -1)):
        apart = np.abs(at(t + way) - here)
        change = np.where((apart > change) & (apart < np.inf), apart, change)
    return term.weight * here, np.abs(term.weight) * change
