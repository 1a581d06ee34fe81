"""Coupled agents under mpiexec, for test_mpi.py. Each rank writes what it saw to a JSON file."""

import json
import os
import signal
import sys
import warnings
from pathlib import Path

import cvxpy as cp
import numpy as np
from allocations import SUMS, Declared, fleet, generators, tethers, valve_points
from mpi4py import MPI
from mpi_job import COMM, RANK, SIZE, Counting

import cadmm_cvx as cadmm
from cadmm_cvx.result import checkpoint
from problems import power_flow


def own(n):
    """None on rank 0 of 4."""
    first = SIZE == 4
    return np.arange(*(n * max(k - first, 0) // (SIZE - first) for k in (RANK, RANK + 1)))


def outcome(problem, **options):
    try:
        result = problem.solve(comm=COMM, **options)
    except cadmm.ModelError as error:
        return {"message": str(error)}
    prices = [np.asarray(price).tolist() for price in result.prices]
    found = {"value": result.value, "prices": prices, "status": result.status}
    eps1 = result.history.eps1.iloc[-1] if "truth" in options else 0.0
    return found | {"message": result.message, "eps1": eps1}


def answers():
    found = {make.__name__: outcome(make(own).problem()) for make in SUMS}
    found["generators, admm"] = outcome(generators(own).problem(), method="admm")
    found["generators, clarabel"] = outcome(generators(own).problem(), solver="clarabel")
    found["generators, with truth"] = outcome(
        generators(own).problem(), truth=np.zeros(len(own(6)))
    )
    found["tethers"] = outcome(tethers().problem().share(RANK, SIZE))
    found["grid"] = outcome(power_flow.build(side=4).problem.share(RANK, SIZE))
    if SIZE < 4:  # four ranks on two cores wait long for each other
        found["valves"] = outcome(valve_points(own).problem(), starts=12)
    return found


def largest_message(n, **options):
    comm = Counting()
    fleet(own, n).problem().solve(comm=comm, max_iter=3, **options)
    return COMM.allreduce(max(comm.calls), MPI.MAX), COMM.allreduce(max(comm.objects), MPI.MAX)


def faults():
    def tied(*coupling):
        p = cp.Variable(2, bounds=[0, 1], name="p")
        return outcome(Declared(None, p**2, [tie(p) for tie in coupling]).problem())["message"]

    return {
        "right side": tied(lambda p: cp.sum(p) == 1 + RANK),
        "shape": tied(lambda p: p[: 1 + RANK] <= 1),
        "relation": tied(lambda p: cp.sum(p) <= 1 if RANK else cp.sum(p) >= 1),
        "length": tied(*[lambda p: cp.sum(p) <= 1] * (1 + RANK)),
        "order": tied(lambda p: (p <= 1).set_label("ab"[RANK])),
        "variables": tied(lambda p: p[0] <= p[1]),
        "short": tied(lambda p: (cp.sum(p) >= 5).set_label("demand")),
        "messages": [largest_message(n) for n in (20, 200)],
        "plain messages": [largest_message(n, method="admm") for n in (4, 12)],
    }


def resume(die=False):
    checkpoint.Checkpoint.due, times = lambda self: True, []

    def callback(record):
        times.append(record["t"])
        if die and RANK == 1 and record["t"] == 4:
            os.kill(os.getpid(), signal.SIGKILL)

    resumed = outcome(fleet(own).problem(), checkpoint="run.npz", callback=callback)
    return {"resumed": resumed, "from": times[0], "alone": outcome(fleet(own).problem())}


if __name__ == "__main__":
    warnings.simplefilter("ignore", cadmm.ConvergenceWarning)
    jobs = {"answers": answers, "die": lambda: resume(True), "rest": lambda: resume() | faults()}
    Path(f"{RANK}.json").write_text(json.dumps(jobs[sys.argv[1]]()))
