"""The route for a term that the user gave as numpy functions."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from cadmm_cvx.certify.claim import Cut, Measure, Probe
from cadmm_cvx.certify.feasible import NO_STEP
from cadmm_cvx.common.status import Halt, Status
from cadmm_cvx.declare.prox_term import FlatTerm
from cadmm_cvx.linalg import matrices
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.local.block import ActiveSet, Block
from cadmm_cvx.scale.frame import Frame
from cadmm_cvx.split.group import Group


class CustomBlock(Block):
    """Its rows are the user's own x, and all have one scaling, since the prox has one step."""

    accuracy = precision = 1e-12
    exactly_active = constrained = True

    def __init__(self, group: Group, frame: Frame, term: FlatTerm) -> None:
        self.group, self.frame, self.term, size = group, frame, term, term.space.size
        frame = frame.head(size)  # the other columns are private variables
        self.family = f"loss: numpy {group.role}"
        eye = matrices.tidy(sp.eye_array(size, format="csr"))
        self.B = eye if frame.change is None else frame.change
        self.c = frame.to_user(np.zeros(size))
        self.owner, self.alpha = np.zeros(size, int), np.full(size, float(term.term.alpha))
        self.convex = group.convex
        self.has_active = group.role == "regularizer" and frame.change is None
        self._moves, centre = frame.lengths(self.B), frame.to_user(frame.centre)
        self.B = matrices.widened(self.B, group.shared)
        self.length = np.full(size, self._moves.max())
        values = [self.value(centre + side * self._moves) for side in (-1, 0, 1)]
        variation = np.abs(np.diff(values)).max()
        self.indicator = not 0 < variation < np.inf
        f_scale = 1.0 if self.indicator else variation / size
        self.scaling = np.maximum(f_scale / self.length**2, self.alpha)

    def _call(self, function: Callable[..., Any], *args: Any) -> Any:
        try:
            return function(*args)
        except Exception as error:
            message = f"{self.group.label(0)}: its function raised {type(error).__name__}: {error}"
            raise Halt(Status.solver_error, message) from error

    def value(self, x: Array) -> float:
        return self._call(self.term.value, x)

    def prox(self, v: Array, mu: Array) -> Array:
        return self._call(self.term.prox, v, 1 / mu[0])

    def cut(self, v: Array) -> Cut:
        u = self._call(self.term.prox, v, NO_STEP)
        return Cut(u, v - u)

    def _within(self, t: Array) -> tuple[float, Array]:
        """The value and the way to the domain. Outside, that is the value at the projection."""
        if (value := self.value(t)) < np.inf:
            return value, np.zeros(1)
        value = self.value(nearest := self.cut(t).u)
        return 0.0 if value == np.inf else value, np.abs(nearest - t)

    def measure(self, x: Array, t: Array) -> Measure:
        value, way = self._within(t)
        return Measure(value, float(way.max()), float((way / self._moves).max()))

    def probe(self, x: Array, t: Array, v: Array, mu: Array) -> Probe:
        u = self.prox(v, mu)
        return Probe(u, np.array([self._within(t)[0]]), np.array([self._within(u)[0]]))

    def active_set(self, u: Array, y: Array) -> ActiveSet:
        return np.arange(len(u)), u - self.c
