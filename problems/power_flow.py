"""DC optimal power flow by areas: the cheapest generation that meets each bus's demand."""

from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

import cadmm_cvx as cadmm

BASE = 100.0  # MVA, on which impedances are per unit
COLUMNS = {
    "bus": ["bus_i", "type", "Pd", "Gs"],
    "gen": ["bus", "status", "Pmin", "Pmax", "c2", "c1", "c0"],
    "branch": ["fbus", "tbus", "status", "r", "x", "rateA"],
}


def build(seed: int = 0, tables: str = "", side: int = 6, areas: int = 4) -> cadmm.Instance:
    """An agent for each area, with its buses' angles, its generators and its inner lines.

    The coupling constraints are the buses' balances, whose prices are those of power there, and
    the limits of the lines between areas. With `tables`, the grid is in TABLES_bus.csv, _gen.csv
    and _branch.csv, in MATPOWER's columns and with costs c2, c1 and c0. Else it is a lattice.
    """
    bus, gen, branch = read(tables) if tables else generate(seed, side)
    at, number = sp.eye_array(len(bus), format="csr"), pd.Index(bus.bus_i).get_indexer
    ends, site = np.array([number(branch.fbus), number(branch.tbus)]), number(gen.bus)
    incidence = at[ends[0]] - at[ends[1]]
    flow = sp.diags_array((BASE * branch.x / (branch.r**2 + branch.x**2)).to_numpy()) @ incidence
    rating = branch.rateA.replace(0, np.inf).to_numpy(float)
    order = reverse_cuthill_mckee(sp.csr_matrix(incidence.T @ incidence), symmetric_mode=True)
    area = np.argsort(order) * min(areas, len(bus)) // len(bus)  # neighbours stay together

    agents, angles, supply = [], [], []
    for k in np.unique(area):
        own, units = area == k, gen[area[site] == k]
        lines = own[ends].all(axis=0)
        theta = cp.Variable(own.sum(), name=f"theta{k}")
        p = cp.Variable(
            len(units), bounds=list(units[["Pmin", "Pmax"]].to_numpy(float).T), name=f"p{k}"
        )
        limits = [cp.abs(flow[lines][:, own] @ theta) <= rating[lines]]
        limits += [theta[j] == 0 for j in np.flatnonzero(bus.type[own] == 3)]
        cost = units.c2.to_numpy() @ p**2 + units.c1.to_numpy() @ p + units.c0.sum()
        agents.append(cadmm.Agent(cost, limits, name=f"area {k}"))
        angles.append(at[:, own] @ theta)
        supply.append(at[:, site[area[site] == k]] @ p)

    theta, ties = sum(angles), area[ends[0]] != area[ends[1]]
    balance = incidence.T @ flow @ theta - sum(supply) == -(bus.Pd + bus.Gs).to_numpy(float)
    forth, back = (sign * flow[ties] @ theta <= rating[ties] for sign in (1, -1))
    coupling = [balance.set_label("bus"), forth.set_label("tie"), back.set_label("tie back")]

    def draw(result: cadmm.Result) -> Any:
        return cadmm.pictures.network(ends, area, result.prices[0])

    return cadmm.Instance(cadmm.Problem(None, agents, coupling=coupling), draw=draw)


def read(tables: str) -> list[pd.DataFrame]:
    """Without what is out of service."""
    parts = (
        cadmm.read_table(f"{tables}_{name}.csv", columns=own).set_axis(own, axis=1)
        for name, own in COLUMNS.items()
    )
    bus, gen, branch = (part[part.status > 0] if "status" in part else part for part in parts)
    for number in bus.bus_i[bus.bus_i.duplicated()]:
        raise ValueError(f"{tables}_bus.csv has the bus {number:g} twice.")
    for name, named in (("gen", gen.bus), ("branch", branch[["fbus", "tbus"]])):
        for number in np.setdiff1d(named, bus.bus_i):
            raise ValueError(f"{tables}_{name}.csv names the bus {number:g}, which is not listed.")
    return [bus, gen, branch]


def generate(seed: int, side: int) -> list[pd.DataFrame]:
    """Every other bus could meet its neighbours' demand, but cheap power lies to one side."""
    rng, grid = np.random.default_rng([seed, 1]), np.arange(side * side).reshape(side, side)
    load = rng.uniform(20, 60, grid.size)
    bus = {"bus_i": grid.ravel(), "type": 1 + 2 * (grid.ravel() == 0), "Pd": load, "Gs": 0.0}
    site = grid[np.add(*np.indices(grid.shape)) % 2 == 0]
    price = 10 + 30 * (site % side) / side + rng.uniform(0, 5, len(site))
    gen = {"bus": site, "Pmin": 0.0, "Pmax": 300.0, "c2": 0.01, "c1": price, "c0": 0.0}
    fbus, tbus = np.append(grid[:-1], grid[:, :-1]), np.append(grid[1:], grid[:, 1:])
    x = rng.uniform(0.05, 0.15, len(fbus))
    branch = {"fbus": fbus, "tbus": tbus, "r": x / 10, "x": x, "rateA": 70.0}
    return list(map(pd.DataFrame, (bus, gen, branch)))
