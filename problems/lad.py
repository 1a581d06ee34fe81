"""Least absolute deviations regression: minimise Σ |y_i − b₀ − a_iᵀβ|."""

import cvxpy as cp
import numpy as np
import pandas as pd

import cadmm_cvx as cadmm


def build(
    data: pd.DataFrame | None = None, target: str | None = None, part: cadmm.Part = cadmm.WHOLE
) -> cadmm.Instance:
    """An intercept and every other column, unscaled. The default table is Brownlee's stack loss."""
    if data is None:
        from statsmodels.datasets import stackloss

        data, target = stackloss.load_pandas().data, target or "STACKLOSS"
    features, y = cadmm.split_target(data.iloc[part.rows(len(data))], target)
    A = np.column_stack([np.ones(len(y)), features])

    beta = cp.Variable(A.shape[1], name="beta")
    problem = cadmm.Problem(beta, cp.abs(y.to_numpy() - A @ beta))

    return cadmm.Instance(problem, names=["intercept", *features.columns])
