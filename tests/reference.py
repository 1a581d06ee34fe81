"""Independent sources of expected values. Nothing here imports the library."""

import cvxpy as cp
import numpy as np

# Brownlee's stack loss data, least absolute deviations with an intercept.
STACK_LOSS_FIT = [-39.68985507, 0.83188406, 0.57391304, -0.06086957]
STACK_LOSS_VALUE = 42.08115942


def stack_loss():
    from statsmodels.datasets import stackloss

    data = stackloss.load_pandas()
    return np.column_stack([np.ones(21), data.exog]), data.endog.to_numpy()


def measurements(seed, rows=50, unknowns=5, noise=1.0):
    rng = np.random.default_rng(seed)
    A, truth = rng.standard_normal((rows, unknowns)), rng.standard_normal(unknowns)
    return A, np.abs((A @ truth) ** 2 + noise * rng.standard_normal(rows)), truth


def phase_prox(A, b, V, mu):
    """Row i minimises |(a_iᵀx)² − b_i| + mu/2‖x − V_i‖², by comparing all four candidates."""
    lengths, t = (A * A).sum(axis=1), (A * V).sum(axis=1)
    k = 2 * lengths / mu
    candidates = np.array([t / (1 + k), t / (1 - k), np.sqrt(b), -np.sqrt(b)])
    costs = np.abs(candidates**2 - b) + mu / 2 * (candidates - t) ** 2 / lengths
    best = np.take_along_axis(candidates, costs.argmin(axis=0)[None], axis=0)[0]
    return V + A * ((best - t) / lengths)[:, None]


def algorithm_1(A, b, x0, truth, gamma, rho, iterations):
    """Rows of (ε₁, ε₂, accepted), from the paper's text. gamma = 0 is its baseline."""

    def f(x):
        return np.abs((A @ x) ** 2 - b).sum()

    y = z = x0
    lam, rows = np.zeros_like(A), []
    for _ in range(iterations):
        X = phase_prox(A, b, (gamma * z + rho * y - lam) / (gamma + rho), gamma + rho)
        y = (X + lam / rho).mean(axis=0)
        lam = lam + rho * (X - y)
        accepted = not gamma or f(y) + gamma * len(A) / 2 * ((y - z) ** 2).sum() < f(z)
        z = y if accepted else z
        star = truth if y @ truth >= 0 else -truth
        rows.append((np.abs(y - star).max(), np.abs(X - star).max(axis=1).mean(), accepted))
    return np.array(rows)


def prox_linear(A, b, x, steps=8):
    """The lowest objective that a centralised prox-linear method finds from x."""
    d, values = cp.Variable(len(x)), []
    for _ in range(steps):
        values.append(np.abs((A @ x) ** 2 - b).sum())
        model = (A @ x) ** 2 - b + 2 * cp.multiply(A @ x, A @ d)
        cp.Problem(cp.Minimize(cp.norm1(model) + cp.sum_squares(A @ d))).solve(cp.CLARABEL)
        x = x + d.value
    return min(values)


def centralised(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    return problem.value
