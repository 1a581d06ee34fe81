"""A robust line. The stored runs hold this file's hash, so it must never change."""

import cvxpy as cp

import cadmm_cvx as cadmm


def build(data, target, width=1.0, status="draft", cap=float("inf")):
    features, y = cadmm.split_target(data, target)
    slopes = cp.Variable(features.shape[1])
    return cadmm.Problem(slopes, cp.huber(y.to_numpy() - features.to_numpy() @ slopes, width))
