"""One MPI rank against two, on this machine. Run as a module, this is the job of each rank."""

import json
import os
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import cadmm_cvx as cadmm
from experiments.benchmarks.measure import megabytes
from problems.phase_retrieval import generate

AGENTS = 8


def run(quick: bool) -> pd.DataFrame:
    """A fixed number of iterations of noisy phase retrieval, with the rows in eight agents."""
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    mpiexec = shutil.which("mpiexec", path=search)
    if mpiexec is None:
        raise FileNotFoundError("No mpiexec was found. Install an MPI, or `pip install mpich`.")
    shrink = 10 if quick else 1
    jobs = [("clarabel", 3200 // shrink, 30, 30), ("auto", 400_000 // shrink, 100, 60)]
    rows = []
    for job in jobs:
        for size in (1, 2):
            command = [mpiexec, "-n", str(size), sys.executable, "-m", __name__, json.dumps(job)]
            done = subprocess.run(command, stdout=subprocess.PIPE, check=True, timeout=600)
            rows.append(json.loads(done.stdout))
    return pd.DataFrame(rows)


def summarise(table: pd.DataFrame) -> pd.DataFrame:
    """The table, with each route's speed-up over its one rank."""
    alone = table.groupby("route").iteration_ms.transform("first")
    return table.drop(columns="objective").assign(
        speed_up=alone / table.iteration_ms,
        objective_gap=abs(
            table.objective / table.groupby("route").objective.transform("first") - 1
        ),
    )


def _job(solver: str, rows: int, unknowns: int, iterations: int) -> None:
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    idle = megabytes()
    part = cadmm.Part(comm.rank, comm.size, comm)
    A, b, _ = generate(0, rows, unknowns, part=part)
    x0 = cadmm.spectral_start(A, b, part=part)

    x, count = cp.Variable(unknowns), AGENTS // comm.size
    blocks = zip(np.split(A, count), np.split(b, count), strict=True)
    problem = cadmm.Problem(x, [cp.norm1(cp.square(A_i @ x) - b_i) for A_i, b_i in blocks])
    with warnings.catch_warnings(action="ignore", category=cadmm.ConvergenceWarning):
        result = problem.solve(solver=solver, x0=x0, tol=0, max_iter=iterations, comm=comm)

    row = {
        "route": "closed forms" if solver == "auto" else f"cvxpy ({solver})",
        "size": f"{rows}×{unknowns}",
        "ranks": comm.size,
        "objective": result.value,
        "iteration_ms": 1e3 * result.history.seconds.diff().mean(),
        "data_mb_per_rank": comm.allreduce((A.nbytes + b.nbytes) / 1e6, MPI.MAX),
        "peak_mb_per_rank": comm.allreduce(megabytes("VmHWM") - idle, MPI.MAX),
    }
    if comm.rank == 0:
        print(json.dumps(row))


if __name__ == "__main__":
    with threadpool_limits(1):
        _job(*json.loads(sys.argv[1]))
