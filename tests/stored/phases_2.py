"""Version-2 checkpoints from the middle of every kind of step, and the script that wrote them.

Release 78347ba wrote the files, with `python -m stored.phases_2`, alone and under `mpiexec -n 2`.
`whole-2.npz` has that release's histories of the paper's methods, run without a stop. As in
`cases.py`, never change a problem or its options, and keep its data exact.
"""

import warnings
from functools import partial
from pathlib import Path

import cvxpy as cp
import numpy as np
from stored import cases
from stored.cases import ADMM, PROX, A, B, Sample, central

import cadmm_cvx as cadmm

HERE = Path(__file__).parent
WHOLE, COLUMNS = 40, ["objective", "merit", "k", "rho", "primal_residual", "dual_residual"]
RING = np.roll(np.eye(12), 1, axis=1) + np.roll(np.eye(12), -1, axis=1)
LOSSY = {"network": cadmm.Network(RING, loss=0.25, delay=1)}
PAPER = {"method": "cadmm-prox", "x0": [1.0, 1.0, 1.0]}


def lasso():
    x = cp.Variable(3)
    fit, penalty = cp.square(A @ x - B), 16 * cp.norm1(x)
    least = central(cp.sum(fit) + penalty, [x <= 2])
    return cadmm.Problem(x, fit, regularizer=penalty, constraints=[x <= 2]), least


def sparse_fit():
    """The penalty is flat at the least-squares fit, so that is the answer."""
    x = cp.Variable(3)
    penalty = cp.sum(cadmm.mcp(x, 0.125, 2.0))
    least = central(cp.sum_squares(A @ x - B)) + 3 * 0.125**2
    return cadmm.Problem(x, cp.square(A @ x - B), regularizer=penalty), least


def on_a_sphere():
    """The nearest point of the unit sphere to the points' mean, which is (3, 4, 12)/2."""
    x, points = cp.Variable(3), np.array([[1.0, 2.0, 5.0], [2.0, 2.0, 7.0]])
    agents = [cp.sum_squares(x - point) for point in points]
    return cadmm.Problem(x, agents, constraints=[cp.sum_squares(x) == 1]), 2 * 5.5**2 + 2.5


def budget():
    p = cp.Variable(12)
    costs, limit = cp.square(p - B) + cp.abs(p), cp.sum(p) <= -2
    return cadmm.Problem(None, costs, coupling=[limit]), central(cp.sum(costs), [limit])


SAMPLES = {
    "interior-point": Sample(cases.deviations, 3),
    "working-set": Sample(sparse_fit, 1),
    "basin": Sample(cases.phases, 4, {"x0": [0.0, 3.0, 1.0]}),
    "after-the-basin": Sample(cases.phases, 8, {"x0": [0.0, 3.0, 1.0]}),
    "marquardt": Sample(on_a_sphere, 3),
    "anderson": Sample(cases.deviations, 13, {"solver": "clarabel"}),
    "newton": Sample(cases.deviations, 18, {"solver": "clarabel"}),
    "private": Sample(cases.private_variables, 3),
    "prox-term": Sample(cases.numpy_term, 3),
    "starts": Sample(cases.two_wells, 14, {"starts": 3, "x0": -2.5}),
    "finished": Sample(lasso, None),
    "prices": Sample(budget, 3),
    "tree": Sample(lasso, 3, LOSSY),
    "two-ranks": Sample(cases.deviations, 3, ranks=2),
    "cadmm-prox": Sample(cases.phases, 10, PROX),
    "cadmm-prox-scs": Sample(cases.phases, 10, PROX | {"solver": "scs"}),
    "cadmm-prox-lasso": Sample(lasso, 10, PAPER),
    "cadmm-prox-private": Sample(cases.private_variables, 10, PAPER),
    "cadmm-prox-tangent": Sample(cases.concave_part, 4, PAPER | {"x0": [1.0, 0.0]}),
    "cadmm-prox-maps": Sample(on_a_sphere, 10, PAPER),
    "cadmm-prox-prices": Sample(budget, 10, {"method": "cadmm-prox"}),
    "cadmm-prox-edges": Sample(lasso, 4, PAPER | LOSSY),
    "admm": Sample(cases.phases, 10, ADMM),
    "admm-edges": Sample(budget, 2, {"method": "admm"} | LOSSY),
}


def file_name(name, rank=0):
    return f"checkpoint-2-{name}.npz" + (f".rank{rank}" if rank else "")


def history(name):
    """The first iterations of a run that nothing stops."""
    result = SAMPLES[name].build()[0].solve(max_iter=WHOLE, tol=0, **SAMPLES[name].options)
    return result.history[COLUMNS + ["rounds"] * (result.rounds is not None)].to_numpy(float)


if __name__ == "__main__":
    from mpi4py import MPI

    warnings.simplefilter("ignore", cadmm.ConvergenceWarning)
    for name, sample in SAMPLES.items():
        if sample.ranks == MPI.COMM_WORLD.size:
            cases.write(sample, partial(file_name, name), MPI.COMM_WORLD)
    if MPI.COMM_WORLD.size == 1:
        papers = [name for name, sample in SAMPLES.items() if "method" in sample.options]
        np.savez(HERE / "whole-2.npz", **{name: history(name) for name in papers})
