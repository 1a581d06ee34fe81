"""All that a certificate may know: the terms, as functions of their rows, and their units."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from cadmm_cvx.linalg.matrices import Array, Matrix
from cadmm_cvx.scale.frame import Frame

FEASIBLE = 1e-7  # the largest sum of the constraints' relative violations that counts as none
EXACT = 1e-13  # a sum that is this small beside its terms is 0 but for rounding


class Measure(NamedTuple):
    """The objective, and the constraints' violations: as declared, and each over its own scale."""

    value: float = 0.0
    violation: float = 0.0
    relative: float = 0.0


class Local(NamedTuple):
    """At a point, a term such as exp can be far flatter and smaller than at the data's centre.

    `softening` is the factor on its rows' scaling, and 0 where a hinge is idle. `violation` is
    relative to the sizes there.
    """

    softening: Array | float = 1.0
    violation: float = 0.0


class Probe(NamedTuple):
    """A prox u; and for each piece of the term, its values at the point and at u."""

    u: Array
    here: Array
    there: Array


class Cut(NamedTuple):
    """Every feasible t has normalᵀ(t − u) ≤ Σ slack + Σ leak·(a private move, in units).

    Both are spread over the rows of the piece that they come from.
    """

    u: Array
    normal: Array
    slack: Array | float = 0.0
    leak: Array | float = 0.0


class Gradients(NamedTuple):
    """Multipliers on rows B of the settled coordinates, with those rows' natural sizes."""

    B: Matrix
    s: Array
    scaling: Array
    length: Array


class BlockData(Protocol):
    """φ(B·x + c), a sum of pieces. `piece` is each row's. See `Block` for the rest."""

    B: Matrix
    c: Array
    scaling: Array
    length: Array
    alpha: Array
    accuracy: float
    precision: float
    indicator: bool
    constrained: bool
    polyhedral: bool

    @property
    def piece(self) -> Array: ...
    def measure(self, x: Array, t: Array) -> Measure: ...
    def locally(self, x: Array) -> Local: ...
    def probe(self, x: Array, t: Array, v: Array, mu: Array) -> Probe: ...
    def cut(self, v: Array) -> Cut: ...
    def gradients(self, s: Array) -> Gradients: ...


class ProblemData(Protocol):
    """This rank's share of the problem: constant + slopeᵀx + the sum of the blocks."""

    frame: Frame
    constant: float
    slope: Array

    @property
    def blocks(self) -> Sequence[BlockData]: ...
