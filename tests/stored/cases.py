"""The runs behind the version-1 checkpoints in this folder, and the script that wrote them.

Release fb959c6 wrote the files, with `python cases.py` and `mpiexec -n 2 python cases.py`.
A checkpoint holds a hash of its problem's data, bit for bit. So never change a problem or its
options, and make data only by arithmetic that is exact, and so the same on every machine.
"""

import shutil
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import cvxpy as cp
import numpy as np
from scipy.optimize import nnls

import cadmm_cvx as cadmm

HERE = Path(__file__).parent
ROW = np.arange(12)
INTEGERS = np.c_[ROW * 5 % 13 - 6, ROW**2 % 11 - 4, ROW**3 % 7 - 2]
TRUTH = np.array([-1, 2, 3])
A = INTEGERS / 4
SIGNAL = (INTEGERS * TRUTH).sum(axis=1) / 4
NOISE = (ROW * 7 % 12 - 5) / 16
B = SIGNAL + NOISE
POINTS = np.array([0.0, 1.0, 4.0, 9.0, 16.0])


def central(objective, constraints=()):
    return cp.Problem(cp.Minimize(objective), list(constraints)).solve(solver="CLARABEL")


# Each of these returns a problem, and its least value from another source.


def deviations():
    x = cp.Variable(3)
    return cadmm.Problem(x, cp.abs(A @ x - B)), central(cp.norm1(A @ x - B))


def phases():
    x = cp.Variable(3)
    return cadmm.Problem(x, cp.abs(cp.square(A @ x) - SIGNAL * SIGNAL), symmetry="sign"), 0.0


def private_variables():
    x, costs, limits = cp.Variable(3), [], []
    for rows in (slice(0, 6), slice(6, 12)):
        offset = cp.Variable()
        costs.append(cp.sum_squares(A[rows] @ x + offset - B[rows]) + cp.abs(offset))
        limits.append([offset >= 0.25, offset + x[1] <= 2])
    agents = [cp.Problem(cp.Minimize(f), own) for f, own in zip(costs, limits, strict=True)]
    least = central(sum(costs), [*limits[0], *limits[1], x[2] <= 2.5])
    return cadmm.Problem(x, agents, constraints=[x[2] <= 2.5]), least


def concave_part():
    x = cp.Variable(2)
    agents = [cp.sum_squares(x - np.array(p)) - cp.norm(x) for p in ([1, 5], [5, 3], [3, 4])]
    # With the points' mean m = (3, 4), this is 3‖x − m‖² + 10 − 3‖x‖, which is least at 1.1·m.
    return cadmm.Problem(x, agents), 3 * 0.5**2 + 10 - 3 * 5.5


def numpy_term():
    """x is a scalar, since the hash tries a ProxTerm at cos(0), cos(1), … and only 1 is exact."""
    x = cp.Variable()
    term = cadmm.ProxTerm(
        lambda v: 4 * abs(v), lambda v, step: np.sign(v) * max(abs(v) - 4 * step, 0.0)
    )
    fit = cp.square(x - POINTS)
    return cadmm.Problem(x, fit, regularizer=term), central(cp.sum(fit) + 4 * cp.abs(x))


def two_wells():
    """The minima are at 2, with the value 3, and at −2, with the value 7."""
    x = cp.Variable()
    wells = cp.abs(cp.square(x) - np.array([3.0, 4.0, 5.0]))
    return cadmm.Problem(x, wells, regularizer=cp.abs(x - 3)), 3.0


def one_large_column():
    """The bound holds on the large column, whose gradient dwarfs the others."""
    x, positive = cp.Variable(3, nonneg=True), (INTEGERS + 7) / 16
    b = (positive * TRUTH).sum(axis=1) + NOISE
    return cadmm.Problem(x, cp.square((positive * [1e8, 1, 1]) @ x - b)), nnls(positive, b)[1] ** 2


def quadratic_forms():
    """The matrices are diagonal, so that their eigenvectors are exact."""
    x = cp.Variable(3)
    P, Q = np.diag([3.0, 2.0**-20, 5.0]), np.diag([1.0, -(2.0**-30), 2.0])
    fit = cp.sum_squares(A @ x - B) + cp.quad_form(x, P)
    least = central(fit + cp.quad_form(x, np.maximum(Q, 0)))
    x.value = None
    return cadmm.Problem(x, [fit, cp.quad_form(x, Q)]), least


def running_sum():
    """It is long enough to get variables of its own, which the releases did not have."""
    x, spare = cp.Variable(210), cp.Variable()
    cost = cp.sum_squares(x - np.arange(210) * 5 % 13 / 8) + cp.square(spare)
    limits = [cp.cumsum(x)[-3:] <= 100 + spare]
    return cadmm.Problem(x, [cp.Problem(cp.Minimize(cost), limits)]), central(cost, limits)


@dataclass(frozen=True)
class Sample:
    """A run that was saved after `stop` iterations in all, or at its end if that is None."""

    build: Callable
    stop: int | None
    options: dict = field(default_factory=dict)
    ranks: int = 1
    best: str = "rows"  # the array with the history of the start that is to win


ADMM = {"method": "admm", "rho": 30.0, "x0": [-0.5, 1.5, 2.0], "truth": TRUTH}
PROX = ADMM | {"method": "cadmm-prox", "gamma": 12.0}
SAMPLES = {
    "unstarted": Sample(deviations, 0),
    "plain": Sample(deviations, 4),
    "polish": Sample(phases, 8, {"x0": [0.0, 3.0, 1.0]}),
    "finished": Sample(deviations, None),
    "anderson": Sample(deviations, 15, {"solver": "clarabel"}),
    "private": Sample(private_variables, 6),
    "concave": Sample(concave_part, 4, {"x0": [1.0, 0.0]}),
    "prox-term": Sample(numpy_term, 3),
    "second-start-wins": Sample(two_wells, 18 + 14, {"starts": 3, "x0": -2.5}),
    "first-start-wins": Sample(two_wells, 15 + 5, {"starts": 3, "x0": 2.5}, best="best/rows"),
    "cadmm-prox": Sample(phases, 10, PROX),
    "cadmm-prox-scs": Sample(phases, 10, PROX | {"solver": "scs"}),
    "admm": Sample(phases, 10, ADMM),
    "admm-scs": Sample(phases, 10, ADMM | {"solver": "scs"}),
    "wrongly-converged": Sample(one_large_column, None, {"x0": [0.0, 1.0, 1.0]}),
    "quadratic": Sample(quadratic_forms, 2),
    "running-sum": Sample(running_sum, 3),
    "two-ranks": Sample(deviations, 9, ranks=2),
}


def file_name(name, rank=0):
    return f"checkpoint-1-{name}.npz" + (f".rank{rank}" if rank else "")


def write(sample, named, comm):
    """Write a sample's file, unless it is there already. `named` gives its name on a rank."""
    rank, calls = comm.rank, []
    kept = HERE / named(rank)
    if kept.exists():
        return
    with tempfile.TemporaryDirectory() as folder:
        saved = Path(folder) / named(rank)

        def stop(record):
            calls.append(record["t"])
            if sample.stop == 0 and len(calls) == 1:
                shutil.copy(saved, kept)
            if len(calls) == sample.stop:
                raise KeyboardInterrupt

        problem, options = sample.build()[0], sample.options
        if comm.size > 1:
            problem, options = problem.share(rank, comm.size), options | {"comm": comm}
        problem.solve(checkpoint=Path(folder) / named(0), callback=stop, **options)
        if sample.stop != 0:
            shutil.copy(saved, kept)


if __name__ == "__main__":
    from cadmm_cvx.files.checkpoint import VERSION
    from mpi4py import MPI

    assert VERSION == 1, "only a release that writes version 1 can write these files"
    warnings.simplefilter("ignore", cadmm.ConvergenceWarning)
    for name, sample in SAMPLES.items():
        if sample.ranks == MPI.COMM_WORLD.size:
            write(sample, partial(file_name, name), MPI.COMM_WORLD)
