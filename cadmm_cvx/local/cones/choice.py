"""Which cone, and which barrier, stands for a term. Without a cone, other phases take the run."""

from cadmm_cvx.declare.losses import ABS, BALL, SQUARE, SQUARE_GAP, ZERO, Shifted
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.local.block import Block
from cadmm_cvx.local.cones.base import Barrier, Cone, Multipliers
from cadmm_cvx.local.cones.hinges import (
    Equality,
    Hinge,
    HingeBarrier,
    Interval,
    SquareHinge,
)
from cadmm_cvx.local.cones.maxima import GaugeBarrier, L1Ball, MaxBarrier, SumLargest
from cadmm_cvx.local.cones.second_order import (
    BallBarrier,
    NormBall,
    NormBarrier,
    NormEpigraph,
    SecondOrderCone,
)
from cadmm_cvx.local.cones.semidefinite import LogDet, Nuclear, PsdCone
from cadmm_cvx.local.cones.smooth_losses import PositiveLoss, Quadratic, SmoothLoss
from cadmm_cvx.local.cones.standard_form import StandardPsdCone, is_standard
from cadmm_cvx.local.gauges import GaugeProx, MaxProx
from cadmm_cvx.local.prox import ProxOperator, RadialProx
from cadmm_cvx.local.spectral import SpectralProx, SymmetricProx

ENTRIES = 8_000_000  # of the dense matrices that a spectral operator turns for one step
SPECTRAL = {"semidefinite": PsdCone, "log_det": LogDet, "normNuc": Nuclear}
PLAIN = {SQUARE: Quadratic, BALL: Interval, ZERO: Equality}


def cone_for(operator: Block, rho: Array, every: list[Block] | None) -> Cone | None:
    """In one process, `every` has all the blocks."""
    if type(operator) is ProxOperator and operator.loss is SQUARE_GAP:
        return SquareHinge(operator, rho)
    if not isinstance(operator, ProxOperator) or not operator.convex or operator.linearised:
        return None
    loss, params, far = operator.loss, operator.params, None
    if isinstance(operator, MaxProx):
        return SumLargest(operator, rho, operator.count)
    if isinstance(operator, GaugeProx):
        return (L1Ball if operator.inner == 1 else SecondOrderCone)(operator, rho)
    if isinstance(operator, RadialProx):
        return (
            NormEpigraph(operator, rho)
            if loss is ABS
            else NormBall(operator, rho)
            if loss is BALL
            else None
        )
    if isinstance(operator, SymmetricProx) and every and is_standard(operator, every):
        return StandardPsdCone(operator, rho)
    if isinstance(operator, SpectralProx):
        kind = SPECTRAL.get(operator.name) if operator.moves * len(operator.c) <= ENTRIES else None
        return kind and kind(operator, rho)
    if loss in PLAIN:
        return PLAIN[loss](operator, rho)
    if isinstance(loss, Shifted):
        loss, far, params = loss.loss, params[0], params[1:]
    if loss.dual:
        return Hinge(operator, rho, loss.dual(operator.term.weight, *params), far)
    return (PositiveLoss if loss.positive else SmoothLoss)(operator, rho) if loss.smooth else None


def barrier_for(operator: ProxOperator, duals: Multipliers, tau: float) -> Barrier:
    if isinstance(operator, GaugeProx):
        return GaugeBarrier(operator, duals, tau)
    if isinstance(operator, MaxProx):
        return MaxBarrier(operator, duals, tau)
    if operator.loss is BALL:
        return BallBarrier(operator, duals, tau)
    return (
        Barrier if operator.loss.smooth else HingeBarrier if operator.width == 1 else NormBarrier
    )(operator, duals, tau)
