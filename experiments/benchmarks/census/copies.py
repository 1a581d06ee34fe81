"""A case whose problem has been copied, as multiprocessing and joblib do."""

import pickle
from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from typing import Any

import cadmm_cvx as cadmm
from experiments.benchmarks.census.cases import DECIDED, Case
from experiments.benchmarks.census.judge import FLOOR, TOLERANCE

COPIERS: dict[str, Callable[[Any], Any]] = {
    "deepcopy": deepcopy,
    "pickle": lambda original: pickle.loads(pickle.dumps(original)),
}


def copy_of(case: Case, how: str) -> Case:
    """The variables and constraints go with the problem, so the judge reads the copy's."""
    posed = replace(case.posed, above=None, model=None)  # closures, which only the twin needs
    problem, scene, posed, x0 = COPIERS[how]((case.problem, case.scene, posed, case.x0))
    copied = replace(case, scene=scene, posed=posed, x0=x0)
    copied.problem = problem
    return copied


def disagree(first: cadmm.Result, second: cadmm.Result, unit: float) -> bool:
    """Whether two runs both finished, and with different answers."""
    if first.status not in DECIDED or second.status not in DECIDED:
        return False
    if first.status == second.status == "converged":
        return abs(first.value - second.value) > TOLERANCE * max(abs(first.value), FLOOR * unit)
    return first.status != second.status
