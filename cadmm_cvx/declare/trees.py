"""Walk cvxpy's trees, some of whose nodes hold more than their arguments."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import cvxpy as cp
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.transforms.indicator import indicator
from cvxpy.transforms.partial_optimize import PartialProblem

from cadmm_cvx.declare.errors import ModelError

MAX_DEPTH = 100
MAX_WRITTEN = 10_000_000  # nodes of the tree; so many would take minutes
# What cvxpy defines by a problem, with variables and constraints of its own.
IMPLICIT = {cp.perspective, SuppFuncAtom, indicator, PartialProblem}


def _below(node: Any) -> list[Any]:
    if type(node) is PartialProblem:
        problem, free = node.args[0], {v.id for v in node.dont_opt_vars}
        found = contents([problem.objective.expr, *problem.constraints]).leaves
        return [leaf for leaf in found if leaf.id in free or isinstance(leaf, cp.Parameter)]
    if type(node) is cp.perspective:
        return [node.f, node.args[0]]
    if not (data := node.get_data()):  # huber's M and power's p are not arguments
        return node.args
    return [*node.args, *(item for item in data if isinstance(item, cp.Expression))]


def nodes(roots: Iterable[Any]) -> list[Any]:
    """Each node once."""
    found, waiting = dict[int, Any](), list(roots)
    while waiting:
        if id(node := waiting.pop()) not in found:
            found[id(node)] = node
            waiting += _below(node)
    return list(found.values())


def is_hollow(node: Any) -> bool:
    """Whether it is a constant that has no value until its variable has one."""
    if isinstance(node, cp.Power):
        return isinstance(node.p, cp.Constant) and node.p.value == 0
    return isinstance(node, cp.Variable) and not node.size


class Contents(NamedTuple):
    """`leaves` are the variables and parameters. `plain` is without `IMPLICIT` or hollow nodes."""

    leaves: list[Any]
    classes: frozenset[type]
    plain: bool


def contents(roots: Iterable[Any]) -> Contents:
    """Found without recursion, so that depth can be refused."""
    found, hollow, seen, written = {}, False, 0, 0
    classes: dict[type, bool] = {}  # and whether their nodes need a look; `isinstance` is slow here
    level = {id(root): (root, 1) for root in roots}  # with how often each is used
    for _ in range(MAX_DEPTH + 1):
        below: dict[int, tuple[Any, int]] = {}
        for node, uses in level.values():
            seen, written, kind = seen + 1, written + uses, type(node)
            if kind not in classes:
                classes[kind] = issubclass(kind, (cp.Variable, cp.Parameter, cp.Power))
            if classes[kind]:
                hollow = hollow or is_hollow(node)
                if not node.args:
                    found[node.id] = node
            for item in _below(node):
                key = id(item)
                below[key] = item, uses + below[key][1] if key in below else uses
        if written > MAX_WRITTEN + MAX_DEPTH * seen:
            raise ModelError(
                f"written out, the expression has over {MAX_WRITTEN:,} parts, since it uses "
                "some again and again. Give a recursion's steps variables, tied by equalities"
            )
        if not (level := below):
            plain = not (hollow or classes.keys() & IMPLICIT)
            return Contents(list(found.values()), frozenset(classes), plain)
    raise ModelError(
        f"the expression is nested more than {MAX_DEPTH} levels deep. "
        "Use vector operations; a long sum counts as one level"
    )
