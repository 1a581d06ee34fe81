"""The rules that write a form as convex minus convex, and the moduli that follow."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import svds

from cadmm_cvx.declare.errors import ModelError
from cadmm_cvx.declare.losses import ABS, HUBER, LOGISTIC, MISFITS, POS, SQUARE, Loss
from cadmm_cvx.declare.penalties import Enveloped, Penalty
from cadmm_cvx.linalg import matrices
from cadmm_cvx.linalg.matrices import Array, Matrix
from cadmm_cvx.split import algebra
from cadmm_cvx.split.algebra import is_nonneg, is_smooth, maximum, place, square
from cadmm_cvx.split.foreign import Foreign
from cadmm_cvx.split.form import Form, Term, constant, spread, stack, total, weave
from cadmm_cvx.split.functions import BUNDLE, MAX, NORM, Remainder
from cadmm_cvx.split.maps import Map

Pair = tuple[Form, Form]  # (g, c) stands for g − c, with both convex and c without affine part


def _zero(size: int) -> Form:
    return constant(np.zeros(size))


def pair(form: Form) -> Pair:
    """Sums and scalings: a negative weight swaps the two sides."""
    plus, minus = [form.affine], [_zero(form.size)]
    for whole in form.terms:
        if _is_plainly_convex(whole):
            plus.append(whole.alone(form.size))
            continue
        for term, positive in algebra.by_sign(whole):
            g, c = _piece(term)
            g, c = (g, c) if positive else (c, g)
            if c.B is not None or c.c.any():
                g, c = g - c.affine, c.nonlinear
            plus.append(place(term, _stated(g), form.size))
            minus.append(place(term, c, form.size))
    return total(plus), total(minus)


def _is_plainly_convex(term: Term) -> bool:
    """Whether it is a loss, norm or maximum of affine rows, with positive weights."""
    plain = not term.arg.terms and term.fn in (*MISFITS, POS, LOGISTIC, NORM, MAX)
    return plain and term.weight.dtype.kind == "f" and term.weight.min(initial=1.0) > 0


def _stated(form: Form) -> Form:
    """The form, if cvxpy can state it."""
    if any(isinstance(t.fn, Remainder) or t.fn is BUNDLE for t in form.terms):
        raise ModelError("log_sum, cauchy and welsch can only be added, with positive weights")
    return form


def as_convex(form: Form) -> Form | None:
    """The form in the terms that prove it convex, or None."""
    if not form.terms:
        return form
    try:
        g, c = pair(form)
    except ModelError:
        return None
    return None if c.terms else g


def needs_proof(form: Form) -> bool:
    """False for maxima and moduli of quadratics and the like, which the rules always cover."""
    terms = (term for inner in form.walk() for term in inner.terms)
    return any(
        isinstance(t.fn, Enveloped) or (t.arg.terms and t.fn not in (ABS, POS, MAX)) for t in terms
    )


def is_loose(form: Form, shared: int) -> bool:
    """Whether a loss has a smooth argument, and a split that subtracts powers of it.

    Their curvature can dwarf that of the loss, so the argument is better linearised. A loss of a
    quadratic in the shared variables is exempt where it may have a closed form.
    """
    terms = [term for inner in form.walk() for term in inner.terms]
    plain = all(isinstance(t.fn, Loss) or t.fn is NORM for t in terms)
    for term in terms:
        arg = term.arg
        if term.fn not in (*MISFITS, POS, MAX) or not arg.terms or not is_smooth(arg):
            continue
        quadratic = all(t.fn is SQUARE and _is_shared_affine(t.arg, shared) for t in arg.terms)
        if quadratic and (plain or term.fn in (ABS, POS, MAX)):
            continue
        if _is_indefinite(arg) or _piece(term)[1].terms:
            return True
    return False


def _is_indefinite(form: Form) -> bool:
    """Whether it has squares of affine rows with both signs, as a product has."""
    squares = (t for t in form.terms if t.fn is SQUARE and not t.arg.terms)
    return any(t.weight.min() < 0 < t.weight.max() for t in squares)


def is_folded(form: Form, width: int) -> bool:
    """Whether it has an even loss of a convex argument that is negative at 0. That is not DCP."""
    return any(
        term.fn in MISFITS
        and term.arg.terms
        and all(map(_is_plainly_convex, term.arg.terms))
        and term.arg.value(np.zeros(width)).min() < 0
        for term in form.terms
    )


def is_one_sided(form: Form) -> bool:
    return as_convex(form) is not None or as_convex(-form) is not None


def _piece(term: Term) -> Pair:
    """The pair for the term's function values, before weights."""
    fn, arg, params, count = term.fn, term.arg, term.params, len(term.owner)
    if isinstance(fn, Map) or not getattr(fn, "composed", True):
        raise ModelError(f"{fn.name} of this argument has no split")
    if isinstance(fn, Enveloped):
        return _enveloped(fn, arg, params[0])
    if isinstance(fn, Penalty):
        return pair(fn.split(arg, *params))
    same = term.but(owner=np.arange(count), weight=np.ones(count))
    if not arg.terms or isinstance(fn, Foreign):
        return same.alone(count), _zero(count)
    if fn is NORM:
        raise ModelError("the norm of this argument has no split")
    if fn is SQUARE and not arg.c.any() and algebra.single(arg, ABS, NORM):
        return pair(square(arg))
    g, c = pair(arg)
    if fn is not POS and getattr(fn, "even", False) and not g.terms:
        arg, g, c = -arg, _stated(c) - g, _zero(count)
    if not c.terms and (fn in (POS, MAX, LOGISTIC) or is_nonneg(g)):
        return (g if fn is ABS else same.but(arg=g).alone(count)), _zero(count)
    _stated(c)
    if fn is POS:
        return maximum([g, c]), c
    if fn is ABS:
        return maximum([g, c]) * 2.0, g + c
    if fn is MAX:
        return _largest(g, c, term.width)
    if fn is SQUARE:
        return _square(g, c)
    if fn is HUBER and not c.terms:  # huber(e) + 2Me + M² is convex and rises with e
        m = params[0]
        return (g + m).apply(POS).apply(HUBER, 2 * m) - m**2, g * (2 * m)
    if fn is HUBER:  # e² − pos(e − M)² − pos(−e − M)², with pos(g − c) = max(g, c) − c
        g, c = _floored(g, c)
        m, (plus, minus) = params[0], _square(g, c)
        for high, low in ((g, c + m), (c, g + m)):
            beyond = _square(algebra.largest(weave([high, low]), 2), low)
            plus, minus = plus + beyond[1], minus + beyond[0]
        return plus, minus
    raise ModelError(f"{fn.name} of this argument is not known to be convex minus convex")


def _largest(g: Form, c: Form, width: int) -> Pair:
    """max(g₁ − c₁, g₂ − c₂) = max(g₁ + c₂, g₂ + c₁) − (c₁ + c₂), on each half in turn."""
    if width == 1:
        return g, c
    rows = np.arange(g.size).reshape(-1, width)
    halves = rows[:, : width // 2], rows[:, width // 2 :]
    if width % 2:
        (g1, c1), (g2, c2) = (
            _largest(g.take(h.ravel()), c.take(h.ravel()), h.shape[1]) for h in halves
        )
        return maximum([g1 + c2, g2 + c1]), c1 + c2
    (g1, c1), (g2, c2) = ((g.take(h.ravel()), c.take(h.ravel())) for h in halves)
    return _largest(maximum([g1 + c2, g2 + c1]), c1 + c2, width // 2)


def _floored(g: Form, c: Form) -> Pair:
    """The same difference, with neither side negative: t = (t + 1)²/4 − (t − 1)²/4."""
    if not is_nonneg(g.nonlinear) or not is_nonneg(c):
        raise ModelError("its argument needs convex and concave parts that are bounded below")
    if g.B is None:
        return g.nonlinear + np.maximum(g.c, 0.0), c + np.maximum(-g.c, 0.0)
    return g.nonlinear + square(g.affine + 1.0) * 0.25, c + square(g.affine - 1.0) * 0.25


def _square(g: Form, c: Form) -> Pair:
    """(p + k)² = p² + 2kp + k², and (g − c)² = 2g² + 2c² − (g + c)², where p, g, c ≥ 0."""
    if g.B is None and not c.terms and is_nonneg(g.nonlinear):
        p, k = g.nonlinear, g.c - c.c
        return pair(square(p) + p * (2 * k) + k**2)
    g, c = _floored(g, c)
    return (g.apply(SQUARE) + c.apply(SQUARE)) * 2.0, (g + c).apply(SQUARE)


def _enveloped(penalty: Enveloped, arg: Form, scale: Array) -> Pair:
    envelope = square(arg) if penalty.envelope is SQUARE else algebra.absolute(arg)
    g, c = pair(envelope * penalty.weight(scale))
    remainder = arg.apply(Remainder(penalty), scale)
    return g, (c + remainder).apply(BUNDLE) if c.terms else remainder


@dataclass(frozen=True)
class Split:
    """f = convex − squares − tangent, entry by entry.

    `squares` holds weighted squares of affine forms, which the subproblem keeps exactly.
    `tangent` is convex, and the subproblem replaces it by its tangent at z.
    """

    convex: Form
    squares: Form
    tangent: Form

    @property
    def kinked(self) -> bool:
        """Whether the part that is linearised has kinks."""
        return any(not term.fn.smooth for form in self.tangent.walk() for term in form.terms)


def split(form: Form, shared: int) -> Split:
    """Split a form whose first `shared` columns are the shared variables."""
    g, c = pair(form)
    size = form.size
    convex, squares, tangent = [g], [_zero(size)], [_zero(size)]
    for term in c.terms:
        t = term.arg
        if term.fn not in (SQUARE, HUBER) or not _is_shared_affine(t, shared):
            tangent.append(term.alone(size))
            continue
        squares.append(place(term, t.apply(SQUARE), size))
        if term.fn is HUBER:
            beyond = (t.apply(ABS) - term.params[0]).apply(POS).apply(SQUARE)
            convex.append(place(term, beyond, size))
    return Split(total(convex), total(squares), total(tangent))


def _is_shared_affine(form: Form, shared: int) -> bool:
    if form.terms or form.B is None:
        return False
    return form.B.shape[1] == shared or not matrices.stored(form.B[:, shared:]).any()


def moduli(parts: Split, shared: int) -> tuple[Array, Array]:
    """For each entry, the α of the subtracted terms that have one, and whether others remain."""
    size = parts.convex.size
    unbounded = np.zeros(size, bool)
    rows = [(t.arg, t.owner, 2 * t.weight) for t in parts.squares.terms]
    for term in parts.tangent.terms:
        arg = term.arg
        bound: Array | float | None = getattr(term.fn, "lipschitz", None)
        pieces = np.arange(len(term.owner))
        if isinstance(term.fn, Remainder):
            bound = term.fn.penalty.modulus(*term.params)
            if not arg.c.any() and (inner := algebra.single(arg, NORM, ABS)):
                pieces = np.repeat(pieces, inner.width)
                arg = inner.arg * inner.weight[pieces]
        if bound is None or not _is_shared_affine(arg, shared):
            unbounded[term.owner] = True
        else:
            rows.append((arg, term.owner[pieces], (bound * term.weight)[pieces]))
    alpha = np.zeros(size)
    if rows:
        forms, owners, weights = zip(*rows, strict=True)
        alpha = _top_curvatures(
            stack(forms).B, np.concatenate(owners), np.concatenate(weights), size
        )
    return alpha, unbounded


def _top_curvatures(B: Matrix, owner: Array, weight: Array, size: int) -> Array:
    """λmax of Σ weight·bbᵀ over the rows b of each owner."""
    alpha = np.bincount(owner, weight * matrices.row_squares(B), size)
    counts = np.bincount(owner, minlength=size)
    order, tops = np.argsort(owner, kind="stable"), np.cumsum(counts) - counts
    for count in np.unique(counts[counts > 1]):
        like = np.flatnonzero(counts == count)
        batch = max(1, 1_000_000 // (count * B.shape[1]))
        for agents in np.split(like, np.arange(batch, len(like), batch)):
            rows = order[np.repeat(tops[agents], count) + spread(np.zeros_like(agents), count)]
            factor = matrices.scale(B[rows], np.sqrt(weight[rows]))
            if len(agents) == 1:
                alpha[agents] = top_curvature(factor)
            else:
                factors = matrices.dense(factor).reshape(len(agents), count, -1)
                alpha[agents] = np.linalg.svd(factors, compute_uv=False)[:, 0] ** 2
    return alpha


def top_curvature(factor: Matrix) -> float:
    """‖F‖₂², which is λmax(FᵀF)."""
    factor = factor if factor.shape[0] >= factor.shape[1] else factor.T
    if not sp.issparse(factor) or factor.shape[1] <= 1000:
        return float(np.linalg.eigvalsh(matrices.dense(factor.T @ factor))[-1])
    if not factor.nnz:
        return 0.0
    start = np.random.default_rng(0).standard_normal(factor.shape[1])
    return float(svds(factor, 1, v0=start, return_singular_vectors=False)[0] ** 2)
