"""A problem of the suite: our declaration, its rivals, and a judge written in numpy."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

import cvxpy as cp
import numpy as np

import cadmm_cvx as cadmm

Point = list[np.ndarray]
Peer = Callable[[], Point]  # raises `cp.SolverError` unless its own convergence test ends it


class Kind(StrEnum):
    LINEAR = "generalised linear"
    MINIMAX = "multinomial, minimax"
    SPARSE = "sparse data"
    MATRIX = "matrix"
    IMAGING = "imaging"
    CLUSTERING = "clustering"
    FACTORS = "factorisation"
    CONTROL = "control"
    POWER = "power flow"
    SMOOTH = "smooth non-convex"
    GALLERY = "gallery"


@dataclass(frozen=True)
class Model:
    """Our declaration. The values of `answer` are the point to judge; `options` hold the start."""

    problem: cadmm.Problem
    answer: Sequence[cp.Expression]
    options: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Case:
    """The data is drawn already. `model` and each peer declare the problem anew when called.

    `objective` and `excess` take a point's arrays. Nothing in `excess` is positive where it is
    feasible. A `baseline` problem is one of those that first showed us to be slow.
    """

    kind: Kind
    size: str
    model: Callable[[], Model]
    objective: Callable[..., Any]
    general: Mapping[str, Peer]
    specialists: Mapping[str, Peer] = field(default_factory=dict)
    excess: Callable[..., list[Any]] = lambda *_: []
    convex: bool = True
    baseline: bool = False

    def declare(self) -> tuple[cadmm.Problem, dict[str, Any]]:
        """Our problem, and the keywords for its `solve`."""
        model = self.model()
        return model.problem, model.options

    def judge(self, point: Point) -> tuple[float, float]:
        """The objective, and the largest violation of a constraint."""
        violation = np.max([0, *map(np.max, self.excess(*point))])
        return float(self.objective(*point)), float(violation)


def values(answer: Sequence[cp.Expression]) -> Point:
    return [np.full(e.shape, np.nan) if e.value is None else np.asarray(e.value) for e in answer]


def dealt(agents: int, *arrays: Any) -> list[tuple[Any, ...]]:
    """Each agent's consecutive rows of the arrays, which may be sparse."""
    ends = np.linspace(0, arrays[0].shape[0], agents + 1).astype(int)
    return [tuple(a[ends[i] : ends[i + 1]] for a in arrays) for i in range(agents)]
