"""Sensors locate each other on their radio graph: minimise Σ (‖x_i − x_j‖ − r_ij)²."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

import cadmm_cvx as cadmm


def build(
    seed: int = 0, sensors: int = 100, anchors: float = 0.1, noise: float = 0.01
) -> cadmm.Instance:
    """An agent for each sensor, which reads its neighbours' places. The anchors know their own.

    The sensors were dropped on a lattice of side 1, and have drifted. They start from the lattice.
    """
    planned, truth, ends, ranges, known = generate(seed, sensors, anchors, noise)
    x = cp.Variable((sensors, 2), name="x")
    misfits = cp.square(cp.norm(x[ends[0]] - x[ends[1]], axis=1) - ranges)
    edges = np.arange(len(ranges))
    measured_by = sp.csr_array((np.ones(len(edges)), (ends[0], edges)), (sensors, len(edges)))
    problem = cadmm.Problem(None, measured_by @ misfits, constraints=[x[known] == truth[known]])

    def draw(result: cadmm.Result) -> Any:
        return cadmm.pictures.sensors(truth, ends, known, start=planned, estimate=result.x)

    graph = sp.csr_array((np.ones(len(edges)), tuple(ends)), (sensors, sensors))
    return cadmm.Instance(problem, planned, truth, draw=draw, graph=graph + graph.T)


def generate(seed: int, sensors: int, anchors: float, noise: float) -> tuple[np.ndarray, ...]:
    """The planned and the true places, the edges' ends and ranges, and the anchors."""
    rng = np.random.default_rng([seed, 1])
    planned = np.column_stack(np.divmod(np.arange(sensors), int(np.sqrt(sensors)))) * 1.0
    truth = planned + rng.uniform(-0.35, 0.35, planned.shape)
    ends = KDTree(truth).query_pairs(2.2, output_type="ndarray").T
    ranges = np.linalg.norm(truth[ends[0]] - truth[ends[1]], axis=1)
    known = rng.choice(sensors, min(max(3, round(anchors * sensors)), sensors), replace=False)
    return planned, truth, ends, ranges + noise * rng.standard_normal(len(ranges)), known
