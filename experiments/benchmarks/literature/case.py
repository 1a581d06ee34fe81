"""One problem, stated twice: in cvxpy for the library, and in numpy for the judge."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

import cadmm_cvx as cadmm

Rows = Callable[..., Sequence[Any]]


@dataclass(frozen=True)
class Case:
    """The numpy functions take the values of the shared variables, then of the private ones.

    Attributes:
        objective: The whole objective in numpy, regulariser included.
        zero: The arrays that must be 0.
        nonneg: The arrays that must be 0 or more. The variables' attributes are among them.
        kinks: Whether the objective is not smooth, so that the judge also searches without slopes.
    """

    shared: Any
    agents: Any
    objective: Callable[..., Any]
    _: KW_ONLY
    regularizer: Any = None
    constraints: Sequence[Any] = ()
    private: Sequence[cp.Variable] = ()
    zero: Rows | None = None
    nonneg: Rows | None = None
    kinks: bool = False
    x0: Any = None

    @cached_property
    def problem(self) -> cadmm.Problem:
        return cadmm.Problem(
            self.shared, self.agents, regularizer=self.regularizer, constraints=self.constraints
        )

    @property
    def variables(self) -> list[cp.Variable]:
        return [*(self.shared if isinstance(self.shared, list) else [self.shared]), *self.private]

    def equalities(self, values: Sequence[np.ndarray]) -> np.ndarray:
        return flat(self.zero(*values) if self.zero else [])

    def inequalities(self, values: Sequence[np.ndarray]) -> np.ndarray:
        return flat(self.nonneg(*values) if self.nonneg else [])

    def violation(self, values: Sequence[np.ndarray]) -> float:
        """The largest, as the constraints are declared."""
        return float(flat([0, abs(self.equalities(values)), -self.inequalities(values)]).max())


def flat(arrays: Sequence[Any]) -> np.ndarray:
    return np.concatenate([np.zeros(0), *map(np.ravel, arrays)])


def blocks(rows: int, agents: int) -> list[np.ndarray]:
    """Each agent's rows."""
    return np.array_split(np.arange(rows), agents)
