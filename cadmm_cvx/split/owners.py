"""Find who holds each column that is not shared, and give agents the constraints on theirs."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cadmm_cvx.declare.coupling import CoupledDeclaration, mentioned
from cadmm_cvx.declare.declaration import Member
from cadmm_cvx.declare.space import Space
from cadmm_cvx.linalg import csr
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.split import sight
from cadmm_cvx.split.allocation import Allocation, Columns
from cadmm_cvx.split.form import Form, Term, total
from cadmm_cvx.split.group import Group
from cadmm_cvx.split.sight import NOBODY, Pairs


def of_columns(groups: list[Group], columns: Columns, count: int) -> Columns:
    """With the agents whose formulas see each column, for its holders.

    A column keeps its owner. A new one goes by `_by_position`, or to the agent that reads it most.
    """
    allocation, shared = columns.allocation, columns.shared.size
    found = [(g, sight.of_form(f)) for g in groups for f in (g.objective, g.constraints)]
    agents, held = sight.joined([Pairs(g.agents[own.rows], own.columns) for g, own in found])
    size, own = max(allocation.size, 1), held >= shared
    keys, reads = np.unique(agents[own] * size + held[own] - shared, return_counts=True)
    agents, held = np.divmod(keys, size)
    suggested = _by_position(allocation, Pairs(agents, held), count)
    order = np.lexsort((-reads, agents != suggested[held], held))
    agents, held = agents[order], held[order]
    owners, first = allocation.owners.copy(), np.diff(held, prepend=-1) > 0
    new = first & (owners[held] == NOBODY)
    owners[held[new]] = agents[new]
    readers = Pairs(agents[agents != owners[held]], held[agents != owners[held]])
    return Columns(columns.shared, replace(allocation, owners=owners, readers=readers))


def _by_position(allocation: Allocation, seen: Pairs, count: int) -> Array:
    """Agent i, for row or column i of a variable with one for each agent. None may read it all."""
    space, agents = allocation.space, np.full(allocation.space.size, NOBODY)
    several = np.bincount(seen.columns).max(initial=0) > 1
    for variable in (v for v in space.variables if several and count in v.shape):
        own, sources = space.columns[variable.id], allocation.source[seen.columns]
        read = np.bincount(seen.rows[(sources >= own.start) & (sources < own.stop)])
        if read.max(initial=0) < own.stop - own.start:
            each = np.indices(variable.shape)[variable.shape.index(count)].ravel()
            agents[own] = _by_coordinate(each, space, variable)
    return allocation.columns(agents, NOBODY)


def _by_coordinate(entries: Array, space: Space, variable: cp.Variable) -> Array:
    basis = space.bases[variable.id]
    return entries if basis is None else entries[basis.T.tocsr().argmax(axis=1)]


def hosts(seen: Pairs, count: int, columns: Columns) -> tuple[Array, Array]:
    """For each of so many rows, the agent that holds most of its columns; and whether that is all.

    Owners win a tie. A row on no agent's columns has `NOBODY`.
    """
    owned = columns.owners[seen.columns] != NOBODY
    cells = np.unique(seen.rows[owned] * columns.size + seen.columns[owned])
    rows, read = np.divmod(cells, columns.size)
    needed = np.bincount(rows, minlength=count)
    reads = csr.made(np.ones(len(read)), read, np.append(0, needed.cumsum()), columns.size)
    votes = sp.coo_array(reads @ columns.votes)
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
