"""For test_building.py, under mpiexec. Each rank writes what it saw to a JSON file."""

import json
from pathlib import Path

import pytest
from graphs import network
from mpi4py import MPI
from test_building import Subproblem, chain, interrupt_in, plain

COMM = MPI.COMM_WORLD

with pytest.MonkeyPatch.context() as patch:
    if COMM.rank == 1:
        interrupt_in(patch, Subproblem)
    problem = plain()[0].share(COMM.rank, COMM.size)
    cut = problem.solve(comm=COMM, solver="scs", x0=2.0, checkpoint="run.npz")
ring = chain(250)[0].solve(comm=COMM, network=network("ring", 250))
found = {"cut": [cut.status, cut.message[:6], cut.value], "ring": [ring.status, ring.value]}
Path(f"{COMM.rank}.json").write_text(json.dumps(found))
