"""What the baselines say about their settings, and about problems that they are not made for."""

import warnings
from math import inf
from numbers import Real

from cadmm_cvx.algorithms import Agents, Algorithm
from cadmm_cvx.declare.errors import ModelError


def check_positive(algorithm: Algorithm, *names: str, most: float = inf) -> None:
    for name in names:
        value = getattr(algorithm, name)
        is_number = isinstance(value, Real) and not isinstance(value, bool)
        if value is not None and not (
            is_number and 0 < float(value) < inf and float(value) <= most
        ):
            bound = f" and at most {most:g}" if most < inf else ""
            raise ModelError(
                f"{type(algorithm).__name__}: {name} must be a finite number above 0{bound}; "
                f"got {value!r:.60}"
            )


def warn_unless_smooth(algorithm: Algorithm, agents: Agents) -> None:
    if not agents.smooth:
        warnings.warn(
            f"{type(algorithm).__name__} is made for smooth agents, and this problem has kinks. It "
            "runs, but may never settle.",
            stacklevel=2,
        )
