"""A centre and a unit for every column of a table, from its data alone.

The ratios between units come from the matrix, their common size from the residuals, and the
centre from a robust least-squares fit of all rows. Each is a sum over rows, so it does not
matter which rank holds which; and each follows any change of the user's units and origins.
"""

import numpy as np
import scipy.sparse as sp

from cadmm_cvx.common import matrices, systems
from cadmm_cvx.common.matrices import EPSILON, Array
from cadmm_cvx.common.team import Team
from cadmm_cvx.scale.equilibrate import BALANCED, SWEEPS, components, everywhere, summed, usable
from cadmm_cvx.scale.rows import Kind, Table

FITS = 8  # each gains up to 13 digits on a far origin, or several on an outlier
STEADY = 10.0  # the fits end when no unit changes, and no row is violated, by more than this
FAR = 1e3  # units. Whatever lies beyond has no say, or is moved in.
NOISE = 1e3 * EPSILON  # a residual this small beside its own terms is an exact fit
FINEST = 1e-9  # the least unit, beside the coordinate's value: it leaves seven digits to work in
EXACT = 1e-6  # the unit of an exact fit, likewise, so that 1e-9 of it is still above rounding
RIDGE = 1e-10  # keeps the centre still in directions that no row sees


class Survey:
    """The sizes of a table's residuals, at a centre that is moved until they stop shrinking.

    A size is a multiple of `ratio`, and there is one for each component of connected columns.
    """

    def __init__(self, table: Table, ratio: Array, slope: Array, team: Team) -> None:
        """`slope` is this rank's share of the objective's linear part."""
        self.table, self.team, self.ratio, self.slope = table, team, ratio, slope
        self.length = np.sqrt(table.squared_lengths(ratio * ratio))
        self.seen = (table.counts > 0) & (table.kind != Kind.link) & (self.length > 0)
        self.loss = self.seen & (table.kind == Kind.loss)
        self.component = components(table, team)
        self.home = self.component[table.leading]
        self.magnitude = np.zeros(table.size)  # the farthest from 0 that the centre has been

    def settle(self) -> tuple[Array, Array]:
        """The centre and the units."""
        table, centre = self.table, np.zeros(self.table.size)
        residual, held = table.c, table.kind == Kind.equality
        size = self._size(residual, fitted=False)
        for number in range(FITS):
            weights = self._weights(residual, size, held | (self._violations(residual) > 0))
            if everywhere(not (weights * residual).any(), self.team):
                break
            centre = self._fitted(centre, weights)
            reach = self._sums(self.component, self._once(np.square(centre / self.ratio)))[0]
            self.magnitude = np.maximum(self.magnitude, np.sqrt(reach))
            residual = table.times(centre) + table.c
            terms = self.magnitude[self.home] * self.length + np.abs(table.c)
            residual[np.abs(residual) <= NOISE * terms] = 0.0
            before, size = size, self._size(residual, fitted=True)
            if number:
                size = np.fmax(size, np.minimum(before, self._room(residual)))
            crossed = self._violations(residual) > STEADY * self.length * size[self.home]
            steady = np.abs(np.log(size / before)).max() < np.log(STEADY)
            if everywhere(steady and not (crossed & ~held).any(), self.team):
                break
            held = held | crossed if steady else held
        return centre, usable(self.ratio * size[self.component])

    def _violations(self, residual: Array) -> Array:
        kind = self.table.kind
        beyond = np.where(kind == Kind.inequality, residual, np.abs(residual)) - self.table.level
        return np.where(self.seen & ~self.loss, beyond, 0.0)

    def _once(self, by_column: Array) -> Array:
        """This rank's share of values that all ranks have for the shared columns."""
        shared = self.table.shared
        return np.append(self.team.once(by_column[:shared]), by_column[shared:])

    def _sums(self, home: Array, *values: Array) -> Array:
        """Add up each array within each component."""
        own = np.array([np.bincount(home, each, self.table.size) for each in values], float)
        return summed(own, self.table, self.team)

    def _median(self, home: Array, values: Array) -> Array:
        """Each component's median, to a factor near 2, by Weiszfeld's iteration; NaN for none."""
        logs, weights, middle = np.log(values), np.ones(len(values)), np.zeros(self.table.size)
        for _ in range(SWEEPS):
            total, count = self._sums(home, weights * logs, weights)
            before, middle = middle, total / count
            if everywhere(not (np.abs(middle - before) > np.log(BALANCED)).any(), self.team):
                break
            weights = 1 / np.maximum(np.abs(logs - middle[home]), 1.0)
        return np.exp(middle)

    def _size(self, residual: Array, fitted: bool) -> Array:
        """The median of the distances that must be covered: misfits and violations."""
        table, distance = self.table, np.maximum(np.abs(residual), self.table.level)
        if fitted:  # a fit meets the equalities, so what is left of them means nothing
            distance[table.kind == Kind.equality] = 0.0
        binding = (self.loss | (self._violations(residual) > 0)) & (distance > 0)
        size = self._median(self.home[binding], distance[binding] / self.length[binding])
        idle = np.isnan(size)
        if not everywhere(not idle[self.component].any(), self.team):
            size = np.where(idle, self._nearest(distance, binding), size)
        if fitted:  # if most rows fit exactly, the rest are outliers
            asked = np.where(idle[self.home], self.seen & (table.kind != Kind.equality), self.loss)
            exact = asked & (table.c != 0) & (distance == 0)
            vote = self._sums(self.home, 1.0 * exact - (binding | (asked & (distance > 0))))[0]
            size = np.where(vote > 0, np.minimum(size, self.magnitude), size)
        return usable(np.maximum(size, FINEST * self.magnitude))

    def _room(self, residual: Array) -> Array:
        """The median slack, where there are no losses. Violations dwindle as the fits go on."""
        slack = self.seen & (self.table.kind == Kind.inequality) & (residual < 0)
        slack &= self._sums(self.home, self.loss)[0][self.home] == 0
        return self._median(self.home[slack], -residual[slack] / self.length[slack])

    def _nearest(self, distance: Array, binding: Array) -> Array:
        """Where no distance must be covered: the nearest that may be, such as to a bound."""
        table, seen, magnitude = self.table, self.seen, self.magnitude
        slope = summed(self.slope.copy(), table, self.team)
        balance = self._balance(slope)
        natural = seen & (np.isnan(table.degree) | ((table.degree == 0) & (balance == 0)))
        distance = np.maximum(distance, natural)
        nearness = np.maximum(np.where(seen & (distance > 0), self.length / distance, 0.0), balance)
        squares, count, losses, pushed = self._sums(
            self.home, nearness**2, nearness > 0, self.loss, natural
        )
        pushed += self._sums(self.component, slope != 0)[0]

        # Where the data has no size at all, rows are taken to be like others, even constant ones.
        others = binding | ((table.counts == 0) & (table.kind == Kind.loss) & (distance > 0))
        logs, known = self.team.sum((np.log(distance[others]).sum(), float(others.sum())))
        lengths, rows = self._sums(self.home[seen], np.log(self.length[seen]), seen[seen])
        like = np.exp(logs / max(known, 1) - lengths / np.maximum(rows, 1))
        # A centre that fits all losses, and that nothing pushes, is the answer. Bounds are idle.
        exact = (losses > 0) & (pushed == 0)
        own = np.where(exact & (not known), EXACT * magnitude, np.minimum(like, magnitude))
        return np.where(
            ~exact & (count > 0), np.sqrt(count / squares), np.where(magnitude, own, like)
        )

    def _balance(self, slope: Array) -> Array:
        """For each row, 1 over the size at which its term matches its share of the linear part."""
        table, squares = self.table, self.ratio**2
        bent = self.seen & (table.weight > 0) & np.isfinite(table.degree) & (table.degree != 1)
        cover = table.column_squares(np.where(bent, 1 / self.length**2, 0.0)) * squares
        cover = summed(cover, table, self.team)
        shares = np.where(cover > 0, slope * self.ratio / cover, 0.0)
        share = np.sqrt(table.squared_lengths(squares * shares**2)) / self.length
        nearness = (table.weight * self.length**table.degree / share) ** (1 / (table.degree - 1))
        return np.where(bent & (share > 0), nearness, 0.0)

    def _weights(self, residual: Array, size: Array, binding: Array) -> Array:
        """Cauchy's weights. A `binding` constraint is no outlier, and a bound that holds rests."""
        table, length = self.table, self.length * size[self.home]
        slack = np.where(binding, 0.0, np.maximum(np.abs(residual), table.level))
        weights = np.where(self.seen, 1 / (length * length + slack * slack), 0.0)
        resting = ~binding & ~self.loss & ((table.counts == 1) | (slack > FAR * length))
        if everywhere(not resting.any(), self.team):
            return weights
        others = self._sums(self.home, self.seen & ~resting)[0][self.home] > 0
        return np.where(resting & others, 0.0, weights)

    def _fitted(self, centre: Array, weights: Array) -> Array:
        """Two steps on Σ weights·residual². The second takes out what the ridge left."""
        table, solve = self.table, self._solver(weights)
        for _ in range(2):
            step = solve(table.adjoint(weights * (table.times(centre) + table.c)))
            centre = centre - np.where(np.isfinite(step), step, 0.0)
        return centre

    def _solver(self, weights: Array) -> systems.Solver:
        """Under MPI, a rank eliminates its private columns, and sends the Schur complement."""
        table, team, n = self.table, self.team, self.table.shared
        gram = systems.gram(table.factors(weights, table.size), table.size, team.size == 1)
        if team.size == 1:
            return systems.solver([gram], table.size, RIDGE)
        own = systems.solver([gram[n:, n:]], table.size - n, RIDGE) if table.size > n else None
        across = matrices.dense(gram[n:, :n])
        absorbed = np.column_stack([own(column) for column in across.T]) if own else across
        reduced = gram[:n, :n] + sp.diags_array(RIDGE * gram.diagonal()[:n])
        reduced = reduced - across.T @ absorbed if own else reduced
        shared = systems.solver([team.total(systems.add([reduced], n))], n)

        def solve(r: Array) -> Array:
            step = team.sum(team.once(shared(team.sum(r[:n] - r[n:] @ absorbed))))
            return np.append(step, own(r[n:]) - absorbed @ step) if own else step

        return solve
