"""A scale for each column that its holders find among themselves, with no sum over all agents.

It is Jacobi's: the root of the diagonal of the costs' curvature at one point. That is rougher than
the units, which take dozens of sums.
"""

import numpy as np
import scipy.sparse as sp

from cadmm_cvx.common.communicator import Communicator
from cadmm_cvx.linalg import matrices
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.scale.equilibrate import usable
from cadmm_cvx.scale.rows import Kind, Leaf, leaves
from cadmm_cvx.split.group import Group

SWEEPS = 3  # rows of constraints, along which a cost may reach a column: input, speed, position


def _of_losses(leaf: Leaf, x: Array) -> Array:
    """A kink counts as the square that touches it at x, as in reweighted least squares."""
    misfit = usable(np.maximum(np.abs(leaf.B @ x + leaf.c), leaf.level))
    weights = np.abs(leaf.weight) * misfit ** (np.nan_to_num(leaf.degree, nan=2.0) - 2)
    return matrices.column_squares(leaf.B, weights * (leaf.kind != Kind.link))


def _through(leaf: Leaf, curvature: Array) -> Array:
    """A row passes on the curvature of its columns, as springs in series do.

    For each column: the sum of the logarithms of what its rows pass on, and their number.
    """
    give = matrices.row_squares(leaf.B, np.where(curvature > 0, 1 / curvature, 0.0))
    B = sp.coo_array(leaf.B)
    some = (give[B.row] > 0) & (B.data != 0)
    logs = np.log(B.data[some] ** 2 / give[B.row[some]])
    return np.array([np.bincount(B.col[some], each, len(curvature)) for each in (logs, None)])


def scales(groups: list[Group], x: Array, comm: Communicator) -> Array:
    """Moves that cost about 1. A column that no cost reaches keeps the user's unit."""
    rows = [leaf for group in groups for leaf in leaves(group.objective, group.constraints)]
    curvature = comm.among_holders(sum((_of_losses(leaf, x) for leaf in rows), 0 * x))
    for _ in range(SWEEPS):
        own = sum((_through(leaf, curvature) for leaf in rows), np.zeros((2, len(x))))
        logs, count = comm.among_holders(own)
        curvature = np.where((curvature > 0) | (count == 0), curvature, np.exp(logs / count))
    return usable(curvature**-0.5)
