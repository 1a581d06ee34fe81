"""Each agent's x_i − y, where agents agree on rows and keep no copy of x. It serves ε₂.

Each row moves y to the nearest point that agrees with it, and an agent takes the mean of its
terms' moves.
"""

from collections.abc import Iterable, Iterator

import numpy as np
import scipy.sparse as sp

from cadmm_cvx.linalg import matrices
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.local.block import Block
from cadmm_cvx.local.prox import TINY
from cadmm_cvx.split.allocation import Columns

BATCH = 500_000  # numbers in one batch of the agents' x_i

Gap = tuple[Block, Array]  # a block, and its u − (B·y + c)


def by_agent(gaps: list[Gap], agents: int, shared: int) -> Iterator[Array]:
    """The moves of the shared columns, for batches of one group's agents."""
    batch = max(1, BATCH // shared)
    for top in range(0, agents, batch):
        count = min(batch, agents - top)
        moves, terms = np.zeros((count, shared)), np.zeros(count)
        for block, gap in gaps:
            rows = block.rows_of(top, top + count)
            owner, squares = block.owner[rows] - top, np.maximum(block.squares[rows], TINY)
            pieces = matrices.collect(block.B[rows][:, :shared], owner, count, gap[rows] / squares)
            moves += matrices.dense(pieces)
            terms += np.bincount(owner, minlength=count) / block.width
        moves /= np.maximum(terms, 1.0)[:, None]
        yield moves


def by_holder(gaps: Iterable[tuple[Gap, Array]], columns: Columns) -> Array:
    """The mean move of each holder's rows on its column. A gap comes with its group's agents."""
    count = len(columns.holders.rows)
    moves, weights = np.zeros((2, count))
    for (block, gap), agents in gaps:
        squares, B = np.maximum(block.squares, TINY), sp.coo_array(block.B)
        places, shares = columns.places(agents[block.owner[B.row]], B.col), B.data / squares[B.row]
        moves += np.bincount(places, shares * gap[B.row], count)
        weights += np.bincount(places, shares * B.data, count)
    return moves / np.maximum(weights, 1.0)
