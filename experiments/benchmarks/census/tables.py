"""Tables of raw columns for regressions and classifiers, and their standardised twins."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from experiments.benchmarks.census.hazards import COLUMNS, Hazard
from experiments.benchmarks.census.scene import Scene, Unknown


@dataclass
class Table:
    """Columns and their coefficients. Any intercept comes first.

    Attributes:
        signal: A planted linear function of the rows, of size 1.
        slopes: The coefficients, without the intercept, times their columns' spreads.
    """

    A: np.ndarray
    coefficients: Unknown
    signal: np.ndarray
    slopes: cp.Expression

    @property
    def rows(self) -> int:
        return len(self.A)

    def predict(self, rows: slice) -> cp.Expression:
        return self.A[rows] @ self.coefficients.x


def table(
    scene: Scene,
    low: Any = -np.inf,
    high: Any = np.inf,
    *,
    penalised: bool = False,
    intercept: bool = True,
    rows_per_unknown: int = 3,
) -> Table:
    """Draw a table whose standardised slopes lie between `low` and `high`.

    The twin's columns come from the rounded raw ones. Where nothing bounds or penalises the
    slopes, the twin also pulls collinear columns apart.
    """
    special = [hazard for hazard in scene.hazards if hazard in COLUMNS]
    least = 5 if scene.has(Hazard.WIDE) else len(special) + 1 + (not intercept)
    size = scene.count(least, min(11, 80 // rows_per_unknown - 1))
    rows = scene.count(max(12, rows_per_unknown * (size + 1)), 80)
    if scene.has(Hazard.WIDE):
        rows = scene.count(3, size - 1)

    spread = scene.spread(size) if scene.has(Hazard.UNITS) else np.ones(size)
    raw, centre, apart = scene.normal(rows, size) * spread, np.zeros(size), np.eye(size)
    for j, hazard in enumerate(special, start=1):
        if hazard == Hazard.COLLINEAR:
            gap = scene.power(-6, -2)
            raw[:, j] = raw[:, 0] * spread[j] / spread[0] + gap * raw[:, j]
            if not penalised and np.isinf(low) and np.isinf(high):
                apart[0, j], apart[j, j] = 1, gap
        elif hazard == Hazard.DUPLICATE:
            raw[:, j], spread[j] = raw[:, 0], spread[0]
        elif hazard == Hazard.CONSTANT:
            raw[:, j] = spread[j] = scene.pick((1.0, 7.0, 2024.0))
        else:
            raw[:, j] = _far_column(scene, hazard, rows)
            centre[j], spread[j] = raw[:, j].mean(), raw[:, j].std() or 1.0
    standard = (raw - centre) / spread
    truth = scene.normal(size) * (scene.rng.random(size) < 0.8)
    signal = standard @ truth
    if not scene.has(Hazard.TIES):
        signal /= np.sqrt(size)
    A, unit = standard @ np.linalg.inv(apart) if scene.twin else raw, scene.unit / spread

    if intercept:
        coefficients = scene.declare(
            np.r_[scene.origin, np.zeros(size)],
            np.r_[scene.unit, unit],
            np.r_[-np.inf, np.full(size, low)],
            np.r_[np.inf, np.full(size, high)],
        )
        A, signal = np.c_[np.ones(rows), A], signal + scene.normal(1)
        mixing = np.block([[np.ones(1), centre / spread], [np.zeros((size, 1)), apart]])
        slopes = coefficients.x[1:]
    else:
        coefficients = scene.declare(0.0, unit, low, high)
        mixing, slopes = apart, coefficients.x
    if not scene.twin:
        coefficients.mixing = mixing
        slopes = cp.multiply(spread, slopes) if (spread != 1).any() else slopes

    # Half the users penalise raw coefficients, where the loss alone settles the answer.
    loose = {Hazard.WIDE, Hazard.COLLINEAR, Hazard.DUPLICATE, Hazard.CONSTANT}
    if scene.rng.random() < 0.5 and penalised and intercept and loose.isdisjoint(scene.hazards):
        slopes = cp.multiply(1 / spread, slopes) if scene.twin else coefficients.x[1:]
    return Table(A, coefficients, signal, slopes)


def response(scene: Scene, signal: np.ndarray) -> np.ndarray:
    """The signal as it is measured, in the response's unit."""
    y = signal + scene.noise(len(signal))
    if scene.has(Hazard.TIES) and not scene.has(Hazard.EXACT):
        y = np.round(y)
    return scene.origin + scene.unit * y


def labels(scene: Scene, signal: np.ndarray) -> np.ndarray:
    """Noisy signs, of which both occur."""
    score = signal / (signal.std() or 1.0) + scene.rng.logistic(size=len(signal))
    return np.where(score > np.median(score), 1.0, -1.0)


def _far_column(scene: Scene, hazard: Hazard, rows: int) -> np.ndarray:
    if hazard == Hazard.YEARS:
        return 2024.0 - scene.rng.integers(scene.pick((5, 30, 70)), size=rows)
    if hazard == Hazard.TIMES:
        step, per_second = scene.pick((1, 60, 3600, 86400)), scene.pick((1, 1, 1e3, 1e9))
        return per_second * (1.7e9 + step * np.arange(rows))
    centre, width, digits = scene.pick(((48.137, 0.05, 5), (-122.42, 0.01, 6), (5.4e6, 300, 0)))
    return np.round(centre + width * scene.rng.standard_normal(rows), digits)
