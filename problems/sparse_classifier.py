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
    """The target is 1 for one class, and 0 or −1 for the other. A large θ gives the lasso penalty.

    s_j is the standard deviation of column j, so the coefficients are on the original scale. The
    default table is the Wisconsin breast cancer study.
    """
    if data is None:
        from sklearn.datasets import load_breast_cancer

        data, target = load_breast_cancer(as_frame=True).frame, target or "target"
    features, y = cadmm.split_target(data.iloc[part.rows(len(data))], target)
    if part.sum(np.sum(~y.isin([-1, 0, 1]).to_numpy(), dtype=float)):
        raise ValueError(f"The column {y.name!r} must hold class labels: 1, and 0 or -1.")
    A = np.column_stack([np.ones(len(y)), features])
    m = part.sum(A[:, 0].sum())
    s = np.sqrt(part.sum(np.sum((A - part.sum(A.sum(axis=0)) / m) ** 2, axis=0)) / m)

    beta = cp.Variable(A.shape[1], name="beta")
    margin = cp.multiply(np.where(y == 1, 1.0, -1.0), A @ beta)
    penalty = lam * theta * cadmm.log_sum(cp.multiply(s[1:], beta[1:]), theta)
    problem = cadmm.Problem(beta, cp.logistic(-margin) / m, regularizer=cp.sum(penalty))

    return cadmm.Instance(problem, x0=np.zeros(A.shape[1]), names=["intercept", *features.columns])
