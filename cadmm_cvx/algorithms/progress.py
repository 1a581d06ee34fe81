"""The one monitor of progress, and how long each kind of iteration may go without any."""

from dataclasses import dataclass
from math import inf

from cadmm_cvx.common.stateful import Stateful

FULL_STEPS = 12  # Newton steps that are not damped: a whole run of them seldom takes over 25
DAMPED_STEPS = 150  # Newton steps that are: along a curved valley, 100 can pass with little gain
HEAVIEST_PENALTIES = 30  # updates of an exact penalty, after which the weights can add nothing
BARRIER_PROBLEMS = 25  # solved ones. Each doubles the weights at least, so they gain 7 digits.
WHOLE_RUN = 3000  # iterations. ADMM on a piecewise linear problem can rest for over 1,000.


@dataclass(eq=False)
class Progress(Stateful):
    """`waited` counts the iterations since a residual last fell below `factor` times its least."""

    factor: float = 0.7
    least: float = inf
    waited: int = 0

    def note(self, residual: float, otherwise: bool = False) -> None:
        """There may be progress `otherwise`, such as a fall of the objective."""
        if otherwise or residual < self.factor * self.least:
            self.least, self.waited = min(self.least, residual), 0
        else:
            self.waited += 1
