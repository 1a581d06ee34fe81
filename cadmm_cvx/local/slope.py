"""The objective's slope over distance at the start, which is the paper's methods' default ρ."""

import numpy as np

from cadmm_cvx.common.communicator import Communicator
from cadmm_cvx.linalg import matrices
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.local.block import Block
from cadmm_cvx.local.conic import ConicBlock
from cadmm_cvx.local.copies import Copies
from cadmm_cvx.local.custom_block import CustomBlock
from cadmm_cvx.local.prox import ProxOperator
from cadmm_cvx.local.view import weighted_rows
from cadmm_cvx.split.form import Form

Secant = tuple[float, float]  # how much f changes over a move, and the move's squared length in x


def slope_over_distance(agents: Copies, x: Array, comm: Communicator) -> float:
    own = comm.together(lambda: [_secant(block, x) for block in agents.blocks])
    variation, length = np.sum([(0.0, 0.0), *own], axis=0)
    x = x if x.any() else np.ones_like(x)
    variation = variation + np.abs(agents.slope) @ np.abs(x)
    length = max(length, agents.squared_length(x))
    variation, length, count = comm.sum((variation, length, len(agents.weight)))
    return float(variation / length if 0 < variation < np.inf else 1 / count)


def _secant(block: Block, x: Array) -> Secant:
    if isinstance(block, ProxOperator):
        return (0.0, 0.0) if block.indicator else _of_operator(block, x)
    if isinstance(block, ConicBlock):
        return _of_conic(block, x if (block.B @ x).any() else np.ones_like(x))
    if not isinstance(block, CustomBlock):  # it was not built in time
        return 0.0, 0.0
    x = x if x.any() else np.ones_like(x)
    variation = abs(block.value(x) - block.value(0 * x))
    return (variation, float(x @ x)) if np.isfinite(variation) else (0.0, 0.0)


def _of_operator(operator: ProxOperator, x: Array) -> Secant:
    t, weight = operator.B @ x + operator.c, operator.term.weight
    t = t if t.any() else np.ones_like(t)
    zero, rows = operator.values(0 * t), np.repeat(weight, operator.width)
    variation = np.maximum(np.abs(operator.values(t) - zero), np.abs(operator.values(-t) - zero))
    if not np.isfinite(total := weight @ variation):  # as outside the domain of a logarithm
        t = operator.length
        total = operator.scaling @ (t * t)
    return float(total), float(rows @ (t * t) / ((rows * operator.squares).mean() or np.inf))


def _of_conic(block: ConicBlock, x: Array) -> Secant:
    """Between 0 and x, once x is at least as far out as the objective's kinks."""
    objective = block.group.objective
    leaves = [form for form in objective.nonlinear.walk() if form.B is not None]
    kinks = np.concatenate([[0.0], *(f.c / np.sqrt(matrices.row_squares(f.B)) for f in leaves)])
    x = x * max(1.0, matrices.typical(kinks[np.isfinite(kinks)]) / np.sqrt(x @ x))
    point = np.append(x, block.private)
    weight = np.array([_mean_weight(s.agent.objective, len(x)) for s in block.subproblems])
    weight = weight[block.owner]
    for far, near in ((point, 0 * point), (2 * np.abs(point), np.abs(point))):
        variation = float(np.abs(objective.value(far) - objective.value(near)).sum())
        if np.isfinite(variation):
            return variation, float(weight @ (block.B @ x) ** 2 / weight.mean())
    return 0.0, 0.0


def _mean_weight(objective: Form, shared: int) -> float:
    if weights := [w for _, w in weighted_rows(objective.nonlinear, np.ones(1))]:
        return float(np.concatenate(weights).mean())
    linear = np.zeros((1, 1)) if objective.B is None else objective.B[:, :shared]
    return float(np.sqrt(matrices.row_squares(linear)[0])) or 1.0
