"""Least absolute deviations regression: minimise Σ |y_i − b₀ − a_iᵀβ|."""

import cvxpy as cp
import pandas as pd

import cadmm_cvx as cadmm


def build(
    data: pd.DataFrame | None = None, target: str | None = None, part: cadmm.Part = cadmm.WHOLE
) -> cadmm.Instance:
    """An intercept and every other column, unscaled. The default table is Brownlee's stack loss."""
    if data is None:
        from statsmodels.datasets import stackloss

        data, target = stackloss.load_pandas().data, target or "STACKLOSS"
    design = part.design(data, target)
    A, y, beta = design.A, design.y, design.beta

    problem = cadmm.Problem(beta, cp.abs(y - A @ beta))

    return cadmm.Instance(
        problem, names=design.names, draw=lambda r: cadmm.pictures.fit(design, r.x)
    )
