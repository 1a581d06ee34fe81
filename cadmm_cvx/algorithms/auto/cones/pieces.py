"""Which piece stands for a kernel. A kernel without one leaves the run to the other parts."""

from cadmm_cvx.algorithms.auto.cones.cones import Ball, Cone, Norm
from cadmm_cvx.algorithms.auto.cones.gaps import Gap
from cadmm_cvx.algorithms.auto.cones.hinges import (
    Diamond,
    Equality,
    Hinge,
    Interval,
    Largest,
)
from cadmm_cvx.algorithms.auto.cones.piece import Piece
from cadmm_cvx.algorithms.auto.cones.semidefinite import LogDet, Nuclear, Semidefinite
from cadmm_cvx.algorithms.auto.cones.smooth import Positive, Quadratic, Smooth
from cadmm_cvx.algorithms.auto.cones.standard import Standard, is_standard
from cadmm_cvx.common.matrices import Array
from cadmm_cvx.declare.losses import (
    ABS,
    BALL,
    SQUARE,
    SQUARE_GAP,
    ZERO,
    Shifted,
)
from cadmm_cvx.local.block import Block
from cadmm_cvx.local.gauges import GaugeKernel, MaxKernel
from cadmm_cvx.local.kernels import Kernel, RadialKernel
from cadmm_cvx.local.spectral import SpectralKernel, SymmetricKernel

ENTRIES = 8_000_000  # of the dense matrices that a spectral kernel turns for one step
SPECTRAL = {"semidefinite": Semidefinite, "log_det": LogDet, "normNuc": Nuclear}
PLAIN = {SQUARE: Quadratic, BALL: Interval, ZERO: Equality}


def piece(kernel: Block, rho: Array, every: list[Block] | None) -> Piece | None:
    """In one process, `every` has all the blocks."""
    if type(kernel) is Kernel and kernel.loss is SQUARE_GAP:
        return Gap(kernel, rho)
    if not isinstance(kernel, Kernel) or not kernel.convex or kernel.linearised:
        return None
    loss, params, far = kernel.loss, kernel.params, None
    if isinstance(kernel, MaxKernel):
        return Largest(kernel, rho, kernel.count)
    if isinstance(kernel, GaugeKernel):
        return (Diamond if kernel.inner == 1 else Cone)(kernel, rho)
    if isinstance(kernel, RadialKernel):
        return Norm(kernel, rho) if loss is ABS else Ball(kernel, rho) if loss is BALL else None
    if isinstance(kernel, SymmetricKernel) and every and is_standard(kernel, every):
        return Standard(kernel, rho)
    if isinstance(kernel, SpectralKernel):
        kind = SPECTRAL.get(kernel.name) if kernel.moves * len(kernel.c) <= ENTRIES else None
        return kind and kind(kernel, rho)
    if loss in PLAIN:
        return PLAIN[loss](kernel, rho)
    if isinstance(loss, Shifted):
        loss, far, params = loss.loss, params[0], params[1:]
    if loss.dual:
        return Hinge(kernel, rho, loss.dual(kernel.term.weight, *params), far)
    return (Positive if loss.positive else Smooth)(kernel, rho) if loss.smooth else None
