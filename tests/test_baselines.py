"""Each baseline against its recursion in numpy, and against what its paper proves."""

import dataclasses

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
from reference import measurements
from test_algorithms import looked_at

import cadmm_cvx as cadmm
from cadmm_cvx.algorithms import (
    Aladin,
    DualDecomposition,
    Extra,
    FedAvg,
    FedProx,
    GradientTracking,
    ProxLinear,
    Scaffold,
    Subgradient,
)

pytestmark = pytest.mark.filterwarnings(
    "ignore::cadmm_cvx.ConvergenceWarning", "ignore:.*made for smooth agents"
)
N, STEPS, S = 6, 12, 0.02
RNG = np.random.default_rng(0)
A = RNG.standard_normal((N, 4, 3)) * RNG.uniform(0.5, 1.5, (N, 1, 1))
B = RNG.standard_normal((N, 4)) + 2 * RNG.standard_normal((N, 1))  # so the agents are unlike
H, X0, GRAPH = 2 * A.mT @ A, np.array([1.0, -1.0, 0.5]), nx.lollipop_graph(3, 3)
FIT = np.linalg.lstsq(A.reshape(-1, 3), B.ravel())[0]
EXACT = ["tracking", "extra", "scaffold", "prox-linear", "aladin"]


def least_squares(scale=1.0, lam=0.0, **more):
    x = cp.Variable(3)
    agents = [cp.sum_squares(scale * a @ x - b) for a, b in zip(A, B, strict=True)]
    more = {key: make(x) for key, make in more.items()}
    return cadmm.Problem(x, agents, **({"regularizer": lam * cp.norm1(x)} if lam else more))


def g(X):
    return 2 * np.einsum("ijk,ij->ik", A, np.einsum("ijk,ik->ij", A, X + np.zeros((N, 3))) - B)


def shrunk(X, by):
    return np.sign(X) * np.maximum(np.abs(X) - by, 0)


def metropolis():
    W = np.zeros((N, N))
    for i, j in GRAPH.edges:
        W[i, j] = W[j, i] = 1 / (1 + max(GRAPH.degree[i], GRAPH.degree[j]))
    return W + np.diag(1 - W.sum(axis=1))


def subgradient(W, lam):
    X = np.tile(X0, (N, 1))
    for k in range(STEPS):
        X = shrunk(W @ X - S * 0.9**k * g(X), S * 0.9**k * lam / N)
        yield X.mean(axis=0)


def tracking(W, lam):
    X = np.tile(X0, (N, 1))
    D = g(X)
    for _ in range(STEPS):
        X, last = shrunk(W @ X - S * D, S * lam / N), X
        D = W @ D + g(X) - g(last)
        yield X.mean(axis=0)


def extra(W, lam):
    """PG-EXTRA as its paper prints it."""
    last = np.tile(X0, (N, 1))
    half = W @ last - S * g(last)
    for _ in range(STEPS):
        yield (X := shrunk(half, S * lam / N)).mean(axis=0)
        half, last = W @ X + half - (last + W @ last) / 2 - S * (g(X) - g(last)), X


def fedavg(W, lam):
    y = X0
    for _ in range(STEPS):
        X = y
        for _ in range(3):
            X = X - S * g(X)
        yield (y := shrunk(X.mean(axis=0), 3 * S * lam / N))


def prox(V, mu):
    return np.linalg.solve(H + mu * np.eye(3), (mu * V - g(0.0))[..., None])[..., 0]


def fedprox(W, lam):
    y = X0
    for _ in range(STEPS):
        yield (y := shrunk(prox(y, 5.0).mean(axis=0), lam / N / 5))


def scaffold(W, lam):
    """Option II, with the controls from the agents' moves."""
    y, controls = X0, np.zeros((N, 3))
    for _ in range(STEPS):
        X, c = y, controls.mean(axis=0)
        for _ in range(3):
            X = X - S * (g(X) - controls + c)
        controls = controls - c + (y - X) / (3 * S)
        yield (y := X.mean(axis=0))


def aladin(W, lam):
    """The coordinator's quadratic program is solved as such, with the multipliers λ."""
    y, duals, Bs, last = X0, np.zeros((N, 3)), [5.0 * np.eye(3)] * N, None
    for _ in range(STEPS):
        X = prox(y - duals / 5, 5.0)
        for i, (s, change) in enumerate(
            zip(X - last, g(X) - g(last), strict=True) if last is not None else ()
        ):
            Bs_ = Bs[i] @ s
            theta = min(1, 0.8 * s @ Bs_ / (s @ Bs_ - s @ change)) if s @ change < s @ Bs_ else 1
            r = theta * change + (1 - theta) * Bs_
            Bs[i] = Bs[i] + np.outer(r, r) / (s @ r) - np.outer(Bs_, Bs_) / (s @ Bs_)
        moves, w = cp.Variable((N, 3)), cp.Variable(3)
        cost = sum(
            cp.quad_form(moves[i], (Bs[i] + Bs[i].T) / 4) + g(X)[i] @ moves[i] for i in range(N)
        )
        agree = X + moves == w[None]
        cp.Problem(cp.Minimize(cost), [agree]).solve(solver="CLARABEL")
        y, duals, last = w.value, agree.dual_value, X
        yield y


RECURSIONS = [
    (Subgradient(S, 0.9), subgradient),
    (GradientTracking(S), tracking),
    (Extra(S), extra),
    (FedAvg(S, 3), fedavg),
    (FedProx(5.0), fedprox),
    (Scaffold(S, 3), scaffold),
    (Aladin(5.0), aladin),
]


@pytest.mark.parametrize("graph", [False, True])
@pytest.mark.parametrize(
    ("method", "recursion", "lam"),
    [(*pair, 0.0) for pair in RECURSIONS] + [(*pair, 12.0) for pair in RECURSIONS[:5]],
    ids=lambda value: getattr(value, "__name__", value if type(value) is float else ""),
)
def test_a_baseline_follows_its_recursion(method, recursion, lam, graph):
    network, W = (cadmm.Network(GRAPH), metropolis()) if graph else (None, np.full((N, N), 1 / N))
    result = least_squares(lam=lam).solve(
        method=method, network=network, x0=X0, max_iter=STEPS, tol=0, iterates=True
    )
    tolerance = 1e-6 if recursion is aladin else 1e-9
    np.testing.assert_allclose(result.iterates, list(recursion(W, lam)), atol=tolerance)
    if not graph or recursion in (subgradient, tracking, extra):
        assert list(result.history["rounds"]) == list(range(1, STEPS + 1))


@pytest.mark.parametrize("scale", [1e-4, 1e3])
@pytest.mark.parametrize("method", EXACT)
def test_exact_methods_are_certified_with_their_defaults_in_any_units(method, scale):
    network = cadmm.Network(GRAPH) if scale > 1 else None
    result = least_squares(scale).solve(method=method, network=network)
    assert (result.status, result.options["method"]) == ("converged", method)
    assert None not in result.settings.values()
    np.testing.assert_allclose(scale * result.x, FIT, atol=1e-6)


COMMON = {
    "lasso": {"regularizer": lambda x: 12 * cp.norm1(x)},
    "group and box": {
        "regularizer": lambda x: 9 * cp.norm(x[:2]),
        "constraints": lambda x: [x >= 0.05],
    },
    "simplex": {"constraints": lambda x: [x >= 0, cp.sum(x) == 1]},
}


@pytest.mark.parametrize("name", COMMON)
@pytest.mark.parametrize("method", EXACT[:4])
def test_exact_methods_stay_so_with_a_regulariser_and_constraints(method, name):
    x, parts = (
        cp.Variable(3),
        {"regularizer": lambda x: 0, "constraints": lambda x: []} | COMMON[name],
    )
    cost = cp.sum_squares(A.reshape(-1, 3) @ x - B.ravel()) + parts["regularizer"](x)
    least = cp.Problem(cp.Minimize(cost), parts["constraints"](x)).solve(solver="CLARABEL")
    result = least_squares(**COMMON[name]).solve(method=method)
    assert (result.status, result.value) == ("converged", pytest.approx(least, rel=1e-6))


def test_fedavg_and_fedprox_drift_on_unlike_agents_and_scaffold_does_not():
    """Their fixed points are those of Pathak and Wainwright (2020)."""
    weights = {
        FedAvg(S, 5): sum(np.linalg.matrix_power(np.eye(3) - S * H, k) for k in range(5)),
        FedProx(5.0): np.linalg.inv(H + 5 * np.eye(3)),
        Scaffold(S, 5): np.eye(3),
        FedAvg(S, 1): np.eye(3),
    }
    for method, weight in weights.items():
        rest = np.linalg.solve((weight @ H).sum(axis=0), -(weight @ g(0.0)[..., None]).sum(axis=0))
        result = least_squares().solve(method=method, max_iter=400, iterates=True)
        np.testing.assert_allclose(result.iterates[-1], rest[:, 0], atol=1e-6)
        drifts = np.abs(rest[:, 0] - FIT).max() > 1e-2
        assert (result.status != "converged") == drifts == (weight.ndim == 3)


def sharp(seed=1):
    (a, b, truth), x = measurements(seed, 30, 3, 0.0), cp.Variable(3)
    return cadmm.Problem(x, cp.abs(cp.square(a @ x) - b)), a, b, truth


def test_the_subgradient_method_converges_linearly_near_a_sharp_minimum():
    problem, _, _, truth = sharp()
    network = cadmm.Network(nx.circulant_graph(30, [1, 5]))
    errors = problem.solve(
        method="subgradient", network=network, x0=truth + 0.2, truth=truth, max_iter=1500
    ).history.eps2
    assert errors[1499] / errors[499] == pytest.approx(0.995**1000, rel=0.9)


def test_prox_linear_takes_the_published_steps_and_converges_quadratically():
    problem, a, b, truth = sharp()
    y, w, method = truth + 0.3, cp.Variable(3), ProxLinear(5.0, 300.0, 1e-7, 5000)
    result = problem.solve(method=method, x0=y, truth=truth, max_iter=4, tol=0, iterates=True)
    for found in result.iterates:
        model = cp.norm1((a @ y) ** 2 - b + 2 * cp.multiply(a @ y, a @ (w - y)))
        step = cp.Problem(cp.Minimize(model + 30 * 5 / 2 * cp.sum_squares(w - y)))
        step.solve(solver="SCS", eps=1e-10)
        np.testing.assert_allclose(found, y := w.value, atol=1e-5)
    errors = result.history.eps1.to_numpy()
    assert (errors[2:] < 3 * errors[1:-1] ** 2 + 1e-10).all() and errors[-1] < 1e-5


def test_prox_linear_backtracks_where_no_modulus_is_known():
    x, t = cp.Variable(2), np.linspace(0, 2, 12)
    problem = cadmm.Problem(x, cp.abs(x[0] * cp.exp(-x[1] * t) - 2 * np.exp(-3 * t)))
    result = problem.solve(method=ProxLinear(mu=1e-4), x0=[1.0, 8.0])
    assert result.status == "converged" and result.history.objective.is_monotonic_decreasing
    np.testing.assert_allclose(result.x, [2, 3], atol=1e-5)


def test_a_shallow_local_minimum_is_certified_for_a_method_that_rests_there():
    from problems.phase_retrieval import build

    problem = build(4).problem
    rest = problem.solve(method=ProxLinear(0.2, 900.0), seed=4, max_iter=40)
    assert rest.status == "converged" and rest.value > problem.solve(starts=5).value + 1


def test_aladin_needs_far_fewer_rounds_than_admm_near_a_smooth_minimum():
    x = cp.Variable(3)
    agents = [cp.sum(cp.logistic(a * [1, 10, 0.3] @ x - b)) for a, b in zip(A, B, strict=True)]
    aladin, admm = (cadmm.Problem(x, agents).solve(method=name) for name in ("aladin", "admm"))
    assert aladin.status == "converged" and aladin.value == pytest.approx(admm.value)
    assert 5 * aladin.iterations < admm.iterations


STEEP, USES = RNG.uniform(0.5, 2, N), RNG.random((2, N))


def test_dual_decomposition_follows_its_recursion_to_the_central_prices():
    p = cp.Variable(N, bounds=[0, 1])
    cost, ties = cp.multiply(STEEP, p**2) - 2 * p, [USES[0] @ p <= 1, -3 * USES[1] @ p >= -9]
    problem, prices, expected = cadmm.Problem(None, cost, coupling=ties), np.zeros(2), []
    for _ in range(STEPS):
        expected.append(np.clip((2 - prices * [1, 3] @ USES) / (2 * STEEP), 0, 1))
        prices = np.maximum(prices + 0.1 * ([1, 3] * (USES @ expected[-1]) - [1, 9]), 0)
    result = problem.solve(method=DualDecomposition(0.1), max_iter=STEPS, iterates=True)
    np.testing.assert_allclose(result.iterates, expected, atol=1e-7)
    np.testing.assert_allclose(result.price_history.iloc[-1, 2:], prices, atol=1e-7)

    cp.Problem(cp.Minimize(cp.sum(cost)), ties).solve(solver="CLARABEL")
    central = [tie.dual_value for tie in ties]
    result = problem.solve(method="dual-decomposition", network=cadmm.Network(GRAPH))
    assert result.status == "converged"
    np.testing.assert_allclose(result.prices, central, atol=1e-4)


def test_dual_decomposition_shares_links_fairly_and_averages_linear_agents():
    rate = cp.Variable(N)
    fair = cadmm.Problem(None, -cp.multiply(STEEP, cp.log(rate)), coupling=[cp.sum(rate) <= 500])
    result = fair.solve(method="dual-decomposition")
    assert result.status == "converged"
    np.testing.assert_allclose(result.x, 500 * STEEP / STEEP.sum(), rtol=1e-5)

    p = cp.Variable(N, bounds=[0, 1])
    merit = cadmm.Problem(None, cp.multiply(np.arange(1, 7), p), coupling=[cp.sum(p) == 2.5])
    mean = merit.solve(method=DualDecomposition(average=True), max_iter=300, iterates=True)
    np.testing.assert_allclose(mean.iterates[-1], [1, 1, 0.5, 0, 0, 0], atol=0.05)


@pytest.mark.parametrize("name", ["subgradient", "scaffold", "prox-linear", "dual-decomposition"])
def test_a_run_resumes_with_the_defaults_that_it_began_with(name, tmp_path):
    p = cp.Variable(N)
    shared = cadmm.Problem(None, cp.multiply(STEEP, p**2), coupling=[USES @ p == 1])
    problem = shared if "dual" in name else sharp()[0]
    options = {"method": name, "tol": 0, "iterates": True}
    whole = problem.solve(max_iter=6, **options)
    for most in (3, 6):
        resumed = problem.solve(max_iter=most, checkpoint=tmp_path / "run.npz", **options)
    np.testing.assert_allclose(resumed.iterates, whole.iterates, atol=1e-9)
    assert cadmm.read_result(resumed.to_csv(tmp_path / "out")).iterations == 6


def test_the_curvature_is_the_lipschitz_constant_and_the_eigenvalues_are_those_of_mix():
    x = cp.Variable(3)
    agents = [cp.sum(cp.logistic(a @ x + 50)) for a in A[:3]] + [
        cp.sum(cp.huber(a @ x - 50)) for a in A[3:]
    ]
    found, smooth, eigenvalues = looked_at(
        cadmm.Problem(x, agents),
        lambda agents, net: (agents.curvature(X0), agents.smooth, net.eigenvalues),
        network=cadmm.Network(GRAPH),
    )
    expected = np.linalg.eigvalsh(H)[:, -1] * np.repeat([1 / 8, 1], 3)
    assert smooth and found == pytest.approx(expected, rel=0.02)
    assert eigenvalues == pytest.approx(tuple(np.linalg.eigvalsh(metropolis())[[0, -2]]))


def test_a_method_says_when_it_does_not_apply():
    x, p = cp.Variable(3), cp.Variable(N)
    coupled = cadmm.Problem(None, p**2, coupling=[cp.sum(p) == 1])
    limited = cadmm.Problem(x, [cadmm.Agent(cp.sum_squares(x), [x >= 1])] * 2)
    refusals = [
        (coupled, "extra", "Extra cannot take coupled agents"),
        (least_squares(), "dual-decomposition", "sets the prices of coupling"),
        (
            cadmm.Problem(None, cp.abs(p**2 - 1), coupling=[cp.sum(p) == 1]),
            "dual-decomposition",
            "needs convex agents",
        ),
        (limited, "fedavg", "FedAvg cannot take the constraints of agent 0"),
        (cadmm.Problem(x, cp.square(cp.nlp.tanh(x) - 0.5)), "fedprox", "has no prox"),
    ]
    for problem, method, message in refusals:
        with pytest.raises(cadmm.ModelError, match=message):
            problem.solve(method=method)
    with pytest.warns(UserWarning, match="Extra is made for smooth agents"):
        sharp()[0].solve(method="extra", max_iter=1)


@pytest.mark.parametrize(
    "kind", [method for method, _ in RECURSIONS] + [ProxLinear(), DualDecomposition()], ids=repr
)
@pytest.mark.parametrize("value", [0, -1.0, np.nan, np.inf, "0.1", [0.1]])
def test_a_bad_setting_is_refused_by_name(kind, value):
    name = dataclasses.fields(kind)[0].name
    with pytest.raises(cadmm.ModelError, match=f"{name} must be a finite number above 0"):
        dataclasses.replace(kind, **{name: value})
