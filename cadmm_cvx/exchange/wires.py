"""One round of messages along all edges at once. They are sent once, and may be lost or late."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cadmm_cvx.exchange.network import LOST, Faults
from cadmm_cvx.exchange.quantiser import Differences
from cadmm_cvx.exchange.topology import NO_EDGE
from cadmm_cvx.exchange.tree import Tree
from cadmm_cvx.exchange.tree_communicator import TreeCommunicator
from cadmm_cvx.linalg.matrices import Array

STREAM = 1
GUEST = -1  # in the place of a node: a regulariser or constraints, which count as one more agent
_SENT, _LATE = np.array([False, True]), np.array([LOST, 0])  # for `NO_EDGE`, and for `GUEST`


def _reversed(count: int) -> Array:
    """The way back, where so many links are followed by their opposites."""
    return np.roll(np.arange(2 * count), count)


def _by_rank(ranks: Array) -> dict[int, Array]:
    """The positions of each rank. −1 stands for none."""
    return {rank: np.flatnonzero(ranks == rank) for rank in set(ranks.tolist()) - {-1}}


class Traffic(NamedTuple):
    """Of one round: which agents are `sending`, along which edges, and how `late`, or `LOST`.

    The arrays by edge have two more entries, for `NO_EDGE` and for `GUEST`.
    """

    sending: Array
    sent: Array
    late: Array

    @classmethod
    def of(cls, tree: Tree, faults: Faults, now: int, willing: Array | None = None) -> "Traffic":
        """Those that are awake send, if they are `willing`."""
        sending, sent = tree.topology.awake(now), tree.topology.open(now)
        if willing is not None:
            sending, sent = sending & willing, sent & willing[tree.tails]
        late = np.where(sent, faults.delays(len(sent)), LOST)
        return cls(sending, np.concatenate([sent, _SENT]), np.concatenate([late, _LATE]))


class Links(NamedTuple):
    """Link k leads from node `tails[k]` to node `heads[k]`, and link `back[k]` the other way.

    It lies on the graph's directed edge `edges[k]`, which is `GUEST` for a link within an agent,
    and `NO_EDGE` against an arrow. Each node has one of the `agents`, and is on one of the `ranks`.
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
    An end sends along its `outgoing` edge, and hears along its `incoming` one.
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
        self.outgoing, self.incoming = edges[held], edges[back[held]]
        self._senders, across = agents[heads[held]], homes[heads[held]]
        steps = np.sign(heads[held] - tails[held]) * (across == comm.rank)
        self.sources = np.arange(len(held)) + steps
        remote = np.where(across == comm.rank, -1, across)
        self._to = _by_rank(np.where(self.outgoing == NO_EDGE, -1, remote))
        self._from = _by_rank(np.where(self.incoming == NO_EDGE, -1, remote))
        self._loads = np.bincount(edges[edges >= 0], minlength=len(comm.tree.tails) + len(_SENT))

    @classmethod
    def on_all_edges(cls, comm: TreeCommunicator, nodes: Array) -> "Wires":
        """A node for each agent. A guest hangs on its rank's host, with no faults and no count."""
        tree, count = comm.tree, len(comm.homes)
        guests = comm.ranks.gather(int((nodes == GUEST).sum()))
        homes = np.append(comm.homes, np.arange(comm.size).repeat(guests))
        extra, hosts = count + np.arange(sum(guests)), comm.hosts.repeat(guests)
        nodes, real, back = nodes.copy(), np.arange(len(tree.tails)), tree.back.copy()
        nodes[nodes == GUEST] = extra[homes[extra] == comm.rank]
        one_way = np.flatnonzero(back == NO_EDGE)
        back[one_way] = len(real) + np.arange(len(one_way))
        links = Links(
            np.concatenate([tree.tails, tree.heads[one_way], extra, hosts]),
            np.concatenate([tree.heads, tree.tails[one_way], hosts, extra]),
            np.concatenate([back, one_way, len(real) + len(one_way) + _reversed(len(extra))]),
            np.append(real, np.repeat([NO_EDGE, GUEST], [len(one_way), 2 * len(extra)])),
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

    def encoded(self, rows: Array, traffic: Traffic, code: Differences | None) -> Array:
        """The ends' messages with these rows, which it counts."""
        tree, width = self.comm.tree, rows.shape[1]
        tree.sent += (numbers := width * int(self._loads @ traffic.sent))
        if not code:
            return rows
        tree.spared += code.spared(numbers, int(np.count_nonzero(self._loads * traffic.sent)))
        return code.encoded(rows, self.outgoing, traffic.sent[self.outgoing])

    def carry(self, messages: Array, traffic: Traffic) -> Array:
        """How late each end's incoming message is, or `LOST`.

        It is the row `sources` of `messages`, where other ranks' replace those sent to them.
        """
        if self.comm.relay:
            sent = {rank: messages[ends] for rank, ends in self._to.items()}
            shapes = {rank: (len(ends), messages.shape[1]) for rank, ends in self._from.items()}
            for rank, answer in self.comm.relay.swap(sent, shapes).items():
                messages[self._from[rank]] = answer
        return np.where(traffic.sending[self._senders], traffic.late[self.incoming], LOST)
