"""Sums that need not be exact: of the agents that are awake, and in few bits."""

import numpy as np

from cadmm_cvx.exchange.other_trees import Star
from cadmm_cvx.exchange.quantiser import Differences, quantised
from cadmm_cvx.exchange.tree_communicator import TreeCommunicator
from cadmm_cvx.linalg.matrices import Array


class Aggregation:
    """Row k of this rank's arrays belongs to the node `nodes[k]`. A node may have several.

    If the agents are `sampled`, a coordinator does not wait for those that are left out.
    """

    def __init__(self, comm: TreeCommunicator, nodes: Array, sampled: bool = True) -> None:
        self.comm, self.tree, self.nodes = comm, comm.tree, nodes
        self.bits = code.bits if (code := Differences.on(comm.tree.network)) else None
        sampled &= self.tree.network.active < 1
        self._star = self.tree if isinstance(self.tree, Star) and sampled else None
        depths = self.tree.depths
        order = np.argsort(-depths, kind="stable")
        self._levels = np.split(order, np.flatnonzero(np.diff(depths[order])) + 1)

    def sums(self, arrays: list[Array], errors: list[Array], chosen: Array) -> list[Array]:
        """Each array's sum over the `chosen` nodes.

        With `errors`, the messages have few bits. These arrays have a row for each node, with what
        rounding has cut off its messages so far. That goes into its next one (error feedback).
        """
        tree, star, numbers = self.tree, self._star, sum(rows.shape[1] for rows in arrays)
        if star:
            star.sample(chosen, numbers)
        else:
            tree.carry(numbers)
        own = [np.where(chosen[self.nodes, None], rows, 0.0) for rows in arrays]
        if not (errors and self.bits):
            return list(self.comm.ranks.sum(tuple(rows.sum(axis=0) for rows in own)))

        # An agent that has slept lacks the last results, so a coordinator answers a sample whole.
        self.count_quantised(arrays, tree.copies[0] if star else sum(tree.copies))
        levels = [np.flatnonzero(chosen[:-1])] if star else self._levels
        return [self._rounded(*pair, levels, self.bits) for pair in zip(own, errors, strict=True)]

    def count_quantised(self, arrays: list[Array], copies: int) -> None:
        """So many of the last sum's messages had these arrays in few bits, each with a scale."""
        if self.bits:
            numbers = sum(rows.shape[1] for rows in arrays)
            self.tree.spared += copies * Differences(self.bits).spared(numbers, len(arrays))

    def _rounded(self, rows: Array, errors: Array, levels: list[Array], bits: int) -> Array:
        """From the leaves up. Every rank works out all nodes' messages."""
        tree, table = self.tree, np.zeros((len(errors) + 1, rows.shape[1]))
        np.add.at(table, self.nodes, rows)
        table = self.comm.ranks.sum(table)
        for level in levels:
            wanted = table[level] + errors[level]
            errors[level] = wanted - (sent := quantised(wanted, bits))
            table[level] = 0.0
            np.add.at(table, tree.parents[level], sent)  # the root's goes to the last row
        return table[tree.root] + table[-1]
