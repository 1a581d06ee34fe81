"""Walk cvxpy's trees, some of whose nodes hold more than their arguments."""

from collections.abc import Iterable
from typing import Any

import cvxpy as cp
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.transforms.indicator import indicator
from cvxpy.transforms.partial_optimize import PartialProblem

from cadmm_cvx.declare.errors import ModelError

MAX_DEPTH = 100
# What cvxpy defines by a problem, with variables and constraints of its own.
IMPLICIT = {cp.perspective, SuppFuncAtom, indicator, PartialProblem}


def _below(node: Any) -> list[Any]:
    if type(node) is PartialProblem:
        problem = node.args[0]
        free = {v.id for v in node.dont_opt_vars}
        return [v for v in problem.variables() if v.id in free] + problem.parameters()
    if type(node) is cp.perspective:
        return [node.f, node.args[0]]
    data = node.get_data() or ()  # huber's M and power's p are not arguments
    return [*node.args, *(item for item in data if isinstance(item, cp.Expression))]


def leaves(roots: Iterable[Any]) -> tuple[list[Any], bool]:
    """The variables and parameters, and whether any node is `IMPLICIT` or a leaf without entries.

    It does not recurse, so that depth can be refused.
    """
    found, level, implicit = {}, list(roots), False
    for _ in range(MAX_DEPTH + 1):
        below = {}
        for node in level:
            if isinstance(node, cp.Variable | cp.Parameter):
                found[node.id] = node
                implicit |= not node.size
            implicit |= type(node) in IMPLICIT
            below.update({id(item): item for item in _below(node)})
        if not (level := list(below.values())):
            return list(found.values()), implicit
    raise ModelError(
        f"the expression is nested more than {MAX_DEPTH} levels deep. "
        "Use vector operations; a long sum counts as one level"
    )
