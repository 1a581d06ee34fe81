"""Far targets under mpiexec, with two agents on three ranks. Each rank writes what it saw."""

import json
import warnings
from pathlib import Path

import cvxpy as cp
import numpy as np
from mpi4py import MPI
from stored import cases_2

import cadmm_cvx as cadmm

COMM, TARGET = MPI.COMM_WORLD, 1e8 * np.array([2, 3, 1])


def outcome(problem, **options):
    result = problem.share(COMM.rank, COMM.size).solve(comm=COMM, **options)
    return result.status, np.ravel(result.prices[0] if result.prices else result.x).tolist()


def shared(total=1):
    x = cp.Variable(3)
    agents = [cp.sum_squares(x - TARGET), cp.norm1(x)]
    return cadmm.Problem(x, agents, constraints=[x >= 0, cp.sum(x) == total])


def private():
    x, w = cp.Variable(3), cp.Variable(3, nonneg=True)
    agents = [cadmm.Agent(cp.sum_squares(w - TARGET), [w == x, cp.sum(w) == 1]), cp.norm1(x)]
    return cadmm.Problem(x, agents)


def coupled():
    p = cp.Variable(2, nonneg=True)
    return cadmm.Problem(None, cp.square(p - TARGET[:2]), coupling=[cp.sum(p) <= 1])


def coupled_ray():
    p = cp.Variable(2)
    return cadmm.Problem(None, [-p[0], cp.abs(p[1]) / 2], coupling=[cp.sum(p) == 1])


def wedge(slope):
    x, w = cp.Variable(), cp.Variable()
    return cadmm.Problem(x, [cadmm.Agent(-x, [w >= x, w <= slope * x + 1]), cp.pos(-x)])


def tied():
    """Critical at 0 and least at (1, 1). One rank has the tie, and another a nested kink."""
    x = cp.Variable(2)
    agents = [cp.abs(x[0] - 1) + 200 * cp.pos(cp.abs(x[0]) - x[1]), -100 * (cp.abs(x[0]) - x[1])]
    return cadmm.Problem(x, agents)


def released(file, solve):
    """Where a stored checkpoint resumes, whose release read or shared out its problem otherwise."""
    times = []
    options = {"checkpoint": file, "callback": lambda row: times.append(row["t"])}
    result = solve(COMM, **options)
    return result.status, [COMM.bcast(times)[0], result.value]


if __name__ == "__main__":
    warnings.simplefilter("ignore", cadmm.ConvergenceWarning)
    outcome(shared(), checkpoint="run.npz", max_iter=8)
    found = {
        "shared": outcome(shared()),
        "resumed": outcome(shared(), checkpoint="run.npz"),
        "shared on cvxpy": outcome(shared(), solver="clarabel"),
        "private": outcome(private()),
        "coupled": outcome(coupled()),
        "conflict": outcome(shared(total=-1)),
        "ray": outcome(wedge(1.0), solver="clarabel"),
        "coupled ray": outcome(coupled_ray()),
        "wedge": outcome(wedge(1 - 1e-9), max_iter=40),
        "tied": outcome(tied(), x0=np.array([-1.2, 1])),
        "released": released(cases_2.ON_RANKS, cases_2.on_ranks),
        "tethers": released(cases_2.TETHERS_ON_RANKS, cases_2.tethers_on_ranks),
    }
    Path(f"{COMM.rank}.json").write_text(json.dumps(found))
