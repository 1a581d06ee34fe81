"""Units that are taken at a point, from the terms that act there.

An array by column has the columns that all groups share, and then each group's private ones.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import accumulate

import numpy as np

from cadmm_cvx.common.communicator import Communicator
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.scale.equilibrate import summed
from cadmm_cvx.scale.frame import Frame, changed
from cadmm_cvx.scale.perturbation import perturbed_pieces
from cadmm_cvx.scale.rows import Kind, leaves
from cadmm_cvx.scale.sizes import Sizes
from cadmm_cvx.scale.survey import FAR, origin_for
from cadmm_cvx.scale.table import Table
from cadmm_cvx.scale.units import Settled, Units, linear_part

FRAME = ("origin", "centre", "unit")
MOVED = 10.0  # units
SLACK = 0.1  # of its terms: an inequality that is further from binding does not act


def _columns(units: Units) -> list[Array]:
    """Those of each group."""
    width, sizes = len(units.frame.unit), [s.group.private.size for s in units.groups]
    tops = accumulate(sizes, initial=width)
    common = np.arange(width)
    return [
        np.append(common, np.arange(top, top + size)) if size else common
        for top, size in zip(tops, sizes, strict=False)
    ]


def by_column(units: Units, key: str) -> Array:
    """The frames' origins, centres or units."""
    common = getattr(units.frame, key)
    return np.concatenate([common, *(getattr(s.frame, key)[len(common) :] for s in units.groups)])


def with_frames(units: Units, origin: Array, centre: Array, unit: Array) -> Units:
    """The reverse of `by_column`."""

    def frame(old: Frame, own: Array | slice) -> Frame:
        return replace(old, origin=origin[own], centre=centre[own], unit=unit[own])

    common = frame(units.frame, slice(len(units.frame.unit)))
    pairs = zip(units.groups, _columns(units), strict=True)
    groups = [
        Settled.of(s.declared, frame(s.frame, own) if s.group.private.size else common)
        for s, own in pairs
    ]
    return Units(common, groups)


def settled_point(units: Units, x: Array) -> Array:
    """The user's point, by column."""
    width = len(units.frame.unit)
    v = np.append(units.frame.from_user(x[:width]), x[width:])
    for settled, own in zip(units.groups, _columns(units), strict=True):
        if len(own) > width:
            v[own[width:]] = settled.frame.from_user(x[own])[width:]
    return v


class Neighbourhood:
    """The model near the user's point x. `reach` is a unit, and the way from the centre.

    `most` is no larger than the reach in the `first` units either, which knew of far origins.
    The point has `travelled` so many of those from their centre.
    """

    def __init__(self, units: Units, first: Units, x: Array, comm: Communicator) -> None:
        self.units, self.comm, self._columns = units, comm, _columns(units)
        self.v = settled_point(units, x)
        self.origin, self.centre, self.unit = (by_column(units, key) for key in FRAME)
        self.magnitude = np.abs(self.origin + self.v)
        self.reach = self.unit + np.abs(self.v - self.centre)
        origin, centre, unit = (by_column(first, key) for key in FRAME)
        way = self.origin - origin + self.v - centre
        self.most = np.minimum(self.reach, unit + np.abs(way))
        self.travelled = np.abs(way) / unit

    def variations(self, moves: Array, enough: float = np.inf) -> tuple[float, float]:
        """What the objective's pieces change by in these moves: in sum, and if all were typical.

        A piece that is flat at the point has no part in either. Once the sum is over `enough`,
        the other terms are left out.
        """
        sums = np.zeros(3)
        for variations in self._variations(moves):
            variations = variations[(variations > 0) & (variations < np.inf)]
            sums += variations.sum(), np.log(variations).sum(), len(variations)
            if sums[0] > enough:
                break
        total, logs, count = self.comm.sum(sums)
        return float(total), float(count * np.exp(logs / max(count, 1)))

    def _variations(self, moves: Array) -> Iterator[Array]:
        for settled, own in zip(self.units.groups, self._columns, strict=True):
            form, v, move = settled.group.objective, self.v[own], moves[own]
            if form.B is not None:
                yield np.abs(np.ones(form.size) @ form.B) * move
            yield from (perturbed_pieces(term, v, move)[1] for term in form.terms)

    @cached_property
    def _table(self) -> Table:
        groups = [(s.declared, s.frame.change) for s in self.units.groups]
        rows = [list(leaves(changed(g.objective, m), changed(g.constraints, m))) for g, m in groups]
        privates = [group.private.size for group, _ in groups]
        return Table(rows, privates, len(self.units.frame.unit), self.comm, self.origin + self.v)

    def _noticed(self, rows: Array, distance: Array) -> Array:
        """For each column, the move that covers the nearer of its rows' distances; inf for none."""
        table, rows = self._table, rows & (self._table.counts > 0) & (self._table.kind != Kind.link)
        own = table.column_counts(1.0 * rows), table.column_squares(np.where(rows, distance**-2, 0))
        count, nearness = summed(np.array(own), self.comm)
        return np.where(nearness > 0, np.sqrt(count / nearness), np.inf)

    def _like(self, sizes: Array) -> Array:
        """Where a size is inf, the unit is taken to be as far off as the others are."""
        known = sizes < np.inf
        logs = self.comm.mine(np.array([np.where(known, np.log(sizes / self.unit), 0.0), known]))
        total, count = self.comm.owners.sum(logs.sum(axis=1))
        return np.where(known, sizes, self.unit * np.exp(total / max(count, 1)))

    @cached_property
    def slope(self) -> Array:
        """This rank's share of the declared objective's linear part."""
        slope = np.zeros(len(self.v))
        for settled, own in zip(self.units.groups, self._columns, strict=True):
            linear, change = linear_part(settled.declared), settled.frame.change
            slope[own] += linear if change is None else linear @ change
        return slope

    def _balanced(self) -> Array:
        """For each row such as t², the size at which its gradient matches the slopes; else 0."""
        table = self._table
        natural = np.isnan(table.degree)  # as the argument of exp is, of size 1
        sloping = ((table.degree == 1) | natural) & ~table.idle(
            table.times(self.origin + self.v) + table.c
        )
        slope = np.abs(self.slope) + np.sqrt(table.column_squares(sloping * table.weight**2))
        sizes = Sizes(table, self.unit, slope, self.comm, composite=False)
        return np.where(sizes.against_slope > 0, sizes.length / sizes.against_slope, natural)

    @cached_property
    def _terms(self) -> tuple[Array, Array, Array]:
        """Each row's residual, its terms |a|·|x| + |b|, and whether it has data.

        The terms of a row without data may be nothing but the point's error.
        """
        table, x = self._table, self.origin + self.v
        data = np.where(table.c != 0, np.abs(table.c), table.level)
        data = np.where(data > 0, data, self._balanced())
        return table.times(x) + table.c, np.sqrt(table.squared_lengths(x * x)) + data, data > 0

    @cached_property
    def _bounds(self) -> Array:
        """No unit need be larger than the terms of the rows with data."""
        _, terms, known = self._terms
        return self._noticed(known, terms)

    @cached_property
    def even(self) -> Array:
        """The move that a column's losses notice beside the others' moves; 0 if it has none.

        With a far smaller unit, a gradient on that column would seem to do no work.
        """
        table, bounds = self._table, self._bounds
        losses = (table.kind == Kind.loss) & ~table.idle(self._terms[0])
        with self.comm.alongside():
            moves = self._noticed(losses, np.sqrt(table.squared_lengths(self.reach**2)))
        return np.where(moves < np.inf, np.minimum(moves, bounds), 0.0)

    @cached_property
    def finer(self) -> Array:
        """Units no larger than the point's own terms, in the rows with data that act there."""
        table, (residual, terms, known) = self._table, self._terms
        inside = np.where(table.kind == Kind.inequality, residual, np.abs(residual)) - table.level
        slack = (table.kind == Kind.inequality) | (table.kind == Kind.cone)
        slack = slack & (inside < -SLACK * terms) | table.idle(residual)
        acting = self._noticed(known & ~slack, terms)
        with self.comm.alongside():
            even, magnitude = self.even, self._agreed(self.magnitude)
        sizes = self._like(np.maximum(acting, magnitude))
        sizes = np.minimum(np.maximum(np.minimum(sizes, self._bounds), magnitude), self.most)
        return np.maximum(sizes, np.minimum(np.minimum(even, acting) / FAR, self.reach))

    @cached_property
    def coarser(self) -> Array:
        """Where the point has left its units behind: those of the nearest rows beyond them."""
        table = self._table
        distance = np.maximum(np.abs(table.times(self.origin + self.v) + table.c), table.level)
        beyond = self._noticed(
            distance > FAR * np.sqrt(table.squared_lengths(self.unit**2)), distance
        )
        left = (self.reach > MOVED * self.unit) & (beyond < np.inf)
        return np.maximum(np.where(left, beyond, 0.0), self.reach)

    def _agreed(self, own: Array) -> Array:
        """Ranks differ in their uses of a resource, and need one unit for them."""
        top = self.comm.aligned
        if not len(self.comm.uses.leads):
            return own
        return np.append(self.comm.largest(own[:top]), own[top:])

    def rescaled(self, unit: Array) -> Units:
        """In these units. The centre stays on its side of the point, within one of them."""
        comm = self.comm
        unit = self._agreed(unit)
        centre = comm.agreed(self.origin + self.v + np.clip(self.centre - self.v, -unit, unit))
        unit[: comm.shared] = comm.alike(unit[: comm.shared])
        origin = origin_for(centre, unit, slice(comm.shared, comm.aligned))
        return with_frames(self.units, origin, centre - origin, unit)
