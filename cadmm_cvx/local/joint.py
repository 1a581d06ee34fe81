"""Make private variables further columns of y, so that closed forms and Newton steps reach them.

They stay with their rank, which eliminates them from step 2 and sends only the Schur complement.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from cadmm_cvx.common import csr, matrices
from cadmm_cvx.common.matrices import Array, Matrix
from cadmm_cvx.declare.space import Space
from cadmm_cvx.scale.frame import Frame
from cadmm_cvx.scale.units import Settled, Units
from cadmm_cvx.split.form import Form, stack
from cadmm_cvx.split.model import Group


class Joint(Space):
    """The shared variables, and then the private ones of some groups."""

    def __init__(self, shared: Space, groups: list[Group]) -> None:
        own = [variable for group in groups for variable in group.private.variables]
        super().__init__(shared.variables + own, like=shared)
        self.shared, self.groups = shared, groups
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


def _frame(first: Frame, frames: list[Frame], shared: int) -> Frame:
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
        key = group.role, group.curved, group.objective.kind, group.limits.kind
        kinds.setdefault(key, []).append(settled)
    chosen = [like for like in kinds.values() if has_closed_form(like[0])]
    if not chosen:
        return units
    opened, shared = [s for like in chosen for s in like], chosen[0][0].group.space
    space, n = Joint(shared, [settled.declared for settled in opened]), shared.size
    frame = _frame(units.frame, [settled.frame for settled in opened], n)
    tops = dict(zip(opened, space.tops.tolist(), strict=False))

    def forms(like: list[Settled], key: str, width: int) -> Form:
        def own(s: Settled) -> Form:
            top = tops.get(s, space.size)
            return getattr(s.declared, key).map(lambda B: matrices.widened(B, width, n, top))

        return stack([own(settled) for settled in like]).map(matrices.tidy)

    groups = []
    for like in [[s] for s in units.groups if s not in tops] + chosen:
        first, apart = like[0].declared, like[0] not in tops
        own = _frame(frame, [like[0].frame], n) if apart and first.private.size else frame
        objective, limits = (forms(like, key, len(own.unit)) for key in ("objective", "limits"))
        group = replace(first, objective=objective, limits=limits, space=space)
        if not apart:
            group.private, group.agents = Space([]), np.hstack([s.group.agents for s in like])
            group.labels = [settled.group.label(0) for settled in like]
        groups.append(Settled.of(group, own))
    return Units(frame, groups)
