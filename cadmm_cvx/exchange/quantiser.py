"""Messages of few bits. Each is the difference from what its receiver already has.

Its rounding error is a share of that difference. So the errors die out as a method comes to rest,
and its answer is exact.
"""

from dataclasses import dataclass

import numpy as np

from cadmm_cvx.common.communicator import WORD
from cadmm_cvx.common.stateful import Stateful, empty
from cadmm_cvx.exchange.network import Network
from cadmm_cvx.linalg.matrices import Array

SCALE = 32  # bits of a message's scale: a double's exponent, and the rest for its digits
DIGITS = SCALE - 11
INDEX = 16  # bits that name a round: enough to tell those of the longest delay apart


def quantised(rows: Array, bits: int, messages: Array | None = None) -> Array:
    """Each entry goes to the middle of one of up to 2^bits equal cells between −scale and scale.

    The count is odd where the bits allow it, so that 0 stays 0.
    The scale is the largest entry of its message. `messages` has each row's, if rows share one.
    An entry that is alone in its message needs only its sign, and so gets all the scale's digits.
    """
    messages = np.arange(len(rows)) if messages is None else messages
    sizes = np.bincount(messages) * rows.shape[1]
    largest = np.zeros(len(sizes))
    np.maximum.at(largest, messages, np.abs(rows).max(axis=1, initial=0.0))
    digits, exponents = np.frexp(largest[messages, None])
    scale = np.ldexp(np.ceil(digits * 2**DIGITS) / 2**DIGITS, exponents)
    ratios = np.divide(rows, scale, out=np.zeros_like(rows), where=scale > 0)
    cells, most = 2.0**bits - 1, 2.0 ** (bits - 1) - 1
    middles = np.clip(np.round(ratios * cells / 2), -most, most) * 2 / cells
    middles = middles if bits > 1 else np.where(ratios < 0, -0.5, 0.5)
    return np.where(sizes[messages, None] == 1, np.sign(rows), middles) * scale


@dataclass(eq=False)
class Differences(Stateful):
    """A row for each end of a link. `base` is what the other end is known to have.

    Where messages can fail, each names the one that it builds on, and the `newest` that its sender
    has had in return. That acknowledges it, and makes it the other end's base. The simulation lets
    the row itself stand for such a name. Over a one-way link nothing returns, and the base stays.
    """

    bits: int
    indices: int = 0  # in each message
    base: Array = empty()
    newest: Array = empty()

    @classmethod
    def on(cls, network: Network, in_order: bool = False) -> "Differences | None":
        """None if numbers are sent whole. A message that may be late also names its own round."""
        if network.bits is None or network.bits == WORD:
            return None
        late = bool(network.delay) and not in_order
        return cls(network.bits, 2 + late if network.loss or late else 0)

    def spared(self, numbers: int, messages: int) -> int:
        """The bits that it saves on so many messages, with so many numbers in all."""
        return (WORD - self.bits) * numbers - (SCALE + INDEX * self.indices) * messages

    def begin(self, base: Array) -> None:
        self.base, self.newest = base, np.full_like(base, np.nan)

    def encoded(self, rows: Array, edges: Array, sent: Array) -> Array:
        """The rows as their receivers will decode them, and then any acknowledgements.

        The ends on one of the graph's `edges` share a message. One on no edge sends its row whole.
        """
        decoded, on_edges = rows.copy(), edges >= 0
        base = self.base[on_edges]
        decoded[on_edges] = base + quantised(rows[on_edges] - base, self.bits, edges[on_edges])
        if self.indices:
            return np.hstack([decoded, self.newest])
        self.base = np.where(sent[:, None], decoded, self.base)
        return decoded

    def decoded(self, incoming: Array, arrived: Array) -> Array:
        if not self.indices:
            return incoming
        rows, named = np.hsplit(incoming, 2)
        self.newest = np.where(arrived[:, None], rows, self.newest)
        self.base = np.where(arrived[:, None] & ~np.isnan(named), named, self.base)
        return rows
