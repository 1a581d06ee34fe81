"""Give each nested convex kink a variable t of its own, with the constraint kink ≤ t.

That is exact wherever a smaller value is never worse. What is left has closed forms, or is smooth.
Atoms that are smooth but for one point, such as a p-norm, become maps.
"""

from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cadmm_cvx.declare.losses import ABS, BELOW, POS, SQUARE, Loss
from cadmm_cvx.linalg import csr, matrices
from cadmm_cvx.linalg.factors import cholesky
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.split import linear, literal, maps
from cadmm_cvx.split.form import Form, Term, constant, stack, total, weave
from cadmm_cvx.split.functions import MAX, NORM
from cadmm_cvx.split.group import Group
from cadmm_cvx.split.lifting import pieces_of
from cadmm_cvx.split.monotone import within
from cadmm_cvx.split.rules import MEANS, NORMS
from cadmm_cvx.split.whole import whole


class _Ranked:
    """The k-th largest entry of each group."""

    def value(self, t: Array, k: Array) -> Array:
        return np.sort(t.reshape(len(k), -1))[np.arange(len(k)), -k]


RANKED = _Ranked()


class _Fraction(NamedTuple):
    """xᵀP⁻¹x, of x and then P. Unlike the atom, it has no value where P is not definite."""

    order: int

    def value(self, t: Array, _: Array) -> Array:
        x, P = t[: self.order], t[self.order :].reshape(self.order, -1)
        solve = cholesky((P + P.T) / 2)
        return np.array([x @ solve(x) if solve else np.nan])


def _most_columns(form: Form) -> int:
    """That its terms could add. A `dotsort` needs its rows once for each weight."""
    terms = (term for inner in form.walk() for term in inner.terms)
    return sum(2 * t.arg.size ** (2 if t.fn.name == "dotsort" else 1) for t in terms)


def _with_products(term: Term, size: int) -> Form | None:
    """w·p² − w·m² as w·(p − m)·(p + m). As squares, a product of unlike factors loses digits."""
    if term.fn is not SQUARE or term.arg.terms or not term.weight.min() < 0 < term.weight.max():
        return None
    waiting, pairs = defaultdict[tuple[int, float], deque[int]](deque), []
    for k, (owner, weight) in enumerate(
        zip(term.owner.tolist(), term.weight.tolist(), strict=True)
    ):
        if partners := waiting[owner, -weight]:
            pairs.append((partners.popleft(), k))
        else:
            waiting[owner, weight].append(k)
    if not pairs:
        return None
    first, second = np.transpose(pairs)
    p, m = term.arg.take(first), term.arg.take(second)
    products = weave([p - m, p + m]).apply(maps.PRODUCT, width=2) * term.weight[first]
    rest = np.setdiff1d(np.arange(len(term.owner)), pairs)
    parts = [term.pieces(rest).alone(size)] if len(rest) else []
    return total([products.collect(term.owner[first], size), *parts])


def _as_map(term: Term) -> Form | None:
    """The pieces of a p-norm, a geometric mean, or a divergence of two variables."""
    atom: Any = getattr(term.fn, "atom", None)
    if type(atom) in (cp.kl_div, cp.rel_entr) and not any(s.constant for s in term.fn.slots):
        forms = [term.arg.take(rows) for rows in term.fn.rows(term.arg.size)]
        return literal.RULES[type(atom)](atom, forms)
    if type(atom) not in (*NORMS, *MEANS) or term.fn.slots[0].complex:
        return None
    rows, width = linear.groups(atom, term.arg)
    if type(atom) in NORMS:
        fn: maps.Map = maps.PowerMean(float(atom.p))
    elif atom.axis is None and atom.args[0].ndim == 1:
        kept = np.flatnonzero(np.bincount(np.arange(width)[atom._keep], minlength=width))
        fn, rows, width = maps.GeometricMean(tuple(map(float, atom.w))), rows.take(kept), len(kept)
    else:
        return None
    return rows.apply(fn, width=width).take(*term.params) * term.fn.sign if width > 1 else None


class Epigraphs:
    """Rewrites forms in so many `columns`.

    In those, `values` has the new variables' least. `gauges` has a group of rows for each, which
    vary as much as it can. None stands inside a non-convex function: where that is flat, as
    min(s, t) is in t, the variable could stay above its least and hide a way down.
    """

    def __init__(self, columns: int, groups: list[Group]) -> None:
        forms = (form for group in groups for form in (group.objective, group.constraints))
        self.columns, self._width = columns, columns + sum(map(_most_columns, forms))
        self.values: list[Form] = []
        self.gauges: list[Form] = []
        self._rows: list[tuple[Term, ...]] = []  # the constraints of the group in hand
        self._convex = False  # whether it is convex

    @property
    def count(self) -> int:
        return sum(form.size for form in self.values)

    def narrowed(self, form: Form) -> Form:
        """A rewritten form in the columns that there are, once all are known."""
        return form.map(lambda B: matrices.tidy(B[:, : self.columns + self.count]))

    def _wide(self, form: Form) -> Form:
        return form.map(lambda B: matrices.widened(B, self._width))

    def rewritten(self, group: Group, is_closed: Callable[[Group], bool]) -> tuple[Form, Form]:
        """Its objective and constraints. A term that has a closed form stays as it is."""
        size, self._rows, self._convex = len(group.agents), [], group.convex
        zero, every = constant(np.zeros(size)), (np.ones(size), np.arange(size))
        objective, constraints = [self._wide(group.objective.affine)], [zero]
        for term in group.objective.terms:
            alone = replace(group, objective=term.alone(size), constraints=zero)
            stays = is_closed(alone)
            objective.append(
                self._wide(alone.objective) if stays else self._term(term, *every, True)
            )
        for term in group.constraints.terms:
            alone = replace(group, objective=zero, constraints=term.alone(size))
            stays = term.fn is not BELOW or is_closed(alone)
            constraints.append(
                self._wide(alone.constraints) if stays else self._term(term, *every, True)
            )
        return total(objective), total(constraints + [replace(zero, terms=t) for t in self._rows])

    def _form(self, form: Form, signs: Array, agents: Array) -> Form:
        """`signs` is 1 for the entries that should be small, −1 for large, and else 0."""
        return total([self._wide(form.affine), *(self._term(t, signs, agents) for t in form.terms)])

    def _term(self, term: Term, signs: Array, agents: Array, outermost: bool = False) -> Form:
        size, fn, given = len(signs), term.fn, (signs, agents)
        if products := _with_products(term, size):
            return self._wide(products)
        signs, agents = signs[term.owner] * np.sign(term.weight), agents[term.owner]
        if (signs > 0).any() and not (signs > 0).all() and term.width:
            parts = (term.pieces(np.flatnonzero((signs > 0) == up)) for up in (True, False))
            return total([self._term(part, given[0], given[1], outermost) for part in parts])
        inner, owners = within(term, signs, agents)
        convex = signs.min() > 0 and getattr(fn, "convex", not isinstance(fn, maps.Map))
        new = term.but(arg=self._form(term.arg, inner * (convex or self._convex), owners))
        pieces = _as_map(new)
        closed = outermost and (isinstance(fn, Loss) or fn in (MAX, NORM))
        if pieces is None and signs.min() > 0 and not closed:
            pieces = self._bounded(term, new, agents)
        if pieces is None:
            return new.alone(size)
        return (pieces * term.weight).collect(term.owner, size)

    def _variables(self, least: Form, gauge: Form | None = None) -> Form:
        first = self.columns + self.count
        self.values.append(least)
        self.gauges.append(gauge or least)
        return Form(csr.selection(first, least.size, self._width), np.zeros(least.size))

    def _require(self, constraint: Form, agents: Array) -> None:
        """Its entries are these agents'."""
        self._rows.append(tuple(term.but(owner=agents[term.owner]) for term in constraint.terms))

    def _bounded(self, old: Term, new: Term, agents: Array) -> Form | None:
        """What stands for the pieces of a kink, or None if there is no rule for it."""
        fn, arg = new.fn, new.arg
        if fn in (ABS, POS, MAX, NORM):
            t = self._variables(pieces_of(old), old.arg)
            each = np.arange(t.size).repeat(new.width if fn is MAX else 1)
            sides = {ABS: [arg, -arg], POS: [arg, arg * 0.0], MAX: [arg], NORM: [pieces_of(new)]}
            for side in sides[fn]:
                self._require((side - t.take(each)).apply(BELOW), agents[each])
            return t
        rule = RULES.get(type(getattr(fn, "atom", None)))
        if rule is None or any(slot.complex for slot in fn.slots):
            return None
        entries = rule(self, old, new, agents[0])
        return entries and entries.take(*new.params)

    def _whole(self, fn: Any, arg: Form, size: int, gauge: Form | None = None) -> Form:
        """A variable for each entry of a function that sees its whole argument."""
        entries = np.arange(size)
        least = Term(fn, arg, (entries,), entries, np.ones(size), 0).alone(size)
        return self._variables(least, gauge)

    def _at_most_0(self, rows: Form, agent: int) -> None:
        self._require(rows.apply(BELOW), np.full(rows.size, agent))

    def _cummax(self, old: Term, new: Term, agent: int) -> Form:
        t, atom = self._whole(old.fn, old.arg, old.arg.size, old.arg), new.fn.atom
        places = np.moveaxis(np.arange(atom.size).reshape(atom.shape), atom.axis or 0, 0)
        rises = [t.take(places[:-1].ravel()) - t.take(places[1:].ravel())] * (len(places) > 1)
        self._at_most_0(stack([new.arg - t, *rises]), agent)
        return t

    def _sums_of_largest(self, old: Form, new: Form, counts: Array, agent: int) -> Form:
        """For groups of rows. The sum of the k largest is the least of k·s + Σ pos(rows − s)."""
        width = new.size // len(counts)
        each, ranks = np.arange(len(counts)).repeat(width), np.ceil(counts).astype(int)
        level = Term(RANKED, old, (ranks,), np.arange(len(counts)), counts * 0 + 1.0, width)
        s = self._variables(level.alone(len(counts)), old)
        excess = self._variables((old - level.alone(len(counts)).take(each)).apply(POS), old)
        self._at_most_0(stack([new - s.take(each) - excess, -excess]), agent)
        return s * counts + excess.sums(width)

    def _sum_largest(self, old: Term, new: Term, agent: int) -> Form:
        (before, width), (after, _) = (linear.groups(new.fn.atom, t.arg) for t in (old, new))
        counts = np.full(after.size // width, float(min(new.fn.atom.k, width)))
        return self._sums_of_largest(before, after, counts, agent)

    def _dotsort(self, old: Term, new: Term, agent: int) -> Form | None:
        """A sum of sums of the largest entries, one for each step in the sorted weights."""
        rows, given = new.fn.rows(new.arg.size)
        if not new.fn.slots[1].constant:
            return None
        weights = -np.sort(-np.pad(new.arg.c[given], (0, len(rows) - len(given))))
        found = new.arg.take(rows).sums(len(rows)) * weights[-1]
        if len(steps := np.flatnonzero(np.diff(weights))):
            before, after = (term.arg.take(np.tile(rows, len(steps))) for term in (old, new))
            sums = (
                self._sums_of_largest(before, after, steps + 1.0, agent) * -np.diff(weights)[steps]
            )
            found = found + sums.sums(len(steps))
        return found

    def _matrix_frac(self, old: Term, new: Term, agent: int) -> Form | None:
        """Of a vector x, by the Schur complement of [P x; xᵀ t]."""
        x, P = new.fn.rows(new.arg.size)
        if len(x) ** 2 != len(P) or new.arg.terms:
            return None
        t, n = self._whole(_Fraction(len(x)), old.arg, 1), len(x)
        places = np.block([[P.reshape(n, n), x[:, None]], [x, new.arg.size]])
        cone = cp.PSD(cp.Variable((n + 1, n + 1)))
        self._require(whole(cone, [stack([new.arg, t]).take(places.ravel())], 1), np.array([agent]))
        return t


RULES = {
    cp.cummax: Epigraphs._cummax,
    cp.sum_largest: Epigraphs._sum_largest,
    cp.dotsort: Epigraphs._dotsort,
    cp.MatrixFrac: Epigraphs._matrix_frac,
}
