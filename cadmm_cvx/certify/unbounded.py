"""The test behind `unbounded`: a ray along which the objective falls, and no constraint tightens.

It proves its claim only together with a feasible point.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cadmm_cvx.common import systems
from cadmm_cvx.common.grams import Gram
from cadmm_cvx.common.matrices import Array
from cadmm_cvx.common.team import Team
from cadmm_cvx.declare.losses import BELOW, ZERO
from cadmm_cvx.scale.frame import Frame
from cadmm_cvx.scale.normal import normalised
from cadmm_cvx.scale.rows import NO_BOUND
from cadmm_cvx.split.form import Form
from cadmm_cvx.split.model import Group

PARALLEL = 1e-8  # a row that changes this little along the ray, beside its terms, does not change
SIGNIFICANT = 100 * PARALLEL  # so a fall must be more than this share of the terms that make it up
DISTANCES = (0.0, 1e30, 1e60)  # in units; past any constant, and short of overflow for a quartic


class Ray(NamedTuple):
    """The objective at the `DISTANCES`; at the last, its terms' size and the relative violation."""

    values: Array
    size: float
    violation: float

    def steep(self) -> bool:
        """The two falls are equal for a logarithm. With a bound, the second is the smaller."""
        near, far = -np.diff(self.values)
        return bool(far >= near / 2 > 0 and far >= SIGNIFICANT * self.size)

    def falls(self) -> bool:
        return self.steep() and bool(self.violation <= SIGNIFICANT)


def cleaned(direction: Array, unit: Array, longest: float, share: float = PARALLEL) -> Array:
    """A settled direction whose `longest` move becomes one unit, without its negligible moves."""
    return np.where(np.abs(direction) > share * longest * unit, direction / longest, 0.0)


def straightened(groups: list[Group], frame: Frame, way: Array, share: float, team: Team) -> Array:
    """The nearest shared move that runs exactly along the linear constraints that it grazes."""
    way = way if frame.mix is None else frame.inverse @ way
    rows, drift = list[Gram](), np.zeros(len(way))
    for term in (t for g in groups if not g.private.size for t in g.limits.terms):
        if term.fn in (BELOW, ZERO) and term.arg.B is not None and not term.arg.terms:
            B, length = frame.unmixed(term.arg.B), frame.lengths(term.arg.B, way)
            weights = np.where(np.abs(B @ way) < share * length, length**-2.0, 0.0)
            rows.append(Gram(B, weights))
            drift += (weights * (B @ way)) @ B
    way = team.agreed(way - systems.solver(rows, len(way), team)(team.sum(team.forces(drift))))
    return way if frame.mix is None else frame.mix @ way


def follow(group: Group, frame: Frame, x: Array, direction: Array, exact: bool = False) -> Ray:
    """A group's share of the evidence. `direction` is in the settled coordinates.

    Where there are maps, a ray says nothing of its neighbours, so it must be `exact`ly feasible.
    """
    if group.custom:
        way = frame.at(direction / frame.unit) - frame.centre
        ends = (frame.to_user(x + far * way)[: group.custom.space.size] for far in DISTANCES)
        values = np.array(list(map(group.custom.value, ends)))
        return Ray(values, abs(values[-1]), 0.0)
    objective, limits = (
        _along(f, frame, x, direction) for f in (group.objective, _meant(group.limits))
    )
    points = np.array(DISTANCES)[:, None]
    parts = [
        objective.affine,
        *(replace(t, weight=np.abs(t.weight)).alone(objective.size) for t in objective.terms),
    ]
    line, violation = Frame(points[0], None, points[0], points[-1]), 0.0
    for term in normalised(limits, line).terms:
        here, there = (term.fn.value(term.argument(points[k]), *term.params) for k in (0, -1))
        violation += np.maximum(there - here, 0.0).sum()
    if exact and any(limits.value(point).any() for point in points[1:]):
        violation = np.inf
    return Ray(
        np.array([objective.value(point).sum() for point in points]),
        float(sum(np.abs(part.value(points[-1])).sum() for part in parts)),
        violation,
    )


def _meant(limits: Form) -> Form:
    """Without the bounds that stand for no bound."""
    terms = (
        t.pieces(np.flatnonzero(t.arg.c > -NO_BOUND)) if t.fn is BELOW else t for t in limits.terms
    )
    return replace(limits, terms=tuple(t for t in terms if len(t.owner)))


def _along(form: Form, frame: Frame, x: Array, direction: Array) -> Form:
    """The form as a function of the distance along the ray."""
    terms = tuple(replace(t, arg=_along(t.arg, frame, x, direction)) for t in form.terms)
    if form.B is None:
        return Form(None, form.c, terms)
    slope = frame.unmixed(form.B) @ direction
    slope[np.abs(slope) <= PARALLEL * frame.lengths(form.B, direction)] = 0.0
    return Form(slope[:, None], form.B @ x + form.c, terms)
