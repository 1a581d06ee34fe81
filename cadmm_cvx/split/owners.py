"""Find the agent of each private column, and give agents the constraints on their own columns."""

from collections.abc import Callable
from dataclasses import replace

import cvxpy as cp
import numpy as np

from cadmm_cvx.declare.coupling import CoupledDeclaration, mentioned
from cadmm_cvx.declare.declaration import Member, used_twice
from cadmm_cvx.declare.errors import ModelError
from cadmm_cvx.declare.space import Space
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.split import sight
from cadmm_cvx.split.form import Form, Term, total
from cadmm_cvx.split.model import Group
from cadmm_cvx.split.sight import NOBODY, Pairs

Label = Callable[[int], str]  # of an agent, by its number


def of_columns(groups: list[Group], space: Space, shared: int, label: Label) -> Array:
    """The agent whose formulas see each column. Two are refused, unless the column is shared."""
    found = [(g, sight.of_form(f)) for g in groups for f in (g.objective, g.constraints)]
    agents, columns = sight.joined([Pairs(g.agents[own.rows], own.columns) for g, own in found])
    agents, columns = agents[columns >= shared], columns[columns >= shared]
    owners = np.full(space.size, NOBODY)
    owners[columns[::-1]] = agents[::-1]
    if len(clashes := np.flatnonzero(owners[columns] != agents)):
        column, pair = columns[clashes[0]], (owners[columns[clashes[0]]], agents[clashes[0]])
        error = used_twice(space.name(column), label(min(pair)))
        raise ModelError(f"{label(max(pair))}: {error}")
    return owners


def claim_rest(owners: Array, declaration: CoupledDeclaration, space: Space) -> None:
    """An entry that costs nothing goes to an agent whose formulas name it all the same."""
    for member in declaration.agents if (owners[declaration.space.size :] == NOBODY).any() else ():
        for variable in declaration.variables_of(member):
            own = owners[space.columns[variable.id]]
            if (own == NOBODY).any():
                basis, claims = space.bases[variable.id], _claims(member, variable, own)
                claims = claims if basis is None else claims[basis.T.tocsr().argmax(axis=1)]
                own[:] = np.where(own == NOBODY, claims, own)


def _claims(member: Member, variable: cp.Variable, owners: Array) -> Array:
    """For each entry."""
    claims = np.full(variable.shape, member.first)
    if member.count > 1 and member.count in variable.shape:
        claims += np.indices(variable.shape)[variable.shape.index(member.count)]
    elif member.count == 1 and not set(owners) <= {NOBODY, member.first}:
        named = np.isin(np.arange(variable.size), mentioned(member, variable))
        return np.where(named, member.first, NOBODY)
    return claims.ravel()


def dealt(groups: list[Group], terms: list[tuple[Term, bool]]) -> list[Group]:
    """With these constraints too, whose `owner` is an agent's number. Some may be composite."""
    agents = np.concatenate([group.agents for group in groups])
    sizes, order = [len(group.agents) for group in groups], np.argsort(agents)
    home = np.arange(len(groups)).repeat(sizes)[order]
    position = np.concatenate([np.arange(size) for size in sizes])[order]
    more: dict[int, list[tuple[Form, bool]]] = {}
    for term, composite in terms:
        pieces = np.argsort(home[term.owner], kind="stable")
        homes, tops = np.unique(home[term.owner][pieces], return_index=True)
        for k, own in zip(homes.tolist(), np.split(pieces, tops[1:]), strict=False):
            part = term.pieces(own).but(owner=position[term.owner[own]])
            more.setdefault(k, []).append((part.alone(sizes[k]), composite))
    groups = list(groups)
    for k, given in more.items():
        forms, curves = zip(*given, strict=True)
        constraints = total([groups[k].constraints, *forms])
        composite = groups[k].composite or any(curves)
        groups[k] = replace(groups[k], constraints=constraints, composite=composite)
    return groups
