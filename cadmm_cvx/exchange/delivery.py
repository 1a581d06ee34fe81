"""Messages that must arrive, followed round by round: over links that come and go, or are one-way.

A node sends in the first round in which the edge is open. Where messages are lost or late, it
sends again in each such round, until an acknowledgement has come along the edge that leads back.
Without such an edge, only the return of a sum can tell it to stop.
"""

from typing import NamedTuple

import numpy as np

from cadmm_cvx.exchange.network import LOST, Faults
from cadmm_cvx.exchange.topology import NO_EDGE, Topology
from cadmm_cvx.linalg.matrices import Array

NEVER = np.iinfo(np.int64).max


class Delivery(NamedTuple):
    """Each node has all that it needs in the round `known`. The rest is by edge.

    `copies` is 0 on the edges that are `unanswered`. Each of the `acknowledgements` is one number.
    """

    known: Array
    arrivals: Array
    copies: Array
    unanswered: Array
    acknowledgements: int


def deliver(
    topology: Topology, faults: Faults, edges: Array, ready: Array, needs: Array
) -> Delivery:
    """A node sends along its `edges` when it is `ready`, and has as many messages as it `needs`."""
    tails, heads, count = topology.tails[edges], topology.heads[edges], len(edges)
    repeats, back = bool(faults.loss or faults.delay), topology.back[edges]
    answered = np.flatnonzero(repeats & (back != NO_EDGE))
    both = np.append(edges, back[answered])  # the messages, and then their acknowledgements
    known, missing = np.where(needs > 0, NEVER, ready), needs.copy()
    arrivals, begins = np.full(len(both), NEVER), np.full(len(both), NEVER)
    begins[:count] = known[tails]
    now = int(begins.min(initial=NEVER))
    while arrivals.max(initial=0) > now:
        now += 1
        going = (begins < now) & topology.open(now)[both] & (repeats or arrivals == NEVER)
        late = faults.delays(len(both))
        np.minimum(arrivals, now + late, out=arrivals, where=going & (late != LOST))
        if len(reached := heads[arrivals[:count] == now]):
            missing -= np.bincount(reached, minlength=len(missing))
            np.maximum(ready, now, out=known, where=(missing <= 0) & (known == NEVER))
            begins[:count], begins[count:] = known[tails], arrivals[answered]

    copies, acknowledgements = np.full(count, 0 if repeats else 1), 0
    if len(answered):
        stops = arrivals[count:]
        copies[answered] = topology.chances(edges[answered], begins[answered], stops)
        replies = topology.chances(both[count:], begins[count:], stops)
        acknowledgements = int(replies.sum())
    return Delivery(known, arrivals[:count], copies, repeats & (back == NO_EDGE), acknowledgements)
