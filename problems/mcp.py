"""MCP regression: minimise ‖y − b₀ − A·β‖²/(2m) + Σ MCP(s_j·β_j; λ, a)."""

import cvxpy as cp
import numpy as np
import pandas as pd

import cadmm_cvx as cadmm


def build(
    data: pd.DataFrame | None = None,
    target: str | None = None,
    lam: float | None = None,
    a: float = 3.0,
    part: cadmm.Part = cadmm.WHOLE,
) -> cadmm.Instance:
    """The fit on standardised columns, with coefficients on the original scale.

    s_j is the standard deviation of column j, and `lam` defaults to a tenth of the target's. The
    default table is the diabetes study of Efron et al.
    """
    if data is None:
        from sklearn.datasets import load_diabetes

        data, target = load_diabetes(as_frame=True, scaled=False).frame, target or "target"
    design = part.design(data, target)
    A, y, beta, m, s = design.A, design.y, design.beta, design.rows, design.std

    loss = cp.square(y - A @ beta) / (2 * m)
    penalty = cadmm.mcp(cp.multiply(s, beta[1:]), design.y_std / 10 if lam is None else lam, a)
    problem = cadmm.Problem(beta, loss, regularizer=cp.sum(penalty))

    x0 = np.append(design.y_mean, np.zeros(len(s)))
    return cadmm.Instance(
        problem, x0, names=design.names, draw=lambda r: cadmm.pictures.fit(design, r.x)
    )
