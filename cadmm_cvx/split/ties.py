"""The kinks at a point that do not act as convex ones, such as that of −|x| at 0.

Near the point, f is the least of the functions that take one tied piece of each. So no direction
descends if the point is stationary for all of those.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cadmm_cvx.declare.losses import ABS, BELOW, POS, ZERO
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.split.form import Form, Term, constant, total, weave
from cadmm_cvx.split.functions import MAX
from cadmm_cvx.split.group import Group
from cadmm_cvx.split.monotone import within

STEP = 1e-4  # of a typical move: more than a certified point may be off its kink
KINKED = 100.0  # over a step, a smooth term curves by STEP² of its scale, and a kink by about STEP
ROUNDED = 4e-15  # of a second difference, beside its values


def is_kinked(term: Term, points: list[Array]) -> bool:
    """At the first of the `probes`."""
    here, ahead, behind, *far = (term.fn.value(term.argument(x), *term.params) for x in points)
    variation = np.fmax(*(np.nan_to_num(np.abs(value - here), posinf=0.0) for value in far))
    second = np.abs(ahead + behind - 2 * here) - ROUNDED * np.abs(here)
    return bool((second > KINKED * STEP**2 * variation).any())


def probes(x: Array, move: Array) -> list[Array]:
    """The point; a step to either side; and a typical move to either side."""
    return [x + share * move for share in (0.0, STEP, -STEP, 1.0, -1.0)]


def _candidates(term: Term) -> tuple[Form, int]:
    """Each piece is the largest of so many rows."""
    if term.fn is MAX:
        return term.arg, term.width
    return weave([term.arg, term.arg * (-1.0 if term.fn is ABS else 0.0)]), 2


class Ties:
    """One pass over a group. `counts` has the number of tied pieces in each tie that it has met.

    It is not `complete` if there is another kind of kink, such as a norm's, whose pieces are many.
    """

    def __init__(self, x: Array, move: Array, choices: Iterator[int]) -> None:
        self._points, self._choices = probes(x, move), choices
        self.counts: list[int] = []
        self.complete = True
        self.all_subtracted = True
        self._cones: list[Form] = []

    def chosen(self, group: Group) -> Group:
        """With the next `choices` in the place of its ties."""
        if group.custom:
            return group
        self._size = size = len(group.agents)
        objective, constraints = (
            self._form(form, np.ones(size), np.arange(size))
            for form in (group.objective, group.constraints)
        )
        if not self.counts:
            return group
        curved = any(term.arg.terms for cone in self._cones for term in cone.terms)
        constraints = total([constraints, *self._cones])
        new = replace(group, objective=objective, constraints=constraints)
        return replace(new, composite=(group.composite or curved) and new.has_maps)

    def _form(self, form: Form, signs: Array, agents: Array) -> Form:
        return total([form.affine, *(self._term(term, signs, agents) for term in form.terms)])

    def _term(self, term: Term, signs: Array, agents: Array) -> Form:
        size, signs, agents = (
            len(signs),
            signs[term.owner] * np.sign(term.weight),
            agents[term.owner],
        )
        new = term.but(arg=self._form(term.arg, *within(term, signs, agents)))
        if signs.min() > 0 or term.fn.smooth or term.fn in (BELOW, ZERO):
            return new.alone(size)
        if term.fn not in (ABS, POS, MAX):
            self.complete &= not is_kinked(term, self._points)
            return new.alone(size)
        tied = self._tied(term)
        if not len(ties := np.flatnonzero((tied.sum(axis=1) > 1) & (signs <= 0))):
            return new.alone(size)
        rows, width = _candidates(new)
        options = [k * width + np.flatnonzero(tied[k]) for k in ties]
        picks = np.array([own[next(self._choices)] for own in options])
        self.counts += map(len, options)
        for k, own, pick in zip(ties, options, picks, strict=True):
            if not signs[k]:  # the piece stands for the kink only where it is the largest
                others = own[own != pick]
                excess = rows.take(others) - rows.take(np.full(len(others), pick))
                self._cones.append(excess.apply(BELOW).collect(others * 0 + agents[k], self._size))
                self.all_subtracted = False
        rest = np.setdiff1d(np.arange(len(signs)), ties)
        kept = new.pieces(rest).alone(size) if len(rest) else constant(np.zeros(size))
        return kept + (rows.take(picks) * term.weight[ties]).collect(term.owner[ties], size)

    def _tied(self, term: Term) -> Array:
        """For each piece, the rows that a step could make the largest."""
        rows, width = _candidates(term)
        values = np.array([rows.value(x).reshape(-1, width) for x in self._points[:3]])
        top = values[0].argmax(axis=1)
        gaps = values[:, np.arange(len(top)), top][..., None] - values
        return (gaps[0] < np.abs(gaps[1:] - gaps[0]).max(axis=0)) | (
            np.arange(width) == top[:, None]
        )
