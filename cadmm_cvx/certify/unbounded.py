"""The test behind `unbounded`: a ray along which the objective falls, and no constraint tightens.

It proves its claim only together with a feasible point.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cadmm_cvx.certify.claim import EXACT
from cadmm_cvx.common.communicator import Communicator
from cadmm_cvx.declare.losses import BELOW, ZERO
from cadmm_cvx.linalg import matrices, systems
from cadmm_cvx.linalg.grams import Gram
from cadmm_cvx.linalg.matrices import Array, Matrix, spans
from cadmm_cvx.scale.equilibrate import summed
from cadmm_cvx.scale.frame import Frame
from cadmm_cvx.scale.normal import normalised
from cadmm_cvx.scale.rows import NO_BOUND
from cadmm_cvx.split.form import Form
from cadmm_cvx.split.group import Group

PARALLEL = 1e-8  # a row that changes this little along a solver's way, beside its terms, may not
SIGNIFICANT = 100 * PARALLEL  # so a fall must be more than this share of the terms that make it up
WAKE = 1e-2  # a move with this share of the longest may only follow it, and die down
LOST = 100 * EXACT  # of a row's terms: a move that adds less is hidden by their rounding
STEPS = 3  # of straightening. Each regains the digits that the last one's ridge cost.
PASSES = 3  # for a way from the interior-point steps, whose bounded part leaves traces in it
DISTANCES = (0.0, 1e30, 1e60)  # in units; past any constant, and short of overflow for a quartic


class Ray(NamedTuple):
    """The objective at the `DISTANCES`; at the last, its terms' size and the relative violation."""

    values: Array
    size: float
    violation: float
    of_cones: float = 0.0  # the part of it in cvxpy's own cones, along which no way is straightened

    def steep(self) -> bool:
        """The two falls are equal for a logarithm. With a bound, the second is the smaller."""
        near, far = -np.diff(self.values)
        return bool(far >= near / 2 > 0 and far >= SIGNIFICANT * self.size)

    def falls(self, slack: float = SIGNIFICANT) -> bool:
        feasible = self.violation <= SIGNIFICANT and self.violation - self.of_cones <= slack
        return self.steep() and bool(feasible)


LEVEL = Ray(np.zeros(len(DISTANCES)), 0.0, 0.0)


class Rays:
    """From one point: each group's, with its frame. `unit` is that of the columns that all have.

    A way has those, and then each group's further columns. It is in the frames' unit·ξ.
    """

    def __init__(
        self,
        points: list[tuple[Group, Frame, Array]],
        unit: Array,
        comm: Communicator,
        exact: bool = False,
    ) -> None:
        width = len(unit)
        self.points, self.width, self.comm, self.exact = points, width, comm, exact
        self._own = spans([width, *(len(x) - width for *_, x in points)])[1:]
        self.unit = np.concatenate([unit, *(frame.unit[width:] for _, frame, _ in points)])

    def prove(self, way: Array) -> bool:
        """Whether the objective falls along a ray near this way, with no constraint tightening."""
        longest = float(self.comm.largest(np.abs(way / self.unit).max())) or 1.0
        way = way / longest
        rough = self._follow(first := self._cleaned(way, PARALLEL))
        if rough.falls() and self._holds(first):
            return True
        if self._follow(second := self._cleaned(way, WAKE)).falls() and self._holds(second):
            return True
        if not rough.steep():
            return False
        for _ in range(PASSES):  # the rows that one pass mends may turn others
            way = self._cleaned(self._straightened(way, WAKE), PARALLEL)
            if self._follow(way).falls():
                return self._holds(way)
        return False

    def _holds(self, way: Array) -> bool:
        """A row that only seems parallel to the way would stop it in the end."""
        way = self._cleaned(self._straightened(way, PARALLEL), EXACT)
        return self._follow(np.where(self._lost(way), 0.0, way), EXACT).falls(10 * EXACT)

    def _lost(self, way: Array) -> Array:
        """The moves that are only rounding in a row that the way grazes. It might stop them."""
        lost = np.zeros(len(way))
        for B, weights in self._grazed(way, PARALLEL):
            entries = sp.coo_array(B)
            rows, columns, sizes = entries.row, entries.col, np.abs(entries.data)
            real = sizes > EXACT * np.sqrt(matrices.row_squares(B))[rows]
            shares = sizes * np.abs(way[columns]) * np.sqrt(weights[rows])
            lost[columns[real & (shares > 0) & (shares < LOST)]] = 1.0
        with self.comm.alongside():
            lost[: self.width] = summed(lost[: self.width], self.comm)
        return lost > 0

    def _grazed(self, way: Array, share: float) -> Iterator[Gram]:
        """All rows. Those that change by under this share of their terms have a weight.

        For a rough way, so have the linear constraints that it breaks.
        """
        for (group, frame, _), each, own in zip(
            self.points, self._ways(way), self._own, strict=True
        ):
            for rows, fn in _rows(group, frame.at(each / frame.unit) - frame.centre):
                B = frame.unmixed(rows)
                length, change = np.sqrt(matrices.row_squares(B, each * each)), B @ each
                broken = (share == WAKE) & (
                    change != 0 if fn is ZERO else (change > 0) & (fn is BELOW)
                )
                weights = np.where((np.abs(change) < share * length) | broken, length**-2.0, 0.0)
                yield Gram(matrices.widened(B, len(way), self.width, own.start), weights)

    def _cleaned(self, way: Array, share: float) -> Array:
        return np.where(np.abs(way) > share * self.unit, way, 0.0)

    def _ways(self, way: Array) -> list[Array]:
        return [np.append(way[: self.width], way[own]) for own in self._own]

    def _follow(self, way: Array, parallel: float = PARALLEL) -> Ray:
        comm = self.comm
        # The moves that count as none may be what made the uses add up.
        rest = comm.agreed(way) - way if len(comm.uses.leads) else None
        if rest is not None and comm.largest(np.abs(rest / self.unit).max()) > parallel:
            return LEVEL

        def own() -> Ray:
            pairs = zip(self.points, self._ways(way), strict=True)
            rays = (follow(*point, each, self.exact, parallel) for point, each in pairs)
            return Ray._make(map(sum, zip(LEVEL, *rays, strict=True)))

        return comm.sum(comm.attempt(LEVEL, own))

    def _straightened(self, way: Array, share: float) -> Array:
        """The nearest way that runs exactly along the rows that it grazes, and keeps its zeros."""
        comm, size, still = self.comm, len(way), way == 0
        rows = [Gram(sp.eye_array(size, format="csr"), comm.mine(still / self.unit**2) / share)]
        rows += self._grazed(way, share)
        layout = comm.shared, self.width, comm.uses
        comm.lay_out(comm.shared, size, comm.uses)
        solve = systems.solver(rows, size, comm)
        for _ in range(STEPS):
            drift = np.sum([(weights * (B @ way)) @ B for B, weights in rows], axis=0)
            way = comm.agreed(way - solve(comm.sum(comm.gradients(drift))))
        comm.lay_out(*layout)
        return way


def _rows(group: Group, way: Array) -> Iterator[tuple[Matrix, Any]]:
    """All affine rows that a ray may graze, and far along it the tangents of other constraints.

    Rows that are a term's whole argument come with its function.
    """
    for term in (*group.objective.terms, *group.constraints.terms):
        fn = None if term.arg.terms else term.fn
        yield from ((form.B, fn) for form in term.arg.walk() if form.B is not None)
        if term.fn in (BELOW, ZERO) and term.arg.terms and not group.composite:
            far = homogeneous(term.arg)
            far = replace(far, terms=tuple(t for t in far.terms if t.fn.degree == 1))
            if far.terms:
                tangents = [
                    far.take(np.array([k])).gradient(way, np.ones(1)) for k in range(far.size)
                ]
                yield np.nan_to_num(np.array(tangents)), None


def homogeneous(form: Form) -> Form:
    """Without its constants. A convex form then has the same slopes far along any ray."""
    terms = tuple(t.but(arg=homogeneous(t.arg)) for t in form.terms)
    return Form(form.B, form.c * (form.B is None and not terms), terms)


def follow(
    group: Group,
    frame: Frame,
    x: Array,
    direction: Array,
    exact: bool = False,
    parallel: float = PARALLEL,
) -> Ray:
    """A group's share of the evidence. `direction` is in the settled coordinates.

    Where there are maps, a ray says nothing of its neighbours, so it must be `exact`ly feasible.
    """
    if group.custom:
        way = frame.at(direction / frame.unit) - frame.centre
        ends = (frame.to_user(x + far * way)[: group.custom.space.size] for far in DISTANCES)
        values = np.array(list(map(group.custom.value, ends)))
        return Ray(values, abs(values[-1]), 0.0)
    objective, constraints = (
        _along(f, frame, x, direction, parallel)
        for f in (group.objective, meant(group.constraints))
    )
    points = np.array(DISTANCES)[:, None]
    parts = [
        objective.affine,
        *(replace(t, weight=np.abs(t.weight)).alone(objective.size) for t in objective.terms),
    ]
    line, violation = Frame(points[0], None, points[0], points[-1]), 0.0
    of_cones = 0.0
    for term in normalised(constraints, line).terms:
        here, there = (term.fn.value(term.argument(points[k]), *term.params) for k in (0, -1))
        violation += (growth := np.maximum(there - here, 0.0).sum())
        of_cones += 0.0 if term.fn in (BELOW, ZERO) else growth
    if exact and any(constraints.value(point).any() for point in points[1:]):
        violation = np.inf
    return Ray(
        np.array([objective.value(point).sum() for point in points]),
        float(sum(np.abs(part.value(points[-1])).sum() for part in parts)),
        violation,
        of_cones,
    )


def meant(constraints: Form) -> Form:
    """Without the bounds that stand for no bound."""
    terms = (
        t.pieces(np.flatnonzero(t.arg.c > -NO_BOUND)) if t.fn is BELOW else t
        for t in constraints.terms
    )
    return replace(constraints, terms=tuple(t for t in terms if len(t.owner)))


def _along(form: Form, frame: Frame, x: Array, direction: Array, parallel: float) -> Form:
    """The form as a function of the distance along the ray."""
    terms = tuple(replace(t, arg=_along(t.arg, frame, x, direction, parallel)) for t in form.terms)
    if form.B is None:
        return Form(None, form.c, terms)
    slope = frame.unmixed(form.B) @ direction
    slope[np.abs(slope) <= parallel * frame.lengths(form.B, direction)] = 0.0
    return Form(slope[:, None], form.B @ x + form.c, terms)
