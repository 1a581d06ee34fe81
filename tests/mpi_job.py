"""What test_mpi.py starts under mpiexec. Each rank writes what it saw to a JSON file."""

import json
import os
import pickle
import signal
import sys
import warnings
from pathlib import Path

import cvxpy as cp
import numpy as np
from composite import CASES
from mpi4py import MPI
from reference import measurements

import cadmm_cvx as cadmm
from cadmm_cvx.result import checkpoint

COMM = MPI.COMM_WORLD
RANK, SIZE = COMM.rank, COMM.size
EDGES = {1: [0, 4], 2: [0, 1, 4], 4: [0, 0, 1, 3, 4]}[SIZE]  # uneven, and none on rank 0 of 4
CURVED = [
    ("rise", "auto"),
    ("roots", "auto"),
    ("sphere", "auto"),
    ("keep_out", "admm"),
    ("pendulums", "auto"),
]


def retrieval(rows=24, extra=()):
    (A, b, _), x = measurements(0, rows, 3), cp.Variable(3)
    own = range(EDGES[RANK], EDGES[RANK + 1])
    agents = [cp.norm1((A[k::4] @ x) ** 2 - b[k::4]) for k in own] + [make(x) for make in extra]
    return cadmm.Problem(x, agents, regularizer=cp.norm1(x), constraints=[x <= 5], symmetry="sign")


def single_rows():
    (A, b, _), x = measurements(0, 12, 3), cp.Variable(3)
    return cadmm.Problem(x, cp.abs((A @ x) ** 2 - b)).share(RANK, SIZE)


def outcome(problem, comm=COMM, **options):
    try:
        result = problem.solve(comm=comm, **options)
    except (ValueError, RuntimeError) as error:
        return {"status": type(error).__name__, "message": str(error)}
    keys = ("status", "message", "value", "iterations")
    first = result.history.drop(columns=["seconds", "phase"]).head(3).to_numpy(float).tolist()
    return {"x": result.x.tolist(), "first": first} | {key: getattr(result, key) for key in keys}


def methods():
    found = {}
    for method in ("auto", "cadmm-prox", "admm"):
        options = {"method": method, "truth": np.ones(3), "max_iter": 60}
        if method == "auto":
            del options["max_iter"]
        found[f"{method} on kernels"] = outcome(single_rows(), **options)
        found[f"{method} on cvxpy"] = outcome(retrieval(), solver="clarabel", **options)
    for name, method in CURVED:
        problem, x0, *_ = CASES[name]()
        own = outcome(problem.share(RANK, SIZE), method=method, x0=x0)
        found[f"{name}, {method}"] = own | {"first": own["x"]}
    for make in (scenarios, factors, sparse_fit):
        own = outcome(make(12).share(RANK, SIZE))
        found[make.__name__] = own | {"first": own["value"]}
    found["private unknowns in the constraints"] = in_a_ball()
    return found | {"regularised kernels": outcome(retrieval(), starts=2), "units": in_units()}


def scenarios(steps):
    """Convex, with private states. One agent has none, and one needs a cone."""
    rng, first, agents = np.random.default_rng(0), cp.Variable(2), []
    for _ in range(3):
        state, push = cp.Variable((steps + 1, 2)), cp.Variable((steps, 2))
        law = state[1:] == 0.9 * state[:-1] + push + 0.1 * rng.standard_normal((steps, 2))
        limits = [law, state[0] == 3, push[0] == first, cp.norm(push, axis=1) <= 1]
        agents.append(cadmm.Agent(cp.sum(cp.abs(state)) + cp.sum_squares(push), limits))
    return cadmm.Problem(first, [*agents, cp.sum(cp.exp(first))])


def factors(rows):
    """A matrix of rank 1, each of whose agents keeps its own factor."""
    rng, v, agents = np.random.default_rng(0), cp.Variable((1, 3)), []
    for _ in range(4):
        M = np.outer(rng.standard_normal(rows), [1, 2, 3]) + 0.1 * rng.standard_normal((rows, 3))
        u = cp.Variable((rows, 1))
        agents.append(cp.sum_squares(u @ v - M) + cp.sum_squares(u))
    return cadmm.Problem(v, agents, regularizer=cp.sum_squares(v))


def sparse_fit(rows):
    rng, x = np.random.default_rng(0), cp.Variable(30)
    A = rng.standard_normal((4 * rows, 30))
    loss = cp.square(A @ x - A[:, :3].sum(axis=1) - 0.1 * rng.standard_normal(4 * rows)) / rows
    return cadmm.Problem(x, loss, regularizer=cp.sum(cadmm.mcp(x, 1.0, 3.0)))


def in_a_ball():
    x, y = cp.Variable(4), cp.Variable(4)
    inside = cp.suppfunc(y, [cp.norm(y) <= 1])(x) <= 1
    problem = cadmm.Problem(x, cp.square(x - np.arange(4)), constraints=[inside])
    return outcome(problem.share(RANK, SIZE)) | {"first": round(float(inside.dual_value), 3)}


def in_units():
    """Private slacks in units of their own, on a shared Unix time and a tiny gain."""
    (A, b, _), x = measurements(0, 24, 2), cp.Variable(2)
    v, agents = cp.multiply([1 / 3600, 1e7], x - [1.7e9, 0]), []
    for k in range(EDGES[RANK], EDGES[RANK + 1]):
        slack, misfit = 1e4**k * cp.Variable(6), A[k::4] @ v - b[k::4]
        agents.append(cadmm.Agent(cp.sum(slack), [slack >= misfit, slack >= -misfit]))
    limit = v[0] >= 1
    found = outcome(cadmm.Problem(x, agents, constraints=[limit]))
    return found | {"first": float(limit.dual_value)}


class Counting:
    """A communicator that notes the size of everything that it sends."""

    def __init__(self):
        self.calls, self.objects = [], [0]

    def __getattr__(self, name):
        def call(*args):
            self.calls.append(getattr(args[0], "size", -1) if args else 0)
            if args and name.islower():
                self.objects.append(len(pickle.dumps(args[0])))
            return getattr(COMM, name)(*args)

        return call


def traffic(rows, **options):
    comm, marks = Counting(), []
    retrieval(rows).solve(comm=comm, callback=lambda _: marks.append(len(comm.calls)), **options)
    return int(np.median(np.diff(marks))), max(comm.calls[marks[0] : marks[-1]])


def largest_message(make, size):
    """In numbers, and in bytes for objects, from the declaration on."""
    comm = Counting()
    assert make(size).share(RANK, SIZE).solve(comm=comm).status == "converged"
    return COMM.allreduce(max(comm.calls), MPI.MAX), COMM.allreduce(max(comm.objects), MPI.MAX)


def on_last_rank(action):
    return lambda record: record["t"] == 4 and RANK == SIZE - 1 and action()


def faults():
    def impossible(x):
        return cadmm.Agent(0, [x[0] >= 1, x[0] <= 0], name="odd one")

    def kill():
        os.kill(os.getpid(), signal.SIGTERM)

    x = cp.Variable(2 + RANK)
    return {
        "traffic": [traffic(rows, x0=measurements(0, rows, 3)[2]) for rows in (40, 400)],
        "plain traffic": [traffic(rows, method="cadmm-prox", max_iter=9) for rows in (40, 400)],
        "messages": [
            [largest_message(f, size) for size in (12, 120)] for f in (scenarios, factors)
        ],
        "subproblem": outcome(retrieval(extra=[impossible] * RANK), solver="scs"),
        "exception": outcome(retrieval(), callback=on_last_rank(lambda: 1 / 0)),
        "signal": outcome(retrieval(), callback=on_last_rank(kill)),
        "time": outcome(retrieval(), tol=0, time_limit=0.05),
        "options": outcome(retrieval(), rho=1.0 + RANK),
        "bad option": outcome(retrieval(), rho=1.0 - 2 * RANK),
        "shape": outcome(cadmm.Problem(x, [cp.norm1(x)])),
        "afterwards": outcome(retrieval()),
    }


def resume(die=False):
    """With `die`, rank 1 is killed inside a save, after it has set its last file aside."""
    checkpoint.Checkpoint.due = lambda self: True
    replace, saves = Path.replace, []

    def dying(path, target):
        saves.append(target)
        if die and RANK == 1 and len(saves) > 20 and ".part" in str(path):
            os.kill(os.getpid(), signal.SIGKILL)
        return replace(path, target)

    Path.replace = dying
    times = []
    resumed = outcome(retrieval(), checkpoint="run.npz", callback=lambda r: times.append(r["t"]))
    return {"resumed": resumed, "from": times[0], "alone": outcome(retrieval())}


def terminated():
    """SIGTERM reaches one rank, and SIGKILL all, before the slow end of the next iteration."""
    checkpoint.Checkpoint.due = lambda self: False

    def callback(record):
        if record["t"] == 4 and RANK == 1:
            os.kill(os.getpid(), signal.SIGTERM)
        if record["t"] == 5:
            COMM.Barrier()
            os.kill(os.getpid(), signal.SIGKILL)

    outcome(retrieval(), checkpoint="run.npz", callback=callback)


if __name__ == "__main__":
    warnings.simplefilter("ignore", cadmm.ConvergenceWarning)
    jobs = {"methods": methods, "faults": faults, "resume": resume, "die": lambda: resume(True)}
    jobs["terminated"] = terminated
    Path(f"{RANK}.json").write_text(json.dumps(jobs[sys.argv[1]]()))
