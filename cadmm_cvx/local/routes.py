"""Choose each group's route, and keep compiled subproblems for later solves."""

from dataclasses import dataclass, replace

import numpy as np

from cadmm_cvx.local import matching
from cadmm_cvx.local.block import Block
from cadmm_cvx.local.conic import ConicBlock, CustomBlock
from cadmm_cvx.local.kernels import Kernel
from cadmm_cvx.local.subproblem import Subproblem
from cadmm_cvx.local.workspaces import workspace_for
from cadmm_cvx.split.model import Group, Model


@dataclass(frozen=True)
class Route:
    """A group's blocks. Kernels leave the group's affine part to the caller (`closed`)."""

    group: Group
    blocks: list[Block]
    closed: bool


def closed_form(group: Group, solver: str, copies: bool) -> tuple[Group, list[Kernel]] | None:
    """The group's kernels, if it takes that route. `copies` asks for the paper's subproblem.

    `solver` is about agents. The regulariser and the shared constraints take a closed form
    wherever there is one, since exact zeros and bounds come from it.
    """
    if solver != "auto" and group.role == "agents":
        return None
    found = matching.kernels(group)
    if found is None or not copies:
        return None if found is None else (group, found)
    on_coordinates = all(kernel.selects is not None for kernel in found)
    if group.role == "constraints" and not on_coordinates:
        return None  # one cvxpy problem for them all gives a feasible proposal
    if matching.separable(found, group):
        return group, found
    boxes = all(kernel.width == 1 for kernel in found)
    if on_coordinates and (group.role == "regularizer" or (group.role == "constraints" and boxes)):
        group = _layered(group, found)
        return (group, found) if matching.separable(found, group) else None
    return None


def _layered(group: Group, found: list[Kernel]) -> Group:
    """Deal the kernels' rows out to several agents, so that none sees a coordinate twice."""
    taken = np.zeros(group.shared, int)  # the first layer in which each coordinate is free
    for kernel in found:
        assert kernel.selects is not None
        kernel.owner = np.empty_like(kernel.owner)
        for top in range(0, len(kernel.owner), kernel.width):
            columns = kernel.selects[0][top : top + kernel.width]
            kernel.owner[top : top + kernel.width] = layer = taken[columns].max()
            taken[columns] = layer + 1
    count = int(taken.max())
    objective, limits = (
        f.collect(np.zeros(1, int), count) for f in (group.objective, group.limits)
    )
    labels = [group.label(0)] * count
    return replace(
        group, agents=np.full(count, -1), objective=objective, limits=limits, labels=labels
    )


class Router:
    """The routes of one model."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._subproblems: dict[tuple[int, int, bool], Subproblem] = {}

    def subproblem(self, group: Group, k: int, copies: bool) -> Subproblem:
        key = id(group), k, copies
        if key not in self._subproblems:
            self._subproblems[key] = Subproblem(group.take(np.array([k])), whiten=not copies)
        return self._subproblems[key]

    def routes(self, solver: str, copies: bool, common: bool) -> list[Route]:
        """`common` is true on the one rank that holds the regulariser and the constraints."""
        kind, routes = workspace_for(solver), []
        for group in self.model.groups + (self.model.common if common else []):
            if group.custom:
                routes.append(Route(group, [CustomBlock(group, group.custom)], False))
            elif closed := closed_form(group, solver, copies):
                routes.append(Route(closed[0], list(closed[1]), True))
            else:
                subproblems = [self.subproblem(group, k, copies) for k in range(len(group.agents))]
                routes.append(Route(group, [ConicBlock(group, subproblems, kind)], False))
        return routes
