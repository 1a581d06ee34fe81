"""AC optimal power flow on the grids of the IEEE PES Power Grid Library, from a flat start."""

import time
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
from scipy import sparse

import cadmm_cvx as cadmm

BASE = 100.0  # MVA
PUBLISHED = {  # the costs of pglib-opf v23.07, which has five digits
    "case5_pjm": 17552.0,
    "case14_ieee": 2178.1,
    "case39_epri": 138420.0,
    "case118_ieee": 97214.0,
    "case300_ieee": 565220.0,
}
SPELLINGS = ("polar", "rectangular")
PRESETS = ("filtersqp", "ipopt")
OURS = "cadmm_cvx"
CAP = 120.0  # seconds for one solver on one grid

# The variables, |V|², both parts of V_from·conj(V_to), and the limits on voltages and angles.
Voltages = tuple[list[cp.Variable], Any, Any, Any, list[cp.Constraint]]


@dataclass(frozen=True)
class Grid:
    """MATPOWER's columns as arrays, in its units. `fbus`, `tbus` and `bus` are positions."""

    bus: dict[str, np.ndarray]
    branch: dict[str, np.ndarray]
    gen: dict[str, np.ndarray]


@dataclass(frozen=True)
class Model:
    """The variables are two for the voltages, then active and reactive generation, per unit."""

    variables: list[cp.Variable]
    costs: cp.Expression
    constraints: list[cp.Constraint]
    x0: list[np.ndarray]


def run(quick: bool, folder: Path) -> pd.DataFrame:
    """`folder` holds pglib/case5_pjm_bus.csv, _branch.csv, _gen.csv and so on."""
    rows = []
    for case, spelling in product(list(PUBLISHED)[: 1 if quick else None], SPELLINGS):
        rows.append(trial(folder, case, spelling, time_limit=CAP))
        rows += [uno(folder, case, spelling, preset) for preset in PRESETS]
    return pd.DataFrame(rows)


def summarise(table: pd.DataFrame) -> pd.DataFrame:
    """A row per grid and spelling, beside Uno's faster preset of those that reach the cost."""
    keys = ["case", "spelling"]
    solved = table[(table.solver != OURS) & (table.violation <= 1e-5) & (table.gap.abs() <= 1e-4)]
    peer = solved.groupby(keys).seconds.min().rename("Uno_seconds")
    return table[table.solver == OURS].drop(columns="solver").join(peer, on=keys)


def read(folder: Path, case: str) -> Grid:
    """The grid, without the branches and generators that are out of service."""
    bus, branch, gen = (
        pd.read_csv(folder / "pglib" / f"{case}_{part}.csv") for part in ("bus", "branch", "gen")
    )
    position = pd.Index(bus.bus_i).get_indexer
    branch = branch.assign(fbus=position(branch.fbus), tbus=position(branch.tbus))
    gen = gen.assign(bus=position(gen.bus))
    tables = bus, branch[branch.status > 0], gen[gen.status > 0]
    return Grid(*({name: column.to_numpy() for name, column in t.items()} for t in tables))


def build(grid: Grid, spelling: str = "polar") -> Model:
    """The library's model. The flat start has voltages of 1 and generators at mid-range."""
    bus, branch, gen = grid.bus, grid.branch, grid.gen
    n = len(bus["Pd"])
    declare = {"polar": _polar, "rectangular": _rectangular}[spelling]
    voltages, squared, real, imag, constraints = declare(grid)
    p, q = cp.Variable(len(gen["bus"]), name="p"), cp.Variable(len(gen["bus"]), name="q")
    at_gen = _incidence(gen["bus"], n)
    active = at_gen @ p - (bus["Pd"] + cp.multiply(bus["Gs"], squared)) / BASE
    reactive = at_gen @ q - (bus["Qd"] - cp.multiply(bus["Bs"], squared)) / BASE

    series = 1 / (branch["r"] + 1j * branch["x"])
    own, tap = np.conj(series + 0.5j * branch["b"]), _tap(branch)
    # The power into a branch at one end is near·|V|² + far·V·conj(V at the other end).
    for end, near, far, sign in (
        (branch["fbus"], own / np.abs(tap) ** 2, -series.conj() / tap, 1),
        (branch["tbus"], own, -np.conj(series / tap), -1),
    ):
        P, Q = (
            cp.multiply(a, squared[end]) + cp.multiply(b, real) + cp.multiply(sign * c, imag)
            for a, b, c in ((near.real, far.real, -far.imag), (near.imag, far.imag, far.real))
        )
        active, reactive = active - _incidence(end, n) @ P, reactive - _incidence(end, n) @ Q
        constraints.append(cp.square(P) + cp.square(Q) <= (branch["rateA"] / BASE) ** 2)

    constraints += [active == 0, reactive == 0]
    x0 = [np.ones(n), np.zeros(n)]
    for output, low, high in ((p, gen["Pmin"], gen["Pmax"]), (q, gen["Qmin"], gen["Qmax"])):
        constraints += [output >= low / BASE, output <= high / BASE]
        x0.append((low + high) / (2 * BASE))
    costs = cp.multiply(gen["c1"], BASE * p) + gen["c0"]
    if gen["c2"].any():
        costs += cp.multiply(gen["c2"], cp.square(BASE * p))
    return Model([*voltages, p, q], costs, constraints, x0)


def trial(folder: Path, case: str, spelling: str = "polar", **options: Any) -> dict[str, Any]:
    """One solve, with an agent per generator, timed from declaration to answer."""
    grid, began = read(folder, case), time.perf_counter()
    model = build(grid, spelling)
    problem = cadmm.Problem(model.variables, model.costs, constraints=model.constraints)
    result = problem.solve(x0=model.x0, **options)
    seconds = time.perf_counter() - began
    ending = {"solver": OURS, "status": str(result.status), "iterations": result.iterations}
    return _row(case, spelling, grid, model, ending, seconds)


def uno(folder: Path, case: str, spelling: str, preset: str) -> dict[str, Any]:
    """The same model and start in cvxpy's nonlinear mode."""
    grid, began = read(folder, case), time.perf_counter()
    model = build(grid, spelling)
    for variable, value in zip(model.variables, model.x0, strict=True):
        variable.value = value
    problem = cp.Problem(cp.Minimize(cp.sum(model.costs)), model.constraints)
    try:
        problem.solve(nlp=True, solver=cp.UNO, preset=preset, logger="SILENT", time_limit=CAP)
        status, iterations = problem.status, problem.solver_stats.num_iters
    except cp.SolverError:
        status, iterations = "solver_error", np.nan
    ending = {"solver": f"Uno {preset}", "status": status, "iterations": iterations}
    return _row(case, spelling, grid, model, ending, time.perf_counter() - began)


def violation(grid: Grid, voltage: np.ndarray, generation: np.ndarray) -> float:
    """The largest violation, per unit or in radians, from the currents in each branch's circuit."""
    bus, branch, gen = grid.bus, grid.branch, grid.gen
    f, t = branch["fbus"], branch["tbus"]
    inner, charging = voltage[f] / _tap(branch), 0.5j * branch["b"]  # past the ideal transformer
    current = (inner - voltage[t]) / (branch["r"] + 1j * branch["x"])
    sent = inner * np.conj(charging * inner + current)
    returned = voltage[t] * np.conj(charging * voltage[t] - current)
    shunt = voltage * np.conj((bus["Gs"] + 1j * bus["Bs"]) * voltage)
    mismatch = (bus["Pd"] + 1j * bus["Qd"] + shunt) / BASE
    np.add.at(mismatch, np.r_[f, t, gen["bus"]], np.r_[sent, returned, -generation])
    ranges = [
        (np.abs(mismatch), 0, 0),
        (np.angle(voltage[bus["type"] == 3]), 0, 0),
        (np.abs(voltage), bus["Vmin"], bus["Vmax"]),
        (np.abs([sent, returned]), 0, branch["rateA"] / BASE),
        (np.angle(voltage[f] / voltage[t]), *np.radians([branch["angmin"], branch["angmax"]])),
        (generation.real, gen["Pmin"] / BASE, gen["Pmax"] / BASE),
        (generation.imag, gen["Qmin"] / BASE, gen["Qmax"] / BASE),
    ]
    return float(np.max([np.abs(x - np.clip(x, low, high)).max() for x, low, high in ranges]))


def _polar(grid: Grid) -> Voltages:
    bus, branch, f, t = grid.bus, grid.branch, grid.branch["fbus"], grid.branch["tbus"]
    v, theta = cp.Variable(len(bus["Pd"]), name="v"), cp.Variable(len(bus["Pd"]), name="theta")
    size, angle = cp.multiply(v[f], v[t]), theta[f] - theta[t]
    limits = [
        v >= bus["Vmin"],
        v <= bus["Vmax"],
        angle >= np.radians(branch["angmin"]),
        angle <= np.radians(branch["angmax"]),
        theta[np.flatnonzero(bus["type"] == 3)] == 0,
    ]
    real, imag = cp.multiply(size, cp.nlp.cos(angle)), cp.multiply(size, cp.nlp.sin(angle))
    return [v, theta], cp.square(v), real, imag, limits


def _rectangular(grid: Grid) -> Voltages:
    bus, branch, f, t = grid.bus, grid.branch, grid.branch["fbus"], grid.branch["tbus"]
    re, im = cp.Variable(len(bus["Pd"]), name="re"), cp.Variable(len(bus["Pd"]), name="im")
    squared = cp.square(re) + cp.square(im)
    real = cp.multiply(re[f], re[t]) + cp.multiply(im[f], im[t])
    imag = cp.multiply(im[f], re[t]) - cp.multiply(re[f], im[t])
    reference = np.flatnonzero(bus["type"] == 3)
    limits = [
        squared >= bus["Vmin"] ** 2,
        squared <= bus["Vmax"] ** 2,
        imag >= cp.multiply(np.tan(np.radians(branch["angmin"])), real),
        imag <= cp.multiply(np.tan(np.radians(branch["angmax"])), real),
        im[reference] == 0,
        re[reference] >= 0,
    ]
    return [re, im], squared, real, imag, limits


def _tap(branch: dict[str, np.ndarray]) -> np.ndarray:
    """The complex ratio. MATPOWER writes 0 for a line without a transformer."""
    ratio = np.where(branch["ratio"] == 0, 1, branch["ratio"])
    return ratio * np.exp(1j * np.radians(branch["angle"]))


def _incidence(buses: np.ndarray, n: int) -> sparse.csr_array:
    return sparse.eye_array(n, format="csr")[:, buses]


def _row(
    case: str, spelling: str, grid: Grid, model: Model, ending: dict[str, Any], seconds: float
) -> dict[str, Any]:
    a, b, p, q = (np.full(x.shape, np.nan) if x.value is None else x.value for x in model.variables)
    voltage = a * np.exp(1j * b) if spelling == "polar" else a + 1j * b
    cost = float(np.polyval([grid.gen[c] for c in ("c2", "c1", "c0")], BASE * p).sum())
    return {
        "case": case,
        "spelling": spelling,
        **ending,
        "cost": cost,
        "gap": cost / PUBLISHED[case] - 1,
        "violation": violation(grid, voltage, p + 1j * q),
        "seconds": seconds,
    }
