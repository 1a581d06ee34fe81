"""Build forms so that the usual spellings of one function give one form."""

from collections.abc import Callable, Sequence

import numpy as np

from cadmm_cvx.declare.losses import ABS, POS, SQUARE, Loss
from cadmm_cvx.linalg import matrices
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.split.foreign import Foreign
from cadmm_cvx.split.form import Form, Term, weave
from cadmm_cvx.split.functions import MAX, NORM
from cadmm_cvx.split.maps import LOG1P, PRODUCT, RECIPROCAL, Map

ROUNDED = 16 * matrices.EPSILON  # between an entry and its copy, after a few scalings


def real(form: Form) -> Form:
    return form.part(lambda a: a.real) if form.is_complex else form


def imag(form: Form) -> Form:
    return form.part(lambda a: a.imag)


def is_nonneg(form: Form) -> bool:
    """Whether the form is a sum of pieces that cannot be negative."""

    def piece(term: Term) -> bool:
        if isinstance(term.fn, Map):
            return term.fn.nonneg or (
                term.fn in (PRODUCT, RECIPROCAL, LOG1P) and is_nonneg(term.arg)
            )
        if isinstance(term.fn, Foreign):
            if not term.fn.composed:  # cvxpy takes a cube to be positive
                return False
            return term.fn.atom.is_nonneg() if term.fn.sign > 0 else term.fn.atom.is_nonpos()
        if term.fn is MAX:
            columns = np.arange(term.arg.size).reshape(-1, term.width).T
            return any(is_nonneg(term.arg.take(column)) for column in columns)
        return term.fn is NORM or isinstance(term.fn, Loss)

    no_linear = form.B is None or not matrices.stored(form.B).any()
    return (
        no_linear
        and form.c.min() >= 0
        and all(t.weight.min() >= 0 and piece(t) for t in form.terms)
    )


def single(form: Form, *fns: object) -> Term | None:
    """The term, in entry order, if each entry is one piece of one of `fns` plus a constant."""
    if form.B is not None or len(form.terms) != 1 or form.terms[0].fn not in fns:
        return None
    term = form.terms[0]
    order = np.argsort(term.owner, kind="stable")
    return term.pieces(order) if np.array_equal(term.owner[order], np.arange(form.size)) else None


def norm(form: Form, width: int) -> Form:
    """The Euclidean norm of each `width` neighbours."""
    if form.is_complex:
        form, width = weave([real(form), imag(form)]), 2 * width
    return form.apply(NORM, width=width) if width > 1 else form.apply(ABS)


def absolute(form: Form) -> Form:
    if form.is_complex:
        return norm(form, 1)
    return form if is_nonneg(form) else form.apply(ABS)


def square(form: Form) -> Form:
    if form.is_complex:
        return product(form, form)
    if not form.c.any() and (term := single(form, ABS, NORM)):
        return square(term.arg).sums(term.width) * term.weight**2
    return form.apply(SQUARE)


def square_modulus(form: Form) -> Form:
    return square(real(form)) + square(imag(form)) if form.is_complex else square(form)


def ratio(a: Form, b: Form) -> Array | None:
    """The k with a = k·b to rounding, entry by entry, as in 0.5·r @ r; or None."""
    if a.terms or b.terms:
        return None
    probe = np.cos(np.arange(b.matrix.shape[1]))
    sizes = [np.sqrt(matrices.row_squares(form.B)) for form in (a, b)]
    k = np.copysign(sizes[0] / sizes[1], (a.B @ probe) * (b.B @ probe))
    if not (np.abs(a.c - k * b.c) <= ROUNDED * np.abs(a.c)).all():
        return None
    excess = matrices.add(abs((a - b * k).matrix), -ROUNDED * abs(a.matrix))
    return None if (matrices.stored(excess) > 0).any() else k


def quarter_squares(a: Form, b: Form) -> Form:
    """a·b = ((a + b)² − (a − b)²)/4, with the factors first brought to one length."""
    if not a.terms and not b.terms:
        size_a, size_b = matrices.row_squares(a.B), matrices.row_squares(b.B)
        both = (size_a > 0) & (size_b > 0)
        ratio = np.divide(size_b, size_a, out=np.ones(a.size), where=both) ** 0.25
        a, b = a * ratio, b * (1 / ratio)
    return ((a + b).apply(SQUARE) - (a - b).apply(SQUARE)) * 0.25


def product(a: Form, b: Form, rule: Callable[[Form, Form], Form] = quarter_squares) -> Form:
    """`rule` is for real factors that vary, and differ."""
    if a.is_complex or b.is_complex:
        pr, ps, qr, qs = (product(p(a), r(b), rule) for p in (real, imag) for r in (real, imag))
        return pr - qs + (ps + qr) * 1j
    for left, right in ((a, b), (b, a)):
        if not left.terms and (left.B is None or not matrices.stored(left.B).any()):
            return right * left.c
    for sign in (1.0, -1.0) if _may_be_parallel(a, b) else ():
        if _same(a, b * sign):
            return square(a) * sign
    return rule(a, b)


def _may_be_parallel(a: Form, b: Form) -> bool:
    """A look at the first rows, which mostly saves subtracting all."""
    if a.B is None or b.B is None:
        return True
    first = (np.abs(matrices.dense(matrices.take(B, np.zeros(1, int)))) for B in (a.B, b.B))
    return np.array_equal(*first)


def is_smooth(form: Form) -> bool:
    return all(term.fn.smooth for inner in form.walk() for term in inner.terms)


def _same(a: Form, b: Form) -> bool:
    if a.kind != b.kind or (a.B is None) != (b.B is None) or not np.array_equal(a.c, b.c):
        return False
    return (a.B is None or not matrices.stored(matrices.add(a.B, -b.matrix)).any()) and all(
        all(map(np.array_equal, (s.owner, s.weight, *s.params), (t.owner, t.weight, *t.params)))
        and _same(s.arg, t.arg)
        for s, t in zip(a.terms, b.terms, strict=True)
    )


def fold_hinges(forms: list[Form]) -> list[Form]:
    """In a sum of two, write neg(e) as pos(e) − e. A quantile loss is then one term, not two."""
    if len(forms) != 2 or not all(len(f.terms) == 1 and f.terms[0].fn is POS for f in forms):
        return forms
    (a,), (b,) = forms[0].terms, forms[1].terms
    if a.arg.terms or not np.array_equal(a.owner, b.owner) or not _same(a.arg, -b.arg):
        return forms
    hinge = a.but(weight=a.weight + b.weight).alone(forms[0].size)
    return [hinge, place(b, b.arg, forms[0].size), forms[0].affine, forms[1].affine]


def maximum(forms: Sequence[Form], unless: Callable[[Form, Form], bool] | None = None) -> Form:
    """The elementwise maximum. Against an affine b it is b + pos(a − b), `unless(b, a)`."""
    if len(forms) == 2:
        a, b = sorted(forms, key=lambda form: (not form.terms, form.B is None))
        if not (b.terms or (unless and unless(b, a))):
            return (a - b).apply(POS) + b
    return largest(weave(forms), len(forms))


def largest(form: Form, width: int) -> Form:
    """The largest of each `width` neighbours."""
    return form.apply(MAX, width=width) if width > 1 else form


def place(term: Term, pieces: Form, size: int) -> Form:
    """What the term adds to a form of this size, if `pieces` replaces its function values."""
    return (pieces * term.weight).collect(term.owner, size)


def by_sign(term: Term) -> list[tuple[Term, bool]]:
    """The pieces with a positive weight (True), and those with a negative one, made positive."""
    parts = [(term.pieces(np.flatnonzero(term.weight * s > 0)), s > 0) for s in (1, -1)]
    return [(t.but(weight=np.abs(t.weight)), up) for t, up in parts if len(t.owner)]
