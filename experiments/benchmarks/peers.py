"""The centralised solvers that we race, each set to reach a relative objective gap of about 1e-6.

A phase retrieval solver maps (A, b, x0) to x, and minimises `misfit`. Formulations and settings
are the fastest of those listed in docs/benchmarks.md.
"""

import cvxpy as cp
import numpy as np


def misfit(A: np.ndarray, b: np.ndarray, x: np.ndarray) -> float:
    """Σ |(a_iᵀx)² − b_i|."""
    return float(np.abs((A @ x) ** 2 - b).sum())


def uno(A: np.ndarray, b: np.ndarray, x0: np.ndarray) -> np.ndarray:
    """cvxpy's nonlinear mode on Uno's filter SQP."""
    x = cp.Variable(len(x0), value=x0)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.abs(cp.square(A @ x) - b))))
    problem.solve(nlp=True, solver="UNO", preset="filtersqp", logger="SILENT")
    return x.value


def convex_concave(A: np.ndarray, b: np.ndarray, x0: np.ndarray) -> np.ndarray:
    """DCCP on Clarabel. Naming u = A x keeps the dense matrix out of each linearisation."""
    from dccp import dccp

    unit = np.abs(b).mean()  # unscaled, the cones are ill-conditioned and the gap sticks at 1e-5
    A, b = A / np.sqrt(unit), b / unit
    x, u = cp.Variable(len(x0), value=x0), cp.Variable(len(b), value=A @ x0)
    t = cp.Variable(len(b), value=np.abs(u.value**2 - b))
    constraints = [u == A @ x, cp.square(u) - b <= t, b - t <= cp.square(u)]
    # No multiplier exceeds 1, so a penalty of 2 on the slacks is exact from the first step.
    dccp(
        cp.Problem(cp.Minimize(cp.sum(t)), constraints),
        tau_ini=2.0,
        tau_max=2.0,
        ep=1e-7 * len(b) / unit,
        solver="CLARABEL",
        direct_solve_method="qdldl",
        ignore_dpp=len(b) > 200,  # beyond this, compiling the parameters costs more than it saves
    )
    return x.value


def prox_linear(A: np.ndarray, b: np.ndarray, x0: np.ndarray, tol: float = 1e-6) -> np.ndarray:
    """The prox-linear method on Clarabel, with a backtracked proximal weight.

    It stops when the model promises less than `tol`, relative. The weight ‖A‖² always descends,
    and a much smaller one nearly always does, in fewer steps.
    """
    x, value = x0, misfit(A, b, x0)
    safe = np.linalg.eigvalsh(A.T @ A)[-1]
    weight = 0.01 * safe
    while True:
        u, step, residual = A @ x, cp.Variable(len(x)), cp.Variable(len(b))
        model = cp.Problem(
            cp.Minimize(cp.norm1(residual) + weight * cp.sum_squares(step)),
            [residual == u**2 - b + (2 * u[:, None] * A) @ step],
        )
        promised = value - model.solve(solver="CLARABEL", direct_solve_method="qdldl")
        gained = value - misfit(A, b, x + step.value)
        if gained > 0:
            x, value = x + step.value, value - gained
        if promised <= tol * value or (gained <= 0 and weight >= safe):
            return x
        if gained < 0.1 * promised:
            weight *= 4


def subgradient(A: np.ndarray, b: np.ndarray, x0: np.ndarray, steps: int) -> np.ndarray:
    """Normalised subgradient steps, whose length decays geometrically from 0.1 to 1e-9 of ‖x0‖."""
    x = x0.copy()
    for length in np.geomspace(0.1, 1e-9, steps) * np.linalg.norm(x0):
        u = A @ x
        g = np.copysign(u, u * (u * u - b)) @ A
        x -= length / np.sqrt(g @ g) * g
    return x


def coordinate_descent(A: np.ndarray, b: np.ndarray, x0: np.ndarray, lam: float) -> np.ndarray:
    """skglm on ‖A x − b‖²/(2m) + Σ MCP(x_j; lam, 3). It starts at 0, which x0 must be."""
    from skglm import MCPRegression

    return MCPRegression(alpha=lam, gamma=3.0, fit_intercept=False, tol=1e-4).fit(A, b).coef_
