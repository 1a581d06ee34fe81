"""The runs behind the version-2 checkpoints in this folder, and the script that wrote them.

Release 78347ba wrote the files, with `python cases_2.py` and `mpiexec -n 3 python cases_2.py mpi`.
It read these models into other arrays than today's. As in `cases.py`, never change a problem, and
keep its data exact.
"""

import sys
from pathlib import Path

import cvxpy as cp
import numpy as np

import cadmm_cvx as cadmm

STOP = 3  # iterations
TARGETS = np.array([[1.0, -2.0, 3.0], [0.5, 4.0, -1.0], [2.0, 1.0, 0.25]])

# Each of these returns a problem, its options, and the same problem for cvxpy.


def singular_form():
    x = cp.Variable(3)
    agents = [cp.quad_form(x, np.diag([4.0, 0.0, 1.0])) + cp.norm1(x - t) for t in TARGETS]
    return cadmm.Problem(x, agents), {}, (sum(agents), [])


def huge_bound():
    x = cp.Variable(3)
    agents = [cp.norm1(x - t) + cp.sum_squares(x) for t in TARGETS]
    problem = cadmm.Problem(x, agents, constraints=[x <= np.array([0.25, 2.0**70, 2.0**70])])
    return problem, {"method": "admm", "rho": 2.0}, (sum(agents), [x[0] <= 0.25])


def huge_supply_on_a_network(supply=(1.0, 2.0**70, 1.0)):
    shares = [cp.Variable(3) for _ in TARGETS]
    agents = [cp.sum_squares(x - t) + cp.norm1(x) for x, t in zip(shares, TARGETS, strict=True)]
    problem = cadmm.Problem(None, agents, coupling=[sum(shares) <= np.array(supply)])
    network = cadmm.Network(1 - np.eye(3))
    return problem, {"network": network}, (sum(agents), [sum(shares)[::2] <= 1])


def running_sum():
    x = cp.Variable(210)
    cost, limits = cp.sum_squares(x - np.arange(210) * 5 % 13 / 8), [cp.cumsum(x)[-3:] <= 100]
    return cadmm.Problem(x, [cp.Problem(cp.Minimize(cost), limits)]), {}, (cost, limits)


def tethers_on_a_network():
    """A row that is no sum, and one between two agents."""
    x = [cp.Variable(3) for _ in TARGETS]
    agents = [cp.sum_squares(v - t) + cp.norm1(v) for v, t in zip(x, TARGETS, strict=True)]
    ties = [cp.norm(x[0] - x[1]) <= 1, x[1][0] - x[2][0] >= 0.5]
    problem = cadmm.Problem(None, agents, coupling=ties)
    return problem, {"network": cadmm.Network(1 - np.eye(3))}, (sum(agents), ties)


def no_coupling_on_a_network():
    x = [cp.Variable(3) for _ in TARGETS]
    agents = [cp.sum_squares(v - t) + cp.norm1(v) for v, t in zip(x, TARGETS, strict=True)]
    options = {"network": cadmm.Network(1 - np.eye(3))}
    return cadmm.Problem(None, agents), options, (sum(agents), [])


SAMPLES = {
    f"checkpoint-2-{build.__name__.replace('_', '-')}.npz": build
    for build in (
        singular_form,
        huge_bound,
        huge_supply_on_a_network,
        running_sum,
        tethers_on_a_network,
        no_coupling_on_a_network,
    )
}

ON_RANKS = "checkpoint-2-huge-supply-on-three-ranks.npz"


TETHERS_ON_RANKS = "checkpoint-2-tethers-on-three-ranks.npz"


def tethers_on_ranks(comm, **options):
    return tethers_on_a_network()[0].share(comm.rank, comm.size).solve(comm=comm, **options)


def on_ranks(comm, **options):
    share = huge_supply_on_a_network((1.0, 1e19, 1.0))[0].share(comm.rank, comm.size)
    return share.solve(comm=comm, **options)


if __name__ == "__main__" and sys.argv[1:] == ["mpi"]:
    from mpi4py import MPI

    for name, solve in ((ON_RANKS, on_ranks), (TETHERS_ON_RANKS, tethers_on_ranks)):
        solve(MPI.COMM_WORLD, checkpoint=Path(__file__).parent / name, max_iter=STOP)
elif __name__ == "__main__":
    for name, build in SAMPLES.items():
        problem, options, _ = build()
        problem.solve(checkpoint=Path(__file__).parent / name, max_iter=STOP, **options)
