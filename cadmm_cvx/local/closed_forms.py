"""Whether a group has a closed form, as it stands or with its smooth parts as maps."""

from dataclasses import replace

import numpy as np

from cadmm_cvx.declare.losses import MISFITS
from cadmm_cvx.declare.penalties import Penalty
from cadmm_cvx.local import matching
from cadmm_cvx.local.composite_prox import CompositeProx, composite_prox, is_separable
from cadmm_cvx.local.prox import ProxOperator
from cadmm_cvx.local.regrouping import flattened
from cadmm_cvx.scale.frame import Frame
from cadmm_cvx.scale.units import Settled
from cadmm_cvx.split import calculus
from cadmm_cvx.split.foreign import Foreign
from cadmm_cvx.split.form import Term
from cadmm_cvx.split.functions import NORM
from cadmm_cvx.split.group import Group

ClosedForm = tuple[Group, list[ProxOperator]]


def closed_form(group: Group, solver: str, copies: bool, basic: bool = False) -> ClosedForm | None:
    """The group's operators, if it takes that route. `copies` asks for the paper's subproblem.

    `solver` is about agents. The regulariser and the shared constraints take a closed form
    wherever there is one, since exact zeros and bounds come from it.
    """
    if solver != "auto" and group.role == "agents":
        return None
    found = matching.operators(group, basic)
    if found is None or not copies or group.role == "coupling":
        return None if found is None else (group, found)
    on_coordinates = all(operator.on_coordinates for operator in found)
    if group.role == "constraints" and not on_coordinates:
        return None  # one cvxpy problem for them all gives a feasible proposal
    if matching.separable(found, group):
        return group, found
    boxes = all(operator.width == 1 for operator in found)
    if on_coordinates and (group.role == "regularizer" or (group.role == "constraints" and boxes)):
        group = _layered(group, found)
        return (group, found) if matching.separable(found, group) else None
    return None


def composite_form(group: Group, frame: Frame, solver: str, copies: bool) -> CompositeProx | None:
    """The same for a composite group."""
    if solver != "auto" and group.role == "agents":
        return None
    model = composite_prox(group, frame, eager=False)
    return model if model and (not copies or model.is_separable(group)) else None


def has_closed_form(settled: Settled, solver: str) -> bool:
    """Whether a group would have one under "auto", if its private variables were columns."""
    group = flattened(settled.group) if settled.group.private.size else settled.group
    if not group.composite and closed_form(group, solver, copies=False) is not None:
        return True
    flat = replace(settled, group=group)
    return is_linearised(group) and newton_forms([flat], solver) is not None


def was_conic(group: Group, solver: str, copies: bool) -> bool:
    """Whether it took the cvxpy path when version-1 checkpoints were written."""
    return not group.custom and closed_form(group, solver, copies, basic=True) is None


def _fits_distances(term: Term) -> bool:
    """Whether it is a loss of norms less their measured values."""
    if term.fn not in MISFITS or [each.fn for each in term.arg.terms] != [NORM]:
        return False
    return calculus.as_convex(term.alone(term.owner.max() + 1)) is None


def is_linearised(group: Group) -> bool:
    """Whether it has maps, subtracts a root or fits distances, where a tangent is a poor model."""
    terms = group.objective.terms
    roots = (t for t in terms if isinstance(t.fn, Foreign) and t.fn.name == "power")
    subtracted = any(t.fn.sign < 0 < t.fn.degree and t.weight.max() < 0 for t in roots)
    return group.composite or subtracted or any(map(_fits_distances, terms))


def is_fused(operator: ProxOperator) -> bool:
    """Whether it is a non-convex penalty with a kink on differences, as in total variation."""
    penalty = isinstance(operator.loss, Penalty) and not operator.loss.smooth
    return penalty and not (operator.on_coordinates or operator.c.any())


def newton_forms(
    groups: list[Settled], solver: str, fused: bool = False
) -> dict[Settled, CompositeProx] | None:
    """Models that give every group a closed form with convex rows, if there are such.

    With `fused`, such penalties get a model too. It has no maps, but brings them a barrier.
    """
    models = {}
    for settled in groups:
        group = settled.group
        if solver != "auto" and group.role == "agents":
            return None
        found = matching.operators(group, basic=True)
        if found is None or not all(is_separable(k) and not (fused and is_fused(k)) for k in found):
            if (model := composite_prox(group, settled.frame, eager=True)) is None:
                return None
            models[settled] = model
    return models


def _layered(group: Group, found: list[ProxOperator]) -> Group:
    """Deal the operators' rows out to several agents, so that none sees a coordinate twice."""
    taken = np.zeros(group.shared, int)  # the first layer in which each coordinate is free
    for operator in found:
        operator.owner = np.empty_like(operator.owner)
        for top in range(0, len(operator.owner), operator.width):
            columns = operator.selects[1][top : top + operator.width]
            operator.owner[top : top + operator.width] = layer = taken[columns].max()
            taken[columns] = layer + 1
    count = int(taken.max())
    objective, constraints = (
        f.collect(np.zeros(1, int), count) for f in (group.objective, group.constraints)
    )
    labels = [group.label(0)] * count
    return replace(
        group,
        agents=np.full(count, -1),
        objective=objective,
        constraints=constraints,
        labels=labels,
    )
