"""Name the agents and the constraints that a proof of infeasibility rests on."""

import numpy as np

from cadmm_cvx.common.communicator import Communicator
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.local.prox import ProxOperator
from cadmm_cvx.local.routes import Route
from cadmm_cvx.local.splitting import Splitting
from cadmm_cvx.split.resources import NONE

CULPRIT = 1e-2  # one with a smaller share of the largest normal is not named
NAMED = 4  # the most agents, and the most coupling constraints

Blame = list[tuple[float, str]]


def _of_agents(route: Route, normals: list[Array]) -> Blame:
    sizes = np.zeros(len(route.group.agents))
    for block, n in zip(route.blocks, normals, strict=True):
        sizes += np.bincount(block.owner, np.abs(n) * block.length, len(sizes))
    return [(float(sizes[k]), route.group.label(k)) for k in np.argsort(-sizes)[: NAMED - 1]]


def _of_resources(route: Route, normals: list[Array], agents: Splitting) -> Blame:
    """An agent may host some."""
    operators = [block for block in route.blocks if isinstance(block, ProxOperator)]
    resources, group = agents.model.resources, route.group
    if len(operators) < len(route.blocks):
        return _of_agents(route, normals) if group.role == "coupling" else []
    found = []
    for operator, n in zip(operators, normals, strict=True):
        # A row's `length` counts its slack, which would make an idle budget look large.
        sizes = np.bincount(operator.piece, np.abs(n) * operator.frame.lengths(operator.B))
        term = operator.term
        sizes *= (resources.at(term.places) != NONE) | (group.role == "coupling")
        for k in np.argsort(-sizes)[:NAMED]:
            name = resources.described(int(term.places[k]))
            found.append((float(sizes[k]), name or group.label(term.owner[k])))
    return [each for each in found if each[0]]


def in_conflict(agents: Splitting, normals: list[Array], comm: Communicator) -> str:
    """Coupling constraints come first. All ranks know them by one name."""
    own, blamed = dict(zip(agents.blocks, normals, strict=True)), (Blame(), Blame())
    for route in agents.routes:
        parts = [own[block] for block in route.blocks]
        if agents.model.resources.count:
            blamed[0].extend(_of_resources(route, parts, agents))
        if route.group.role != "coupling":
            blamed[1].extend((s, comm.where(comm.rank) + n) for s, n in _of_agents(route, parts))
    names = []
    for everyones in zip(*comm.gather(blamed), strict=True):
        found = sorted((each for own in everyones for each in own), reverse=True)[:NAMED]
        names += sorted(
            {name for size, name in found if size > 0 and size >= CULPRIT * found[0][0]}
        )
    return ", ".join(names)
