"""Graphs, problems and stand-ins for ranks that the tests of networks share."""

import multiprocessing
from copy import deepcopy
from itertools import product

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
from allocations import fleet
from reference import centralised, measurements

import cadmm_cvx as cadmm
from cadmm_cvx.exchange.relay import ALONG_EDGES, ALONG_THE_TREE
from cadmm_cvx.study.networks import with_network

METHODS = ["auto", "cadmm-prox", "admm"]
FAULTS = {"loss": 0.3, "delay": 3}
ALL_FAULTS = {"loss": 0.2, "delay": 2, "active": 0.6, "bits": 4}
KINDS = {
    "directed": ("directed-random:2", {"loss": 0.2}),
    "changing": ("changing-random:3", {}),
    "asleep": ("random:3", {"active": 0.4}),
    "bits": ("random:3", {"bits": 4}),
    "coordinator": ("coordinator", {"active": 0.4}),
    "all, two-way": ("changing-random:3", ALL_FAULTS),
    "all, one-way": ("changing-directed-random:2", ALL_FAULTS),
    "all, coordinator": ("coordinator", ALL_FAULTS),
}
PATIENCE = 60  # seconds


def network(family, count, seed=0, **faults):
    return with_network({"network": family, **faults}, count, seed)["network"]


def of_kind(kind, count):
    family, faults = KINDS[kind]
    return network(family, count, **faults)


def regression(count, seed=0):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((count, 3))
    return A, A @ [2.0, 0.0, -1.0] + 0.3 * rng.standard_normal(count)


def lasso(count, seed=0):
    """The problem, and its answer from one solve on Clarabel."""
    (A, b), x = regression(count, seed), cp.Variable(3)
    penalty = count / 4 * cp.norm1(x)
    centralised(cp.sum_squares(A @ x - b) + penalty, [x >= -0.5])
    problem = cadmm.Problem(x, cp.square(A @ x - b), regularizer=penalty, constraints=[x >= -0.5])
    return problem, x.value


def phase(count=12, seed=0, noise=0.0):
    (A, b, truth), x = measurements(seed, count, 2, noise), cp.Variable(2)
    return cadmm.Problem(x, cp.abs(cp.square(A @ x) - b), symmetry="sign"), truth


def cases():
    """For real ranks: a name, a problem and its options."""
    ring = {"network": network("ring", 12, **FAULTS)}
    yield from ((m, lasso(12)[0], ring | {"method": m, "max_iter": 8}) for m in METHODS)
    yield "phase", phase(noise=1.0)[0], ring
    yield "coupled", fleet().problem(), {"network": network("ring", 5)}
    yield "few agents", lasso(3)[0], {"network": network("path", 3), "method": "admm"}


class Neighbourly:
    """A rank in a forked process. It notes whom it writes to, and then allows no collectives."""

    def __init__(self, rank, size, boxes):
        self.rank, self.size, self.boxes, self.written_to = rank, size, boxes, set()

    def Get_rank(self):
        return self.rank

    def Get_size(self):
        return self.size

    def send(self, value, dest, tag):
        self.written_to.add(dest)
        self.boxes[self.rank, dest, tag].put(deepcopy(value))

    def Iprobe(self, source, tag):
        return True

    def recv(self, source, tag):
        return self.boxes[source, self.rank, tag].get(timeout=PATIENCE)

    def Isend(self, array, dest, tag):
        self.send(array, dest, tag)
        return self

    def Wait(self):
        pass

    def Recv(self, array, source, tag):
        array[...] = self.recv(source, tag)

    def allgather(self, value):
        assert not self.written_to, "a collective call after the first message"
        for rank in range(self.size):
            self.boxes[self.rank, rank, "all"].put(value)
        return [self.recv(rank, "all") for rank in range(self.size)]

    def Allreduce(self, sent, received):
        received[:] = sum(self.allgather(sent))

    def Abort(self, code):
        pass


def on_ranks(size, work):
    """Each rank's `work(comm)`, and the graph of who wrote to whom."""
    if "fork" not in multiprocessing.get_all_start_methods():
        pytest.skip("needs fork")
    context, tags = multiprocessing.get_context("fork"), (ALONG_THE_TREE, ALONG_EDGES, "all")
    boxes = {key: context.Queue() for key in product(range(size), range(size), tags)}
    ends = [context.Queue() for _ in range(size)]

    def run(comm):
        ends[comm.rank].put((work(comm), comm.written_to))

    comms = [Neighbourly(rank, size, boxes) for rank in range(size)]
    for comm in comms:
        context.Process(target=run, args=(comm,), daemon=True).start()
    results, written = zip(*(end.get(timeout=PATIENCE) for end in ends), strict=True)
    return results, nx.DiGraph(dict(enumerate(written)))


def looked_at_each_step(count, look, steps, **options):
    """What `look(net)` returns in each step of an algorithm on so many agents, and the result."""
    seen, x = [], cp.Variable()

    class Probe(cadmm.Algorithm):
        def init(self, agents, net, x0):
            return {"x": agents.copies(x0)}

        def step(self, agents, net, state):
            seen.append(look(net))
            return state

    problem = cadmm.Problem(x, cp.square(x - np.arange(count)))
    return seen, problem.solve(method=Probe(), max_iter=steps, tol=0, **options)
