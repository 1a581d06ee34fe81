"""Put agents together that differ only in being built of whole atoms, such as log_sum_exp.

cvxpy's atoms are told apart by identity, so each such agent is a group. One batch is quicker.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from cadmm_cvx.scale.units import Settled, Units
from cadmm_cvx.split.foreign import Foreign
from cadmm_cvx.split.form import Form, stack
from cadmm_cvx.split.model import Group


def _likeness(form: Form) -> tuple[Any, ...]:
    return tuple(
        (t.fn.name if isinstance(t.fn, Foreign) else t.fn, t.width, _likeness(t.arg))
        for t in form.terms
    )


def _stacked(groups: list[Group]) -> Group:
    return replace(
        groups[0],
        agents=np.concatenate([group.agents for group in groups]),
        objective=stack([group.objective for group in groups]),
        limits=stack([group.limits for group in groups]),
        labels=[group.label(k) for group in groups for k in range(len(group.agents))],
    )


def merged(units: Units, has_closed_form: Callable[[Settled], bool]) -> Units:
    kinds: dict[Any, list[Settled]] = {}
    for settled in units.groups:
        group = settled.declared
        forms = *group.objective.walk(), *group.limits.walk()
        whole = any(not term.width for form in forms for term in form.terms)
        apart = not whole or group.role != "agents" or group.curved or group.private.size
        key = settled if apart else (_likeness(group.objective), _likeness(group.limits))
        kinds.setdefault(key, []).append(settled)
    groups = []
    for like in kinds.values():
        if len(like) > 1:
            one = Settled.of(_stacked([settled.declared for settled in like]), like[0].frame)
            like = [one] if has_closed_form(one) else like
        groups += like
    return units if len(groups) == len(units.groups) else Units(units.frame, groups)
