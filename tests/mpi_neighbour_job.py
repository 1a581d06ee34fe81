"""Agents that read each other's entries, under mpiexec. Each rank writes what it saw to a file."""

import json
import pickle
from pathlib import Path

from mpi4py import MPI
from neighbourly import NEIGHBOURLY, chain

COMM = MPI.COMM_WORLD


class Watched:
    """The communicator, with whom it wrote to and the size of each message."""

    def __init__(self):
        self.written_to, self.sizes = set(), []

    def __getattr__(self, name):
        return getattr(COMM, name)

    def send(self, value, dest, tag):
        self.written_to.add(dest)
        self.sizes.append(len(pickle.dumps(value)))
        COMM.send(value, dest=dest, tag=tag)

    def Allreduce(self, sent, received):
        self.sizes.append(sent.nbytes)
        COMM.Allreduce(sent, received)


def outcome(declared, comm=COMM):
    result = declared.problem().share(COMM.rank, COMM.size).solve(comm=comm)
    return result.status, result.value


if __name__ == "__main__":
    found, watched = {name: outcome(make()) for name, make in NEIGHBOURLY.items()}, []
    for count in (9, 900):
        outcome(chain(count), comm := Watched())
        watched.append(comm)
    found["largest message"] = [COMM.allreduce(max(comm.sizes), MPI.MAX) for comm in watched]
    found["first and last rank talk"] = COMM.bcast(COMM.size - 1 in watched[0].written_to)
    Path(f"{COMM.rank}.json").write_text(json.dumps(found))
