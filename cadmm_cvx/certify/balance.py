"""The least relative change of the multipliers that makes Bᵀs cancel exactly.

This is the backward error of Σ Bᵀs = 0, row by row. No change of variables alters it, so it sees
through collinear columns; and a large multiplier excuses nothing in directions that it lacks.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cadmm_cvx.common.communicator import Communicator
from cadmm_cvx.linalg import grams, systems
from cadmm_cvx.linalg.grams import Gram
from cadmm_cvx.linalg.matrices import Array, Matrix


class Balance(NamedTuple):
    """Each term's change; the largest relative one; and the move that the residual asks for."""

    changes: list[Array]
    error: float
    direction: Array


def bound(rows: list[tuple[Matrix, Array]], net: Array, comm: Communicator) -> float:
    """On the error, if sparse rows on single coordinates took up all the residual. No solve."""
    single = (r for r in rows if sp.issparse(r[0]) and np.diff(r[0].indptr).max() <= 1)
    diagonal = sum((Gram(B, sigma * sigma).diagonal() for B, sigma in single), np.zeros(len(net)))
    diagonal = comm.sum(comm.columns(diagonal))
    return (
        float(comm.owners.sum(comm.mine(np.where(net == 0, 0.0, net * net / diagonal)).sum()))
        ** 0.5
    )


def balance(rows: list[tuple[Matrix, Array]], net: Array, system: systems.System) -> Balance:
    """`rows` has each term's B and the size σ of its multipliers. `net` is all ranks' Σ Bᵀs."""
    comm = system.comm
    gram = grams.total([Gram(B, sigma * sigma) for B, sigma in rows], len(net), comm)
    diagonal, direction = gram.diagonal(), system.solver(gram)(net)
    shares = [sigma * (B @ direction) for B, sigma in rows]
    # What no row can take up is left to the solver's ridge, which counts as one more row each.
    left = np.where(diagonal > 0, np.sqrt(systems.RIDGE * diagonal) * direction, np.inf * net)
    left[(diagonal == 0) & (net == 0)] = 0.0
    own = np.max([np.abs(share).max(initial=0.0) for share in (left, *shares)])
    error = float(np.nan_to_num(comm.largest(own), nan=np.inf, posinf=np.inf))
    changes = [-sigma * share for (_, sigma), share in zip(rows, shares, strict=True)]
    return Balance(changes, error, direction)
