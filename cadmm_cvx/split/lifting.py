"""Write a form as h(x, w) with w = c(x), where h has a split and c is linearised.

A convex function with kinks stays in h wherever it can, since answers lie on its kinks.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from cadmm_cvx.declare.losses import ABS, BELOW, POS, ZERO
from cadmm_cvx.declare.penalties import Penalty
from cadmm_cvx.linalg import matrices
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.split import algebra, calculus, literal
from cadmm_cvx.split.foreign import Foreign
from cadmm_cvx.split.form import Form, Term, constant, stack, total
from cadmm_cvx.split.functions import NORM
from cadmm_cvx.split.maps import ENTR, POWER, Kink, Map
from cadmm_cvx.split.monotone import trend

Fits = Callable[[Term], bool]


@dataclass(frozen=True)
class Lifted:
    """The columns of all forms but `maps` are x, then w.

    `constraints` has the convex constraints, and `elastic` those that see w. Some entries of w are
    only added, to the objective or in an inequality. Each entry of `kinks` is a convex function
    inside entry `kink_rows` of such a w. `bulges` is 1 for a w that is convex and must be 0, and −1
    for a concave one.
    """

    objective: Form
    constraints: Form
    elastic: Form
    maps: Form
    kinks: Form
    kink_rows: Array
    bulges: Array


def lift(objective: Form, constraints: Form, columns: int, fits: Fits | None = None) -> Lifted:
    """With `fits`, a smooth term stays in h only if it passes that test."""
    forms = [form for whole in (objective, constraints) for form in whole.walk()]
    depth = max(_depth(objective), _depth(constraints)) + 2  # an entry can be lifted at each level
    width = columns + depth * sum(form.size for form in forms)
    lifter = _Lifter(columns, width, fits, objective.size)
    objective = lifter.added(objective, objective=True)
    terms = [lifter.constraint(term) for term in constraints.terms]
    maps, kinks = (stack(f or [constant(np.zeros(0))]) for f in (lifter.maps, lifter.kinks))

    def cut(form: Form) -> Form:
        return form.map(lambda B: matrices.tidy(B[:, : columns + maps.size]))

    hard, soft = (
        Form(None, constraints.c, tuple(t for t in terms if sees(t.arg, columns) == elastic))
        for elastic in (False, True)
    )
    rows = np.concatenate([np.zeros(0, int), *lifter.kink_rows])
    signs = [lifter.bulges.get(k, 0) for k in range(len(lifter.maps))]
    bulges = np.repeat(signs, [own.size for own in lifter.maps])
    return Lifted(cut(objective), cut(hard), cut(soft), maps, cut(kinks), rows, bulges)


def linearised_kinks(lifted: Lifted) -> list[Term]:
    """The terms inside the maps that have kinks, and are linearised all the same."""
    terms = (term for form in lifted.maps.walk() for term in form.terms if not term.fn.smooth)
    return [term for term in terms if not isinstance(term.fn, Kink) or term.weight.min() < 0]


def _depth(form: Form) -> int:
    return max((1 + _depth(term.arg) for term in form.terms), default=0)


def sees(form: Form, first: int) -> bool:
    """Whether the form depends on any column from `first` on."""
    return any(f.B is not None and matrices.stored(f.B[:, first:]).any() for f in form.walk())


def _signed(term: Term) -> list[Term]:
    return [t if up else replace(t, weight=-t.weight) for t, up in algebra.by_sign(term)]


def pieces_of(term: Term) -> Form:
    count = len(term.owner)
    return replace(term, owner=np.arange(count), weight=np.ones(count), source=None).alone(count)


def _is_convex(fn: Any) -> bool:
    return not isinstance(fn, Map | Penalty)


def _with_own_derivatives(form: Form) -> Form:
    parts = [form.affine]
    for term in form.terms:
        pieces = literal.as_map(term := replace(term, arg=_with_own_derivatives(term.arg)))
        parts.append(
            term.alone(form.size) if pieces is None else algebra.place(term, pieces, form.size)
        )
    return total(parts)


def _counts_as_smooth(term: Term, agents: int) -> bool:
    """The edge of a domain is no kink, since a constraint of its own holds it.

    But a minimiser may lie on that of a power below 2, where rounding changes the slope. And one
    may crowd that of an entropy, so a conic solver is the better, unless each agent needs its own.
    """
    if term.fn is POWER:
        return bool(np.min(term.params[0]) >= 2)
    return agents > 1 if term.fn is ENTR else term.fn.smooth or term.fn is literal.CONTINUED


def _without_apex(form: Form) -> Form:
    """r − ‖t‖ as (r² − ‖t‖²)/2r. Both have one sign, and one slope where they are 0."""
    term = algebra.single(form, NORM, ABS)
    if term is None or term.weight.max() >= 0 or form.c.min() <= 0:
        return form
    return (-algebra.square(form.nonlinear) + form.c**2) * (0.5 / form.c)


class _Lifter:
    """Its forms have `width` columns, of which the maps take as many as they need."""

    def __init__(self, columns: int, width: int, fits: Fits | None, agents: int) -> None:
        self.columns, self.width, self.fits, self.agents = columns, width, fits, agents
        self.maps: list[Form] = []
        self.kinks: list[Form] = []
        self.kink_rows: list[Array] = []
        self.bulges: dict[int, int] = {}

    def _wide(self, form: Form) -> Form:
        return form.map(lambda B: matrices.widened(B, self.width))

    def _tried(self, make: Callable[[], Any]) -> Any:
        """What `make` returns. If that is None, it leaves no trace."""
        before = len(self.maps), len(self.kinks)
        if (found := make()) is None:
            del self.maps[before[0] :], self.kinks[before[1] :], self.kink_rows[before[1] :]
        return found

    def _linearised(self, form: Form, added: bool = False) -> Form:
        """The form, with a new w for each entry that is not affine."""
        composite = np.zeros(form.size, bool)
        for term in form.terms:
            composite[term.owner] = True
        if not len(rows := np.flatnonzero(composite)):
            return self._wide(form)
        place, top = len(self.maps), sum(own.size for own in self.maps)
        self.maps.append(own := _with_own_derivatives(form.take(rows)))
        if added:
            self.maps[place] = self._marked(own, np.ones(own.size), top + np.arange(own.size))
        places = rows, self.columns + top + np.arange(len(rows))
        w = Form(sp.csr_array((np.ones(len(rows)), places), (form.size, self.width)), 0 * form.c)
        return w if composite.all() else w + self._wide(form.affine * ~composite)

    def _marked(self, form: Form, signs: Array, rows: Array) -> Form:
        """With a `Kink` wherever w may rise with one. `signs` is 0 where that is not known."""
        terms = []
        for term in form.terms:
            if not term.width and term.fn.smooth:
                terms.append(term)
                continue
            sign, own = signs[term.owner] * np.sign(term.weight), rows[term.owner]
            if term.fn is literal.CONTINUED:  # a mirror image does not draw the point outside
                term = replace(term, fn=ABS if sign.min() > 0 else POS)
            if term.width:
                inner = np.repeat(sign, term.width) * trend(term), np.repeat(own, term.width)
            # A distance from which something is taken away is not meant to reach 0.
            distance = term.fn is NORM and not any(map(algebra.is_nonneg, (form, -form)))
            kinked = not term.fn.smooth and _is_convex(term.fn) and not distance
            new = replace(term, arg=self._marked(term.arg, *inner)) if term.width else term
            if kinked and sign.max() >= 0:
                first = sum(kink.size for kink in self.kinks)
                self.kinks.append(self._outer(pieces_of(term).terms[0]).alone(len(own)))
                self.kink_rows.append(own)
                new = replace(
                    new, fn=Kink(term.fn), params=(*term.params, first + np.arange(len(own)))
                )
            terms.append(new)
        return replace(form, terms=tuple(terms))

    def _outer(self, term: Term) -> Term:
        """A convex function, or a penalty, of an argument that leaves it so."""
        fn = replace(term.fn, composed=True) if isinstance(term.fn, Foreign) else term.fn
        if calculus.as_convex(pieces_of(term)) is not None:
            whole = replace(term, arg=self._wide(term.arg))
            smooth = term.arg.terms and algebra.is_smooth(term.arg)
            if not (self.fits and smooth) or self.fits(whole):
                return whole

        def with_kinks() -> Term | None:
            arg = term.arg
            kinked = [t for t in arg.terms if not t.fn.smooth and _is_convex(t.fn)]
            if not kinked or (isinstance(fn, Foreign) and not term.fn.composed):
                return None
            rest = replace(arg, terms=tuple(t for t in arg.terms if t not in kinked))
            inner = [self._outer(t).alone(arg.size) for t in kinked]
            new = replace(term, arg=total([self._linearised(rest), *inner]))
            if isinstance(fn, Penalty):
                return new if not arg.c.any() and algebra.single(new.arg, NORM, ABS) else None
            convex = not isinstance(fn, Foreign) and calculus.as_convex(pieces_of(new)) is not None
            return new if convex else None

        return self._tried(with_kinks) or replace(term, fn=fn, arg=self._linearised(term.arg))

    def _kept(self, term: Term, objective: bool, fits: Fits | None) -> Term | None:
        kinked_penalty = objective and isinstance(term.fn, Penalty) and not term.fn.smooth
        if term.weight.min() < 0 or not (_is_convex(term.fn) or kinked_penalty):
            return None
        if not term.fn.smooth:
            return self._outer(term)
        if isinstance(term.fn, Foreign) and not term.fn.composed and term.fn.elementwise:
            return None
        new = self._outer(term)
        return new if fits is None or fits(new) else None

    def added(self, form: Form, objective: bool, fits: Fits | None = None) -> Form:
        """A form that is to be small, as convex terms and one w for all the others."""
        kept, rest = [], []
        for term in (part for whole in form.terms for part in _signed(whole)):
            test = self.fits if objective else fits
            if new := self._tried(lambda term=term, test=test: self._kept(term, objective, test)):  # type: ignore[misc]
                kept.append(new.alone(form.size))
            else:
                rest.append(term.alone(form.size))
        if objective:  # its affine part needs no derivative, and its constant would cost digits
            return total(
                [
                    self._wide(form.affine),
                    *kept,
                    self._linearised(total([constant(0 * form.c), *rest]), True),
                ]
            )
        others = total([form.affine, *rest])  # no operator holds a kink inside a constraint
        smooth = self.fits and all(
            _counts_as_smooth(term, self.agents)
            for each in _with_own_derivatives(others).walk()
            for term in each.terms
        )
        return total([*kept, self._linearised(others, not smooth)])

    def constraint(self, term: Term) -> Term:
        if term.fn is ZERO and term.arg.terms:
            signs = (s for s in (1, -1) if calculus.as_convex(term.arg * s) is not None)
            self.bulges[len(self.maps)] = next(signs, 0)
        if term.fn is not BELOW:
            return replace(term, arg=self._linearised(term.arg))

        if self.fits:
            term = replace(term, arg=_without_apex(term.arg))

        def convex(fits: Fits | None) -> Term:
            return replace(term, arg=calculus.pair(self.added(term.arg, False, fits))[0])

        def with_convex_terms() -> Term | None:
            arg = calculus.as_convex(term.arg)
            new = convex(None) if arg is None else replace(term, arg=self._wide(arg))
            return new if self.fits is None or self.fits(new) else None

        return self._tried(with_convex_terms) or convex(lambda _: False)
