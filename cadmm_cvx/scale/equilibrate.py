"""The ratios between the columns' units, and which columns have a size in common."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cadmm_cvx.common.communicator import Communicator
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.scale.table import Table

SWEEPS = 100  # enough to undo nine decades at the slowest rate, which is a halving per sweep
BALANCED = 1.3  # the sweeps end when no squared unit changes by more than this factor


def summed(own: Array, comm: Communicator) -> Array:
    """Add up over all ranks, along the last axis: shared columns and uses have one scale each."""
    if comm.apart:
        own[..., : comm.aligned] = comm.sum(own[..., : comm.aligned])
    return comm.among_holders(own)


def everywhere(holds: bool, comm: Communicator) -> bool:
    return not comm.sum(float(not holds))


def ratios(table: Table, comm: Communicator) -> Array:
    """Units in which the entries of each row are alike: Sinkhorn's scaling of B².

    Each column is asked for the share that it would have if all entries were equal, which can
    always be met. A row with one entry says nothing about ratios.
    """
    mixed = (table.counts > 1).astype(float)
    counts = table.column_counts(mixed / np.maximum(table.counts, 1))
    target, share = summed(np.array([counts, table.column_squares(mixed)]), comm)
    squares = np.where(share > 0, target / share, 1.0)
    for _ in range(1, SWEEPS):
        weights = np.where(mixed, 1 / table.squared_lengths(squares), 0.0)
        share = summed(table.column_squares(weights), comm)
        before, squares = squares, np.where(share > 0, target / share, 1.0)
        if everywhere(np.abs(np.log(squares / before)).max() < np.log(BALANCED), comm.owners):
            break
    return usable(np.sqrt(squares))


def usable(unit: Array) -> Array:
    return np.where((unit > 0) & (unit < np.inf), unit, 1.0)


def _firsts(graph: sp.csr_array) -> Array:
    """For each node, the first of its component."""
    count, labels = connected_components(graph, directed=False)
    first = np.full(count, len(labels))
    np.minimum.at(first, labels, np.arange(len(labels)))
    return first[labels]


def components(table: Table, comm: Communicator) -> tuple[Array, Array]:
    """For each column, the first of those that rows connect it to, on any rank.

    And for each component that the interface alone spreads over agents, that column here, or −1.
    """
    whole = table.counts.max(initial=0) == table.size
    first = np.zeros(table.size, int) if whole else _firsts(table.links())[: table.size]
    if not comm.apart:
        return first, first[:0]
    aligned, interface, own = comm.aligned, comm.interface, comm.first_private
    names = np.append(np.arange(aligned), aligned + interface.kept[: interface.length])
    ends = np.concatenate(comm.gather(first[:aligned]))
    links = np.array([np.arange(len(ends)) % max(aligned, 1), ends])
    if comm.has_interface:  # subtrees merge their components, as they would eliminate columns
        comm.sum_of_fronts(np.zeros(0), matrix=False)
        links = np.hstack([links, *comm.ranks.gather(names[[np.arange(own), first[:own]]])])
    size = aligned + interface.size * comm.has_interface
    joint = _firsts(sp.csr_array((np.ones(links.shape[1]), tuple(links)), (size, size)))
    here = np.full(size, -1)
    here[joint[names[::-1]]] = np.arange(own)[::-1]
    spread = np.unique(joint[aligned + interface.columns])
    first = np.append(here[joint[names]], np.arange(own, table.size))[first]
    return first, here[spread[spread >= aligned]]
