"""Walk, evaluate and copy cvxpy's trees, some of whose nodes hold more than their arguments."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.lin_ops.lin_utils import ID_COUNTER
from cvxpy.transforms.indicator import indicator
from cvxpy.transforms.partial_optimize import PartialProblem

from cadmm_cvx.declare.errors import ModelError
from cadmm_cvx.declare.space import is_unnamed
from cadmm_cvx.declare.spelling import quote
from cadmm_cvx.linalg.matrices import dense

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


def value_of(node: Any) -> Any:
    """cvxpy's `.value` may lack an axis, and the atoms above then broadcast it wrongly."""
    if not (node.args and node.size and isinstance(node, Atom)) or type(node) in IMPLICIT:
        return shaped(node, node.value)
    values = [value_of(arg) for arg in node.args]
    try:
        value = node.numeric(values)
    except ValueError:  # stacks take no sparse matrices
        value = node.numeric(list(map(dense, values)))
    return shaped(node, value)


def shaped(node: Any, value: Any) -> Any:
    """Only axes of length 1 may differ."""
    if value is None or np.shape(value) == node.shape:
        return value
    if node.size and np.squeeze(dense(value)).shape != tuple(n for n in node.shape if n != 1):
        raise ModelError(
            f"{quote(node)} has the shape {node.shape}, but cvxpy gives it a value of shape "
            f"{np.shape(value)}. Work it out with numpy instead"
        )
    return dense(value).reshape(node.shape)


def reserve_ids(last: int) -> None:
    """cvxpy tells variables apart by ids, which each process counts from 1."""
    ID_COUNTER.count = max(ID_COUNTER.count, last + 1)


class Trees(NamedTuple):
    """Copied before their owner. Arguments come first, so that the copying need not go deep."""

    nodes: list[Any]
    unnamed: list[cp.Variable]
    last_id: int

    @classmethod
    def of(cls, roots: Iterable[Any]) -> "Trees":
        found = nodes(roots)[::-1]
        unnamed = [node for node in found if isinstance(node, cp.Variable) and is_unnamed(node)]
        return cls(found, unnamed, ID_COUNTER.count - 1)

    def restore(self) -> None:
        """A deep copy has new ids, and its default names must follow them."""
        reserve_ids(self.last_id)
        for variable in self.unnamed:
            variable._name = f"var{variable.id}"
