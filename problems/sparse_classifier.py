"""Sparse logistic classifier: minimise the mean logistic loss + λθ·Σ log(1 + |s_j·β_j|/θ)."""

import cvxpy as cp
import numpy as np
import pandas as pd

import cadmm_cvx as cadmm


def build(
    data: pd.DataFrame | None = None,
    target: str | None = None,
    lam: float = 0.05,
    theta: float = 1.0,
    part: cadmm.Part = cadmm.WHOLE,
) -> cadmm.Instance:
    """The target has two classes, as words or numbers. A large θ gives the lasso penalty.

    s_j is the standard deviation of column j, so the coefficients are on the original scale. The
    default table is the Wisconsin breast cancer study.
    """
    if data is None:
        from sklearn.datasets import load_breast_cancer

        data, target = load_breast_cancer(as_frame=True).frame, target or "target"
    design = part.design(data, target)
    A, beta, m, s = design.A, design.beta, design.rows, design.std

    margin = cp.multiply(design.signs(), A @ beta)
    penalty = lam * theta * cadmm.log_sum(cp.multiply(s, beta[1:]), theta)
    problem = cadmm.Problem(beta, cp.logistic(-margin) / m, regularizer=cp.sum(penalty))

    return cadmm.Instance(
        problem,
        np.zeros(beta.size),
        names=design.names,
        draw=lambda r: cadmm.pictures.classes(design, r.x),
    )
