"""Choose each group's route, and keep compiled subproblems for later solves."""

from dataclasses import dataclass, replace

import numpy as np

from cadmm_cvx.local import matching
from cadmm_cvx.local.block import Block
from cadmm_cvx.local.conic import ConicBlock, CustomBlock
from cadmm_cvx.local.kernels import Kernel
from cadmm_cvx.local.subproblem import Subproblem
from cadmm_cvx.local.workspaces import workspace_for
from cadmm_cvx.split.form import constant, stack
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
    if group.role == "constraints":
        if any(kernel.selects is None for kernel in found):
            return None  # one cvxpy problem for them all gives a feasible proposal
        if not matching.separable(found, group) and all(k.width == 1 for k in found):
            group = _layered(group, found)
            found = matching.kernels(group) or []
    return (group, found) if matching.separable(found, group) else None


def _layered(group: Group, found: list[Kernel]) -> Group:
    """Deal bounds out to several agents, so that none holds two on the same coordinate."""
    columns = np.concatenate([kernel.selects[0] for kernel in found if kernel.selects])
    order = np.argsort(columns, kind="stable")
    layer = np.empty(len(columns), int)
    layer[order] = np.arange(len(columns)) - np.searchsorted(columns[order], columns[order])
    count = int(layer.max()) + 1
    rows = stack([k.term.arg.apply(k.loss, *k.params) for k in found])
    return replace(
        group,
        agents=np.full(count, -1),
        objective=constant(np.zeros(count)),
        limits=rows.collect(layer, count),
        labels=[group.label(0)] * count,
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
