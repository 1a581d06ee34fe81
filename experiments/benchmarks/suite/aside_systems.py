"""Set aside: geometry, images and engineering. The solver is not tuned on these."""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

import cadmm_cvx as cadmm
from experiments.benchmarks.suite import grids
from experiments.benchmarks.suite.case import Case, Kind, Model, dealt
from experiments.benchmarks.suite.matrices import photograph
from experiments.benchmarks.suite.tools import Central, clarabel, scs, uno

Terms = tuple[cp.Expression, list[cp.Constraint]]


def ellipsoid(quick: bool = False) -> Case:
    """The least ellipsoid ‖x P + c‖ ≤ 1 around the points of 5 agents."""
    rng = np.random.default_rng(26)
    m, n = (15, 2) if quick else (500, 8)
    X = rng.standard_normal((m, n)) @ (np.eye(n) + rng.normal(0, 0.3, (n, n))) + rng.random(n)

    def inside(P: cp.Variable, c: cp.Variable, X: np.ndarray) -> cp.Constraint:
        return cp.norm(X @ P + c, axis=1) <= 1

    def model() -> Model:
        P, c = cp.Variable((n, n), symmetric=True), cp.Variable((1, n))
        agents = [cadmm.Agent(-cp.log_det(P) / 5, [inside(P, c, x)]) for (x,) in dealt(5, X)]
        return Model(cadmm.Problem([P, c], agents), [P, c])

    def central() -> Central:
        P, c = cp.Variable((n, n), symmetric=True), cp.Variable((1, n))
        return Central(-cp.log_det(P), [P, c], [inside(P, c, X)])

    return Case(
        Kind.MATRIX,
        f"{m}×{n}",
        model,
        lambda P, _: -np.log(np.linalg.eigvalsh(P)).sum(),
        {"SCS": scs(central, 1e-7), "Clarabel": clarabel(central, 1e-5)},
        excess=lambda P, c: [np.linalg.norm(X @ P + c, axis=1) - 1],
    )


def deblurring(quick: bool = False) -> Case:
    """Anisotropic total variation, with pixels in [0, 1]. Each of 4 agents sees a blurred strip."""
    n, lam = 4 if quick else 64, 0.002
    blur = sparse.diags_array([0.25, 0.5, 0.25], offsets=[-1, 0, 1], shape=(n, n))
    K = sparse.kron(blur, blur, format="csr")
    b = K @ photograph(n).ravel() + np.random.default_rng(27).normal(0, 0.02, n * n)

    def loss(U: cp.Variable, K: Any, b: np.ndarray) -> cp.Expression:
        return 0.5 * cp.sum_squares(K @ cp.vec(U, order="C") - b)

    def prior(U: cp.Variable) -> Terms:
        variation = sum(cp.sum(cp.abs(cp.diff(U, axis=axis))) for axis in (0, 1))
        return lam * variation, [U >= 0, U <= 1]

    def model() -> Model:
        U = cp.Variable((n, n))
        agents, (penalty, box) = [loss(U, *rows) for rows in dealt(4, K, b)], prior(U)
        return Model(cadmm.Problem(U, agents, regularizer=penalty, constraints=box), [U])

    def central() -> Central:
        U = cp.Variable((n, n))
        penalty, box = prior(U)
        return Central(loss(U, K, b) + penalty, [U], box)

    def objective(U: np.ndarray) -> float:
        variation = np.abs(U[1:] - U[:-1]).sum() + np.abs(U[:, 1:] - U[:, :-1]).sum()
        return np.sum((K @ U.ravel() - b) ** 2) / 2 + lam * variation

    general = {"Clarabel": clarabel(central)}
    return Case(Kind.IMAGING, f"{n}×{n}", model, objective, general, excess=lambda U: [-U, U - 1])


def rendezvous(quick: bool = False) -> Case:
    """Vehicles with drag agree where to stop, for the least fuel. Their paths are private."""
    rng = np.random.default_rng(28)
    fleet, steps = (3, 5) if quick else (12, 60)
    h, thrust = 12 / steps, 1.0
    A = np.kron([[1, h], [0, 1 - 0.05 * h]], np.eye(3))
    B = np.kron([[h * h / 2], [h]], np.eye(3))
    starts = np.c_[rng.uniform(-8, 8, (fleet, 3)), rng.normal(0, 0.5, (fleet, 3))]

    def flight(before: cp.Expression, x: cp.Variable, u: cp.Variable) -> Terms:
        burn = cp.norm(u, axis=1)
        return h * cp.sum(burn), [x == before @ A.T + u @ B.T, burn <= thrust]

    def model() -> Model:
        place, agents = cp.Variable(3), []
        states, inputs = ([cp.Variable((steps, n)) for _ in starts] for n in (6, 3))
        for x, u, start in zip(states, inputs, starts, strict=True):
            fuel, laws = flight(cp.vstack([start[None], x[:-1]]), x, u)
            agents.append(cadmm.Agent(fuel, [*laws, x[-1, :3] == place, x[-1, 3:] == 0]))
        return Model(cadmm.Problem(place, agents), [cp.vstack(states), cp.vstack(inputs)])

    def central() -> Central:
        """The vehicles lie one below the other."""
        rows = np.arange(fleet * steps)
        x, u = cp.Variable((len(rows), 6)), cp.Variable((len(rows), 3))
        before = cp.vstack([starts, x])[np.where(rows % steps, rows + fleet - 1, rows // steps)]
        (fuel, laws), ends = flight(before, x, u), x[steps - 1 :: steps]
        return Central(fuel, [x, u], [*laws, ends[1:, :3] == ends[:-1, :3], ends[:, 3:] == 0])

    def excess(x: np.ndarray, u: np.ndarray) -> list[np.ndarray]:
        x, u = x.reshape(fleet, steps, 6), u.reshape(fleet, steps, 3)
        drift = x - np.concatenate([starts[:, None], x[:, :-1]], axis=1) @ A.T - u @ B.T
        arrival = [np.ptp(x[:, -1, :3], axis=0), np.abs(x[:, -1, 3:])]
        return [np.abs(drift), np.linalg.norm(u, axis=2) - thrust, *arrival]

    return Case(
        Kind.CONTROL,
        f"{fleet} vehicles, {steps} steps",
        model,
        lambda _, u: h * np.linalg.norm(u, axis=1).sum(),
        {"Clarabel": clarabel(central)},
        excess=excess,
    )


def ac_flow(quick: bool = False) -> Case:
    """AC optimal power flow from a flat start. The voltages at the ends of tie lines are shared."""
    from pypower import api

    n = 39 if quick else 118
    g, case = grids.read(n), getattr(api, f"case{n}")()
    bus, branch, gen, base = case["bus"].copy(), case["branch"].copy(), case["gen"], case["baseMVA"]
    bus[:, 0], branch[:, :2] = np.arange(n), g.ends.T
    Y, demand = sparse.csr_array(api.makeYbus(base, bus, branch)[0]), g.load + 1j * bus[:, 3] / base
    lowest, highest, at = bus[:, 12], bus[:, 11], sparse.eye_array(n, format="csr")
    low, high = np.c_[0 * g.capacity, gen[:, 4] / base], np.c_[g.capacity, gen[:, 3] / base]

    def voltages(count: int) -> cp.Variable:
        """Columns for the magnitude and the angle."""
        return cp.Variable((count, 2), value=np.tile([1.0, 0.0], (count, 1)))

    def outputs(units: np.ndarray) -> cp.Variable:
        """Columns for active and reactive power."""
        return cp.Variable((len(units), 2), value=(low + high)[units] / 2)

    def dispatch(V: cp.Expression, S: Any, own: np.ndarray, units: np.ndarray) -> Terms:
        y = Y[own].tocoo()
        i, j, total = own[y.row], y.col, sparse.eye_array(len(own), format="csr")[:, y.row]
        size, angle = cp.multiply(V[i, 0], V[j, 0]), V[i, 1] - V[j, 1]
        real, imag = cp.multiply(size, cp.nlp.cos(angle)), cp.multiply(size, cp.nlp.sin(angle))
        G, B = (total @ sparse.diags_array(part) for part in (y.data.real, y.data.imag))
        supply = g.supply[own][:, units]
        laws = [
            G @ real + B @ imag == supply @ S[:, 0] - demand.real[own],
            G @ imag - B @ real == supply @ S[:, 1] - demand.imag[own],
            *(V[own, 0] >= lowest[own], V[own, 0] <= highest[own]),
            *(low[units] <= S, high[units] >= S),
            *([V[g.reference, 1] == 0] if g.reference in own else []),
        ]
        return g.quadratic[units] @ cp.square(S[:, 0]) + g.linear[units] @ S[:, 0], laws

    def model() -> Model:
        shared, agents, inside, generation = voltages(len(g.boundary)), [], [], []
        edge = at[:, g.boundary] @ shared
        for area in range(4):
            own, units = np.flatnonzero(g.area == area), np.flatnonzero(g.area[g.site] == area)
            inner, S = np.setdiff1d(own, g.boundary), outputs(units)
            inside.append(at[:, inner] @ voltages(len(inner)))
            generation.append(np.eye(len(g.site))[:, units] @ S)
            agents.append(cadmm.Agent(*dispatch(edge + inside[-1], S, own, units)))
        answer = [sum(inside, edge), sum(generation)]
        return Model(cadmm.Problem(shared, agents), answer, {"warm_start": True})

    def central() -> Central:
        units = np.arange(len(g.site))
        V, S = voltages(n), outputs(units)
        cost, laws = dispatch(V, S, np.arange(n), units)
        return Central(cost, [V, S], laws)

    def excess(V: np.ndarray, S: np.ndarray) -> list[np.ndarray]:
        v = V[:, 0] * np.exp(1j * V[:, 1])
        mismatch = v * np.conj(Y @ v) + demand - g.supply @ S @ [1, 1j]
        ranges = [lowest - V[:, 0], V[:, 0] - highest, low - S, S - high]
        return [np.abs(mismatch), abs(V[g.reference, 1]), *ranges]

    return Case(
        Kind.POWER,
        f"{n} buses, 4 areas",
        model,
        lambda _, S: g.quadratic @ S[:, 0] ** 2 + g.linear @ S[:, 0],
        {"Uno ipopt": uno(central, "ipopt")},
        excess=excess,
        convex=False,
    )
