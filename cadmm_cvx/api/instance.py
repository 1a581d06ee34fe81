"""What a problem file returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from cadmm_cvx.api.problem import Problem


@dataclass(frozen=True, eq=False)
class Instance:
    """A problem, with a start, the true solution and a label for each entry of x, if known."""

    problem: Problem
    x0: Any = None
    truth: Any = None
    names: Sequence[str] | None = None
