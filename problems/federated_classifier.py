"""Federated classifier: unlike clients minimise the mean logistic loss + λθ·Σ log(1 + |β_j|/θ)."""

from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

import cadmm_cvx as cadmm


def build(
    seed: int = 0,
    data: pd.DataFrame | None = None,
    target: str | None = None,
    clients: int = 10,
    skew: float = 0.8,
    lam: float = 0.01,
    theta: float = 1.0,
) -> cadmm.Instance:
    """The seed deals the rows out evenly: at random if `skew` is 0, and by class from 1 on.

    The target has two classes, as words or numbers. β is of the standardised columns. The
    default table is the Wisconsin breast cancer study.
    """
    if data is None:
        from sklearn.datasets import load_breast_cancer

        data, target = load_breast_cancer(as_frame=True).frame, target or "target"
    design, features = cadmm.WHOLE.design(data, target), cadmm.split_target(data, target)[0]
    A, label = features.to_numpy(float), design.signs()
    if not 1 <= clients <= len(label):
        raise ValueError(f"clients must be from 1 to the number of rows, {len(label)}.")
    mean, spread = A.mean(axis=0), np.where(np.ptp(A, axis=0) > 0, A.std(axis=0), np.inf)
    A = np.column_stack([np.ones(len(A)), (A - mean) / spread])
    signed = label[:, None] * A
    order = np.argsort(skew * (label == 1) + np.random.default_rng([seed, 1]).random(len(A)))
    shares = np.array_split(order, clients)

    beta = cp.Variable(A.shape[1], name="beta")
    losses = [cp.sum(cp.logistic(-signed[rows] @ beta)) / len(A) for rows in shares]
    penalty = lam * theta * cp.sum(cadmm.log_sum(beta[1:], theta))
    problem = cadmm.Problem(beta, losses, regularizer=penalty)

    def draw(result: cadmm.Result) -> Any:
        slopes = result.x[1:] / spread
        return cadmm.pictures.classes(design, np.append(result.x[0] - mean @ slopes, slopes))

    names = ["intercept", *features.columns]
    return cadmm.Instance(problem, np.zeros(beta.size), names=names, draw=draw)
