"""Where in a formula a smaller value is never worse."""

import cvxpy as cp
import numpy as np

from cadmm_cvx.declare.losses import BELOW, LOGISTIC, POS, Loss
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.split import algebra, known
from cadmm_cvx.split.foreign import Foreign
from cadmm_cvx.split.form import Term
from cadmm_cvx.split.functions import MAX
from cadmm_cvx.split.maps import PRODUCT


def trend(term: Term) -> Array:
    """For each row of the argument: 1 if the piece rises with it, −1 if it falls, and else 0."""
    fn, arg = term.fn, term.arg
    if fn is PRODUCT:
        return np.tile(
            [algebra.is_nonneg(arg.take(np.arange(k, arg.size, 2))) for k in (1, 0)],
            len(term.owner),
        )
    rises = fn in (POS, MAX, LOGISTIC) or (
        (isinstance(fn, Loss) or fn.name == "polynomial") and algebra.is_nonneg(arg)
    )
    return np.full(arg.size, 1 if rises else getattr(fn, "trend", 0))


def within(term: Term, signs: Array, agents: Array) -> tuple[Array, Array]:
    """From the pieces' signs and agents, those of the argument's rows.

    A sign is 1 where less is better, −1 where more is, and 0 where that is not known.
    """
    fn, ways = term.fn, np.zeros(term.arg.size)
    if isinstance(fn, Foreign) and not isinstance(fn.atom, cp.Constraint):
        for k, rows in enumerate(fn.rows(term.arg.size)):
            ways[rows] = fn.sign * known.direction(fn.atom, k) * fn.composed
    elif term.width:
        ways = ways + 1 if fn is BELOW else trend(term)
    if term.width:
        return signs.repeat(term.width) * ways, agents.repeat(term.width)
    return ways * (signs.min() > 0), np.full(len(ways), agents[0])
