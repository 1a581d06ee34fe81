"""One round of messages along all edges at once. They are sent once, and may be lost or late."""

from functools import cached_property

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


class Wires:
    """The ends of edges that this rank holds, given its `nodes`.

    A guest hangs on its rank's host by an edge that has no faults, and whose messages are not
    counted. `holders` has the position of each end's node, and `clocks` each node's agent.
    """

    def __init__(self, comm: TreeCommunicator, nodes: Array) -> None:
        self.comm, tree, count = comm, comm.tree, len(comm.homes)
        guests = comm.ranks.gather(int((nodes == GUEST).sum()))
        homes = np.append(comm.homes, np.arange(comm.size).repeat(guests))
        extra, hosts = count + np.arange(sum(guests)), comm.hosts.repeat(guests)
        nodes, agents = nodes.copy(), np.append(np.arange(count), hosts)
        nodes[nodes == GUEST] = extra[homes[extra] == comm.rank]
        tails = np.concatenate([tree.tails, extra, hosts])
        heads = np.concatenate([tree.heads, hosts, extra])
        back = np.append(tree.back, np.roll(np.arange(len(tree.back), len(tails)), len(extra)))

        # The two ends of an edge lie side by side, so that a round reads its messages in order.
        held = np.lexsort((tails, np.maximum(tails, heads), np.minimum(tails, heads)))
        held, position = held[homes[tails[held]] == comm.rank], np.zeros(len(homes), int)
        position[nodes] = np.arange(len(nodes))
        self.clocks, self.holders = agents[nodes], position[tails[held]]
        self.degrees = np.bincount(self.holders, minlength=len(nodes))
        ends = np.ones(len(held)), (self.holders, np.arange(len(held)))
        self.incidence = sp.csc_array(ends, (len(nodes), len(held)))
        self._incoming, self._senders = back[held], agents[heads[held]]
        across = homes[heads[held]]
        steps = np.sign(heads[held] - tails[held]) * (across == comm.rank)
        self.sources = np.arange(len(held)) + steps
        others = set(across.tolist()) - {comm.rank}
        self._crossing = {rank: np.flatnonzero(across == rank) for rank in others}
        self._neighbours = csr.counts(tree.links)
        self._free = np.zeros(2 * len(extra), int)
        own, other = self._neighbours[agents[tails[held]]], self._neighbours[self._senders]
        self._metropolis = 1 / (1 + np.maximum(own, other))

    def faults(self, first_round: int) -> Faults:
        """For the rounds from this one to the next test."""
        return Faults(self.comm.tree.network, STREAM, first_round)

    def carry(self, messages: Array, sending: Array, faults: Faults) -> Array:
        """How late each end's message is, or `LOST`, if these agents are `sending`.

        It is the row `sources` of `messages`, where other ranks' replace those sent to them.
        """
        tree = self.comm.tree
        if self.comm.relay:
            sent = {rank: messages[ends] for rank, ends in self._crossing.items()}
            for rank, answer in self.comm.relay.swap(sent).items():
                messages[self._crossing[rank]] = answer
        tree.sent += messages.shape[1] * int(self._neighbours @ sending)
        late = np.append(faults.delays(len(tree.tails)), self._free)[self._incoming]
        return np.where(sending[self._senders], late, LOST)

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
        late = self.carry(messages, np.ones(len(tree.heard), bool), self.faults(first))
        moves = np.where((late != LOST)[:, None], messages[self.sources] - own, 0.0)
        rows = rows + self.incidence @ (moves * self._metropolis[:, None])
        return [np.ascontiguousarray(rows[:, own]) for own in matrices.spans(widths)]

    @cached_property
    def _matrix(self) -> sp.csr_array:
        return metropolis(self.comm.tree.links)
