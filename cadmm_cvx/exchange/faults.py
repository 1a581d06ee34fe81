"""Seeded losses and delays. They depend neither on the data nor on the ranks."""

from functools import cached_property

import numpy as np

from cadmm_cvx.common.matrices import Array
from cadmm_cvx.exchange.network import Network

LOST = -1


class Faults:
    """The draws of one `stream`, which is a few whole numbers."""

    def __init__(self, network: Network, *stream: int) -> None:
        self.loss, self.delay = network.loss, network.delay
        self._seed = [network.seed, *stream]

    @cached_property
    def _rng(self) -> np.random.Generator:
        return np.random.default_rng(self._seed)

    def delays(self, count: int) -> Array:
        """How many rounds late so many messages are, or `LOST`."""
        late = (
            self._rng.integers(self.delay + 1, size=count) if self.delay else np.zeros(count, int)
        )
        return np.where(self._rng.random(count) < self.loss, LOST, late) if self.loss else late

    def latencies(self, count: int) -> Array:
        """The rounds until the first copy arrives, of messages that are repeated each round."""
        first = self._rng.geometric(1 - self.loss, count)  # that is not lost
        wait = self._rng.integers(self.delay + 1, size=count)
        later = 1
        while len(slow := np.flatnonzero(wait > later)):  # a later copy may overtake it
            late = self.delays(len(slow))
            wait[slow] = np.where(late == LOST, wait[slow], np.minimum(wait[slow], later + late))
            later += 1
        return first + wait
