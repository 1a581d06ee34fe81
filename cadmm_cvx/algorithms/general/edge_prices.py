"""Step 2 for coupled agents without a coordinator: each has its own estimate of the prices.

Step 2 projects a point ζ on K·y = 0, where a row of K is a resource's balance, or ties a copy to
its original. Agent i has the columns K_i. With a flow t_ij = −t_ji on each edge, a row holds if
K_i·y_i + Σ_j t_ij = 0 at each agent. That projection is local: given a variable a_ij per flow,

    (K_i·K_iᵀ + d_i·c)·π_i = K_i·ζ_i + Σ_j a_ij,    y_i = ζ_i − K_iᵀπ_i,    t_ij = a_ij − c·π_i

and the edges bring the c·π_i to agree, just as they do the x_i. c is what an edge conducts.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import factorized

from cadmm_cvx.declare.errors import ModelError
from cadmm_cvx.exchange.tree_communicator import TreeCommunicator
from cadmm_cvx.exchange.wires import Wires
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.local.shares import Shares

ALONE = 1e-12  # of a row's squared length: what an agent without any edge conducts


class Prices:
    """K's columns are the rows of u, and then the `columns` of y that no agent has a copy of.

    `holders` has the node of each. The rows `on_edges` are copies that need no row of K.
    """

    def __init__(
        self, agents: Shares, comm: TreeCommunicator, wires: Wires, on_edges: Array
    ) -> None:
        if 0 in np.diff(comm.tops):
            raise ModelError("coupled agents on a network need at least one agent on each rank")
        self.comm, self.degrees, E = comm, np.maximum(wires.degrees, ALONE), agents.matrix()
        columns, originals = np.unique(agents.copied_columns(), return_index=True)
        uses = np.arange(comm.shared, comm.aligned)
        bare = np.setdiff1d(np.arange(agents.size), columns)
        self.columns, height = np.setdiff1d(bare, uses), E.shape[0]
        width = height + len(self.columns)
        entries = np.append(originals, np.arange(height, width))
        picks = np.ones(len(entries)), (np.append(columns, self.columns), entries)
        of_y = sp.csr_array(picks, (agents.size, width))
        ties = sp.eye_array(height, width, format="csr") - E @ of_y

        # The ranks' uses of a resource add up to 0. One that has no copy is what its row lacks.
        lacks = sp.csr_array(E[:, uses].T * np.isin(uses, bare)[:, None])
        lacks.eliminate_zeros()
        lacks.data = 1 / lacks.data
        own = np.setdiff1d(np.arange(height), np.r_[originals, on_edges, lacks.indices])
        counts = comm.ranks.gather(len(own))
        before, after = sum(counts[: comm.rank]), sum(counts[comm.rank + 1 :])
        gaps = [sp.csr_array((count, width)) for count in (before, after)]
        self.K = sp.coo_array(sp.vstack([of_y[uses] + lacks @ ties, gaps[0], ties[own], gaps[1]]))
        self.count = self.K.shape[0]
        holders = np.append(agents.holders_of_rows(), agents.holders_of_columns()[self.columns])
        self.holders = np.where(holders < 0, wires.clocks.argmin(), holders)

    def factorise(self, weights: Array, share: float) -> None:
        """ζ has the columns of K with a weight. c is this `share` of the diagonal of K·Kᵀ.

        Only the prices of rows in which a node has a term need a system. There is at least one.
        """
        K, inner = self.K, weights > 0
        pairs = np.append(self.holders[K.col] * self.count + K.row, 0)
        pairs, places = np.unique(pairs, return_inverse=True)
        self._terms = nodes, rows = np.divmod(pairs, self.count)
        at, shape = (places[:-1], inner.cumsum()[K.col] - 1), (len(pairs), int(inner.sum()))
        self._blocks = sp.csr_array((K.data, at), shape)
        self._back = sp.csr_array((K.data / weights[K.col], at), shape).T.tocsr()
        squares = self.comm.sum(np.bincount(K.row, K.data**2 / weights[K.col], self.count))
        self._c = share * np.where(squares > 0, squares, 1.0)[rows]
        edges = sp.diags_array(self.degrees[nodes] * self._c)
        self._solve = factorized(sp.csc_array(self._blocks @ self._back + edges))

    def project(self, inner: Array, dr: Array) -> tuple[Array, Array]:
        """y, and each node's c·π, given ζ and the sum of each node's a_ij."""
        prices = self._solve(self._blocks @ inner + dr[self._terms])
        flows = dr / self.degrees[:, None]
        flows[self._terms] = prices * self._c
        return inner - self._back @ prices, flows
