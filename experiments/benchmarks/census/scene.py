"""A family is written once and built twice: in the user's units, and as its well-scaled twin.

Both builds start from one seed, so they must draw the same random numbers in the same order.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import cvxpy as cp
import numpy as np

from experiments.benchmarks.census.hazards import Hazard

# Origins and units: Unix times in hours and in days, a northing in metres, a latitude in degrees.
FAR = ((1.7e9, 3600.0), (1.7e9, 86400.0), (1.7e12, 3.6e6), (5.4e6, 10.0), (48.137, 1e-3))
NO_BOUND = 1e20

Transform = Callable[[cp.Expression], cp.Expression]

_exact = np.vectorize(Fraction, otypes=[object])


@dataclass
class Unknown:
    """A variable x, which stands for the twin's v = mixing · (x − origin) / unit."""

    x: cp.Variable
    origin: np.ndarray
    unit: np.ndarray
    limits: list[cp.Constraint]
    mixing: np.ndarray | None = None

    @property
    def scaled(self) -> cp.Expression:
        """(x − origin) / unit, without the steps that change nothing."""
        moved = self.x - self.origin if self.origin.any() else self.x
        return cp.multiply(1 / self.unit, moved) if (self.unit != 1).any() else moved

    def affine(self, A: np.ndarray, b: Any = 0.0) -> cp.Expression:
        """A·scaled − b, with the units and the origin multiplied into the data."""
        A = A / self.unit
        return A @ self.x - (b + A @ self.origin)

    def to_twin(self, x: np.ndarray) -> np.ndarray:
        """In exact arithmetic, since an intercept cancels against time stamps."""
        v = (_exact(x) - _exact(self.origin)) / _exact(self.unit)
        return (v if self.mixing is None else _exact(self.mixing) @ v).astype(float)

    def from_twin(self, v: np.ndarray) -> np.ndarray:
        return self.origin + self.unit * (
            v if self.mixing is None else np.linalg.solve(self.mixing, v)
        )


@dataclass
class Statement:
    """A problem before its agents are weighted and its objective is scaled.

    Attributes:
        costs: An expression for each agent, whose entries add up to its objective.
        own: Each agent's constraints.
        degree: The objective is the twin's times the response's unit to this power.
        above: For a non-convex twin, convex costs and regulariser that lie above the true ones
            and, up to a constant, touch them at the variables' values.
        reach: A twin whose answer has a larger entry is drawn again.
        model: For a nonlinear twin, the statement with a function applied to each smooth map.
            With tangents for the maps, it is convex.
        row_units: Where multipliers are judged, each constraint over the twin's: the shared
            ones and then the agents' own, or else those of the coupling.
        guess: The user's start, in the twin's units, unless a hazard gives one.
        scale: A further factor from the twin's objective to the posed one.
        constant: What the twin's objective leaves out of the posed one, in the twin's units.
        answer: The twin's minimiser, where it is known by construction.
    """

    costs: Sequence[cp.Expression]
    own: Sequence[Sequence[cp.Constraint]] = ()
    constraints: Sequence[cp.Constraint] = ()
    regularizer: cp.Expression | None = None
    degree: int = 0
    coupling: Sequence[cp.Constraint] = ()
    above: Callable[[], "Statement"] | None = None
    reach: float = np.inf
    model: Callable[[Transform], "Statement"] | None = None
    row_units: Sequence[np.ndarray] = ()
    guess: Sequence[np.ndarray] | None = None
    scale: float = 1.0
    constant: float = 0.0
    answer: Sequence[np.ndarray] | None = None


@dataclass
class Scene:
    """The random choices of one build. In the twin, every unit is 1 and every origin 0."""

    rng: np.random.Generator
    hazards: tuple[Hazard, ...]
    twin: bool
    unknowns: list[Unknown] = field(default_factory=list)
    shared: list[Unknown] = field(default_factory=list)
    outliers: list[int] = field(default_factory=list)  # among the costs' entries, end to end
    agent_per_row: bool = False

    def __post_init__(self) -> None:
        self.agents = self.count(2 if self.has(Hazard.HEAVY) else 1, 5)
        self.weight = self.power(2, 6) if self.has(Hazard.HEAVY) else 1.0
        factor = self.power(2, 8) ** self.pick((-1, 1)) if self.has(Hazard.SCALED) else 1.0
        origin, unit = self.pick(FAR) if self.has(Hazard.ORIGIN) else (0.0, 1.0)
        change = self.power(2, 7) ** self.pick((-1, 1)) if self.has(Hazard.RESPONSE) else 1.0
        self.factor = 1.0 if self.twin else factor
        # Of the response, or of a place.
        self.origin, self.unit = (0.0, 1.0) if self.twin else (origin * change, unit * change)

    def has(self, hazard: Hazard) -> bool:
        return hazard in self.hazards

    def count(self, least: int, most: int) -> int:
        return int(self.rng.integers(least, most + 1))

    def pick(self, choices: Sequence[Any]) -> Any:
        return choices[int(self.rng.integers(len(choices)))]

    def power(self, least: float, most: float) -> float:
        return float(10 ** self.rng.uniform(least, most))

    def normal(self, *shape: int) -> np.ndarray:
        """Data of size 1; small integers where there are to be ties."""
        data = self.rng.standard_normal(shape)
        return np.round(1.3 * data) if self.has(Hazard.TIES) else data

    def noise(self, size: int, level: float = 0.3) -> np.ndarray:
        """Errors of measurement, the gross ones included."""
        noise = level * self.rng.standard_normal(size) * (not self.has(Hazard.EXACT))
        if self.has(Hazard.OUTLIERS):
            self.outliers = list(self.rng.choice(size, max(1, size // 12), replace=False))
            noise[self.outliers] += self.power(2, 5) * self.rng.uniform(0.5, 1, len(self.outliers))
        return noise

    def spread(self, size: int) -> np.ndarray:
        """Factors from 1 up to at most 1e9, with both ends taken."""
        exponents = self.rng.permutation(np.r_[1, 0, self.rng.random(size)][:size])
        return 10 ** (self.count(3, 9) * exponents)

    def row_units(self, size: int) -> np.ndarray:
        """Factors for the rows of a constraint."""
        units = self.spread(size) / self.power(0, 6)
        return units if self.has(Hazard.ROWS) and not self.twin else np.ones(size)

    def rows(self, unknown: Unknown, A: np.ndarray, b: np.ndarray) -> cp.Expression:
        """A·v − b for a constraint, each row in its own unit."""
        units = self.row_units(len(A))
        return unknown.affine(units[:, None] * A, units * b)

    def blocks(self, rows: int) -> list[slice]:
        """Each agent's rows."""
        count = min(self.agents, rows)
        return [slice(i * rows // count, (i + 1) * rows // count) for i in range(count)]

    def deal(self, rows: int) -> list[slice]:
        """The rows of each cost, where agents need no constraints and so can be single rows."""
        self.agent_per_row = self.rng.random() < 0.4
        if not self.twin:
            return [slice(0, rows)] if self.agent_per_row else self.blocks(rows)
        first = 1 if self.agent_per_row else self.blocks(rows)[0].stop
        return [slice(0, first), slice(first, rows)] if self.weight > 1 else [slice(0, rows)]

    def unknown(
        self, size: int, low: Any = -np.inf, high: Any = np.inf, *, private: bool = False
    ) -> Unknown:
        """A vector whose entries have units and origins of their own."""
        origin, unit = np.zeros(size), np.ones(size)
        if self.has(Hazard.UNITS):
            unit = self.power(0, 6) / self.spread(size)
        if self.has(Hazard.ORIGIN):
            for i in self.rng.choice(size, self.count(1, size), replace=False):
                origin[i], unit[i] = self.pick(FAR)
        return self.declare(origin, unit, low, high, private=private)

    def declare(
        self,
        origin: Any,
        unit: np.ndarray,
        low: Any = -np.inf,
        high: Any = np.inf,
        *,
        private: bool = False,
    ) -> Unknown:
        """A vector with bounds given in the twin's units, as attributes or as constraints."""
        as_attribute = self.rng.random() < 0.5 and not self.twin
        if self.twin:
            origin, unit = 0.0, np.ones(unit.size)
        low, high = origin + unit * low, origin + unit * high
        if self.has(Hazard.NO_BOUND) and not self.twin:
            low, high = np.maximum(low, -NO_BOUND), np.minimum(high, NO_BOUND)
        below, above = np.isfinite(low), np.isfinite(high)
        limits = []
        if not as_attribute or not (below | above).any():
            x = cp.Variable(unit.size)
            if below.any():
                limits.append((x if below.all() else x[np.flatnonzero(below)]) >= low[below])
            if above.any():
                limits.append((x if above.all() else x[np.flatnonzero(above)]) <= high[above])
        elif not low.any() and not above.any():
            x = cp.Variable(unit.size, nonneg=True)
        else:
            x = cp.Variable(unit.size, bounds=[low, high])
        return self.enter(Unknown(x, origin + np.zeros(unit.size), unit, limits), private=private)

    def enter(self, unknown: Unknown, *, private: bool = False) -> Unknown:
        """Record an unknown. A private one's limits are for its agent to state."""
        self.unknowns.append(unknown)
        if not private:
            self.shared.append(unknown)
        return unknown
