"""DC optimal power flow by areas, on PYPOWER's IEEE grids."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

import cadmm_cvx as cadmm
from experiments.benchmarks.suite.case import Case, Kind, Model
from experiments.benchmarks.suite.tools import Central, clarabel


@dataclass(frozen=True)
class Grid:
    """Powers are per unit. A generator costs quadratic·p² + linear·p, from 0 to its capacity."""

    ends: np.ndarray  # two rows: each line's buses
    incidence: sparse.csr_array  # lines × buses
    flow: sparse.csr_array  # from angles to the lines' flows
    rating: np.ndarray
    load: np.ndarray
    area: np.ndarray  # each bus's, of four
    reference: int
    site: np.ndarray  # each generator's bus
    supply: sparse.csr_array  # buses × generators
    capacity: np.ndarray
    quadratic: np.ndarray
    linear: np.ndarray

    @property
    def boundary(self) -> np.ndarray:
        """The buses at the ends of the lines that tie areas together."""
        return np.unique(self.ends[:, self.area[self.ends[0]] != self.area[self.ends[1]]])


def read(buses: int) -> Grid:
    """The grids come without line ratings, so we choose some that bind and can be met.

    A line may carry 0.5 more than it does when all generators run at one share of their capacity.
    """
    from pypower import api

    case = getattr(api, f"case{buses}")()
    bus, branch, gen, base = case["bus"], case["branch"], case["gen"], case["baseMVA"]
    ends, site = np.searchsorted(bus[:, 0], branch[:, :2].T), np.searchsorted(bus[:, 0], gen[:, 0])
    at = sparse.eye_array(buses, format="csr")
    incidence, supply = at[ends[0]] - at[ends[1]], at[:, site]
    flow = sparse.diags_array(1 / branch[:, 3]) @ incidence
    load, capacity = bus[:, 2] / base, gen[:, 8] / base
    injection = supply @ capacity * load.sum() / capacity.sum() - load
    rating = np.abs(flow @ np.linalg.lstsq((incidence.T @ flow).toarray(), injection)[0]) + 0.5
    area, reference = _quarters(incidence), int(np.argmax(bus[:, 1] == 3))
    costs = case["gencost"][:, 4] * base**2, case["gencost"][:, 5] * base
    return Grid(
        ends, incidence, flow, rating, load, area, reference, site, supply, capacity, *costs
    )


def _quarters(incidence: sparse.csr_array) -> np.ndarray:
    """Four areas of one size, in the order of the graph's Fiedler vector."""
    fiedler = np.linalg.eigh((incidence.T @ incidence).toarray())[1][:, 1]
    order = np.argsort(np.round(fiedler * np.sign(fiedler[0]), 9), kind="stable")
    return 4 * np.argsort(order) // len(order)


def dc_flow(buses: int, quick: bool = False) -> Case:
    """The angles at the ends of tie lines are shared. The rest, and generation, are private."""
    g = read(39 if quick else buses)
    n, boundary = len(g.load), g.boundary
    at, outflow = sparse.eye_array(n, format="csr"), g.incidence.T @ g.flow

    def dispatch(
        theta: cp.Expression, p: cp.Variable, own: Any, lines: Any, units: Any
    ) -> tuple[cp.Expression, list[cp.Constraint]]:
        balance = g.supply[own][:, units] @ p - g.load[own] == outflow[own] @ theta
        limits = [cp.abs(g.flow[lines] @ theta) <= g.rating[lines], p >= 0, p <= g.capacity[units]]
        return g.quadratic[units] @ cp.square(p) + g.linear[units] @ p, [balance, *limits]

    def model() -> Model:
        shared, agents, angles, outputs = cp.Variable(len(boundary)), [], [], []
        for area in range(4):
            own, lines, units = (
                np.flatnonzero(g.area[where] == area) for where in (slice(n), g.ends[0], g.site)
            )
            inner = np.setdiff1d(own, boundary)
            angles.append(at[:, inner] @ cp.Variable(len(inner)))
            theta, p = at[:, boundary] @ shared + angles[-1], cp.Variable(len(units))
            cost, limits = dispatch(theta, p, own, lines, units)
            anchor = [theta[g.reference] == 0] if g.reference in own else []
            agents.append(cadmm.Agent(cost, limits + anchor))
            outputs.append(p)
        generation = cp.hstack(outputs)[np.argsort(np.argsort(g.area[g.site], kind="stable"))]
        return Model(
            cadmm.Problem(shared, agents), [sum(angles, at[:, boundary] @ shared), generation]
        )

    def central() -> Central:
        theta, p = cp.Variable(n), cp.Variable(len(g.site))
        cost, limits = dispatch(theta, p, *[slice(None)] * 3)
        return Central(cost, [theta, p], [*limits, theta[g.reference] == 0])

    def excess(theta: np.ndarray, p: np.ndarray) -> list[np.ndarray]:
        flows = g.flow @ theta
        net = np.bincount(np.r_[g.site, *g.ends], np.r_[p, -flows, flows]) - g.load
        return [np.abs(net), np.abs(flows) - g.rating, -p, p - g.capacity, abs(theta[g.reference])]

    return Case(
        Kind.POWER,
        f"{n} buses, 4 areas",
        model,
        lambda _, p: g.quadratic @ p**2 + g.linear @ p,
        {"Clarabel": clarabel(central)},
        excess=excess,
        baseline=True,
    )
