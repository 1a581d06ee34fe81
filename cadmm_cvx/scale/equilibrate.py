"""A centre and a unit for every column of a table, from its data alone.

The ratios between units come from the matrix, their common size from the residuals, and the
centre from a robust least-squares fit of all rows. Each is a sum over rows, so it does not
matter which rank holds which; and each follows any change of the user's units and origins.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cadmm_cvx.common import matrices, systems
from cadmm_cvx.common.matrices import EPSILON, Array
from cadmm_cvx.common.team import Team
from cadmm_cvx.scale.rows import Kind, Table

SWEEPS = 100  # enough to undo nine decades at the slowest rate, which is a halving per sweep
BALANCED = 1.3  # the sweeps end when no squared unit changes by more than this factor
FITS = 8  # each fit gains up to 13 digits on a far origin, or several on an outlier
STEADY = 10.0  # the fits end when no unit changes by more than this factor
FAR = 1e3  # units. Whatever lies beyond has no say, or is moved in.
NOISE = 1e3 * EPSILON  # a residual this small beside its own terms is an exact fit
FINEST = 1e-9  # the least unit, beside the coordinate's value: it leaves seven digits to work in
RIDGE = 1e-10  # keeps the centre still in directions that no row sees


def _summed(own: Array, table: Table, team: Team) -> Array:
    """Add up the entries of the shared columns, along the last axis, over all ranks."""
    if team.size > 1:
        own[..., : table.shared] = team.sum(own[..., : table.shared])
    return own


def _everywhere(holds: bool, team: Team) -> bool:
    return not team.sum(float(not holds))


def ratios(table: Table, team: Team) -> Array:
    """Units in which the entries of each row are alike: Sinkhorn's scaling of B².

    Each column is asked for the share that it would have if all entries were equal, which can
    always be met. A row with one entry says nothing about ratios.
    """
    mixed = (table.counts > 1).astype(float)
    target = _summed(table.column_counts(mixed / np.maximum(table.counts, 1)), table, team)
    squares, weights = np.ones(table.size), mixed
    for sweep in range(SWEEPS):
        share = _summed(table.column_squares(weights), table, team)
        before, squares = squares, np.where(share > 0, target / share, 1.0)
        if sweep and _everywhere(np.abs(np.log(squares / before)).max() < np.log(BALANCED), team):
            break
        weights = np.where(mixed, 1 / table.squared_lengths(squares), 0.0)
    return _usable(np.sqrt(squares))


def _usable(unit: Array) -> Array:
    return np.where((unit > 0) & (unit < np.inf), unit, 1.0)


def _components(table: Table, team: Team) -> Array:
    """For each column, the first of those that rows connect it to, on any rank."""

    def firsts(graph: sp.csr_array) -> Array:
        labels = connected_components(graph, directed=False)[1]
        return np.unique(labels, return_index=True)[1][labels]

    whole = table.counts.max(initial=0) == table.size
    first = np.zeros(table.size, int) if whole else firsts(table.links())
    if team.size > 1:
        ends = np.concatenate(team.gather(first[: table.shared]))
        starts = np.arange(len(ends)) % table.shared
        joint = firsts(sp.csr_array((np.ones(len(ends)), (starts, ends)), (table.shared,) * 2))
        first = np.append(joint, np.arange(table.shared, table.size))[first]
    return first


class Survey:
    """The sizes of a table's residuals, at a centre that is moved until they stop shrinking."""

    def __init__(self, table: Table, ratio: Array, slope: Array, team: Team) -> None:
        """`slope` is this rank's share of the objective's linear part."""
        self.table, self.team, self.ratio = table, team, ratio
        self.length = np.sqrt(table.squared_lengths(ratio * ratio))
        self.seen = self.length > 0
        self.component = _components(table, team)
        self.home = self.component[table.leading]
        self.slope = slope

    def settle(self) -> tuple[Array, Array]:
        """The centre and the units."""
        table, centre = self.table, np.zeros(self.table.size)
        residual, size = table.c, self._size(table.c, centre)
        for _ in range(FITS):
            weights = self._weights(residual, size)
            if _everywhere(not (weights * residual).any(), self.team):
                break
            centre = self._fitted(centre, weights)
            residual = table.times(centre) + table.c
            terms = np.sqrt(table.squared_lengths(centre * centre)) + np.abs(table.c)
            residual[np.abs(residual) <= NOISE * terms] = 0.0
            before, size = size, self._size(residual, centre)
            if _everywhere(np.abs(np.log(size / before)).max() < np.log(STEADY), self.team):
                break
        return centre, _usable(self.ratio * size[self.component])

    def _violated(self, residual: Array) -> Array:
        kind = self.table.kind
        beyond = np.where(kind == Kind.inequality, residual, np.abs(residual)) > self.table.level
        return beyond & (kind != Kind.loss)

    def _sums(self, home: Array, *values: Array) -> Array:
        """Add up each array within each component."""
        own = np.array([np.bincount(home, each, self.table.size) for each in values], float)
        return _summed(own, self.table, self.team)

    def _median(self, home: Array, values: Array) -> Array:
        """Each component's median, to a factor near 2, by Weiszfeld's iteration; NaN for none."""
        logs, weights, middle = np.log(values), np.ones(len(values)), np.zeros(self.table.size)
        for _ in range(SWEEPS):
            total, count = self._sums(home, weights * logs, weights)
            before, middle = middle, total / count
            if _everywhere(not (np.abs(middle - before) > np.log(BALANCED)).any(), self.team):
                break
            weights = 1 / np.maximum(np.abs(logs - middle[home]), 1.0)
        return np.exp(middle)

    def _size(self, residual: Array, centre: Array) -> Array:
        """For each component, the multiple of `ratio` that is a typical move.

        It is the median of the distances that must be covered: misfits and violations. Without
        any, it is the nearest of those that may be, such as bounds.
        """
        table, distance = self.table, np.maximum(np.abs(residual), self.table.level)
        binding = (table.kind == Kind.loss) | self._violated(residual)
        if centre.any():  # a fit meets the equalities, so what is left of them means nothing
            distance = np.where(table.kind == Kind.equality, 0.0, distance)
        binding &= self.seen & (distance > 0)
        size = self._median(self.home[binding], distance[binding] / self.length[binding])
        magnitude = np.zeros(table.size)
        np.maximum.at(magnitude, self.component, np.abs(centre) / self.ratio)
        if not _everywhere(np.isfinite(size[self.component]).all(), self.team):
            size = np.where(np.isnan(size), self._nearest(distance, binding, magnitude), size)
        return _usable(np.maximum(size, FINEST * magnitude))

    def _nearest(self, distance: Array, binding: Array, magnitude: Array) -> Array:
        table = self.table
        distance = np.maximum(distance, table.natural)
        near = np.where(self.seen & (distance > 0), self.length / distance, 0.0)
        # The linear part and the squares balance at a distance of slope over curvature.
        own = np.array([self.slope, table.column_squares(table.curvature)])
        slope, curvature = _summed(own, table, self.team)
        balance = np.where(slope, 2 * curvature * self.ratio / slope, 0.0)
        balance[: table.shared] = self.team.once(balance[: table.shared])
        nearness = np.append(near, balance)
        squares, count = self._sums(
            np.append(self.home, self.component), nearness**2, nearness != 0
        )
        # Where the data has no size at all, rows are taken to be like the other rows.
        logs, known = self.team.sum((np.log(distance[binding]).sum(), float(binding.sum())))
        own, rows = self._sums(
            self.home[self.seen], np.log(self.length[self.seen]), self.seen[self.seen]
        )
        like = np.exp((logs / known if known else 0.0) - own / np.maximum(rows, 1))
        exact = np.where(magnitude > 0, FAR * FINEST * magnitude, like) if not known else like
        return np.where(count > 0, np.sqrt(count / squares), exact)

    def _weights(self, residual: Array, size: Array) -> Array:
        """Cauchy's weights, but a violated constraint is no outlier, and a bound that holds rests."""
        table, length = self.table, self.length * size[self.home]
        must = self._violated(residual) | (table.kind == Kind.equality)
        slack = np.where(must, 0.0, np.maximum(np.abs(residual), table.level))
        weights = np.where(self.seen, 1 / (length * length + slack * slack), 0.0)
        resting = ~must & (table.kind != Kind.loss) & ((table.counts == 1) | (slack > FAR * length))
        if _everywhere(not resting.any(), self.team):
            return weights
        held = self._sums(self.home, self.seen & ~resting)[0][self.home] > 0
        return np.where(resting & held, 0.0, weights)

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
