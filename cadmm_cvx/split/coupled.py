"""A coupled declaration as groups. All private variables are columns of all their forms.

So the coupling constraints are groups like any other, whose rows see several agents' columns.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from cadmm_cvx.declare.coupling import CoupledDeclaration, unowned
from cadmm_cvx.declare.declaration import Member
from cadmm_cvx.declare.errors import ModelError
from cadmm_cvx.declare.losses import BELOW
from cadmm_cvx.declare.space import Space
from cadmm_cvx.declare.spelling import quote
from cadmm_cvx.linalg import csr, matrices
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.split import owners, sight
from cadmm_cvx.split.allocation import HIDDEN, USE, Allocation, Columns
from cadmm_cvx.split.form import Form, Term, constant, total
from cadmm_cvx.split.group import Group
from cadmm_cvx.split.lowering import Lowering
from cadmm_cvx.split.model import Model, Readings
from cadmm_cvx.split.resources import Resources
from cadmm_cvx.split.sight import NOBODY


def minus_columns(form: Form, columns: Array, width: int, factors: Any = 1.0) -> Form:
    """Less a multiple of one column for each entry, or of none where `columns` is negative."""
    some = columns >= 0
    data = -np.broadcast_to(factors, len(some))[some]
    B = csr.made(data, columns[some], np.append(0, some.cumsum()), width)
    return replace(form, B=matrices.tidy(matrices.add(form.B, B)))


class CoupledModel(Model):
    columns: Columns
    _declaration: CoupledDeclaration

    def __init__(
        self, declaration: CoupledDeclaration, former: int = 0, known: Readings | None = None
    ) -> None:
        super().__init__(declaration, former, known)
        del self._own_lowerings
        with np.errstate(all="ignore"):
            self._find_owners()
            self.keep_terms_with_agents()

    def label(self, agent: int) -> str:
        members = self._declaration.agents
        return members[agent].label if members[0].count == 1 else f"agent {agent}"

    def _spaces(self) -> list[Space]:
        return [self.space, self._declaration.own]

    def _read(self, agents: list[Member], common: list[Member]) -> None:
        declaration, shared = self._declaration, self.space
        dealt, ties = (
            [self._written(member, owned=False) for member in members]
            for members in (declaration.dealt, declaration.coupling)
        )
        hidden = [v for member in (*agents, *dealt, *ties, *common) for v in member.private]
        self._whole = Space(shared.variables + declaration.own.variables + hidden, like=shared)
        self._own_lowerings: dict[Any, tuple[Lowering, Array]] = {}
        source = np.arange(self._whole.size - shared.size)
        source[declaration.own.size :] = HIDDEN
        self.columns = Columns(shared, Allocation(declaration.own, source, 0 * source + NOBODY))
        self._lowerings = [self._lowering(self._whole, way) for way in (False, True)]
        self.groups = list(self._merged(agents, "agents"))
        self._dealt = [group for each in dealt for group in self._merged([each], "constraints")]
        self.coupling = list(self._merged(ties, "coupling"))
        self.resources = Resources.of(declaration.coupling, self.duals)

    def _merged(self, members: list[Member], role: str, literally: bool = False) -> Iterator[Group]:
        for group in super()._merged(members, role, literally):
            yield _with_forms(group, matrices.tidy) if self._whole.size > matrices.WIDE else group

    def _lowering_for(self, member: Member, group: Group) -> Lowering:
        """Among many columns, a member is read in those of its own variables."""
        self._places = None
        if self._whole.size <= matrices.WIDE:
            return self._lowerings[group.composite]
        columns = self._whole.columns
        own = sorted(self._declaration.variables_of(member), key=lambda v: columns[v.id].start)
        if (key := (group.composite, *(v.id for v in own))) not in self._own_lowerings:
            space = Space(self.space.variables + own, like=self._whole)
            places = np.r_[(slice(0), *(columns[v.id] for v in space.variables))].astype(int)
            self._own_lowerings[key] = self._lowering(space, group.composite), places
        lowering, places = self._own_lowerings[key]
        self._places = places
        return lowering

    def _group(self, member: Member, role: str, literally: bool) -> Group:
        group, width = super()._group(member, role, literally), self._whole.size
        if group.custom or (places := self._places) is None:
            return group
        if len(places) == width:
            return group if member.count > 1 else _with_forms(group, matrices.thinned)
        return _with_forms(group, lambda B: sight.moved(B, places, width))

    def _of_agents(self, domain: Form, count: int) -> Form:
        """The first agent holds a vector expression's domain, until the owners are known."""
        return domain.collect(np.zeros(1, int), count)

    def _find_owners(self) -> None:
        declaration, whole, shared = self._declaration, self._whole, self.space.size
        loose = self._dealt
        if len(self.groups) == 1 and declaration.agents[0].count > 1:
            loose = [*loose, first := self.groups[0]]
            self.groups = [replace(first, constraints=constant(first.constraints.c))]
        read = owners.of_columns(self.groups, self.columns, self.count)
        owners.claim_rest(found := read.owners.copy(), declaration, whole)
        self.take_columns(Columns(self.space, replace(read.allocation, owners=found[shared:])))
        if len(free := np.flatnonzero(found[shared:][: declaration.own.size] == NOBODY) + shared):
            self._refuse_if_coupled(free)
        terms = [(self._with_owners(t, g), g.composite) for g in loose for t in g.constraints.terms]
        self.groups = owners.dealt(self.groups, terms) if terms else self.groups
        if terms and NOBODY in self.columns.allocation.owners:
            self.take_columns(owners.of_columns(self.groups, self.columns, self.count))
        del self._dealt

    def _refuse_if_coupled(self, columns: Array) -> None:
        for group in self.coupling:
            rows, seen = sight.of_form(group.constraints)
            for k in np.flatnonzero(np.isin(seen, columns))[:1]:
                member = next(
                    m for m in self._declaration.coupling if m.label == group.label(rows[k])
                )
                raise ModelError(unowned(member, self.columns.name(seen[k])))

    def _with_owners(self, term: Term, group: Group) -> Term:
        seen, count = sight.of_pieces(term), len(term.owner)
        hosts, complete = owners.hosts(seen, count, self.columns)
        for k in np.flatnonzero(~complete)[:1]:
            first, last = sight.owners_seen(seen, self.columns.owners, count)
            place = int(term.places[k])
            what = quote(self.duals.constraint(place)[0]) if place >= 0 else "a function's domain"
            raise ModelError(
                f"{group.label(0)}: {what} ties {self.label(first[k])} to {self.label(last[k])}. "
                "Such a constraint belongs in coupling"
            )
        return term.but(owner=np.maximum(hosts, 0))

    def keep_terms_with_agents(self) -> None:
        """Σ g_i(x_i) ≤ b becomes Σ t_i ≤ 0, where agent i holds t_i and g_i(x_i) ≤ b/N + t_i."""
        stated = self.columns, list(self.groups), list(self.coupling), self.common
        for k in range(len(self.coupling)):
            for j, term in enumerate(self.coupling[k].constraints.terms):
                if term.fn is BELOW and term.arg.terms and not self.coupling[k].composite:
                    self._split_sums(k, j)
        self.as_stated = None if self.columns is stated[0] else stated

    def _split_sums(self, k: int, j: int) -> None:
        rows, held = self.coupling[k].constraints.terms[j].arg, self.columns.owners
        count = self.count
        several = np.not_equal(*sight.owners_seen(sight.of_form(rows), held, rows.size))
        keys = []  # for each piece, its row and its agent as one number, or −1 if it stays
        for term in rows.terms:
            first, last = sight.owners_seen(sight.of_pieces(term), held, len(term.owner))
            alone = (first == last) & (first != NOBODY) & several[term.owner]
            keys.append(np.where(alone, term.owner * count + first, -1))
        uses = np.unique(np.concatenate(keys))
        if not len(uses := uses[uses >= 0]):
            return
        top, (row, agent) = self.columns.size, np.divmod(uses, count)
        self.relaid(self.columns.allocation.with_columns(USE, agent), np.arange(top))
        group, width = self.coupling[k], self.columns.size
        terms, new = list(group.constraints.terms), top + np.arange(len(uses))
        counts = np.bincount(row, None, rows.size)  # each use starts from an even share of b
        rest = [terms[j].arg.affine - np.where(counts, rows.c, 0.0)]
        own = [constant(rows.c[row] / counts[row])]
        for term, key in zip(terms[j].arg.terms, keys, strict=True):
            rest.append(term.pieces(np.flatnonzero(key < 0)).alone(rows.size))
            taken = term.pieces(np.flatnonzero(key >= 0))
            own.append(taken.but(owner=uses.searchsorted(key[key >= 0])).alone(len(uses)))
        added = minus_columns(constant(np.zeros(len(uses))), new, width, -1.0)
        terms[j] = terms[j].but(arg=total([*rest, added.collect(row, rows.size)]))
        self.coupling[k] = replace(
            group, constraints=replace(group.constraints, terms=tuple(terms))
        )
        bounds = minus_columns(total(own), new, width).apply(BELOW).terms[0].but(owner=agent)
        self.groups = owners.dealt(self.groups, [(bounds, False)])

    @property
    def held_counts(self) -> Array:
        """For each agent, the columns of the interface that it holds and the resources it uses."""
        (agents, columns), owners, count = self.columns.holders, self.columns.owners, self.count
        found = [
            self.interface.agents if self.is_share else agents[self.columns.on_interface[columns]]
        ]
        for term in (
            () if self.is_share else (t for g in self.coupling for t in g.constraints.terms)
        ):
            rows, seen = sight.of_pieces(term)
            own = owners[seen] != NOBODY
            found.append(np.unique(rows[own] * count + owners[seen[own]]) % count)
        return np.bincount(np.concatenate(found))

    def as_one_agent(self) -> Model:
        """For the value at a result's x: all other columns are that agent's private variables."""
        if self.is_share:
            raise ModelError("a share of a coupled problem has no value; ask the whole problem")
        space, parts = self.space if self.space.size else self.columns.allocation.space, self.every
        objective, constraints = (
            total([constant(0.0), *(form.sums(form.size) for form in forms)])
            for forms in ([g.objective for g in parts], [g.constraints for g in parts])
        )
        rest, composite = self.columns.size - space.size, any(group.composite for group in parts)
        private = Space([cp.Variable(rest)] if rest else [])
        model = self.of(
            Group(
                "agents",
                np.zeros(1, int),
                objective,
                constraints,
                space,
                private,
                composite=composite,
            )
        )
        zero = constant(0.0)
        model.common = [replace(g, space=space, constraints=zero) for g in parts if g.custom]
        return model

    def relaid(self, allocation: Allocation, places: Array) -> None:
        """Take these columns. The present ones go to their `places`, or go if that is negative."""
        columns = Columns(self.space, allocation)
        self.take_columns(columns, lambda B: matrices.tidy(sight.moved(B, places, columns.size)))

    def take_columns(self, columns: Columns, change: Any = None) -> None:
        """With this `change` of each matrix, if they are other columns."""
        self.columns = columns
        self.groups, self.coupling, self.common = (
            [replace(_with_forms(g, change) if change else g, space=columns) for g in groups]
            for groups in (self.groups, self.coupling, self.common)
        )


def _with_forms(group: Group, change: Any) -> Group:
    return replace(
        group, objective=group.objective.map(change), constraints=group.constraints.map(change)
    )
