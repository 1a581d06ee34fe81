"""The convex and concave atoms of cvxpy that a form can hold whole, and what is known of each.

An atom is looked up by its very class. A subclass is another atom.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.quad_form import QuadForm
from scipy.special import entr

from cadmm_cvx.declare.exponentials import OF_ATOMS, Steep
from cadmm_cvx.declare.losses import HUBER, LOGISTIC
from cadmm_cvx.linalg.matrices import EPSILON, Array
from cadmm_cvx.split import slopes
from cadmm_cvx.split.optimum import Optimum
from cadmm_cvx.split.slopes import adjoint, along_axis, entrywise, hermitian_part, spectral, top

FIRST, SECOND, BOTH = (0,), (1,), (0, 1)


class Known(NamedTuple):
    """`degree` is that of homogeneity, with all arguments scaled together.

    The arguments listed in `hermitian` count by their Hermitian part. Those in `bounded` are at
    least `floor`: in their eigenvalues if they are `hermitian`, and else in each entry.
    """

    slope: slopes.Slope
    degree: float | None = None
    smooth: bool = True
    bounded: tuple[int, ...] = ()
    hermitian: tuple[int, ...] = ()
    floor: float = 0.0

    @property
    def divides(self) -> bool:
        """Whether it is a quotient, whose divisor is its second argument."""
        return 1 in self.bounded


def _kinked(slope: slopes.Slope, hermitian: tuple[int, ...] = ()) -> Known:
    """Norms, maxima and their kin."""
    return Known(slope, 1, False, hermitian=hermitian)


def _of_loss(loss: Steep) -> Known:
    return Known(entrywise(lambda x: loss.sign * loss.slope(x)), bounded=FIRST * loss.positive)


def _power(atom: Any) -> Known:
    p = float(atom.p.value)
    return Known(slopes.power, p, bounded=() if is_even(atom) or p in (0, 1) else FIRST)


def _pnorm(atom: Any) -> Known:
    return Known(along_axis(slopes.pnorm), 1, False, FIRST if atom.p < 1 else ())


def _geo_mean(atom: Any) -> Known:
    """Like a norm, it has a kink where its entries are 0."""
    return Known(along_axis(slopes.geo_mean), 1, False, FIRST if len(atom.w) > 1 else ())


def is_even(atom: Any) -> bool:
    """Whether this is a power that cvxpy's solvers take for either sign of its base."""
    if type(atom) not in (cp.Power, cp.PowerApprox):
        return False
    p = float(atom.p_used or atom.p.value)
    # The tree of second-order cones for any other p has the base on both sides.
    return p > 1 and (np.log2(p) % 1 == 0 if type(atom) is cp.PowerApprox else p % 2 == 0)


ATOMS: dict[type, Known | Callable[[Any], Known]] = {
    cp.abs: _kinked(entrywise(np.sign)),
    cp.maximum: _kinked(slopes.extreme(np.argmax)),
    cp.minimum: _kinked(slopes.extreme(np.argmin)),
    cp.huber: Known(lambda atom, w, x: [w * HUBER.slope(x, atom.M.value)]),
    cp.logistic: Known(entrywise(LOGISTIC.slope)),
    **{atom: _of_loss(loss) for atom, loss in OF_ATOMS.items()},
    cp.log1p: Known(entrywise(lambda x: 1 / (1 + x)), bounded=FIRST, floor=-1.0),
    cp.kl_div: Known(entrywise(lambda x, y: np.log(x / y), lambda x, y: 1 - x / y), 1, True, BOTH),
    cp.rel_entr: Known(
        entrywise(lambda x, y: 1 + np.log(x / y), lambda x, y: -x / y), 1, True, BOTH
    ),
    cp.Power: _power,
    cp.PowerApprox: _power,
    cp.Pnorm: _pnorm,
    cp.PnormApprox: _pnorm,
    cp.GeoMean: _geo_mean,
    cp.GeoMeanApprox: _geo_mean,
    cp.max: _kinked(along_axis(lambda atom, rows: top(rows, 1))),
    cp.min: _kinked(along_axis(lambda atom, rows: top(-rows, 1))),
    cp.sum_largest: _kinked(along_axis(lambda atom, rows: top(rows, atom.k))),
    cp.norm1: _kinked(along_axis(lambda atom, rows: np.sign(rows))),
    cp.norm_inf: _kinked(along_axis(lambda atom, rows: np.sign(rows) * top(np.abs(rows), 1))),
    cp.cummax: _kinked(slopes.cummax),
    cp.dotsort: Known(slopes.dotsort, smooth=False),
    cp.log_sum_exp: Known(slopes.log_sum_exp),
    cp.quad_over_lin: Known(slopes.quad_over_lin, 1, bounded=SECOND),
    QuadForm: Known(slopes.quad_form),
    cp.MatrixFrac: Known(slopes.matrix_frac, 1, True, SECOND, SECOND),
    cp.sigma_max: _kinked(slopes.singular(1)),
    cp.normNuc: _kinked(slopes.singular(None)),
    cp.lambda_max: _kinked(spectral(lambda atom, values: top(values, 1)), FIRST),
    cp.lambda_sum_largest: _kinked(spectral(lambda atom, values: top(values, atom.k)), FIRST),
    cp.log_det: Known(spectral(lambda atom, values: 1 / values), None, True, FIRST, FIRST),
    cp.tr_inv: Known(spectral(lambda atom, values: -(values**-2.0)), -1, True, FIRST, FIRST),
    cp.von_neumann_entr: Known(
        spectral(lambda atom, values: -1 - np.log(values)), None, True, FIRST, FIRST
    ),
    cp.quantum_rel_entr: Known(slopes.quantum_rel_entr, 1, True, BOTH, BOTH),
    Optimum: Known(Optimum.slopes, smooth=False),
}


def known(atom: Any) -> Known:
    entry = ATOMS[type(atom)]
    return entry if isinstance(entry, Known) else entry(atom)


def domain(atom: Any) -> list[Any]:
    """The constraints that cvxpy's solvers put on the arguments. Its own list differs twice."""
    if is_even(atom):
        return []
    if type(atom) is cp.MatrixFrac and not (P := atom.args[1]).is_hermitian():
        return [*atom._domain(), P == P.H]
    return atom._domain()


def direction(atom: Any, k: int) -> int:
    """1 if the atom rises with this argument, −1 if it falls, else 0. cvxpy errs on even powers."""
    if is_even(atom):
        return 1 if atom.args[0].is_nonneg() else -1 if atom.args[0].is_nonpos() else 0
    return 1 if atom.is_incr(k) else -1 if atom.is_decr(k) else 0


def inside(atom: Any, values: list[Array], margin: float, divisor: float) -> list[Array]:
    """The arguments, with `margin` or `divisor` in place of what lies on or beyond the edge.

    A constraint holds them within the domain, but only to the accuracy of the iteration.
    """
    facts, values = known(atom), list(values)
    for k in facts.hermitian:
        values[k] = hermitian_part(values[k])
    for k in facts.bounded:
        least = divisor if k else margin
        if k not in facts.hermitian:
            values[k] = np.where(values[k] <= facts.floor, facts.floor + least, values[k])
        elif _cholesky(values[k]) is None:
            sizes, vectors = np.linalg.eigh(values[k])
            rounding = 4 * len(sizes) ** 2 * EPSILON * sizes.max() * bool(least)
            values[k] = (vectors * np.maximum(sizes, max(least, rounding))) @ adjoint(vectors)
    return values


def _cholesky(matrix: Array) -> Array | None:
    """None unless the matrix is definite."""
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return None


def value(atom: Any, values: list[Array], divisor: float = 0.0) -> Array:
    """cvxpy's value, at arguments that are moved into the domain."""
    kind = type(atom)
    if kind is cp.von_neumann_entr:  # cvxpy has −∞ if rounding makes a 0 negative
        return entr(np.linalg.eigvalsh(values[0]).clip(0)).sum()
    if kind in (cp.log_det, cp.tr_inv):  # they are infinite on the edge
        return atom.numeric([hermitian_part(values[0])])
    values = inside(atom, values, 0.0, divisor)
    if kind is cp.MatrixFrac:  # with an inverse, rounding can make it negative
        if (factor := _cholesky(values[1])) is None:
            return np.array(np.inf)
        return np.square(np.linalg.norm(np.linalg.solve(factor, values[0])))
    return atom.numeric([np.abs(values[0])] if is_even(atom) else values)
