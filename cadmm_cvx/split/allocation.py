"""The columns of a coupled model: the shared variables, and then all that its agents hold."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cadmm_cvx.common.text import distinct
from cadmm_cvx.declare.errors import ModelError
from cadmm_cvx.declare.space import Space
from cadmm_cvx.declare.spelling import quote
from cadmm_cvx.linalg import matrices
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.split import sight
from cadmm_cvx.split.sight import NO_PAIRS, NOBODY, Pairs

# The `source` of a column that is not the user's: one of cvxpy's, or a use that a row defines.
HIDDEN, USE = -1, -2


@dataclass(frozen=True, eq=False)
class Allocation:
    """For each column after the shared ones: its coordinate in `space`, and its agent.

    `readers` pairs further agents with the columns that they hold beside the owner. A rank that has
    taken its share of a whole problem has only some columns, and no owner for another rank's.
    """

    space: Space
    source: Array
    owners: Array
    readers: Pairs = NO_PAIRS

    @property
    def size(self) -> int:
        return len(self.source)

    @property
    def holders(self) -> Pairs:
        """Each column with its owner, and then the `readers`."""
        return sight.joined([Pairs(self.owners, np.arange(self.size)), self.readers])

    def taken(self, index: Array) -> "Allocation":
        """With the columns of these numbers, in this order."""
        places = np.full(self.size, -1)
        places[index] = np.arange(len(index))
        agents, columns = self.readers.rows, places[self.readers.columns]
        readers = Pairs(agents[columns >= 0], columns[columns >= 0])
        return Allocation(self.space, self.source[index], self.owners[index], readers)

    def with_columns(self, kind: int, owners: Array, first: bool = False) -> "Allocation":
        """With further columns, whose `source` is this `kind`."""
        at, count = 0 if first else self.size, len(owners)
        readers = self.readers._replace(columns=self.readers.columns + first * count)
        source = np.insert(self.source, at, np.full(count, kind))
        return Allocation(self.space, source, np.insert(self.owners, at, owners), readers)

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
    def entry_columns(self) -> Array:
        """A column of each entry of the variables; −1 if this rank has none."""
        columns, space = self.coordinates(np.arange(self.size), -1), self.space
        pieces = [
            columns[own] if (basis := space.bases[key]) is None else columns[own][_leading(basis)]
            for key, own in space.columns.items()
        ]
        return np.concatenate([columns[:0], *pieces])

    @property
    def entry_owners(self) -> Array:
        """The agent of each entry; `NOBODY` if it is another rank's."""
        return np.append(self.owners, NOBODY)[self.entry_columns]

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Of all entries, made distinct."""
        return distinct(self.space.names())

    @cached_property
    def labels(self) -> Array:
        """The names of the entries that have an owner here. Different agents may share one."""
        owners, names = self.entry_owners, np.array(self.space.names(), object)
        if len(set(names)) < len(names):
            order = np.argsort(owners, kind="stable")
            for own in np.split(order, np.flatnonzero(np.diff(owners[order])) + 1):
                names[own] = distinct(list(names[own]))
        return names[owners != NOBODY]

    @cached_property
    def entry_holders(self) -> tuple[Array, sp.csr_array]:
        """For each entry that an agent holds: the agent, and a row that makes it from `holders`.

        They are ordered by agent, and then by entry.
        """
        (agents, columns), space = self.holders, self.space
        held = np.flatnonzero((agents != NOBODY) & (self.source[columns] >= 0))
        bases = [
            sp.eye_array(v.size) if space.bases[v.id] is None else space.bases[v.id]
            for v in space.variables
        ]
        basis = sp.csc_array(sp.block_diag(bases or [sp.csr_array((0, 0))]))
        found = sp.coo_array(basis[:, self.source[columns[held]]])
        keys, rows = np.unique(
            agents[held][found.col] * basis.shape[0] + found.row, return_inverse=True
        )
        shape = len(keys), len(agents)
        return keys // max(basis.shape[0], 1), sp.csr_array(
            (found.data, (rows, held[found.col])), shape
        )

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
    def holders(self) -> Pairs:
        """Each column with its owner, and then the allocation's `readers`."""
        agents, columns = self.allocation.readers
        owned = Pairs(self.owners, np.arange(self.size))
        return sight.joined([owned, Pairs(agents, columns + self.shared.size)])

    @cached_property
    def votes(self) -> sp.csr_array:
        """Columns × agents: 1 for each holder, and a little more for the owner, to break ties."""
        (agents, columns), size = self.holders, self.size
        held, votes = agents != NOBODY, 1 + (np.arange(len(agents)) < size) / (size + 1.0)
        shape = size, agents.max(initial=0) + 1
        return sp.csr_array((votes[held], (columns[held], agents[held])), shape)

    def places(self, agents: Array, columns: Array) -> Array:
        """Of these pairs among the `holders`. One that is no reader's has the owner's place."""
        keys, order = self._keys
        found = keys.searchsorted(wanted := agents * self.size + columns).clip(max=len(keys) - 1)
        return np.where(keys[found] == wanted, order[found], columns)

    @cached_property
    def _keys(self) -> tuple[Array, Array]:
        return np.unique(self.holders.rows * self.size + self.holders.columns, return_index=True)

    @cached_property
    def on_interface(self) -> Array:
        """Which columns, beyond the shared ones, several agents hold."""
        return np.bincount(self.holders.columns, minlength=self.size) > 1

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
