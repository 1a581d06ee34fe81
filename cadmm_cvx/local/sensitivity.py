"""The derivative of the agents' proxes, from the solver's last answers and no further solve.

If x minimises ½xᵀPx + cᵀx with b − Ax in a cone, then (P + AᵀHA)·dx = −dc, with the cone's H. One
factorisation serves all agents of a block, and one solve serves an unknown of each.
"""

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cadmm_cvx.linalg.matrices import WIDE, Array
from cadmm_cvx.local.compiled import Triplets
from cadmm_cvx.local.cone_derivatives import NOISE, Cones
from cadmm_cvx.local.live import Solution
from cadmm_cvx.local.subproblem import Subproblem
from cadmm_cvx.local.workspaces import SIDE


class Sensitivity:
    """The subproblems lie end to end. They fall apart into pieces, by agent and within agents.

    The derivative is dense within a piece. It is `affordable` if the pieces are small, or if it
    is no larger than the data. Either way it grows no faster than they do.
    """

    def __init__(self, subs: list[Subproblem], dialect: str) -> None:
        compiled = [sub.compiled(dialect) for sub in subs]
        data = [each.data({"step": 1.0}) for each in compiled]
        self._cones = Cones([each.cone for each in compiled], lower=dialect == "SCS")
        lefts = np.cumsum([0, *(each.size for each in compiled)])
        tops = np.cumsum([0, *(len(each.b) for each in data)])
        self._shape = height, width = int(tops[-1]), int(lefts[-1])

        def joined(entries: list[Triplets], tops: Array) -> Array:
            corners = zip(entries, tops, lefts, strict=False)
            return np.hstack([[e.rows + top, e.columns + left] for e, top, left in corners])

        self._P = joined([d.P.upper for d in data], lefts)
        self._A = joined([d.A for d in data], tops)
        self._A_tops = np.searchsorted(self._A[1], np.arange(width + 1))
        self._u = np.concatenate(
            [
                left + each.column(sub.variable) + np.arange(sub.rank)
                for sub, each, left in zip(subs, compiled, lefts, strict=False)
            ]
        )
        links = np.hstack([self._P, [width + self._cones.first[self._A[0]], self._A[1]]])
        graph = sp.csr_array((np.ones(links.shape[1]), links), shape=(width + height,) * 2)
        labels = connected_components(graph, directed=False)[1][self._u]
        self._piece = np.unique(labels, return_inverse=True)[1]
        self._widths = np.bincount(self._piece)
        self._order = np.argsort(self._piece, kind="stable")
        self._tops = np.cumsum(self._widths) - self._widths
        entries = self._widths.max() * len(self._u)
        side = max((side for each in compiled for side in each.cone.psd), default=0)
        self.affordable = bool(
            (self._widths.max() <= WIDE or entries <= links.size) and side <= SIDE
        )

    def _system(self, solutions: list[Solution]) -> sp.csc_array:
        """The upper triangle of [P, Gᵀ; G, −1/w], where AᵀHA = Gᵀ·diag(w)·G would fill in."""
        P, A, b, x, y = (
            np.concatenate(arrays)
            for arrays in zip(
                *((s.space.P.data, s.space.A.data, s.space.b, s.x, s.y) for s in solutions),
                strict=True,
            )
        )
        A, size = sp.csc_array((A, self._A[0], self._A_tops), shape=self._shape), len(x)
        R, weight = self._cones.weighted(b - A @ x, y)
        G, ridge = R @ A, np.full(size, NOISE)
        ridge[self._u] = 0.0
        diagonal = np.arange(size + len(weight))
        places = (
            np.concatenate([self._P[0], G.indices, diagonal]),
            np.concatenate([self._P[1], np.repeat(diagonal[size:], np.diff(G.indptr)), diagonal]),
        )
        values = np.concatenate([P, G.data, ridge, -1 / weight])
        return sp.csc_array((values, places), shape=(len(diagonal),) * 2)

    def derivative(self, solutions: list[Solution]) -> sp.csr_array:
        """Of u with respect to v. It is 0, as in the plain step 2, if the system is singular."""
        system, size = self._system(solutions), len(self._u)
        try:
            factors = qdldl.Solver(system, upper=True)
        except RuntimeError:
            return sp.csr_array((size, size))
        pushes = np.concatenate([s.push for s in solutions])
        columns = np.empty((self._widths.max(), size))
        for k, column in enumerate(columns):
            pushed = self._order[self._tops[self._widths > k] + k]
            gradient = np.zeros(system.shape[0])
            gradient[self._u[pushed]] = pushes[pushed]
            column[:] = factors.solve(gradient)[self._u]
        columns *= np.concatenate([s.span for s in solutions])
        counts = self._widths[self._piece]
        i, j = np.nonzero(np.arange(len(columns)) < counts[:, None])
        places = self._order[self._tops[self._piece[i]] + j], np.append(0, np.cumsum(counts))
        return sp.csr_array(
            (np.nan_to_num(columns[j, i], posinf=0, neginf=0), *places), shape=(size, size)
        )
