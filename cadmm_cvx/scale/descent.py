"""A few steps of conjugate gradients on a table's normal equations.

Most large tables are well conditioned. Then these steps cost less than it takes to form a Gram
matrix, or even to look at its pattern.
"""

import numpy as np

from cadmm_cvx.common.communicator import Communicator
from cadmm_cvx.linalg.grams import FEW
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.scale.equilibrate import everywhere, summed
from cadmm_cvx.scale.table import Table

STEPS = 30  # enough for three digits, up to a condition number of about 60


def pays(table: Table, size: int, comm: Communicator) -> bool:
    """Whether a Gram matrix of this size is large, and larger than the rows that it is made of.

    The steps would not keep the sum of the ranks' uses.
    """
    if len(comm.uses.leads):
        return False
    return size > FEW and comm.sum(float(table.counts.sum())) < size * size


def descended(
    table: Table, weights: Array, diagonal: Array, rhs: Array, accuracy: float, comm: Communicator
) -> Array | None:
    """x with Bᵀ·diag(weights)·B·x = rhs, or None if that takes over `STEPS`.

    Each equation holds to `accuracy` times the root of its `diagonal`. Where that is 0, so is x.
    """
    inverse = np.where(diagonal > 0, 1 / diagonal, 0.0)
    x, direction, before = np.zeros(table.size), np.zeros(table.size), 1.0
    for _ in range(STEPS):
        move = inverse * rhs
        if everywhere((move * rhs).max() <= accuracy**2, comm.owners):
            return x
        inner = comm.dot(move, rhs)
        direction, before = move + inner / before * direction, inner
        image = summed(table.adjoint(weights * table.times(direction)), comm)
        length = inner / comm.dot(direction, image)
        x, rhs = x + length * direction, rhs - length * image
    return None
