"""A network under mpiexec, for test_mpi.py. Each rank writes what it saw to a JSON file."""

import json
import os
import signal
import sys
import warnings
from pathlib import Path

from graphs import FAULTS, cases, lasso, network
from mpi4py import MPI

import cadmm_cvx as cadmm
from cadmm_cvx.result import checkpoint

COMM = MPI.COMM_WORLD


class Watched:
    """The communicator, with a list of the calls that it got."""

    def __init__(self):
        self.calls = []

    def __getattr__(self, name):
        self.calls.append(name)
        return getattr(COMM, name)


def outcome(result):
    return {"status": result.status, "rounds": result.rounds, "local": result.local.tolist()}


def answers():
    found = {}
    for name, problem, options in cases():
        comm = Watched()
        found[name] = outcome(problem.solve(comm=comm, **options))
        later = set(comm.calls[comm.calls.index("send") :])
        assert later <= {"send", "recv", "Isend", "Recv", "Iprobe"}, later
    return found


def resume(die=False):
    checkpoint.Checkpoint.due, times = lambda self: True, []

    def callback(record):
        times.append(record["t"])
        if die and COMM.rank == 2 and record["t"] == 4:
            os.kill(os.getpid(), signal.SIGKILL)

    options = {"method": "cadmm-prox", "network": network("ring", 8, **FAULTS), "max_iter": 7}
    problem = lasso(8)[0].share(COMM.rank, COMM.size)
    resumed = problem.solve(comm=COMM, checkpoint="run.npz", callback=callback, **options)
    alone = lasso(8)[0].solve(**options)
    return {"resumed": outcome(resumed), "from": times[0], "simulated": outcome(alone)}


if __name__ == "__main__":
    warnings.simplefilter("ignore", cadmm.ConvergenceWarning)
    jobs = {"die": lambda: resume(True), "rest": lambda: resume() | {"answers": answers()}}
    Path(f"{COMM.rank}.json").write_text(json.dumps(jobs[sys.argv[1]]()))
