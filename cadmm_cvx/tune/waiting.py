"""How long the plain iteration runs before second-order steps are worth their cost."""

from cadmm_cvx.common.grams import DENSE_LIMIT

PLAIN_FIRST = 6  # iterations, which find the basin and a first ρ
CONIC_FIRST = 15  # the same with conic solves, of which a Newton step takes two or three


def plain_first(size: int, conic: bool) -> int:
    """For a dense matrix of this size, whose factorisation costs (size/100)² iterations."""
    return (CONIC_FIRST if conic else PLAIN_FIRST) + (min(size, DENSE_LIMIT) // 100) ** 2
