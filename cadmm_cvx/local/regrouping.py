"""Regroup agents, so that closed forms and Newton steps reach more of their terms.

Private variables become further columns of y. Agents that differ only in cvxpy's whole atoms, which
are told apart by identity, become one batch. And an agent's data stays out of its conic solve, if
only a small term lacks a closed form.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from cadmm_cvx.declare.space import Space
from cadmm_cvx.linalg import csr, matrices
from cadmm_cvx.linalg.matrices import Array, Matrix
from cadmm_cvx.local import matching
from cadmm_cvx.scale.frame import Frame
from cadmm_cvx.scale.units import Settled, Units
from cadmm_cvx.split.foreign import Foreign
from cadmm_cvx.split.form import Form, Term, stack
from cadmm_cvx.split.group import Group

# A whole subproblem needs fewer iterations. It is divided if that leaves the solver this share of
# its entries at most, and saves it so many for each agent that they outweigh its fixed cost.
SHARE, SAVING = 0.2, 2000


class Joint(Space):
    """The shared variables, and then the private ones of some groups.

    The last may be epigraph variables. `least` gives their best values, from the other columns.
    """

    def __init__(self, shared: Space, groups: list[Group], least: Form | None = None) -> None:
        own = [variable for group in groups for variable in group.private.variables]
        super().__init__(shared.variables + own, like=shared)
        self.shared, self.groups, self.least = shared, groups, least
        self.tops = shared.size + np.cumsum([0, *(group.private.size for group in groups)])

    def name(self, column: int) -> str:
        if column < self.shared.size:
            return self.shared.name(column)
        k = int(np.searchsorted(self.tops, column, "right")) - 1
        return self.groups[k].name(self.shared.size + column - int(self.tops[k]))


def flattened(group: Group) -> Group:
    """With its private variables as if they were shared."""
    return replace(group, space=Joint(group.space, [group]), private=Space([]))


def _rows(frame: Frame, first: int) -> Matrix:
    """Of its change of variables, from this row on."""
    size = len(frame.unit)
    return (
        csr.selection(first, size - first, size) if frame.change is None else frame.change[first:]
    )


def widened_frame(first: Frame, frames: list[Frame], shared: int) -> Frame:
    """`first`, and then the private part of each of the others."""

    def joined(key: str) -> Array:
        return np.concatenate([getattr(first, key), *(getattr(f, key)[shared:] for f in frames)])

    unit, change = joined("unit"), None
    if any(frame.change is not None for frame in (first, *frames)):
        parts, top = [], len(first.unit)
        for k, frame in enumerate((first, *frames)):
            own = _rows(frame, shared if k else 0)
            parts.append(matrices.widened(own, len(unit), shared, top if k else shared))
            top += own.shape[0] * bool(k)
        change = matrices.tidy(matrices.stack(parts, [part.shape[0] for part in parts]))
    return Frame(joined("origin"), change, joined("centre"), unit)


def joined(units: Units, has_closed_form: Callable[[Settled], bool]) -> Units:
    """Agents with private variables and closed forms become groups of like agents without any."""
    kinds: dict[Any, list[Settled]] = {}
    for settled in (s for s in units.groups if s.group.private.size):
        group = settled.declared
        key = group.role, group.composite, group.objective.kind, group.constraints.kind
        kinds.setdefault(key, []).append(settled)
    chosen = [like for like in kinds.values() if has_closed_form(like[0])]
    if not chosen:
        return units
    opened, shared = [s for like in chosen for s in like], chosen[0][0].group.space
    space, n = Joint(shared, [settled.declared for settled in opened]), shared.size
    frame = widened_frame(units.frame, [settled.frame for settled in opened], n)
    tops = dict(zip(opened, space.tops.tolist(), strict=False))

    def forms(like: list[Settled], key: str, width: int) -> Form:
        def own(s: Settled) -> Form:
            top = tops.get(s, space.size)
            return getattr(s.declared, key).map(lambda B: matrices.widened(B, width, n, top))

        return stack([own(settled) for settled in like]).map(matrices.tidy)

    groups = []
    for like in [[s] for s in units.groups if s not in tops] + chosen:
        first, apart = like[0].declared, like[0] not in tops
        own = widened_frame(frame, [like[0].frame], n) if apart and first.private.size else frame
        objective, constraints = (
            forms(like, key, len(own.unit)) for key in ("objective", "constraints")
        )
        group = replace(first, objective=objective, constraints=constraints, space=space)
        if not apart:
            group.private, group.agents = Space([]), np.hstack([s.group.agents for s in like])
            group.labels = [settled.group.label(0) for settled in like]
        groups.append(Settled.of(group, own))
    return Units(frame, groups)


def likeness(form: Form) -> tuple[Any, ...]:
    return tuple(
        (t.fn.name if isinstance(t.fn, Foreign) else t.fn, t.width, likeness(t.arg))
        for t in form.terms
    )


def _stacked(groups: list[Group]) -> Group:
    return replace(
        groups[0],
        agents=np.concatenate([group.agents for group in groups]),
        objective=stack([group.objective for group in groups]),
        constraints=stack([group.constraints for group in groups]),
        labels=[group.label(k) for group in groups for k in range(len(group.agents))],
    )


def merged(units: Units, has_closed_form: Callable[[Settled], bool]) -> Units:
    kinds: dict[Any, list[Settled]] = {}
    for settled in units.groups:
        group = settled.declared
        forms = *group.objective.walk(), *group.constraints.walk()
        whole = any(not term.width for form in forms for term in form.terms)
        apart = not whole or group.role != "agents" or group.composite or group.private.size
        key = settled if apart else (likeness(group.objective), likeness(group.constraints))
        kinds.setdefault(key, []).append(settled)
    groups = []
    for like in kinds.values():
        if len(like) > 1:
            one = Settled.of(_stacked([settled.declared for settled in like]), like[0].frame)
            like = [one] if has_closed_form(one) else like
        groups += like
    return units if len(groups) == len(units.groups) else Units(units.frame, groups)


def _entries(terms: list[Term]) -> int:
    forms = (form for term in terms for form in term.arg.walk() if form.B is not None)
    return sum(int(matrices.row_counts(form.B).sum()) for form in forms)


def divided(group: Group) -> tuple[Group, Group] | None:
    """The terms with closed forms, and the rest with the affine part; or None if it stays whole."""
    terms, zero = [*group.objective.terms, *group.constraints.terms], 0 * group.objective.c
    entries = _entries(terms)
    if group.private.size or entries < SAVING * len(group.agents) or not group.convex:
        return None

    def having(own: list[Term], affine: Form) -> Group:
        objective, constraints = (
            tuple(term for term in form.terms if term in own)
            for form in (group.objective, group.constraints)
        )
        return replace(
            group,
            objective=replace(affine, terms=objective),
            constraints=Form(None, zero, constraints),
        )

    closed = [t for t in terms if matching.operators(having([t], Form(None, zero))) is not None]
    rest = [term for term in terms if term not in closed]
    if _entries(rest) > SHARE * entries:
        return None
    return having(closed, Form(None, zero)), having(rest, group.objective)
