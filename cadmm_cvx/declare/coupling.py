"""A declaration whose agents are tied by coupling constraints, or read each other's entries."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import starmap
from typing import Any

import cvxpy as cp
import numpy as np

from cadmm_cvx.declare.declaration import (
    Declaration,
    Member,
    ReadBySeveral,
    blame,
    listed_constraints,
)
from cadmm_cvx.declare.errors import ModelError
from cadmm_cvx.declare.prox_term import ProxTerm
from cadmm_cvx.declare.space import Space, domain
from cadmm_cvx.declare.spelling import bare, quote
from cadmm_cvx.declare.trees import nodes
from cadmm_cvx.linalg.matrices import Array

INDICES = ("index", "special_index")


def _coupling(number: int, constraint: Any) -> Member:
    member = Member(constraint.label or f"coupling[{number}]", cp.Constant(0.0), [constraint])
    shapes = [bare(side).shape for side in constraint.args]
    two_sided = isinstance(constraint, cp.constraints.Equality | cp.constraints.Inequality)
    if two_sided and constraint.size > max(bare(side).size for side in constraint.args):
        raise ModelError(
            f"{member.label}: the sides of {quote(constraint)} have the shapes {shapes[0]} and "
            f"{shapes[1]}, which would make {constraint.size} constraints. Give them one shape"
        )
    return member


def mentioned(member: Member, variable: cp.Variable) -> Array:
    """The entries that a member's formulas name, in C order, even if only times 0."""
    numbers, found = np.arange(variable.size).reshape(variable.shape), [np.zeros(0, int)]
    for node in nodes([member.objective, *member.constraints]):
        if any(arg is variable for arg in node.args):
            picks = type(node).__name__ in INDICES
            found.append(np.ravel(node.numeric([numbers]) if picks else numbers))
    return np.concatenate(found)


class CoupledDeclaration(Declaration):
    """`own` has the private variables, in the order in which they were made.

    `dealt` has the constraints on them that no agent brought: those of `constraints`, and the
    attributes of a variable whose entries have several owners.
    """

    def __init__(
        self, shared: Any, agents: Any, regularizer: Any, constraints: Any, coupling: list[Any]
    ) -> None:
        self.dealt: list[Member] = []
        super().__init__(
            shared, agents, regularizer, constraints, starmap(_coupling, enumerate(coupling))
        )

    @property
    def members(self) -> list[Member]:
        return super().members + self.dealt

    def _shared(self, shared: Any) -> Space:
        return Space([]) if shared is None else super()._shared(shared)

    def _common(self, constraints: list[Any]) -> list[Any]:
        members = [Member("constraints", cp.Constant(0.0), [c]) for c in constraints if c.size]
        self.dealt += filter(self.variables_of, members)
        return [each.constraints[0] for each in members if not self.variables_of(each)]

    def _find_owners(self) -> None:
        variables, users = dict[int, cp.Variable](), Counter[int]()
        for member in self.agents:
            for variable in self.variables_of(member):
                variables[variable.id] = variable
                users[variable.id] += member.count
        self.own = Space([variables[key] for key in sorted(variables)], len(variables) != 1)
        for member in filter(None, (*self.agents, self.regularizer)):
            if isinstance(member.objective, ProxTerm) and not self.space.size:
                raise ModelError(
                    f"{member.label}: a ProxTerm is a function of shared, which is None"
                )
        labels = Counter(member.label for member in self.coupling)
        for label in (label for label, count in labels.items() if count > 1):
            raise ModelError(f"coupling has two constraints with the label {label!r}")
        for variable in self.variables_of(self.regularizer) if self.regularizer else ():
            raise ModelError(
                f"regularizer: {variable.name()} is not a shared variable. Put each entry's term "
                "in its agent's cost. For a cost on a total, share a variable for the total, and "
                "tie it to its terms in coupling"
            )
        for member in self.dealt + self.coupling:
            for variable in self.variables_of(member):
                if variable.id not in variables:
                    raise ModelError(unowned(member, variable.name()))
        for member in self.agents:
            for variable in self.variables_of(member):
                if variables.pop(variable.id, None) is not None:
                    with blame(member.label):
                        self._add_attributes(variable, member, alone=users[variable.id] == 1)

    def _add_attributes(self, variable: cp.Variable, member: Member, alone: bool) -> None:
        constraints, label = domain(variable), f"the attributes of {variable.name()}"
        if alone:
            member.constraints += constraints
        else:
            self.dealt += [Member(label, cp.Constant(0.0), [each]) for each in constraints]
        self._note_parameters(variable.parameters(), member)


def unowned(member: Member, name: str) -> str:
    return (
        f"{member.label}: no agent owns {name}, in {quote(member.constraints[0])}. Use it in an "
        "agent's objective or constraints, or add it to shared"
    )


def declared(
    shared: Any, agents: Any, regularizer: Any, constraints: Any, coupling: Any
) -> Declaration:
    with blame("coupling"):
        ties = listed_constraints(coupling)
    agents, constraints = (list(a) if isinstance(a, Iterator) else a for a in (agents, constraints))
    if shared is not None and not ties:
        with suppress(ReadBySeveral):
            return Declaration(shared, agents, regularizer, constraints)
    return CoupledDeclaration(shared, agents, regularizer, constraints, ties)
