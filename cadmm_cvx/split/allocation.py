"""The columns of a coupled model: the shared variables, and then all that its agents hold."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from cadmm_cvx.declare.errors import ModelError
from cadmm_cvx.declare.space import Space
from cadmm_cvx.declare.spelling import quote
from cadmm_cvx.linalg import matrices
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.split.sight import NOBODY

# The `source` of a column that is not the user's: one of cvxpy's, or a use that a row defines.
HIDDEN, USE = -1, -2


@dataclass(frozen=True, eq=False)
class Allocation:
    """For each column after the shared ones: its coordinate in `space`, and its agent.

    A rank that has taken its share of a whole problem holds only some of the coordinates.
    """

    space: Space
    source: Array
    owners: Array

    @property
    def size(self) -> int:
        return len(self.source)

    def taken(self, index: Array) -> "Allocation":
        return replace(self, source=self.source[index], owners=self.owners[index])

    def with_uses(self, owners: Array, first: bool = False) -> "Allocation":
        at = 0 if first else self.size
        source = np.insert(self.source, at, np.full(len(owners), USE))
        return replace(self, source=source, owners=np.insert(self.owners, at, owners))

    def coordinates(self, point: Array, missing: float = np.nan) -> Array:
        """Those of `space`, from an array by column."""
        found, own = np.full(self.space.size, missing), self.source >= 0
        found[self.source[own]] = point[own]
        return found

    def columns(self, coordinates: Array, default: Any) -> Array:
        """The reverse."""
        return np.where(
            self.source >= 0, np.append(coordinates, 0.0)[self.source.clip(-1)], default
        )

    @cached_property
    def entry_owners(self) -> Array:
        """The agent of each entry of the variables; `NOBODY` if it is another rank's."""
        owners, space = self.coordinates(self.owners, NOBODY), self.space
        pieces = [
            owners[own] if (basis := space.bases[key]) is None else owners[own][_leading(basis)]
            for key, own in space.columns.items()
        ]
        return np.concatenate([owners[:0], *pieces])

    def assign(self, point: Array) -> None:
        """As for a `Space`, but a variable of which this rank holds nothing stays as it is."""
        self.space.assign(self.coordinates(point))

    def current(self, default: Array) -> Array:
        return self.columns(self.space.current(self.coordinates(default, 0.0)), default)

    def preset(self) -> list[cp.Variable]:
        return self.space.preset()


def _leading(basis: Any) -> Array:
    return matrices.leading(abs(basis))


class Columns(Space):
    """It stands for a space of variables, in a group's forms."""

    def __init__(self, shared: Space, allocation: Allocation) -> None:
        self.shared, self.allocation, self.size = shared, allocation, shared.size + allocation.size

    @cached_property
    def owners(self) -> Array:
        return np.append(np.full(self.shared.size, NOBODY), self.allocation.owners)

    @cached_property
    def uses(self) -> Array:
        return np.append(np.zeros(self.shared.size), self.allocation.source) == USE

    @cached_property
    def declared(self) -> Array:
        return np.flatnonzero(np.append(np.zeros(self.shared.size), self.allocation.source) >= 0)

    def name(self, column: int) -> str:
        if column < self.shared.size:
            return self.shared.name(column)
        source = self.allocation.source[column - self.shared.size]
        return self.allocation.space.name(source) if source >= 0 else "a use of a resource"

    def current(self, default: Array) -> Array:
        shared, own = np.split(default, [self.shared.size])
        return np.append(self.shared.current(shared), self.allocation.current(own))

    def pack(self, values: Any, what: str) -> Array:
        """From values like the result's x, or from a dict by variable. NaN where none is given."""
        spaces = self.shared, self.allocation.space
        found = [np.full(space.size, np.nan) for space in spaces]
        if not isinstance(values, dict):
            k = int(not self.shared.size)
            found[k], values = spaces[k].pack(values, what), {}
        for variable, value in values.items():
            homes = [k for k, s in enumerate(spaces) if getattr(variable, "id", None) in s.columns]
            if not homes:
                raise ModelError(
                    f"the keys of {what} must be the problem's cp.Variable objects; "
                    f"{quote(variable)!r} is none of them"
                )
            own = Space([variable], False).pack(value, f"{what} of {variable.name()}")
            found[homes[0]][spaces[homes[0]].columns[variable.id]] = own
        return np.append(found[0], self.allocation.columns(found[1], np.nan))
