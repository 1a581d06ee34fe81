"""Coordinates u = V·x for the part of the shared vector that one agent sees."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cadmm_cvx.split import matrices
from cadmm_cvx.split.form import Form
from cadmm_cvx.split.functions import Foreign
from cadmm_cvx.split.matrices import Array, Matrix

ROTATION_LIMIT = 200  # beyond this many coordinates, a rotation would fill sparse data in


@dataclass(frozen=True)
class View:
    """The agent's objective has the same value at x and at inverse·V·x."""

    V: Matrix
    inverse: Matrix
    weight: float


def _rows(form: Form, weight: Array, shared: int) -> Iterator[tuple[Matrix, Array]]:
    """Every linear map inside the form, with the weight that each of its rows carries."""
    if form.B is not None:
        yield form.B[:, :shared], weight
    for term in form.terms:
        outer = weight[term.owner] * np.abs(term.weight)
        inner = np.repeat(outer, term.width) if term.width else np.full(term.arg.size, outer.mean())
        if isinstance(term.fn, Foreign):  # constant arguments say nothing about the weights
            for slot, rows in zip(term.fn.slots, term.fn.rows(term.arg.size), strict=True):
                if not slot.constant:
                    yield from _rows(term.arg.take(rows), inner[rows], shared)
        else:
            yield from _rows(term.arg, inner, shared)


def _seen(objective: Form, limits: Form, shared: int) -> tuple[Matrix, float]:
    """All rows, each times the root of its weight over the agent's mean weight; and that mean."""
    one = np.ones(1)
    terms = list(_rows(objective.nonlinear, one, shared))
    linear = np.zeros((1, shared)) if objective.B is None else objective.B[:, :shared]
    slope = float(np.sqrt(matrices.row_squares(linear)[0]))
    mean = float(np.concatenate([w for _, w in terms]).mean()) if terms else slope or 1.0
    parts = [matrices.scale(B, np.sqrt(w / mean)) for B, w in terms] + [linear / mean]
    lengths = np.concatenate([matrices.row_squares(part) for part in parts])
    typical = np.median(lengths[lengths > 0]) if lengths.any() else 1.0
    for B, _ in _rows(limits, one, shared):
        length = matrices.row_squares(B)
        parts.append(matrices.scale(B, np.sqrt(typical / np.where(length > 0, length, 1.0))))
    rows = matrices.stack(parts, [part.shape[0] for part in parts])
    return rows[np.flatnonzero(matrices.row_squares(rows))], mean


def view(objective: Form, limits: Form, shared: int, whiten: bool) -> View:
    """With `whiten`, ‖V·x‖ measures x as the agent's rows do. Without, V is orthonormal."""
    rows, weight = _seen(objective, limits, shared)
    units = np.sqrt(matrices.row_squares(rows.T))
    columns = np.flatnonzero(units)
    if not len(columns):  # a constant agent still needs a variable
        return View(np.eye(1, shared), np.eye(shared, 1), weight)
    units = units[columns] if whiten else np.ones(len(columns))
    rows = rows[:, columns] * (1 / units)
    height, width = rows.shape
    V = inverse = sp.eye_array(width, format="csr")
    affordable = width <= ROTATION_LIMIT or not sp.issparse(rows) or height * width <= 1e5
    if affordable and (whiten or height < width):
        _, sizes, directions = np.linalg.svd(matrices.dense(rows), full_matrices=False)
        rank = int((sizes > 1e-13 * sizes[0]).sum())
        sizes, directions = sizes[:rank] if whiten else np.ones(rank), directions[:rank]
        if rank < width or sizes[0] > 2 * sizes[-1]:
            V, inverse = directions * sizes[:, None], directions.T / sizes
    pick = sp.csr_array((units, (np.arange(width), columns)), shape=(width, shared))
    back = sp.csr_array((1 / units, (columns, np.arange(width))), shape=(shared, width))
    return View(matrices.tidy(V @ pick), matrices.tidy(back @ inverse), weight)
