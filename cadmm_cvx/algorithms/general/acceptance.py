"""Step 4. A test says whether a proposal counts as an outer step, and whether z moves to it."""

from collections.abc import Callable
from math import inf

from cadmm_cvx.algorithms.general.state import Iterate, Report

Test = Callable[[Iterate, Report], tuple[bool, bool]]
NEARLY_SOLVED = 0.01  # the inner problem's squared error, over its squared way from z: one digit


def always(state: Iterate, report: Report) -> tuple[bool, bool]:
    """Classical ADMM."""
    return True, True


def descent(state: Iterate, report: Report) -> tuple[bool, bool]:
    """The paper's test."""
    accepted = report.merit + report.proximal < state.merit
    return accepted, accepted or is_undecided(state, report)


def is_undecided(state: Iterate, report: Report) -> bool:
    """Whether z should move although the test did not pass.

    The inner problem's exact solution would pass it. So z moves when that problem is solved to
    rounding; or nearly solved, while the test cannot tell, because the proposal is not yet
    feasible or the two values differ by rounding alone.
    """
    if report.inner_error <= 0:
        return True
    if report.inner_error > NEARLY_SOLVED * report.inner_move:
        return False
    excess = report.merit + report.proximal - state.merit
    return report.merit == inf or excess <= report.value_rounding
