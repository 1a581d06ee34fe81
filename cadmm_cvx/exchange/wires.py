"""One round of messages along all edges at once. They are sent once, and may be lost or late."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, eigsh

from cadmm_cvx.exchange.network import LOST, Faults, directed
from cadmm_cvx.exchange.tree_communicator import TreeCommunicator
from cadmm_cvx.linalg import csr, matrices
from cadmm_cvx.linalg.matrices import Array

STREAM = 1
GUEST = -1  # in the place of a node: a regulariser or constraints, which count as one more agent
DENSE = 300  # nodes, up to which all eigenvalues cost no more than two by Lanczos's method


def metropolis(links: sp.csr_array) -> sp.csr_array:
    """The mixing matrix: 1/(1 + max(d_i, d_j)) on each edge, and the rest on the diagonal."""
    degrees, (tails, heads, _) = csr.counts(links), directed(links)
    weights = matrices.refilled(links, 1 / (1 + np.maximum(degrees[tails], degrees[heads])))
    return sp.csr_array(weights + sp.diags_array(1 - weights.sum(axis=1)))


def mixing_eigenvalues(links: sp.csr_array) -> tuple[float, float]:
    """The least and the largest, with 0 in the place of the 1 that belongs to the mean."""
    W, count = metropolis(links), links.shape[0]
    if count <= DENSE:
        values = np.linalg.eigvalsh(W.toarray() - 1 / count)
    else:
        rest = LinearOperator(W.shape, lambda x: W @ x - x.mean(), dtype=float)
        values = eigsh(rest, 2, which="BE", v0=np.cos(np.arange(count) ** 2.0), tol=1e-3)[0]
    return float(values.min()), float(values.max())


def _reversed(count: int) -> Array:
    """The way back, where so many links are followed by their opposites."""
    return np.roll(np.arange(2 * count), count)


class Links(NamedTuple):
    """Link k leads from node `tails[k]` to node `heads[k]`, and link `back[k]` the other way.

    It lies on the graph's directed edge `edges[k]`, or on none if that is `GUEST`. Each node has
    one of the `agents`, and is on one of the `ranks`.
    """

    tails: Array
    heads: Array
    back: Array
    edges: Array
    agents: Array
    ranks: Array


class Wires:
    """The ends of links that this rank holds, given its `nodes`.

    `holders` has the position of each end's node among those, and `clocks` each node's agent.
    """

    def __init__(self, comm: TreeCommunicator, links: Links, nodes: Array) -> None:
        self.comm, (tails, heads, back, edges, agents, homes) = comm, links

        # The two ends of a link lie side by side, so that a round reads its messages in order.
        held = np.lexsort((tails, np.maximum(tails, heads), np.minimum(tails, heads)))
        held, position = held[homes[tails[held]] == comm.rank], np.zeros(len(homes), int)
        position[nodes] = np.arange(len(nodes))
        self.clocks, self.holders = agents[nodes], position[tails[held]]
        self.degrees = np.bincount(self.holders, minlength=len(nodes))
        ends = np.ones(len(held)), (self.holders, np.arange(len(held)))
        self.incidence = sp.csc_array(ends, (len(nodes), len(held)))
        self._incoming, self._senders = edges[back[held]], agents[heads[held]]
        across = homes[heads[held]]
        steps = np.sign(heads[held] - tails[held]) * (across == comm.rank)
        self.sources = np.arange(len(held)) + steps
        others = set(across.tolist()) - {comm.rank}
        self._crossing = {rank: np.flatnonzero(across == rank) for rank in others}
        self._loads = np.bincount(agents[tails[edges != GUEST]], minlength=len(comm.homes))

    @classmethod
    def on_all_edges(cls, comm: TreeCommunicator, nodes: Array) -> "Wires":
        """A node for each agent. A guest hangs on its rank's host, with no faults and no count."""
        tree, count = comm.tree, len(comm.homes)
        guests = comm.ranks.gather(int((nodes == GUEST).sum()))
        homes = np.append(comm.homes, np.arange(comm.size).repeat(guests))
        extra, hosts = count + np.arange(sum(guests)), comm.hosts.repeat(guests)
        nodes, real = nodes.copy(), np.arange(len(tree.tails))
        nodes[nodes == GUEST] = extra[homes[extra] == comm.rank]
        links = Links(
            np.concatenate([tree.tails, extra, hosts]),
            np.concatenate([tree.heads, hosts, extra]),
            np.append(tree.back, len(real) + _reversed(len(extra))),
            np.append(real, np.full(2 * len(extra), GUEST)),
            np.append(np.arange(count), hosts),
            homes,
        )
        return cls(comm, links, nodes)

    @classmethod
    def on_paths(cls, comm: TreeCommunicator) -> tuple["Wires", Array]:
        """A node for each column of the interface, at each agent on its way. With those columns."""
        tree, paths, size = comm.tree, comm.paths, comm.interface.size
        edges, columns = np.append(paths.edges, tree.back[paths.edges]), np.tile(paths.columns, 2)
        keys, tails = np.unique(tree.tails[edges] * size + columns, return_inverse=True)
        (agents, columns), back = np.divmod(keys, size), _reversed(len(paths.edges))
        links = Links(tails, tails[back], back, edges, agents, comm.homes[agents])
        own = np.flatnonzero(links.ranks == comm.rank)
        return cls(comm, links, own), columns[own]

    def faults(self, first_round: int) -> Faults:
        """For the rounds from this one to the next test."""
        return Faults(self.comm.tree.network, STREAM, first_round)

    def carry(self, messages: Array, sending: Array, delays: Array) -> Array:
        """How late each end's message is, or `LOST`, if these agents are `sending`.

        It is the row `sources` of `messages`, where other ranks' replace those sent to them. The
        `delays` are those of the graph's edges in this round.
        """
        if self.comm.relay:
            sent = {rank: messages[ends] for rank, ends in self._crossing.items()}
            for rank, answer in self.comm.relay.swap(sent).items():
                messages[self._crossing[rank]] = answer
        self.comm.tree.sent += messages.shape[1] * int(self._loads @ sending)
        return np.where(sending[self._senders], np.append(delays, 0)[self._incoming], LOST)

    def averaged(self, arrays: list[Array]) -> list[Array]:
        """Each node's rows, after one exchange with its neighbours under Metropolis's weights.

        A node cannot tell a late message from a lost one, so it waits for the longest delay.
        """
        tree, widths = self.comm.tree, [rows.shape[1] for rows in arrays]
        first = tree.rounds
        tree.heard = np.full(len(tree.heard), first + 1 + tree.network.delay)
        if not (self.comm.relay or tree.network.loss):
            tree.sent += sum(widths) * len(tree.tails)
            return [self._matrix @ rows for rows in arrays]
        rows = np.hstack(arrays)
        messages = (own := rows[self.holders]).copy()
        delays = self.faults(first).delays(len(tree.tails))
        late = self.carry(messages, np.ones(len(tree.heard), bool), delays)
        moves = np.where((late != LOST)[:, None], messages[self.sources] - own, 0.0)
        rows = rows + self.incidence @ (moves * self._metropolis)
        return [np.ascontiguousarray(rows[:, own]) for own in matrices.spans(widths)]

    @cached_property
    def _metropolis(self) -> Array:
        own, other = self._loads[self.clocks[self.holders]], self._loads[self._senders]
        return 1 / (1 + np.maximum(own, other))[:, None]

    @cached_property
    def _matrix(self) -> sp.csr_array:
        return metropolis(self.comm.tree.links)
