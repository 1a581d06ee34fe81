"""Every affine row of a model, wherever it is nested, with what is known of its size."""

from collections.abc import Iterator
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cadmm_cvx.declare.losses import BELOW, HINGES, ROBUST, SQUARE, ZERO
from cadmm_cvx.declare.penalties import Penalty
from cadmm_cvx.linalg import matrices
from cadmm_cvx.linalg.matrices import EPSILON, Array, Matrix
from cadmm_cvx.split.foreign import Foreign
from cadmm_cvx.split.form import Form, Term
from cadmm_cvx.split.maps import POSITIVE, PRODUCT, RECIPROCAL, Curve

NO_BOUND = 1e19  # solvers read 1e20 as infinity, and users write it so. It says nothing of units.
RESIDUE = 4 * EPSILON  # what is left of a row from which its like was subtracted
# A rotation mixes the entries of a matrix and leaves these alone, so the entries have one unit.
ROTATABLE = ("normnuc", "sigma_max", "lambda_max", "lambda_sum_largest")


class Kind(IntEnum):
    """What a row is the argument of."""

    loss = 0
    equality = 1
    inequality = 2
    cone = 3  # any other place inside a constraint
    link = 4  # no row of the model: it says that two rows which are added have one unit
    barrier = 5  # of a loss that is no misfit: like −log t or 1/t, it keeps t away from 0


class Flat(IntEnum):
    """Where a row has no effect on the model."""

    nowhere = 0
    below = 1  # 0, as t in pos(t)
    inside = 2  # its level, as t in pos(|t| − level)


class Leaf(NamedTuple):
    """Rows B·x + c.

    `level` is the size at which they balance the constants around them, as √b in |t² − b|.
    `degree` is that of the function around them: 0 for a logarithm, and NaN for one with a size
    of its own, such as exp. `weight` is that function's in the objective, if known.
    Each `width` neighbours are the argument of one piece, such as a norm. `beside` is what is
    added to the rows, where that has units of its own, as x² has in x² − t.
    """

    B: Matrix
    c: Array
    kind: Array
    level: Array
    degree: Array
    weight: Array
    hinge: Array
    width: int = 1
    beside: Form | None = None


def leaves(
    objective: Form, constraints: Form, slope: Array | None = None, uses: Array | None = None
) -> Iterator[Leaf]:
    """`slope` is the linear part of the whole objective.

    `uses` marks columns by which a row departs from its share of a budget, which is its size.
    """
    for term in objective.terms:
        yield from _inside(term, Kind.loss, np.zeros(len(term.owner)), _Outer(term.weight, 1.0))
    for term in constraints.terms:
        plain = {ZERO: Kind.equality, BELOW: Kind.inequality}.get(term.fn, Kind.cone)
        kind, level = Kind.cone if term.arg.terms else plain, np.zeros(len(term.owner))
        if uses is not None and kind != plain and term.arg.B is not None:
            level = np.where(term.arg.B @ uses != 0, np.abs(term.arg.c), 0.0)
        yield from _inside(term, kind, level, _Outer(_prices(term.arg, slope), 1.0))


class _Outer(NamedTuple):
    """The objective has each piece, to the power `degree`, times its `weight`. 0 is for unknown."""

    weight: Array | None
    degree: float


def _prices(arg: Form, slope: Array | None) -> Array | None:
    """In an epigraph f(x) ≤ t, the objective has f with the weight of t."""
    if slope is None or arg.B is None or not arg.terms:
        return None
    alone = matrices.row_counts(arg.B) == 1
    return np.where(alone, np.abs(arg.B @ slope) / matrices.row_squares(arg.B), 0.0)


def plain_leaf(B: Matrix, kind: Kind = Kind.loss) -> Leaf:
    """Rows of which nothing more is known."""
    zeros = np.zeros(B.shape[0])
    return Leaf(B, zeros, zeros + kind, zeros, zeros + 1, zeros, zeros)


def _degree(fn: Any) -> float:
    """Huber's loss and the penalties count as |t|, since only their far rows ask for a size."""
    if fn in ROBUST or isinstance(fn, Penalty):
        return 1.0
    return 0.0 if fn.name in ("log", "log_det") else np.nan if fn.degree is None else fn.degree


def _without_residue(term: Term) -> Form:
    """A product is a difference of squares. If its factors are parallel, one is only rounding."""
    mixed = term.fn is SQUARE and term.weight.min() < 0 < term.weight.max()
    if term.arg.B is None or not mixed:
        return term.arg
    sizes, added = np.abs(term.weight) * matrices.row_squares(term.arg.B), term.weight > 0
    plus, minus = (np.bincount(term.owner, sizes * side)[term.owner] for side in (added, ~added))
    return term.arg * (sizes > (RESIDUE**2 * np.where(added, minus, plus)))


def _by_row(term: Term, by_piece: Array) -> Array:
    """Shares whose norm over a piece's rows is that piece's value."""
    if term.width == 1:
        return by_piece
    if term.width:
        return np.repeat(by_piece, term.width) / np.sqrt(term.width)
    return np.full(term.arg.size, by_piece.mean() / np.sqrt(term.arg.size))


def _kinds(term: Term, kind: Kind, degree: float) -> Array:
    kinds, fn = np.full(term.arg.size, float(kind)), term.fn
    if isinstance(fn, Foreign) and not degree > 1:
        kinds[fn.floored(term.arg.size) | (fn.sign < 0)] = Kind.barrier
    if _is_barrier(fn):
        kinds[:] = Kind.barrier
    return kinds


def _is_barrier(fn: Any) -> bool:
    return fn is RECIPROCAL or getattr(fn, "domain", None) == POSITIVE


def has_own_size(term: Term) -> bool:
    """Whether its argument is a pure number, as that of sin and its kin is."""
    return isinstance(term.fn, Curve) and not term.params and not _is_barrier(term.fn)


def _vertices(arg: Form, squares: Term) -> Array:
    """How far the linear part of `arg` moves the least of each square in it: to g/2 in t² − g·t."""
    if arg.B is None or (rows := squares.arg.B) is None:
        return np.zeros(len(squares.owner))
    along = (sp.csr_array(rows) * matrices.take(sp.csr_array(arg.B), squares.owner)).sum(axis=1)
    return np.nan_to_num(along / (2 * squares.weight * matrices.row_squares(rows)), posinf=0.0)


def _inside(
    term: Term, kind: Kind, level: Array, outer: _Outer, zone: Array | None = None
) -> Iterator[Leaf]:
    """`level` is the size of the term's pieces, or 0 where it is not known.

    `zone` marks those that lie in a dead zone, as |t| does in pos(|t| − level).
    """
    arg, degree, epigraph = _without_residue(term), _degree(term.fn), term.fn is BELOW
    c = arg.c - np.log(np.where(level > 0, level, 1.0)) if term.fn.name == "exp" else arg.c
    if term.fn is PRODUCT and not all(_degree(t.fn) > 0 for t in arg.terms):
        level = 0 * level  # in b·exp(t), the size is not shared out evenly
    zeros, power = np.zeros(arg.size), np.nan if term.fn is PRODUCT else degree * outer.degree
    sized = degree > 0 and np.count_nonzero(level)
    level = _by_row(term, level ** (1 / degree)) if sized else zeros
    weight = zeros if outer.weight is None else _by_row(term, outer.weight)
    inside = zeros > 0 if zone is None else _by_row(term, 1.0 * zone) * level > 0
    one_sided = term.fn in HINGES or (epigraph and bool(arg.terms))
    if arg.B is not None:
        kinds, own = _kinds(term, kind, degree), zeros if epigraph else weight
        if term.fn is PRODUCT:  # a bare factor says nothing of where the data is
            kinds[(c == 0) & (level == 0)] = Kind.link
        elif has_own_size(term):
            level = np.ones(arg.size)
        beside = arg.nonlinear if any(t.fn.degree != 1 for t in arg.terms) else None
        hinge = zeros + Flat.below if one_sided else inside * Flat.inside
        width = term.width or arg.size
        yield Leaf(arg.B, c, kinds, level, zeros + power, own, hinge, width, beside)
        if (
            term.fn.name in ROTATABLE
            and len(alone := np.flatnonzero(matrices.row_counts(arg.B) == 1)) > 1
        ):
            first = matrices.take(arg.B, np.full(len(alone) - 1, alone[0]))
            yield plain_leaf(matrices.add(matrices.take(arg.B, alone[1:]), first), Kind.link)
    else:
        level, inside = np.maximum(level, np.abs(arg.c)), inside | ((arg.c < 0) & one_sided)
    known = outer.weight is not None and (epigraph or (arg.B is None and not arg.c.any()))
    for inner in arg.terms:
        if arg.B is not None and inner.arg.B is not None and inner.fn.degree == 1 and inner.width:
            pieces = np.repeat(np.arange(len(inner.owner)), inner.width)
            rows = matrices.scale(inner.arg.B, inner.weight[pieces])
            yield plain_leaf(matrices.add(rows, arg.B[inner.owner[pieces]]), Kind.link)
        weights = np.bincount(inner.owner, np.abs(inner.weight), arg.size)
        around = _Outer(None, 1.0)
        if known and power > 0:
            around = _Outer(weight[inner.owner] * np.abs(inner.weight) ** power, power)
        share = level[inner.owner] / weights[inner.owner]
        if kind == Kind.loss and inner.fn is SQUARE:
            share = np.maximum(share, _vertices(arg, inner) ** 2)
        yield from _inside(inner, kind, share, around, inside[inner.owner] & (inner.weight > 0))
