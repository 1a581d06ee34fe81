"""Quantile regression: minimise Σ τ·pos(r_i) + (1 − τ)·pos(−r_i), r_i = y_i − b₀ − a_iᵀβ."""

import cvxpy as cp
import pandas as pd

import cadmm_cvx as cadmm


def build(
    data: pd.DataFrame | None = None,
    target: str | None = None,
    tau: float = 0.9,
    part: cadmm.Part = cadmm.WHOLE,
) -> cadmm.Instance:
    """An intercept and every other column, unscaled. The default table is Engel's food spending."""
    if not 0 < tau < 1:
        raise ValueError(f"tau must lie strictly between 0 and 1, not {tau}.")
    if data is None:
        from statsmodels.datasets import engel

        data, target = engel.load_pandas().data, target or "foodexp"
    design = part.design(data, target)

    r = design.y - design.A @ design.beta
    problem = cadmm.Problem(design.beta, tau * cp.pos(r) + (1 - tau) * cp.pos(-r))

    return cadmm.Instance(
        problem, names=design.names, draw=lambda q: cadmm.pictures.fit(design, q.x)
    )
