"""The objective's slope over distance at the start, which is the paper's methods' default ρ."""

import numpy as np

from cadmm_cvx.common.communicator import Team
from cadmm_cvx.linalg import matrices
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.local.block import Block
from cadmm_cvx.local.conic import ConicBlock
from cadmm_cvx.local.copies import Copies
from cadmm_cvx.local.custom_block import CustomBlock
from cadmm_cvx.local.prox import Kernel
from cadmm_cvx.local.view import weighted_rows
from cadmm_cvx.split.form import Form

Secant = tuple[float, float]  # how much f changes over a move, and the move's squared length in x


def slope_over_distance(agents: Copies, x: Array, team: Team) -> float:
    own = team.together(lambda: [_secant(block, x) for block in agents.blocks])
    rise, length = np.sum([(0.0, 0.0), *own], axis=0)
    x = x if x.any() else np.ones_like(x)
    rise, length = rise + np.abs(agents.slope) @ np.abs(x), max(length, agents.squared_length(x))
    rise, length, count = team.sum((rise, length, len(agents.weight)))
    return float(rise / length if 0 < rise < np.inf else 1 / count)


def _secant(block: Block, x: Array) -> Secant:
    if isinstance(block, Kernel):
        return (0.0, 0.0) if block.limit else _of_kernel(block, x)
    if isinstance(block, ConicBlock):
        return _of_conic(block, x if (block.B @ x).any() else np.ones_like(x))
    if not isinstance(block, CustomBlock):  # it was not built in time
        return 0.0, 0.0
    x = x if x.any() else np.ones_like(x)
    rise = abs(block.value(x) - block.value(0 * x))
    return (rise, float(x @ x)) if np.isfinite(rise) else (0.0, 0.0)


def _of_kernel(kernel: Kernel, x: Array) -> Secant:
    t, weight = kernel.B @ x + kernel.c, kernel.term.weight
    t = t if t.any() else np.ones_like(t)
    zero, rows = kernel.values(0 * t), np.repeat(weight, kernel.width)
    rise = np.maximum(np.abs(kernel.values(t) - zero), np.abs(kernel.values(-t) - zero))
    if not np.isfinite(total := weight @ rise):  # as outside the domain of a logarithm
        t = kernel.length
        total = kernel.stiffness @ (t * t)
    return float(total), float(rows @ (t * t) / ((rows * kernel.squares).mean() or np.inf))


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
        rise = float(np.abs(objective.value(far) - objective.value(near)).sum())
        if np.isfinite(rise):
            return rise, float(weight @ (block.B @ x) ** 2 / weight.mean())
    return 0.0, 0.0


def _mean_weight(objective: Form, shared: int) -> float:
    if weights := [w for _, w in weighted_rows(objective.nonlinear, np.ones(1))]:
        return float(np.concatenate(weights).mean())
    linear = np.zeros((1, 1)) if objective.B is None else objective.B[:, :shared]
    return float(np.sqrt(matrices.row_squares(linear)[0])) or 1.0
