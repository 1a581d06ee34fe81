"""Coordinates u = V·x for the part of the shared vector that one agent sees."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cadmm_cvx.linalg import matrices
from cadmm_cvx.linalg.matrices import Array, Matrix
from cadmm_cvx.scale.frame import Frame
from cadmm_cvx.split.foreign import Foreign
from cadmm_cvx.split.form import Form
from cadmm_cvx.split.functions import Remainder

NARROW = 40  # coordinates; so few cost a solver little, however dense
FILL = 4  # times the entries that the rows have: the most that a rotation may leave them with
FEW = 5000  # entries; so few may as well be dense
RANK = 1e-13  # a smaller share of the largest singular value is rounding
ROUND = 2.0  # a condition number that no rotation would improve on by enough to matter


@dataclass(frozen=True)
class View:
    """The agent's objective has the same value at x and at inverse·V·x."""

    V: Matrix
    inverse: Matrix
    scaling: float = 1.0


def weighted_rows(
    form: Form, weight: Array, frame: Frame | None = None
) -> Iterator[tuple[Matrix, Array]]:
    """Every linear map inside the form, with the weight that each of its rows carries.

    In a `frame`, a function that cannot be normalised counts as a line beyond a length of 1.
    """
    if form.B is not None:
        yield form.B, weight
    for term in form.terms:
        outer = weight[term.owner] * np.abs(term.weight)
        inner = np.repeat(outer, term.width) if term.width else np.full(term.arg.size, outer.mean())
        if frame and term.fn.degree is None and term.arg.B is not None:
            inner = inner / np.maximum(frame.lengths(term.arg.B), 1.0)
        if isinstance(term.fn, Foreign):  # constant arguments say nothing about the weights
            for slot, rows in zip(term.fn.slots, term.fn.rows(term.arg.size), strict=True):
                if not slot.constant:
                    yield from weighted_rows(term.arg.take(rows), inner[rows], frame)
        elif not isinstance(term.fn, Remainder):  # its envelope has the same rows
            yield from weighted_rows(term.arg, inner, frame)


def _scaling_root(objective: Form, constraints: Form, frame: Frame, shared: int) -> Matrix:
    """Rows R on the shared ξ, such that ‖R·ξ‖² is about what a move by ξ costs the agent.

    The forms are normalised. The constraints together weigh as much as the objective. But a
    bound weighs no more than the objective does in its coordinate, which it would otherwise hide.
    """
    one, unit = np.ones(1), frame.unit[:shared]
    rows = list(weighted_rows(objective.nonlinear, one, frame))
    variations = sum(
        (matrices.column_squares(frame.unmixed(B), w) for B, w in rows), 0 * frame.unit
    )
    variations = np.where(variations > 0, variations * frame.unit**2, np.inf)
    if objective.B is not None and (slope := frame.lengths(objective.B)[0]):
        rows.append((objective.B / slope, slope * one))
    bounds = [
        B for t in constraints.terms for B, _ in weighted_rows(t.arg, np.ones(t.arg.size), frame)
    ]
    price = sum(w.sum() for _, w in rows) / max(1, sum(B.shape[0] for B in bounds)) or 1.0
    for B in bounds:
        own = frame.unmixed(B)
        most = np.where(matrices.row_counts(own) == 1, variations[matrices.leading(own)], np.inf)
        rows.append((B, np.minimum(price, most)))
    parts = [
        matrices.scale(matrices.tidy(frame.unmixed(B)[:, :shared] * unit), np.sqrt(w))
        for B, w in rows
    ]
    if not parts:
        return np.zeros((0, shared))
    root = matrices.stack([matrices.tidy(p) for p in parts], [part.shape[0] for part in parts])
    return root[np.flatnonzero(matrices.row_squares(root))]


def whitened(
    objective: Form, constraints: Form, frame: Frame, shared: int, fill: bool = True
) -> View:
    """A view of the settled coordinates in which the agent is round, and moves are of size 1.

    The coordinates of sparse rows are only scaled. Without `fill` all are, unless they are few.
    """
    root, unit = _scaling_root(objective, constraints, frame, shared), frame.unit[:shared]
    sizes = np.sqrt(matrices.row_squares(root.T))
    columns = np.flatnonzero(sizes)
    if not len(columns):  # a constant agent still needs a variable, but must not hold x back
        return View(np.zeros((1, shared)), np.zeros((shared, 1)), 0.0)
    sizes = sizes[columns]
    root = root[:, columns] * (1 / sizes)
    height, width = root.shape
    V = inverse = sp.eye_array(width, format="csr")
    sparse = height * width > max(FILL * matrices.row_counts(root).sum(), FEW)
    if not sparse and (fill or width <= NARROW):
        _, values, directions = np.linalg.svd(matrices.dense(root), full_matrices=False)
        rank = int((values > RANK * values[0]).sum())
        values, directions = values[:rank], directions[:rank]
        if rank < width or values[0] > ROUND * values[-1]:
            V, inverse = directions * values[:, None], directions.T / values
    scaling = float(sizes @ sizes) / V.shape[0]
    sizes = sizes / unit[columns] / np.sqrt(scaling)
    pick = sp.csr_array((sizes, (np.arange(width), columns)), shape=(width, shared))
    back = sp.csr_array((1 / sizes, (columns, np.arange(width))), shape=(shared, width))
    return View(matrices.tidy(V @ pick), matrices.tidy(back @ inverse), scaling)


def orthonormal(round_view: View, frame: Frame) -> View:
    """The same directions, with an orthonormal V in the user's coordinates, as the paper has."""
    rows = round_view.V if frame.mix is None else matrices.tidy(round_view.V @ frame.inverse)
    columns = np.flatnonzero(matrices.row_squares(rows.T))
    V = sp.eye_array(rows.shape[1], format="csr")[columns if len(columns) else [0]]
    if rows.shape[0] < len(columns):
        V = np.linalg.qr(matrices.dense(rows[:, columns]).T)[0].T @ V
    V = matrices.tidy(V)
    return View(V, matrices.tidy(V.T))
