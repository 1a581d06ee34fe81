"""Which cone, and which barrier, stands for a term. Without a cone, other phases take the run."""

from cadmm_cvx.algorithms.auto.cones.base import (
    Barrier,
    Cone,
    Multipliers,
)
from cadmm_cvx.algorithms.auto.cones.hinges import (
    Equality,
    Hinge,
    HingeBarrier,
    Interval,
    SquareHinge,
)
from cadmm_cvx.algorithms.auto.cones.maxima import (
    GaugeBarrier,
    L1Ball,
    MaxBarrier,
    SumLargest,
)
from cadmm_cvx.algorithms.auto.cones.second_order import (
    BallBarrier,
    NormBall,
    NormBarrier,
    NormEpigraph,
    SecondOrderCone,
)
from cadmm_cvx.algorithms.auto.cones.semidefinite import LogDet, Nuclear, PsdCone
from cadmm_cvx.algorithms.auto.cones.smooth_losses import PositiveLoss, Quadratic, SmoothLoss
from cadmm_cvx.algorithms.auto.cones.standard_form import StandardPsdCone, is_standard
from cadmm_cvx.declare.losses import ABS, BALL, SQUARE, SQUARE_GAP, ZERO, Shifted
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.local.block import Block
from cadmm_cvx.local.gauges import GaugeKernel, MaxKernel
from cadmm_cvx.local.prox import Kernel, RadialKernel
from cadmm_cvx.local.spectral import SpectralKernel, SymmetricKernel

ENTRIES = 8_000_000  # of the dense matrices that a spectral kernel turns for one step
SPECTRAL = {"semidefinite": PsdCone, "log_det": LogDet, "normNuc": Nuclear}
PLAIN = {SQUARE: Quadratic, BALL: Interval, ZERO: Equality}


def cone_for(kernel: Block, rho: Array, every: list[Block] | None) -> Cone | None:
    """In one process, `every` has all the blocks."""
    if type(kernel) is Kernel and kernel.loss is SQUARE_GAP:
        return SquareHinge(kernel, rho)
    if not isinstance(kernel, Kernel) or not kernel.convex or kernel.linearised:
        return None
    loss, params, far = kernel.loss, kernel.params, None
    if isinstance(kernel, MaxKernel):
        return SumLargest(kernel, rho, kernel.count)
    if isinstance(kernel, GaugeKernel):
        return (L1Ball if kernel.inner == 1 else SecondOrderCone)(kernel, rho)
    if isinstance(kernel, RadialKernel):
        return (
            NormEpigraph(kernel, rho)
            if loss is ABS
            else NormBall(kernel, rho)
            if loss is BALL
            else None
        )
    if isinstance(kernel, SymmetricKernel) and every and is_standard(kernel, every):
        return StandardPsdCone(kernel, rho)
    if isinstance(kernel, SpectralKernel):
        kind = SPECTRAL.get(kernel.name) if kernel.moves * len(kernel.c) <= ENTRIES else None
        return kind and kind(kernel, rho)
    if loss in PLAIN:
        return PLAIN[loss](kernel, rho)
    if isinstance(loss, Shifted):
        loss, far, params = loss.loss, params[0], params[1:]
    if loss.dual:
        return Hinge(kernel, rho, loss.dual(kernel.term.weight, *params), far)
    return (PositiveLoss if loss.positive else SmoothLoss)(kernel, rho) if loss.smooth else None


def barrier_for(kernel: Kernel, duals: Multipliers, tau: float) -> Barrier:
    if isinstance(kernel, GaugeKernel):
        return GaugeBarrier(kernel, duals, tau)
    if isinstance(kernel, MaxKernel):
        return MaxBarrier(kernel, duals, tau)
    if kernel.loss is BALL:
        return BallBarrier(kernel, duals, tau)
    return (Barrier if kernel.loss.smooth else HingeBarrier if kernel.width == 1 else NormBarrier)(
        kernel, duals, tau
    )
