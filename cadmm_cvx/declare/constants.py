"""The value of a constant expression, in the shape that its node has."""

from typing import Any

import numpy as np
from cvxpy.atoms.atom import Atom

from cadmm_cvx.common.matrices import dense
from cadmm_cvx.declare.errors import ModelError
from cadmm_cvx.declare.spelling import quote
from cadmm_cvx.declare.trees import IMPLICIT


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
