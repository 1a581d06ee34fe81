"""The problems of the gallery, against planted signals and other people's solvers."""

import importlib

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.optimize import linprog, minimize
from scipy.spatial.distance import pdist
from scipy.special import expit
from sklearn.datasets import load_breast_cancer, load_diabetes

import cadmm_cvx as cadmm
from problems.blind_deconvolution import rescaled
from problems.phase_retrieval import BLOCK, generate


def fit(name, **settings):
    instance = importlib.import_module(f"problems.{name}").build(**settings)
    result = instance.problem.solve(x0=instance.x0, truth=instance.truth, seed=0)
    assert result.status == "converged", result.message
    return instance, result


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("phase_retrieval", {"rows": 200, "noise": 0.0, "outliers": 0.1, "start": "spectral"}),
        ("complex_phase_retrieval", {}),
        ("photograph", {"side": 12}),
        ("blind_deconvolution", {}),
        ("low_rank", {}),
        ("localisation", {"noise": 0.0}),
        ("robust_curve", {"noise": 0.0}),
    ],
)
def test_recovers_the_planted_signal_despite_outliers(name, settings):
    _, result = fit(name, **settings)
    assert result.history.eps1.iloc[-1] < 1e-3


def test_least_squares_finds_the_fit_of_all_rows():
    instance, result = fit("least_squares", agents=4)
    np.testing.assert_allclose(result.x, instance.truth, atol=1e-7)


def test_the_papers_measurements_are_noisy_and_never_negative():
    A, b, truth = generate(rows=5000)
    clean = (A @ truth) ** 2
    assert b.min() >= 0
    assert np.std((b - clean)[clean > 4]) == pytest.approx(1, abs=0.1)


def test_the_data_is_not_the_solvers_random_start():
    A, _, truth = generate(seed=3)
    assert not np.isin(np.random.default_rng(3).standard_normal(5), [truth, *A]).any()


@pytest.mark.parametrize("rows", [2, 50, 2 * BLOCK + 7])
def test_ranks_generate_the_rows_of_one_process(rows):
    shares = [generate(rows=rows, outliers=0.1, part=cadmm.Part(rank, 3)) for rank in range(3)]
    A, b, _ = generate(rows=rows, outliers=0.1)
    np.testing.assert_array_equal(np.vstack([share[0] for share in shares]), A)
    np.testing.assert_array_equal(np.hstack([share[1] for share in shares]), b)


def test_rescaling_beats_a_grid_of_scales():
    truth, y = np.random.default_rng(0).standard_normal((2, 2, 4))
    grid = [(c * truth[0], truth[1] / c) for c in np.linspace(-4, 4, 2000)]
    nearest = np.linalg.norm(rescaled(list(truth), list(y)) - y)
    assert nearest == pytest.approx(min(np.linalg.norm(copy - y) for copy in grid), rel=1e-4)


def test_localisation_reads_a_table():
    points = np.random.default_rng(0).uniform(-9, 9, (12, 3))
    table = pd.DataFrame(points, columns=list("abc"))
    table.insert(0, "range", np.linalg.norm(points - [1, 2, 3], axis=1))
    instance, result = fit("localisation", data=table, target="range")
    assert list(instance.names) == list("abc")
    np.testing.assert_allclose(result.x, [1, 2, 3], atol=1e-4)


def test_lad_gives_the_published_stack_loss_fit():
    instance, result = fit("lad")
    assert list(instance.names) == ["intercept", "AIRFLOW", "WATERTEMP", "ACIDCONC"]
    published = [-39.68985507, 0.83188406, 0.57391304, -0.06086957]
    np.testing.assert_allclose(result.x, published, rtol=1e-4)


@pytest.mark.parametrize("tau", [0.25, 0.9])
def test_quantile_matches_statsmodels(tau):
    table = sm.datasets.engel.load_pandas().data
    expected = sm.QuantReg(table.foodexp, sm.add_constant(table.income)).fit(q=tau).params
    np.testing.assert_allclose(fit("quantile", tau=tau)[1].x, expected, rtol=1e-3)


@pytest.mark.parametrize("name", ["mcp", "scad"])
def test_folded_penalties_refit_the_true_columns_without_bias(name):
    rng = np.random.default_rng(0)
    units = np.logspace(-2, 2, 6)
    table = pd.DataFrame((3 + rng.standard_normal((200, 6))) * units, columns=list("abcdef"))
    table["y"] = 5 + 2 * table.a / units[0] - table.e / units[4] + 0.1 * rng.standard_normal(200)
    _, result = fit(name, data=table, target="y", lam=0.1)
    oracle = sm.OLS(table.y, sm.add_constant(table[["a", "e"]])).fit().params
    np.testing.assert_array_equal(np.flatnonzero(result.x), [0, 1, 5])
    np.testing.assert_allclose(result.x[[0, 1, 5]], oracle, rtol=1e-4)


@pytest.mark.parametrize("name", ["mcp", "scad"])
def test_folded_penalties_tend_to_the_lasso(name):
    A, y = load_diabetes(return_X_y=True, scaled=False)
    beta, intercept = cp.Variable(A.shape[1]), cp.Variable()
    loss = cp.sum_squares(y - intercept - A @ beta) / (2 * len(y))
    lasso = cp.Problem(cp.Minimize(loss + y.std() / 10 * A.std(axis=0) @ cp.abs(beta)))
    assert fit(name, a=1e7)[1].value == pytest.approx(lasso.solve(solver="CLARABEL"), rel=1e-5)


def test_the_classifier_solves_its_own_reweighted_lasso():
    A, label = load_breast_cancer(return_X_y=True)
    _, result = fit("sparse_classifier", lam=0.05, theta=1.0)
    slopes = result.x[1:] * A.std(axis=0)
    beta, intercept = cp.Variable(A.shape[1]), cp.Variable()
    score = intercept + (A - A.mean(axis=0)) / A.std(axis=0) @ beta
    loss = cp.mean(cp.logistic(-cp.multiply(2 * label - 1, score)))
    cp.Problem(cp.Minimize(loss + 0.05 / (1 + np.abs(slopes)) @ cp.abs(beta))).solve("CLARABEL")
    np.testing.assert_allclose(slopes, beta.value, atol=2e-3)
    assert np.count_nonzero(slopes) <= 6
    assert np.mean((result.x[0] + A @ result.x[1:] > 0) == label) > 0.93


def test_unlike_clients_solve_the_reweighted_lasso_of_all_rows():
    A, label = load_breast_cancer(return_X_y=True)
    _, result = fit("federated_classifier", skew=1.0, lam=0.05)
    beta = cp.Variable(31)
    score = beta[0] + (A - A.mean(axis=0)) / A.std(axis=0) @ beta[1:]
    loss = cp.mean(cp.logistic(-cp.multiply(2 * label - 1, score)))
    penalty = 0.05 / (1 + np.abs(result.x[1:])) @ cp.abs(beta[1:])
    cp.Problem(cp.Minimize(loss + penalty)).solve("CLARABEL")
    np.testing.assert_allclose(result.x, beta.value, atol=2e-3)


def test_nonconvex_logistic_matches_scipy_on_standardised_columns():
    A, label = load_breast_cancer(return_X_y=True)
    Z = (A - A.mean(axis=0)) / A.std(axis=0)

    def objective(b):
        loss = np.logaddexp(0, (1 - 2 * label) * (b[0] + Z @ b[1:])).mean()
        return loss + 0.1 * np.sum(b[1:] ** 2 / (1 + b[1:] ** 2))

    expected, (_, result) = minimize(objective, np.zeros(31)), fit("nonconvex_logistic")
    assert result.value == pytest.approx(expected.fun)
    np.testing.assert_allclose(result.x[1:] * A.std(axis=0), expected.x[1:], atol=1e-3)


def test_a_falling_curve_in_a_table_is_the_lad_fit_of_its_own_tangent():
    rng, year = np.random.default_rng(0), np.arange(1970.0, 2020)
    y = 900 - 700 * expit(0.3 * (year - 1990)) + rng.normal(0, 5, 50)
    y[3::8] = 2000
    _, result = fit("robust_curve", data=pd.DataFrame({"y": y, "year": year}), target="y")
    np.testing.assert_allclose(result.x, [900, 200, 0.3, 1990], rtol=0.05)
    a, b, k, m = result.x
    s = expit(k * (year - m))
    J = np.column_stack([1 - s, s, s * (1 - s) * (year - m), s * (1 - s)])
    dual = linprog(a + (b - a) * s - y, A_eq=J.T, b_eq=np.zeros(4), bounds=(-1, 1))
    assert result.value == pytest.approx(-dual.fun)


@pytest.mark.parametrize(
    ("circles", "radius"), [(2, 1 - 0.5**0.5), (3, 2 / (4 + 2**0.5 + 6**0.5)), (4, 1 / 4)]
)
def test_few_circles_are_packed_as_geometry_says(circles, radius):
    centres, r = fit("circle_packing", circles=circles)[1].x
    assert r == pytest.approx(radius)
    assert min(pdist(centres).min() / 2, centres.min(), 1 - centres.max()) == pytest.approx(r)


@pytest.mark.parametrize("north", [0.5, 0.0])
def test_a_path_around_one_disc_is_two_tangents_and_an_arc(north):
    table = pd.DataFrame({"r": [2.0], "east": 5.0, "north": north})
    _, result = fit("path_planning", data=table, target="r")
    far = np.hypot(5, north)
    arc = 2 * (np.arcsin(2 / far) - np.arcsin(north / far))
    assert result.value**0.5 == pytest.approx(2 * (far**2 - 4) ** 0.5 + 2 * arc, rel=1e-3)
    assert np.linalg.norm(result.x - [5, north], axis=1).min() == pytest.approx(2)


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("phase_retrieval", {"start": "zero"}, "start must be"),
        ("quantile", {"tau": 1.5}, "tau must lie"),
        ("sparse_classifier", {"target": "mean radius"}, "class labels"),
        ("nonconvex_logistic", {"target": "mean radius"}, "class labels"),
        ("federated_classifier", {"target": "mean radius"}, "class labels"),
        ("federated_classifier", {"clients": 600}, "number of rows, 569"),
        ("robust_curve", {"data": pd.DataFrame({"t": [1, 2], "y": 0}), "target": "y"}, "4 or more"),
        ("circle_packing", {"circles": 1}, "2 or more"),
        ("path_planning", {"data": pd.DataFrame({"x": [1], "r": 1}), "target": "r"}, "two columns"),
    ],
)
def test_bad_settings_are_refused(name, settings, message):
    with pytest.raises(ValueError, match=message):
        fit(name, **settings)


def test_eight_robots_cross_with_every_distance_kept():
    _, result = fit("robots", steps=12)
    paths, speeds, thrusts = (np.array(result.x[k::3]) for k in range(3))
    assert min(pdist(paths[:, step]).min() for step in range(13)) >= 1.2 - 1e-6
    np.testing.assert_allclose(paths[:, -1], -paths[:, 0], atol=1e-6)
    masses = np.linspace(1, 2, 8)[:, None, None]
    np.testing.assert_allclose(masses * np.diff(speeds, axis=1), 10 / 12 * thrusts, atol=1e-6)


def test_power_flow_by_areas_is_a_central_dispatch(tmp_path):
    from problems.power_flow import generate

    bus, gen, branch = generate(seed=0, side=4)
    for name, table in {"bus": bus, "gen": gen, "branch": branch}.items():
        table.assign(status=1).to_csv(tmp_path / f"grid_{name}.csv", index=False)
    _, result = fit("power_flow", tables=str(tmp_path / "grid"), areas=3)
    at, theta, p = np.eye(16), cp.Variable(16), cp.Variable(8, bounds=[0, 300])
    lines = at[branch.fbus] - at[branch.tbus]
    flow = cp.multiply(
        100 * branch.x.to_numpy() / (branch.r**2 + branch.x**2).to_numpy(), lines @ theta
    )
    balance = bus.Pd.to_numpy() + lines.T @ flow == at[:, gen.bus] @ p
    cost = cp.Minimize(0.01 * cp.sum_squares(p) + gen.c1.to_numpy() @ p)
    value = cp.Problem(cost, [balance, cp.abs(flow) <= 70]).solve(solver="CLARABEL")
    assert result.value == pytest.approx(value, rel=1e-6) and np.ptp(result.prices[0]) > 1
    np.testing.assert_allclose(result.prices[0], balance.dual_value, atol=1e-4)
    gen.assign(status=1, bus=99).to_csv(tmp_path / "grid_gen.csv", index=False)
    with pytest.raises(ValueError, match=r"grid_gen\.csv names the bus 99, which is not listed"):
        fit("power_flow", tables=str(tmp_path / "grid"))


def test_the_feeder_has_a_price_only_while_it_is_full():
    _, result = fit("charging", vehicles=10)
    hour = np.arange(24) / 2
    spare = 36 - 10 * (0.6 + 1.2 * np.exp(-(((hour - 1) / 2.5) ** 2))) - result.x.sum(axis=0)
    assert spare.min() > -1e-6 and result.prices[0].max() > 0.01
    np.testing.assert_allclose(spare * result.prices[0], 0, atol=1e-6)


def test_dispatch_takes_a_table_of_units():
    units = pd.DataFrame(
        {"a": 0, "b": [1, 2], "c": 0, "e": 0.1, "f": np.pi, "p_min": 0, "p_max": 3}
    )
    np.testing.assert_allclose(fit("dispatch", data=units, demand=4)[1].x, [3, 1], atol=1e-6)
    with pytest.raises(ValueError, match="lacks the columns e, f"):
        fit("dispatch", data=units.drop(columns=["e", "f"]))
