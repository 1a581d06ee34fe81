"""A declaration as groups of like agents, each lowered, checked and split."""

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from operator import methodcaller
from typing import Any, NamedTuple, Self

import numpy as np

from cadmm_cvx.common.communicator import NO_INTERFACE, NO_USES
from cadmm_cvx.declare.declaration import Declaration, Member, blame
from cadmm_cvx.declare.errors import ModelError
from cadmm_cvx.declare.prox_term import FlatTerm, ProxTerm
from cadmm_cvx.declare.space import Space
from cadmm_cvx.linalg import matrices
from cadmm_cvx.split import algebra, calculus
from cadmm_cvx.split.constraints import lower_constraint
from cadmm_cvx.split.duals import Duals
from cadmm_cvx.split.epigraphs import has_long_sum, written_out
from cadmm_cvx.split.fingerprint import hashed, matches
from cadmm_cvx.split.form import Form, constant, stack, total
from cadmm_cvx.split.group import Group, checked
from cadmm_cvx.split.lowering import Lowering, NoSplit
from cadmm_cvx.split.resources import Resources


class Readings(NamedTuple):
    """Members' groups, with their multipliers: those of the `last` model, and those of the `new`.

    They hold for members whose parameters are all `steady`.
    """

    last: dict[Any, Any]
    new: dict[Any, Any]
    steady: set[int]


class Model:
    """The groups of a declaration, at the parameters' current values.

    `columns` are those that all groups' forms begin with: here, the shared variables.
    `resources` are the entries of the `coupling` constraints, of which ranks may have `uses`.
    A rank's share knows of the `interface`, the columns that several agents hold.
    `steps` have made this model out of that of the whole declaration.
    """

    uses, interface = NO_USES, NO_INTERFACE
    has_running_sums = False  # as private variables
    as_stated: Any = None  # the columns and the three lists of groups, before any sum was split

    def __init__(
        self, declaration: Declaration, former: int = 0, known: Readings | None = None
    ) -> None:
        """`former` is as for a `Lowering`. Members that are `known` are not read again."""
        self._known = known
        self.space = self.columns = declaration.space
        self._share: slice | None = None
        self._declaration, self._former, self.duals = declaration, former, Duals()
        self.steps: tuple[Callable[[Any], Any], ...] = ()
        self._audited: set[Any] = set()
        self.coupling, self.resources = list[Group](), Resources.of([], self.duals)
        common = {role: getattr(declaration, role) for role in ("regularizer", "constraints")}
        with np.errstate(all="ignore"):
            common = {role: self._written(member) for role, member in common.items() if member}
            self._read(list(map(self._written, declaration.agents)), list(common.values()))
            self.first_common_dual = self.duals.size
            self.common = [g for role, each in common.items() for g in self._merged([each], role)]
        del self._lowerings, self._known

    def _read(self, agents: list[Member], common: list[Member]) -> None:
        self._lowerings = [self._lowering(self.columns, way) for way in (False, True)]
        self.groups = list(self._merged(agents, "agents"))

    @property
    def is_share(self) -> bool:
        return self._share is not None

    @property
    def has_parameters(self) -> bool:
        return bool(self._declaration.parameters)

    @property
    def every(self) -> list[Group]:
        return self.groups + self.coupling + self.common

    def on_rank(self, rank: int) -> list[Group]:
        """Rank 0 holds the regulariser and the constraints."""
        return self.groups + self.coupling + ([] if rank else self.common)

    @property
    def count(self) -> int:
        return sum(len(group.agents) for group in self.groups)

    def _lowering(self, space: Space, literally: bool) -> Lowering:
        return Lowering(space, literally, self._former, lambda: self._declaration.is_dcp)

    def _merged(self, members: list[Member], role: str, literally: bool = False) -> Iterator[Group]:
        """A group for each kind of member. Those without a tight split are read literally."""
        kinds: dict[Any, list[tuple[Group, Member, slice]]] = {}
        composite, merged = [], self._lowerings[literally].merged
        for member in members:
            first = self.duals.size
            try:
                group = self._read_once(member, role, literally)
            except NoSplit:
                self.duals.forget(slice(first, self.duals.size))
                composite.append(member)
                continue
            apart = group.private.size or group.custom
            key = member.first if apart else (group.objective.kind, group.constraints.kind)
            kinds.setdefault(key, []).append((group, member, slice(first, self.duals.size)))
        for like in kinds.values():
            groups, own, places = zip(*like, strict=True)
            group = groups[0]
            if len(like) > 1:
                group = replace(
                    group,
                    agents=np.concatenate([g.agents for g in groups]),
                    objective=merged(stack, [g.objective for g in groups]),
                    constraints=merged(stack, [g.constraints for g in groups]),
                    labels=[member.label for member in own],
                )
            if checked(group).composite:
                group.objective = group.objective.map(matrices.thinned)
                group.constraints = group.constraints.map(matrices.thinned)
                yield group if group.has_maps else replace(group, composite=False)
            elif self._is_tight(group):
                yield group
            else:
                composite += own
                for each in places:
                    self.duals.forget(each)
        if composite:
            yield from self._merged(composite, role, literally=True)

    def _read_once(self, member: Member, role: str, literally: bool) -> Group:
        """Or again, if its columns or the places of its multipliers have moved."""
        if self._known is None or not member.parameters <= self._known.steady:
            return self._group(member, role, literally)
        duals, key = self.duals, (member, literally, self.duals.size, self.columns.size)
        if (found := self._known.last.get(key)) is None:
            count, group = len(duals.sources), self._group(member, role, literally)
            found = group, duals.sources[count:], duals.size
        else:
            duals.sources += found[1]
        self._known.new[key], duals.size = found, found[2]
        return found[0]

    def _is_tight(self, group: Group) -> bool:
        try:
            if self._former != 1 and calculus.is_loose(group.objective, group.shared):
                return False
            if calculus.needs_proof(group.objective):
                _ = group.split
        except ModelError:
            return False
        return True

    def _spaces(self) -> list[Space]:
        return [self.space]

    def _written(self, member: Member, owned: bool = True) -> Member:
        """Only a member that is `owned` by one agent can hold a running sum's variables."""
        if isinstance(member.objective, ProxTerm):
            return member
        sums = owned and not self._former and has_long_sum(member)
        self.has_running_sums |= sums
        if member.contents.plain and not sums:
            return member
        with blame(member.label):
            return written_out(member, self._spaces(), sums)

    def _audit(self, member: Member, lowering: Lowering) -> None:
        """Every expression, and thoroughly for the first member that has these atoms."""
        kind = member.contents.classes, lowering.literally
        for node, form in () if self._former else lowering.roots:
            lowering.audit.check(node, form, thorough=kind not in self._audited)
        self._audited.add(kind)

    def _group(self, member: Member, role: str, literally: bool) -> Group:
        count = member.count
        agents, zero = member.first + np.arange(count), constant(np.zeros(count))
        labels = [member.label] if count == 1 else None
        group = Group(role, agents, zero, zero, self.columns, labels=labels, composite=literally)
        with blame(member.label):
            if isinstance(member.objective, ProxTerm):
                group.custom = FlatTerm(member.objective, self.space)
                group.custom.check()
                return group
            lowering = self._lowering_for(member, group)
            lowering.domains, lowering.roots = [], []
            group.objective = lowering.root(member.objective)
            if group.objective.is_complex:
                if not member.objective.is_real():
                    raise ModelError("the objective is complex; take cp.real or cp.abs of it")
                group.objective = algebra.real(group.objective)
            constraints = [
                lower_constraint(each, lowering, self.duals) for each in member.constraints
            ]
            self._audit(member, lowering)
            while lowering.domains:
                domain = lowering.domains.pop()
                constraints.append(self._of_agents(lower_constraint(domain, lowering), count))
            if constraints:
                group.constraints = lowering.merged(total, constraints)
        return group

    def _lowering_for(self, member: Member, group: Group) -> Lowering:
        if not member.private:
            return self._lowerings[group.composite]
        group.private = Space(member.private)
        space = Space(self.space.variables + member.private, like=self.space)
        return self._lowering(space, group.composite)

    def _of_agents(self, domain: Form, count: int) -> Form:
        """Give each agent of a vector expression the domain of its own entry, or else all of it."""
        if count > 1 and [(term.width, term.arg.size) for term in domain.terms] == [(1, count)]:
            return domain.terms[0].arg.apply(domain.terms[0].fn)
        return domain if count == domain.size == 1 else domain.take(np.zeros(count, int))

    def copy(self) -> Self:
        model = copy(self)
        vars(model).pop("fingerprint", None)
        return model

    def only(self, agents: slice) -> Self:
        """The model with these agents alone."""
        model = self.copy()
        model._share, model.steps = agents, (*self.steps, methodcaller("only", agents))
        kept = [(g, (g.agents >= agents.start) & (g.agents < agents.stop)) for g in self.groups]
        model.groups = [group.take(np.flatnonzero(own)) for group, own in kept if own.any()]
        return model

    def of(self, group: Group) -> "Model":
        """The model of this group alone."""
        model = object.__new__(Model)
        vars(model).update(vars(self), groups=[group], coupling=[], common=[])
        model.space = model.columns = group.space
        return model

    def without_objective(self, convex: bool = False) -> "Model":
        """The model whose solutions meet the constraints, or only the `convex` ones."""

        def stripped(group: Group) -> Group:
            if convex and group.composite:
                own = slice(group.shared + group.private.size)
                constraints = group.lifted.constraints.map(lambda B: matrices.tidy(B[:, own]))
                group = replace(group, constraints=constraints, composite=False)
            return replace(group, objective=constant(np.zeros(len(group.agents))))

        return self.changed(stripped)

    def changed(self, change: Callable[[Group], Group]) -> "Model":
        """The model with each group changed."""
        model = copy(self)
        model.groups, model.coupling, model.common = (
            list(map(change, groups)) for groups in (self.groups, self.coupling, self.common)
        )
        return model

    @cached_property
    def fingerprint(self) -> str:
        return hashed(self.every, self.space.size)

    def former_fingerprint(self, version: int) -> Callable[[str], bool]:
        """A test of a hash from this version's first release. All ranks must ask together."""
        try:
            model = type(self)(self._declaration, version)
        except ValueError:  # that release could not read it, but the other ranks wait for this one
            model = type(self)(self._declaration)
        for step in self.steps:
            model = step(model)
        return partial(matches, model.every, model.space.size, version)
