"""How large a typical move is, as far as a table's residuals at one point tell.

A size is a multiple of `ratio`, and there is one for each component of connected columns. A row's
distance is the size at which a move would cover its residual.
"""

from functools import cached_property

import numpy as np

from cadmm_cvx.common.communicator import Communicator
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.scale.equilibrate import BALANCED, SWEEPS, components, everywhere, summed, usable
from cadmm_cvx.scale.rows import Kind
from cadmm_cvx.scale.table import Table

FINEST = 1e-9  # the least unit, beside the coordinate's value: it leaves seven digits to work in
EXACT = 1e-6  # the unit of an exact fit, likewise, so that 1e-9 of it is still above rounding
ROUNDS = 5  # for the size at which a power's scaling is taken; each halves the digits in doubt
HUGE = 1e100  # stands for 1/0, and can be squared


class Sizes:
    """`home` is each row's component, and `magnitude` the farthest that the point has gone."""

    def __init__(
        self, table: Table, ratio: Array, slope: Array, comm: Communicator, composite: bool
    ) -> None:
        """`slope` is this rank's share of the objective's linear part. Maps push too."""
        self.table, self.comm, self.ratio, self.composite = table, comm, ratio, composite
        self.slope = summed(slope.copy(), comm)
        self.length = np.sqrt(table.squared_lengths(ratio * ratio))
        self.seen = (table.counts > 0) & (table.kind != Kind.link) & (self.length > 0)
        self.loss, self.barrier = (self.seen & (table.kind == k) for k in (Kind.loss, Kind.barrier))
        self.constraint = self.seen & ~self.loss & ~self.barrier
        self.pushing = self.barrier | (self.seen & (table.weight < 0))
        with comm.alongside():
            self.component, self._spread = components(table, comm)
        self.home = self.component[table.leading]
        self.magnitude = np.zeros(table.size)
        self._connected = not np.count_nonzero(self.component)

    def sums(self, home: Array, *values: Array, comm: Communicator | None = None) -> Array:
        """Add up each array within each component."""
        own = np.zeros((len(values), self.table.size))
        for k, each in enumerate(values):
            if self._connected:
                own[k, 0] = each.sum()
            else:
                own[k] = np.bincount(home, each, self.table.size)
        if (comm := comm or self.comm).apart:
            places = np.append(np.arange(self.comm.aligned), self._spread)
            total = comm.sum(np.where(places >= 0, own[:, places], 0.0))
            own[:, places[places >= 0]] = total[:, places >= 0]
        return own

    def over_columns(self, *values: Array) -> Array:
        """The same for arrays by column, of which several ranks have some."""
        own = self.comm.mine(np.array(values, float))
        return self.sums(self.component, *own, comm=self.comm.owners)

    def distances(self, residual: Array) -> Array:
        """In each row's own units. Within a norm, no row is an outlier."""
        return self.table.pooled(np.maximum(np.abs(residual), self.table.level), self.loss)

    def violations(self, residual: Array) -> Array:
        kind = self.table.kind
        beyond = np.where(kind == Kind.inequality, residual, np.abs(residual)) - self.table.level
        return np.where(self.constraint & ~self.table.idle(residual), beyond, 0.0)

    def _median(self, rows: Array, distance: Array) -> Array:
        """Each component's median, to a factor near 2, by Weiszfeld's iteration; NaN for none."""
        home, logs = self.home[rows], np.log(distance[rows] / self.length[rows])
        weights, middle = np.ones(len(logs)), np.zeros(self.table.size)
        for _ in range(SWEEPS):
            total, count = self.sums(home, weights * logs, weights)
            before, middle = middle, total / count
            if everywhere(not (np.abs(middle - before) > np.log(BALANCED)).any(), self.comm.owners):
                break
            weights = 1 / np.maximum(np.abs(logs - middle[home]), 1.0)
        return np.exp(middle)

    def typical(self, residual: Array, fitted: Array | None = None) -> Array:
        """The median of the distances that must be covered: misfits and violations.

        If the point is a fit, `fitted` has the constraints that it tried to meet.
        """
        table, distance = self.table, self.distances(residual)
        if fitted is not None:  # it may have met the equalities to any accuracy
            distance[table.kind == Kind.equality] = 0.0
        acting = self.loss & ~table.idle(residual)
        binding = (acting | (self.violations(residual) > 0)) & (distance > 0)
        size = self._median(binding, distance)
        idle = np.isnan(size)
        if not everywhere(not idle[self.component].any(), self.comm.owners):
            size = np.where(idle, self._nearest(distance, binding), size)
        if fitted is not None:  # if most rows fit exactly, the rest are outliers
            asked = np.where(idle[self.home], self.seen & (table.kind != Kind.equality), acting)
            exact = asked & (table.c != 0) & (distance == 0)
            vote = self.sums(self.home, 1.0 * exact - (binding | (asked & (distance > 0))))[0]
            size = np.where(vote > 0, np.minimum(size, self.magnitude), size)
            size = np.fmax(self._unmet(residual, fitted), self._drag(distance, size, acting))
        size = np.fmax(size, self._free_run(residual, distance))
        return usable(np.maximum(size, FINEST * self.magnitude))

    def _unmet(self, residual: Array, fitted: Array) -> Array:
        """About the largest violation that a fit has left. A constraint is never an outlier."""
        rows = fitted & self.constraint & (self.table.kind != Kind.cone)
        squares = np.square(np.maximum(self.violations(residual)[rows], 0.0) / self.length[rows])
        with self.comm.alongside():
            return np.sqrt(np.divide(*self.sums(self.home[rows], squares * squares, squares)))

    def _drag(self, distance: Array, size: Array, acting: Array) -> Array:
        """The size, or how far losses like t² drag the point. Only a light one is an outlier."""
        table, weight = self.table, np.abs(self.table.weight)
        rows = acting & (table.degree > 1) & (weight > 0)
        home, length, degree = self.home[rows], self.length[rows], table.degree[rows]
        with self.comm.alongside():
            if everywhere(not rows.any(), self.comm):
                return size
            squares = everywhere((degree == 2).all(), self.comm)
        if squares:
            degree = np.array(2)  # a power with one exponent is much the quicker
        far, others = distance[rows] / length, acting & ~rows
        variations = weight[rows] * length**degree
        holds = np.where(weight > 0, weight * self.length, np.inf)[others]
        back = self.sums(home, variations * far ** (degree - 1))[0]
        with self.comm.alongside():
            back -= self.sums(self.home[others], holds)[0]
        for _ in range(1 if squares else ROUNDS):
            scaling = variations * np.maximum(far, size[home]) ** (degree - 2)
            size = np.fmax(size, back / self.sums(home, scaling)[0])
        return size

    def _free_run(self, residual: Array, distance: Array) -> Array:
        """How far a slope or a barrier surely pushes the point. A bound behind it has no say."""
        table, kind, ratio = self.table, self.table.kind, self.ratio
        with self.comm.alongside():
            if everywhere(not (self.slope.any() or self.barrier.any()), self.comm):
                return 0 * ratio
            up = summed(table.adjoint(np.where(self.barrier, 1 / self.length, 0.0)), self.comm)
        push = np.where(up != 0, up, -self.slope)
        gap = np.where(kind == Kind.inequality, -residual, distance * (kind != Kind.equality))
        nearness = np.where(self.constraint, 1 / np.maximum(gap, 0.0), 0.0)
        bound = self.constraint & (kind == Kind.inequality) & (table.counts == 1)
        ahead = np.where(bound & (table.times(push) > 0), np.minimum(nearness, HUGE) ** 2, 0.0)
        ahead = np.sqrt(summed(table.column_squares(ahead), self.comm)) * ratio
        moves = (push != 0) & (ahead < HUGE**0.5)
        ends = moves & (ahead > 0)
        logs, bounded, moving, slope = self.over_columns(
            np.log(np.where(ends, ahead, 1.0)), ends, moves, np.square(self.slope * ratio * moves)
        )
        weight, steep = np.abs(table.weight), (table.degree > 1) & (table.weight != 0)
        holds = np.where(weight > 0, weight * self.length, np.inf)
        nearness = np.where(self.constraint & ~bound, nearness * self.length, 0.0)
        nonlinear = self.sums(self.home, self.against_slope > 0)[
            0
        ]  # each has its share of the slope
        nearness = nearness + self.against_slope / np.sqrt(np.maximum(nonlinear, 1))[self.home]
        squares, holds, barriers = self.sums(
            self.home, nearness**2, np.where(self.loss & ~steep, holds, 0.0), self.barrier
        )
        outruns = np.where(barriers > 0, holds < np.inf, holds**2 < slope)
        nearness = np.sqrt(squares) + self._against_losses + np.nan_to_num(np.exp(logs / bounded))
        return np.where(outruns & (moving > 0) & (nearness > 0), 1 / nearness, 0.0)

    def slack(self, residual: Array) -> Array:
        """The median slack, where there are no losses. Violations dwindle as the fits go on."""
        slack = self.seen & (self.table.kind == Kind.inequality) & (residual < 0)
        return self._median(slack & (self.sums(self.home, self.loss)[0][self.home] == 0), -residual)

    def _nearest(self, distance: Array, binding: Array) -> Array:
        """Where no distance must be covered: the nearest that may be, such as to a bound."""
        table, seen, magnitude = self.table, self.seen, self.magnitude
        natural = seen & np.isnan(table.degree)
        distance = np.maximum(distance, natural)
        nearness = np.where(seen & (distance > 0), self.length / distance, 0.0)
        nearness = np.maximum(nearness, self.against_slope)
        squares, count, losses, pushed = self.sums(
            self.home, nearness**2, nearness > 0, self.loss, natural | self.pushing
        )
        pushed += self.sums(self.component, self.slope != 0)[0] + self.composite
        matched = self._against_losses**2
        squares, count = squares + matched, count + (matched > 0)

        # Where the data has no size at all, rows are taken to be like others, even constant ones.
        others = binding | ((table.counts == 0) & (table.kind == Kind.loss) & (distance > 0))
        logs, known = self.comm.sum((np.log(distance[others]).sum(), float(others.sum())))
        lengths, rows = self.sums(self.home[seen], np.log(self.length[seen]), seen[seen])
        like = np.exp(logs / max(known, 1) - lengths / np.maximum(rows, 1))
        # A centre that fits all losses, and that nothing pushes, is the answer. Bounds are idle.
        exact = (losses > 0) & (pushed == 0)
        solved = (
            everywhere(not pushed.any(), self.comm.owners) and not known
        )  # and so is all the rest
        own = np.where(exact & solved, EXACT * magnitude, np.minimum(like, magnitude))
        return np.where(
            ~exact & (count > 0), np.sqrt(count / squares), np.where(magnitude, own, like)
        )

    @cached_property
    def against_slope(self) -> Array:
        """For each row, 1 over the size at which its term matches its share of the linear part."""
        table, squares, weight = self.table, self.ratio**2, np.abs(self.table.weight)
        nonlinear = self.seen & (weight > 0) & np.isfinite(table.degree) & (table.degree != 1)
        cover = table.column_squares(np.where(nonlinear, 1 / self.length**2, 0.0)) * squares
        with self.comm.alongside():
            cover = summed(cover, self.comm)
        shares = np.where(cover > 0, self.slope * self.ratio / cover, 0.0)
        share = np.sqrt(table.squared_lengths(squares * shares**2)) / self.length
        nearness = (weight * self.length**table.degree / share) ** (1 / (table.degree - 1))
        return np.where(nonlinear & (share > 0), nearness, 0.0)

    @cached_property
    def _against_losses(self) -> Array:
        """1 over the size at which the terms that push away from 0 match those that pull back."""
        table, pushing, sides = self.table, self.pushing, []
        for rows in (pushing, self.loss & ~pushing):
            rows = rows & (table.weight != 0) & np.isfinite(table.degree)
            degree = table.degree[rows]
            variations = np.log(np.abs(table.weight[rows])) + degree * np.log(self.length[rows])
            with self.comm.alongside():
                variation, degree, count = self.sums(
                    self.home[rows], variations, degree, rows[rows]
                )
            sides.append((variation / count + np.log(count), degree / count))
        (push, low), (back, high) = sides
        return np.where(high > low, np.exp((back - push) / (high - low)), 0.0)
