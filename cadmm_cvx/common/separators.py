"""An edge of a tree need carry only the columns that both its sides hold: its separator."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

Array = np.ndarray


def by_level(parents: Array, depths: Array, nodes: Array, columns: Array) -> Iterator[Array]:
    """From the leaves up: each node, paired with the columns that are held below it and beyond.

    `nodes[k]` holds `columns[k]`, and no pair is listed twice.
    """
    totals, order = np.bincount(columns), np.argsort(depths[nodes], kind="stable")
    tops = np.searchsorted(depths[nodes][order], np.arange(depths.max() + 2))
    width, keys, counts = len(totals), nodes[:0], totals[:0]
    for depth in range(depths.max(), 0, -1):
        new = order[tops[depth] : tops[depth + 1]]
        keys, same = np.unique(
            np.append(keys, nodes[new] * width + columns[new]), return_inverse=True
        )
        counts = np.bincount(same, np.append(counts, np.ones(len(new))))
        beyond = counts < totals[keys % width]
        yield (pairs := np.array(np.divmod(keys[beyond], width)))
        keys, counts = parents[pairs[0]].astype(int) * width + pairs[1], counts[beyond]


@dataclass(frozen=True)
class Separators:
    """A rank's front: its columns that other ranks hold too, and those that pass through it.

    The arrays are positions in the front: of its `own` columns, of each child's separator, and of
    the `upper` one, towards its parent. `post` sends and receives.
    """

    size: int
    own: Array
    children: list[tuple[int, Array]]
    upper: Array
    parent: int = -1
    post: Any = None

    @classmethod
    def none(cls) -> "Separators":
        return cls(0, np.zeros(0, int), [], np.zeros(0, int))

    @classmethod
    def of(cls, post: Any, ranks: Array, columns: Array, own: Array) -> "Separators":
        """`ranks[k]` holds `columns[k]`. `post` has the tree of the ranks."""
        levels = by_level(post.parents, post.depths, *np.unique([ranks, columns], axis=1))
        below, passing = np.hstack([np.zeros((2, 0), int), *levels])
        ends = {rank: passing[below == rank] for rank in (post.rank, *post.children)}
        front = np.unique(np.concatenate([own, *ends.values()]))
        upper = front.searchsorted(ends.pop(post.rank))
        children = [(rank, front.searchsorted(each)) for rank, each in ends.items() if len(each)]
        return cls(len(front), front.searchsorted(own), children, upper, post.parent, post)

    def __bool__(self) -> bool:
        return self.size > 0 or bool(self.post and self.post.needs_all)

    def from_children(self) -> Iterator[tuple[Array, Any]]:
        """Each one's separator and message."""
        return ((places, self.post.received(rank)) for rank, places in self.children)

    def send_up(self, message: Array) -> None:
        self.post.send(message, self.parent)

    def from_parent(self) -> Array:
        answer = self.post.from_parent(len(self.upper) > 0)
        return np.zeros(0) if answer is None else answer

    def send_down(self, front: Array) -> None:
        self.post.to_children({rank: front[..., places] for rank, places in self.children})

    def combined(self, own: Array, combine: Any) -> Array:
        """Over each column's holders, along the last axis. All get the same bits."""
        front = np.zeros((*own.shape[:-1], self.size))
        front[..., self.own] = own
        for places, message in self.from_children():
            front[..., places] = combine(front[..., places], message)
        if len(self.upper):
            self.send_up(front[..., self.upper])
        front[..., self.upper] = self.from_parent()
        self.send_down(front)
        return front[..., self.own]
