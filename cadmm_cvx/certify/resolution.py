"""Whether double precision can hold a certified answer, in the user's own coordinates."""

import numpy as np

from cadmm_cvx.certify.claim import FEASIBLE
from cadmm_cvx.certify.stationary import ROUNDING, Verdict
from cadmm_cvx.common.communicator import Communicator
from cadmm_cvx.linalg import matrices
from cadmm_cvx.linalg.matrices import EPSILON, Array
from cadmm_cvx.scale.normal import normalised
from cadmm_cvx.scale.perturbation import perturbed
from cadmm_cvx.scale.rows import leaves
from cadmm_cvx.scale.units import Settled

LENIENCY = 30.0  # rounding may cost this many times what the certificate allows
EXACT = 1e-9  # a row whose rounding is this small beside its data is as exact as the data


def unresolved(
    points: list[tuple[Settled, Array]], verdict: Verdict, comm: Communicator, tol: float
) -> str | None:
    """The variable whose rounding spoils the answer, if one does. Points are the groups' own."""
    moved = sum((_effect(settled, point) for settled, point in points), np.zeros(2))
    with comm.alongside():
        change, violation = comm.sum(moved)
    tolerable = abs(change) + verdict.gain <= LENIENCY * verdict.tolerance
    tolerable &= violation <= LENIENCY * FEASIBLE
    vanishes = abs(verdict.value) + abs(change) <= EPSILON * verdict.tolerance  # as t⁴ does
    if tolerable and (vanishes or abs(change) <= LENIENCY * tol * abs(verdict.value)):
        return None
    # The rest of the tolerance is meant for exact fits, and excuses no misfit beyond rounding.
    own = max((_coarsest(*point, misfits_only=tolerable) for point in points), default=(0.0, ""))
    coarseness, name = max(comm.gather(own))
    return name if coarseness > EXACT else None


def rounding(points: list[tuple[Settled, Array]], comm: Communicator) -> float:
    """What the rounding of the user's variables and data can change the objective by."""
    each = ((settled.declared.objective, settled.frame.to_user(v)) for settled, v in points)
    own = sum(perturbed(form, x, ROUNDING * np.abs(x), ROUNDING)[1].sum() for form, x in each)
    with comm.alongside():
        return float(comm.sum(float(own)))


def _effect(settled: Settled, point: Array) -> Array:
    """How the objective changes from the settled data to the declared, and the violation there."""
    declared, frame = settled.declared, settled.frame
    if declared is settled.group or declared.custom:
        return np.zeros(2)
    x = frame.to_user(point)
    change = declared.objective.value(x).sum() - settled.group.objective.value(point).sum()
    terms = normalised(declared.constraints, frame.kept()).terms
    return np.array([change, sum(t.fn.value(t.argument(x), *t.params).sum() for t in terms)])


def _coarsest(settled: Settled, point: Array, misfits_only: bool) -> tuple[float, str]:
    """The largest rounding error of a row, beside what varies in it; and the variable behind it."""
    group, x, worst = settled.declared, settled.frame.to_user(point), (0.0, "")
    for B, c, _, level, *_ in leaves(group.objective, group.constraints):
        spread = matrices.typical(c - np.median(c)) if np.ptp(c) else np.inf
        misfit, rounding = np.abs(B @ x + c), ROUNDING * np.sqrt(matrices.row_squares(B, x * x))
        naught = (np.abs(c) <= rounding) & (spread < np.inf)  # a datum of 0 is like the others
        varying = np.where(naught, spread, np.minimum(np.abs(c), spread))
        errors = np.nan_to_num(rounding / (misfit + level + varying))
        has_data = c.any()  # x₁ − x₂ has none to lose
        errors *= (misfit > rounding) | (has_data and not misfits_only)
        row = int(errors.argmax())
        if errors[row] > worst[0]:
            column = int(np.abs(matrices.dense(B[[row]]).ravel() * x).argmax())
            worst = float(errors[row]), group.name(column)
    return worst
