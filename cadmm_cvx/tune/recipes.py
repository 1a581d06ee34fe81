"""The methods that `solve` offers. A new ρ rule or acceptance test is listed here."""

from typing import NamedTuple

from cadmm_cvx.loop.acceptance import Test, always, descent
from cadmm_cvx.loop.part import Part
from cadmm_cvx.tune.anderson import Anderson
from cadmm_cvx.tune.balancing import Balancing
from cadmm_cvx.tune.interior.path import Interior
from cadmm_cvx.tune.marquardt import Marquardt
from cadmm_cvx.tune.newton import Newton
from cadmm_cvx.tune.working_set import WorkingSet


class Recipe(NamedTuple):
    """With `copies`, consensus is the paper's: on whole copies of x, in the user's coordinates."""

    copies: bool
    test: Test
    parts: tuple[type[Part], ...] = ()
    proximal: bool = True


METHODS = {
    "auto": Recipe(
        copies=False,
        test=descent,
        parts=(Balancing, Anderson, WorkingSet, Interior, Newton, Marquardt),
    ),
    "cadmm-prox": Recipe(copies=True, test=descent),
    "admm": Recipe(copies=True, test=always, proximal=False),
}
