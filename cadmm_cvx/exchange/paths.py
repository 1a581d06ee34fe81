"""How a column of the interface travels: along shortest paths between its owner and its readers."""

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from cadmm_cvx.exchange.topology import NO_EDGE
from cadmm_cvx.exchange.tree import Tree
from cadmm_cvx.linalg.matrices import Array


class Paths:
    """Each column has a small tree, rooted at its owner. Hop k leads `columns[k]` towards that.

    It goes along the graph's directed edge `edges[k]`, from `levels[k]` hops away.
    """

    def __init__(self, tree: Tree, nodes: Array, columns: Array) -> None:
        """`nodes[k]` holds `columns[k]`. The first to hold a column is its owner."""
        self.tree, self._edges = tree, tree.topology.edges
        unique, firsts = np.unique(columns, return_index=True)
        owners = nodes[firsts][unique.searchsorted(columns)]
        direct = self._edges(nodes, owners) != NO_EDGE
        hops = [np.array([columns, self._edges(nodes, owners), np.ones_like(nodes)])[:, direct]]
        far = np.flatnonzero(~direct & (nodes != owners))
        far = far[np.argsort(owners[far], kind="stable")]
        for own in np.split(far, np.flatnonzero(np.diff(owners[far])) + 1) if len(far) else ():
            hops.append(self._towards(owners[own[0]], nodes[own], columns[own]))
        self.columns, self.edges, self.levels = np.unique(np.hstack(hops), axis=1)

        # A sum goes in level by level, and comes back out. Each step has its edges and their loads.
        steps = [self.edges[self.levels == k] for k in range(self.levels.max(initial=0), 0, -1)]
        steps += [tree.back[edges] for edges in reversed(steps)]
        self._steps = [np.unique(edges, return_counts=True) for edges in steps]

    def _towards(self, owner: int, nodes: Array, columns: Array) -> Array:
        """The hops from these readers. Paths of one column that meet go on together."""
        parents = breadth_first_order(self.tree.links, owner)[1].astype(int)
        hops, readers, lengths = [], np.arange(len(nodes)), np.zeros(len(nodes), int)
        while len(readers):
            hops.append([readers, self._edges(nodes, parents[nodes]), lengths[readers]])
            lengths[readers] += 1
            going = parents[nodes] != owner
            readers, nodes = readers[going], parents[nodes][going]
        readers, edges, gone = np.hstack(hops)
        return np.unique([columns[readers], edges, lengths[readers] - gone], axis=1)

    def carry(self, numbers: int, timed: bool) -> None:
        """A sum of so many numbers for each column. An agent waits for its own neighbours alone."""
        tree = self.tree
        for edges, loads in self._steps:
            arrivals, copies = tree.hop(edges)
            tree.sent += numbers * int(loads @ copies)
            if timed:
                tree.heard = tree.heard.copy()
                np.maximum.at(tree.heard, tree.heads[edges], arrivals)
