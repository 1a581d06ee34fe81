"""The entries of the coupling constraints, each of which has a price."""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

import numpy as np

from cadmm_cvx.declare.declaration import Member
from cadmm_cvx.declare.space import indexed
from cadmm_cvx.declare.spelling import quote
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.split.constraints import EQUALITIES
from cadmm_cvx.split.duals import Duals

NONE = -1


def _count(member: Member) -> int:
    """Of a coupling constraint's prices."""
    return sum(dual.size for dual in member.constraints[0].dual_variables)


@dataclass(frozen=True, eq=False)
class Resources:
    """For each place among the model's multipliers, its `resource`, and the factor of its row.

    Those that `count` has beyond the `names` tie one rank's columns to their copies on another.
    """

    members: list[Member]
    count: int
    resource: Array
    factors: Array
    leads: Array  # whether this rank's row has each resource's price

    @classmethod
    def of(cls, members: list[Member], duals: Duals) -> "Resources":
        variables = [member.constraints[0].dual_variables for member in members]
        tops = list(accumulate(map(_count, members), initial=0))
        firsts = dict(zip(map(id, variables), tops, strict=False))
        resource, factors = np.full(duals.size, NONE), np.ones(duals.size, complex)
        for source in duals.sources:
            if (top := firsts.get(id(source.constraint.dual_variables))) is not None:
                resource[source.places] = top + source.entries
                factors[source.places] = source.factors
        factors = factors if factors.imag.any() else factors.real
        return cls(members, tops[-1], resource, factors, np.ones(tops[-1], bool))

    def at(self, places: Array) -> Array:
        """The resources of a term's pieces."""
        return np.append(self.resource, NONE)[np.minimum(places, len(self.resource))]

    @cached_property
    def names(self) -> list[str]:
        names = []
        for member in self.members:
            duals = member.constraints[0].dual_variables
            shape = duals[0].shape if len(duals) == 1 else (_count(member),)
            names += indexed(member.label, shape)
        return names

    def described(self, place: int) -> str:
        """The resource of a row, with its constraint as it was written; or nothing."""
        top, resource = 0, self.at(np.array(place))
        for member in self.members if resource != NONE else ():
            if resource < (top := top + _count(member)):
                return f"{self.names[resource]} ({quote(member.constraints[0])})"
        return ""

    def equalities(self) -> Array:
        """Which resources must be used up exactly."""
        equal = [isinstance(member.constraints[0], EQUALITIES) for member in self.members]
        each = np.repeat(equal, [*map(_count, self.members)])
        return np.append(each, np.ones(self.count - len(each))) > 0

    def led(self) -> Array:
        """The places whose multipliers are prices."""
        return np.flatnonzero(np.append(self.leads, False)[self.resource])

    def spread(self, multipliers: Array, prices: Array) -> None:
        """The reverse of `prices`, for all places."""
        places = np.flatnonzero(self.resource != NONE)
        own = self.resource[places]
        multipliers[places] = (prices / np.bincount(own, None, self.count))[own] / self.factors[
            places
        ]

    def prices(self, multipliers: Array, places: Array) -> Array:
        """From the multipliers at these places."""
        prices = np.zeros(self.count, self.factors.dtype)
        own = multipliers[places] * self.factors[places]
        np.add.at(prices, self.resource[places], own if np.iscomplexobj(prices) else own.real)
        return prices
