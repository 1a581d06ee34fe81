"""SCAD regression: minimise ‖y − b₀ − Aβ‖²/(2m) + Σ SCAD(s_j·β_j; λ, a)."""

import cvxpy as cp
import numpy as np
import pandas as pd

import cadmm_cvx as cadmm


def build(
    data: pd.DataFrame | None = None,
    target: str | None = None,
    lam: float | None = None,
    a: float = 3.7,
    part: cadmm.Part = cadmm.WHOLE,
) -> cadmm.Instance:
    """The fit on standardised columns, with coefficients on the original scale.

    s_j is the standard deviation of column j, and `lam` defaults to a tenth of the target's. The
    default table is the diabetes study of Efron et al.
    """
    if data is None:
        from sklearn.datasets import load_diabetes

        data, target = load_diabetes(as_frame=True, scaled=False).frame, target or "target"
    features, y = cadmm.split_target(data.iloc[part.rows(len(data))], target)
    table = np.column_stack([y, features])
    m = part.sum(np.ones(len(y)).sum())
    mean = part.sum(table.sum(axis=0)) / m
    s = np.sqrt(part.sum(np.sum((table - mean) ** 2, axis=0)) / m)
    A = np.column_stack([np.ones(len(y)), features])

    beta = cp.Variable(A.shape[1], name="beta")
    loss = cp.square(y.to_numpy() - A @ beta) / (2 * m)
    penalty = cadmm.scad(cp.multiply(s[1:], beta[1:]), s[0] / 10 if lam is None else lam, a)
    problem = cadmm.Problem(beta, loss, regularizer=cp.sum(penalty))

    x0 = np.append(mean[0], np.zeros(features.shape[1]))
    return cadmm.Instance(problem, x0=x0, names=["intercept", *features.columns])
