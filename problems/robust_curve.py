"""An S-curve through outliers: minimise Σ |a + (b − a)/(1 + exp(−k·(t_i − m))) − y_i|."""

from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

import cadmm_cvx as cadmm


def curve(x: Any, t: np.ndarray) -> cp.Expression:
    left, right, rate, middle = x
    return left + (right - left) / (1 + cp.exp(-rate * (t - middle)))


def build(
    seed: int = 0,
    data: pd.DataFrame | None = None,
    target: str | None = None,
    rows: int = 80,
    noise: float = 0.1,
    outliers: float = 0.2,
) -> cadmm.Instance:
    """In a table the target is y, and the one other column is t.

    With no table, t lies between 0 and 10, and an outlier is any reading between 0 and 8.
    """
    if data is None:
        rng = np.random.default_rng([seed, 1])
        t, truth = rng.uniform(0, 10, rows), np.array([1.0, 5.0, 1.5, 4.0])
        y = curve(truth, t).value + noise * rng.standard_normal(rows)
        y, labels = np.where(rng.random(rows) < outliers, rng.uniform(0, 8, rows), y), ["t", "y"]
    else:
        others, measured = cadmm.split_target(data, target)
        if others.shape[1] != 1 or others.iloc[:, 0].nunique() < 4:
            raise ValueError("Beside the target there must be one column, with 4 or more values.")
        t, y = others.to_numpy(float)[:, 0], measured.to_numpy(float)
        truth, labels = None, [others.columns[0], measured.name]

    x = cp.Variable(4, name="x")
    problem = cadmm.Problem(x, cp.abs(curve(x, t) - y))

    def draw(result: cadmm.Result) -> Any:
        return cadmm.pictures.curve(t, y, lambda grid: curve(result.x, grid).value, labels)

    early, middle, late = np.quantile(t, [0.25, 0.5, 0.75])
    x0 = np.array([np.median(y[t <= early]), np.median(y[t >= late]), 2 / t.std(), middle])
    return cadmm.Instance(problem, x0, truth, ["left", "right", "rate", "middle"], draw)
