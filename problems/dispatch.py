"""Valve-point dispatch: minimise Σ a + b·p + c·p² + |e·sin(f·(p_min − p))|, with Σ p = demand."""

from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

import cadmm_cvx as cadmm

COLUMNS = ["a", "b", "c", "e", "f", "p_min", "p_max"]


def build(
    seed: int = 0, data: pd.DataFrame | None = None, units: int = 10, demand: float | None = None
) -> cadmm.Instance:
    """An agent for each unit. A table has a row for each, with the columns a to f, p_min and p_max.

    The demand is halfway between the least and the most that they can give, unless it is set.
    There are very many local minima, so give --starts.
    """
    data = generate(seed, units) if data is None else data.rename(columns=lambda c: str(c).lower())
    if missing := [name for name in COLUMNS if name not in data]:
        raise ValueError(f"The table of units lacks the columns {', '.join(missing)}.")
    a, b, c, e, f, low, high = data[COLUMNS].to_numpy(float).T
    demand = (low + high).sum() / 2 if demand is None else demand

    p = cp.Variable(len(a), bounds=[low, high], name="p")
    valves = cp.abs(cp.multiply(e, cp.nlp.sin(cp.multiply(f, low - p))))
    cost = a + cp.multiply(b, p) + cp.multiply(c, p**2) + valves
    problem = cadmm.Problem(None, cost, coupling=[(cp.sum(p) == demand).set_label("demand")])

    def draw(result: cadmm.Result) -> Any:
        def unit_cost(p: np.ndarray) -> np.ndarray:
            return (a + b * p + c * p**2 + np.abs(e * np.sin(f * (low - p)))) / p

        return cadmm.pictures.choices(result.x, low, high, unit_cost, ["Output", "Cost per unit"])

    return cadmm.Instance(problem, draw=draw)


def generate(seed: int, units: int) -> pd.DataFrame:
    """Larger units cost less, and have fewer and deeper ripples."""
    rng = np.random.default_rng([seed, 1])
    size = rng.uniform(100, 600, units)
    a, b = size * rng.uniform(0.8, 1.2, units), rng.uniform(7, 9, units)
    columns = a, b, rng.uniform(0.3, 0.9, units) / size, 50 + 0.4 * size, 0.7 / np.sqrt(size)
    return pd.DataFrame(np.column_stack([*columns, size / 4, size]), columns=COLUMNS)
