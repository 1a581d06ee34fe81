"""What cvxpy's trees need to survive a deep copy, or a pickle's trip to another process."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import cvxpy as cp
from cvxpy.lin_ops.lin_utils import ID_COUNTER

from cadmm_cvx.declare.space import is_unnamed
from cadmm_cvx.declare.trees import nodes


def reserve_ids(last: int) -> None:
    """cvxpy tells variables apart by ids, which each process counts from 1."""
    ID_COUNTER.count = max(ID_COUNTER.count, last + 1)


class Trees(NamedTuple):
    """Copied before their owner. Arguments come first, so that the copying need not go deep."""

    nodes: list[Any]
    unnamed: list[cp.Variable]
    last_id: int

    @classmethod
    def of(cls, roots: Iterable[Any]) -> "Trees":
        found = nodes(roots)[::-1]
        unnamed = [node for node in found if isinstance(node, cp.Variable) and is_unnamed(node)]
        return cls(found, unnamed, ID_COUNTER.count - 1)

    def restore(self) -> None:
        """A deep copy has new ids, and its default names must follow them."""
        reserve_ids(self.last_id)
        for variable in self.unnamed:
            variable._name = f"var{variable.id}"
