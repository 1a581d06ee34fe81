"""A centre and a unit for every column of a table, from its data alone.

The ratios between units come from the matrix, their common size from the residuals, and the
centre from a robust least-squares fit of all rows. Each is a sum over rows, so it does not
matter which rank holds which; and each follows any change of the user's units and origins.
"""

import numpy as np

from cadmm_cvx.common.communicator import Communicator
from cadmm_cvx.linalg import grams
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.linalg.systems import System
from cadmm_cvx.scale import descent
from cadmm_cvx.scale.equilibrate import everywhere, summed, usable
from cadmm_cvx.scale.rows import Kind
from cadmm_cvx.scale.sizes import Sizes
from cadmm_cvx.scale.table import NOISE, Table

FITS = 8  # each gains up to 13 digits on a far origin, or several on an outlier
STEADY = 10.0  # the fits end when no unit changes, and no row is violated, by more than this
FAR = 1e3  # units. Whatever lies beyond has no say, or is moved in.
ROUGH = 0.1 / STEADY  # of a unit: what a rough fit may leave, and still show if another is needed
ROUGH_FITS = 2  # sizes that still shrink then mean a far origin or an exact fit, which need digits
RIDGE = 1e-10  # keeps the centre still in directions that no row sees


def origin_for(centre: Array, unit: Array, uses: slice = slice(0)) -> Array:
    """The centre where it is far, and else 0. The `uses` keep 0, so that they still add up to 0."""
    origin = np.where(np.abs(centre) > FAR * unit, centre, 0.0)
    origin[uses] = 0.0
    return origin


class Survey:
    """Moves a centre until the sizes of the table's residuals there stop shrinking."""

    def __init__(
        self, table: Table, ratio: Array, slope: Array, comm: Communicator, composite: bool
    ) -> None:
        """As for `Sizes`."""
        self.table, self.comm, self.sizes = table, comm, Sizes(table, ratio, slope, comm, composite)
        self._system = System(comm, rough=True)

    def settle(self) -> tuple[Array, Array]:
        """The centre and the units."""
        table, sizes, centre = self.table, self.sizes, np.zeros(self.table.size)
        residual, held = table.c, table.kind == Kind.equality
        size, quick, done = sizes.typical(residual), True, np.zeros_like(held)
        for number in range(FITS):
            binding = held | (sizes.violations(residual) > 0)
            weights = np.where(done, 0.0, self._weights(residual, size, binding))
            if everywhere(not (weights * residual).any(), self.comm):
                break
            rough = self._roughly(centre, residual, weights) if quick else None
            quick = rough is not None and number + 1 < ROUGH_FITS
            centre = self._fitted(centre, weights) if rough is None else rough
            residual = self._residual(centre, size)
            before, size = size, sizes.typical(residual, fitted=binding)
            if number:
                size = np.fmax(size, np.minimum(before, sizes.slack(residual)))
            crossed = sizes.violations(residual) > STEADY * sizes.length * size[sizes.home]
            steady = np.abs(np.log(size / before)).max() < np.log(STEADY)
            if everywhere(steady and not (crossed & ~held).any(), self.comm):
                break
            held, done = held | crossed if steady else held, self._fits_exactly(residual)
        return centre, usable(sizes.ratio * size[sizes.component])

    def _fits_exactly(self, residual: Array) -> Array:
        """The rows of components whose losses are all 0, and whose constraints hold.

        Another fit would let the slack constraints pull, and take that misfit for the data's.
        """
        sizes = self.sizes
        unmet = (sizes.loss & (residual != 0)) | (sizes.violations(residual) > 0)
        with self.comm.alongside():
            losses, unmet = sizes.sums(sizes.home, sizes.loss, unmet)
        return ((losses > 0) & (unmet == 0))[sizes.home]

    def _residual(self, centre: Array, size: Array) -> Array:
        """With 0 for what is only rounding: of the point, or of the fit at this size."""
        table, sizes = self.table, self.sizes
        reach = np.sqrt(sizes.over_columns(np.square(centre / sizes.ratio))[0])
        sizes.magnitude = np.maximum(sizes.magnitude, reach)
        residual = table.times(centre) + table.c
        terms = np.fmax(sizes.magnitude, size)[sizes.home] * sizes.length + np.abs(table.c)
        residual[np.abs(residual) <= NOISE * terms] = 0.0
        return residual

    def _weights(self, residual: Array, size: Array, binding: Array) -> Array:
        """Cauchy's weights. A `binding` constraint is no outlier, and a bound that holds rests."""
        sizes, length = self.sizes, self.sizes.length * size[self.sizes.home]
        slack = np.where(binding, 0.0, sizes.distances(residual))
        active = sizes.loss | sizes.constraint
        weights = np.where(active, 1 / (length * length + slack * slack), 0.0)
        far = (sizes.constraint | self.table.idle(residual)) & (slack > FAR * length)
        resting = ~binding & (far | (sizes.constraint & (self.table.counts == 1)))
        if everywhere(not resting.any(), self.comm):
            return weights
        inside = (
            sizes.composite & sizes.barrier & (self.table.c > 0)
        )  # as log(1 + k·t) is, at k = 0
        others = sizes.sums(sizes.home, (active & ~resting) | inside)[0][sizes.home] > 0
        return np.where(resting & others, 0.0, weights)

    def _roughly(self, centre: Array, residual: Array, weights: Array) -> Array | None:
        """A fit by a few steps, or None where these are not enough, or not the quickest way.

        A column that no row connects to others is fitted exactly.
        """
        table, comm = self.table, self.comm
        size = int(comm.dot(*np.ones((2, table.size))))
        if not descent.pays(table, size, comm):
            return None
        diagonal = summed(table.column_squares(weights), comm)
        rhs = summed(table.adjoint(weights * residual), comm)
        if (step := descent.descended(table, weights, diagonal, rhs, ROUGH, comm)) is None:
            return None
        alone = self.sizes.over_columns(np.ones(table.size))[0][self.sizes.component] == 1
        return centre - comm.agreed(np.where(alone & (diagonal > 0), rhs / diagonal, step))

    def _fitted(self, centre: Array, weights: Array) -> Array:
        """Two steps on Σ weights·residual². The second takes out what the ridge left."""
        table, comm = self.table, self.comm
        solve = self._system.solver(grams.total(table.factors(weights), table.size, comm), RIDGE)
        for _ in range(2):
            rhs = table.adjoint(weights * (table.times(centre) + table.c))
            step = comm.agreed(solve(comm.sum(comm.gradients(rhs))))
            centre = centre - np.where(np.isfinite(step), step, 0.0)
        return centre
