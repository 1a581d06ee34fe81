"""Logistic regression: minimise the mean logistic loss + λ·Σ u_j²/(1 + u_j²), u_j = s_j·β_j."""

import cvxpy as cp
import numpy as np
import pandas as pd

import cadmm_cvx as cadmm


def build(
    data: pd.DataFrame | None = None,
    target: str | None = None,
    lam: float = 0.1,
    part: cadmm.Part = cadmm.WHOLE,
) -> cadmm.Instance:
    """The target has two classes, as words or numbers. No coefficient costs more than λ.

    s_j is the standard deviation of column j, so the coefficients are on the original scale. The
    default table is the Wisconsin breast cancer study.
    """
    if data is None:
        from sklearn.datasets import load_breast_cancer

        data, target = load_breast_cancer(as_frame=True).frame, target or "target"
    design = part.design(data, target)
    A, beta, m, s = design.A, design.beta, design.rows, design.std

    margin = cp.multiply(design.signs(), A @ beta)
    u = cp.multiply(s, beta[1:])
    penalty = lam * cp.sum(u**2 / (1 + u**2))
    problem = cadmm.Problem(beta, cp.logistic(-margin) / m, regularizer=penalty)

    return cadmm.Instance(
        problem,
        np.zeros(beta.size),
        names=design.names,
        draw=lambda r: cadmm.pictures.classes(design, r.x),
    )
