"""Range localisation, a position from its distances: minimise Σ |‖x − p_i‖² − r_i²|."""

import warnings
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
import scipy.linalg

import cadmm_cvx as cadmm


def build(
    seed: int = 0,
    data: pd.DataFrame | None = None,
    target: str | None = None,
    sensors: int = 40,
    noise: float = 0.01,
    outliers: float = 0.1,
) -> cadmm.Instance:
    """In a table the target is the range r_i, and the other columns are the coordinates of p_i.

    With no table, sensors lie in a square of side 20, and an outlier is an echo that reads long.
    """
    if data is None:
        rng = np.random.default_rng([seed, 1])
        points, truth = rng.uniform(-10, 10, (sensors, 2)), rng.uniform(-5, 5, 2)
        ranges = np.linalg.norm(points - truth, axis=1) + noise * rng.standard_normal(sensors)
        ranges += (rng.random(sensors) < outliers) * rng.exponential(5, sensors)
        names = ["east", "north"]
    else:
        coordinates, measured = cadmm.split_target(data, target)
        points, ranges = coordinates.to_numpy(), measured.to_numpy()
        truth, names = None, list(coordinates.columns)

    x = cp.Variable(points.shape[1], name="x")
    agents = [cp.abs(cp.sum_squares(x - p) - r**2) for p, r in zip(points, ranges, strict=True)]

    def draw(result: cadmm.Result) -> Any:
        return cadmm.pictures.position(result.x, points, ranges, names, truth)

    return cadmm.Instance(cadmm.Problem(x, agents), start(points, ranges), truth, names, draw)


def start(points: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    """The centroid; but off the sensors' plane if they have one, since a run would stay in it."""
    offsets = points - points[0]
    normals = scipy.linalg.null_space(offsets.T @ offsets)
    if not normals.size:
        return points.mean(axis=0)
    warnings.warn(
        "the sensors lie in a plane or on a line, as with a constant column, so the position's "
        "mirror image fits as well",
        stacklevel=2,
    )
    return points.mean(axis=0) + normals[:, 0] * np.median(ranges)
