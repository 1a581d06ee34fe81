"""Find who holds each column that is not shared, and give agents the constraints on theirs."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cadmm_cvx.declare.coupling import CoupledDeclaration, mentioned
from cadmm_cvx.declare.declaration import Member
from cadmm_cvx.declare.space import Space
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.split import sight
from cadmm_cvx.split.allocation import Columns
from cadmm_cvx.split.form import Form, Term, total
from cadmm_cvx.split.group import Group
from cadmm_cvx.split.sight import NOBODY, Pairs


def of_columns(groups: list[Group], shared: int, owners: Array) -> tuple[Array, Pairs]:
    """The owner of each column after the shared ones, and its further readers.

    It is the agent that `owners` suggests, if that reads it; and else the one that reads it most.
    """
    found = [(g, sight.of_form(f)) for g in groups for f in (g.objective, g.constraints)]
    agents, columns = sight.joined([Pairs(g.agents[own.rows], own.columns) for g, own in found])
    size, own = max(len(owners), 1), columns >= shared
    keys, counts = np.unique(agents[own] * size + columns[own] - shared, return_counts=True)
    agents, columns = np.divmod(keys, size)
    order = np.lexsort((-counts, agents != owners[columns], columns))
    agents, columns = agents[order], columns[order]
    first, owners = np.diff(columns, prepend=-1) > 0, np.full(len(owners), NOBODY)
    owners[columns[first]] = agents[first]
    return owners, Pairs(agents[~first], columns[~first])


def with_holders(columns: Columns, groups: list[Group]) -> Columns:
    """After agents have been given more constraints. No column loses its owner."""
    allocation = columns.allocation
    first, others = of_columns(groups, columns.shared.size, allocation.owners)
    owners = np.where(allocation.owners == NOBODY, first, allocation.owners)
    agents, held = sight.joined([Pairs(first, np.arange(len(first))), others])
    further = (agents != NOBODY) & (agents != owners[held])
    readers = Pairs(agents[further], held[further])
    return Columns(columns.shared, replace(allocation, owners=owners, readers=readers))


def by_position(space: Space, count: int) -> Array:
    """For each coordinate of a variable with a row or a column for each agent, that agent."""
    agents = np.full(space.size, NOBODY)
    for variable in (v for v in space.variables if count in v.shape):
        each = np.indices(variable.shape)[variable.shape.index(count)].ravel()
        agents[space.columns[variable.id]] = _by_coordinate(each, space, variable)
    return agents


def _by_coordinate(entries: Array, space: Space, variable: cp.Variable) -> Array:
    basis = space.bases[variable.id]
    return entries if basis is None else entries[basis.T.tocsr().argmax(axis=1)]


def hosts(seen: Pairs, count: int, holders: Pairs) -> tuple[Array, Array]:
    """For each of so many rows, the agent that holds most of its columns; and whether that is all.

    `holders` begins with the owners, who win a tie. A row on no agent's columns has `NOBODY`.
    """
    size, held = holders.columns.max(initial=0) + 1, holders.rows != NOBODY
    scores = 1 + (np.arange(len(held)) < size) / (size + 1.0)
    shape = size, holders.rows.max(initial=0) + 1
    has = sp.csr_array((scores[held], (holders.columns[held], holders.rows[held])), shape)
    reads = sp.csr_array((np.ones(len(seen.rows), bool), seen), (count, size)).astype(float)
    votes, needed = sp.coo_array(reads @ has), reads @ (np.diff(has.indptr) > 0)
    order = np.lexsort((votes.col, -votes.data, votes.row))
    best = order[np.diff(votes.row[order], prepend=-1) > 0]
    agents, most = np.full(count, NOBODY), np.zeros(count)
    agents[votes.row[best]], most[votes.row[best]] = votes.col[best], votes.data[best]
    return agents, most >= needed


def claim_rest(owners: Array, declaration: CoupledDeclaration, space: Space) -> None:
    """An entry that costs nothing goes to an agent whose formulas name it all the same."""
    for member in declaration.agents if (owners[declaration.space.size :] == NOBODY).any() else ():
        for variable in declaration.variables_of(member):
            own = owners[space.columns[variable.id]]
            if (own == NOBODY).any():
                claims = _by_coordinate(_claims(member, variable, own), space, variable)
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
