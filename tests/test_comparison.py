"""`compare`, and studies that list methods with their settings."""

import io
import threading
import time
from dataclasses import dataclass
from pathlib import Path

import cvxpy as cp
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import cadmm_cvx as cadmm
from cadmm_cvx.algorithms import Extra, FedAvg
from cadmm_cvx.plots.bands import band_figure
from cadmm_cvx.study import engine
from cadmm_cvx.study.grid import load_study
from cadmm_cvx.study.workers import perform

pytestmark = pytest.mark.filterwarnings("ignore::cadmm_cvx.ConvergenceWarning")


def data(seed):
    rng = np.random.default_rng(seed)
    return rng.standard_normal((8, 2)), rng.standard_normal(8)


def build(seed):
    (A, b), x = data(seed), cp.Variable(2)
    problem = cadmm.Problem(x, cp.square(A @ x - b))
    return cadmm.Instance(problem, x0=[3.0, 3.0], truth=np.linalg.lstsq(A, b)[0])


@dataclass(frozen=True)
class Broken(FedAvg):
    def step(self, agents, net, state):
        raise RuntimeError("a mistake of mine")


METHODS = {
    "paper's $1 & 50%": "cadmm-prox",
    "EXTRA": [Extra(1e-4), Extra(0.1), "extra(step_size=0.02)", Extra(50.0)],
    "FedAvg": FedAvg(0.05, 8),
    "Wild": Extra(50.0),
    "Broken": Broken(),
}


@pytest.fixture(scope="module")
def race():
    with pytest.warns(UserWarning, match="3 of 15 runs failed.*a mistake of mine"):
        return cadmm.compare(build, METHODS, seeds=3, max_iter=400, jobs=1)


@pytest.fixture
def in_process(monkeypatch):
    """The runs that are done, without the second that a worker takes to start."""
    done = []

    def perform_all(runs, jobs):
        done.extend(runs)
        yield from ((run, perform(run)) for run in runs)

    monkeypatch.setattr(engine, "perform_all", perform_all)
    monkeypatch.setattr(engine, "read_study", load_study)
    return done


def test_curves_are_those_of_a_plain_solve_measured_by_the_formulas(race):
    instance, (A, b) = build(1), data(1)
    result = instance.problem.solve(
        method=FedAvg(0.05, 8), x0=instance.x0, max_iter=400, iterates=True
    )
    curve = race.curves.query("method == 'FedAvg' and seed == 1")
    rows, least = curve["t"].to_numpy() - 1, np.linalg.lstsq(A, b)[1][0]
    assert rows[0] == 0 and rows[-1] == 399
    points = result.iterates[rows]
    np.testing.assert_allclose(
        curve["gap"], ((points @ A.T - b) ** 2).sum(axis=1) - least, atol=1e-9
    )
    np.testing.assert_allclose(curve["eps1"], np.abs(points - instance.truth).max(axis=1))
    np.testing.assert_allclose(
        curve["stationarity"], [*map(instance.problem.stationarity, points)], atol=1e-7
    )
    assert list(curve["rounds"]) == list(rows + 1) == list(curve["numbers_sent"] / (2 * 8 * 2))


def test_the_cost_of_the_accuracy_is_that_of_the_first_point_that_has_it(race):
    runs = race.runs.set_index(["method", "seed"])
    for (method, seed), curve in race.curves.groupby(["method", "seed"]):
        least = np.linalg.lstsq(*data(seed))[1][0]
        near, run = curve[curve["gap"].abs() <= 1e-6 * max(1, least)], runs.loc[method, seed]
        assert run["reached"] == (len(near) > 0) == (method in list(METHODS)[:2])
        expected = near.iloc[0][["rounds", "numbers_sent"]] if len(near) else [np.inf] * 2
        assert [run["rounds_to_accuracy"], run["numbers_to_accuracy"]] == list(expected)


def test_an_infeasible_point_has_not_reached_the_accuracy(in_process):
    def apart(seed):
        x = cp.Variable(2)
        agents = [cadmm.Agent((x[0] - 1) ** 2, [x[1] >= 5]), cadmm.Agent((x[0] + 1) ** 2)]
        return cadmm.Problem(x, agents)

    race = cadmm.compare(apart, ["fedprox"], seeds=1, max_iter=3, x0=np.zeros(2))
    assert race.curves["gap"].abs().max() < 1e-6 and race.curves["violation"].min() > 0.1
    assert not race.runs["reached"].any()


def test_the_least_value_gains_nothing_from_the_tolerance_on_constraints(in_process):
    def fenced(seed):
        (A, b), x = data(seed), cp.Variable(2)
        fences = [[x[0] + x[1] >= 3], [x[0] - x[1] >= 2]]
        agents = [cadmm.Agent(cp.sum_squares(A[k::2] @ x - b[k::2]), fences[k]) for k in (0, 1)]
        cost = cp.Minimize(cp.sum_squares(A @ x - b))
        least[seed] = cp.Problem(cost, sum(fences, [])).solve(solver="SCS", eps=1e-11)
        return cadmm.Problem(x, agents)

    least = {}
    runs = cadmm.compare(fenced, ["auto", "admm", "cadmm-prox"], seeds=4, stationarity=False).runs
    np.testing.assert_allclose(runs["objective"] - runs["gap"], runs["seed"].map(least), rtol=1e-8)
    assert runs["reached"].all()


def test_a_run_that_its_tolerance_ends_short_of_the_accuracy_is_noted(in_process):
    with pytest.warns(UserWarning, match="1 of 1 runs converged short.*smaller tol"):
        cadmm.compare(build, ["admm"], seeds=1, accuracy={"eps1": 1e-9}, tol=1e-3)


def test_a_run_that_grows_says_so_at_its_limit():
    assert "diverges" in build(0).problem.solve(method=Extra(10.0), max_iter=20).message


def test_a_method_that_diverges_or_raises_is_a_row(race):
    statuses = race.runs.groupby("method")["status"].agg(set)
    assert (statuses["Wild"], statuses["Broken"]) == ({"solver_error"}, {"failed"})
    assert list(race.runs["method"]) == list(np.repeat(list(METHODS), 3))


def test_a_panel_is_not_cut_to_the_start_of_another():
    rows = [
        {"t": t, "method": name, "measure": "eps1"}
        | dict.fromkeys(("low", "middle", "high"), error)
        for name, errors in (("exact", [1e-15, 1e-15]), ("slow", [1.0, 1e-3]))
        for t, error in enumerate(errors, 1)
    ]
    figure = band_figure(pd.DataFrame(rows, dtype=object), "", "t", ["eps1"], panels="method")
    assert figure.axes[1].get_ylim()[1] >= 1


def test_settings_are_chosen_on_other_seeds(race, in_process):
    assert list(race.tuning["chosen"]) == [False, True, False, False]
    assert set(race.runs.query("method == 'EXTRA'")["method.settings"]) == {"step_size=0.1"}

    def deceptive(seed):
        """On the reported seeds, the longer step is the better by far."""
        x = cp.Variable(1)
        return cadmm.Instance(cadmm.Problem(x, (1 + 99 * (seed > 1)) * cp.square(x - 1)), x0=[0.0])

    found = cadmm.compare(
        deceptive, {"m": [FedAvg(0.5, 1), FedAvg(0.005, 1)]}, seeds=2, max_iter=50
    )
    assert set(found.runs["method.settings"]) == {"step_size=0.005, local_steps=1"}
    assert {run.seed for run in in_process} == {0, 1, 1_000_000, 1_000_001, 1_000_002}


@pytest.mark.parametrize("method", ["cadmm-prox", "extra"])
def test_measuring_takes_none_of_a_methods_seconds(method, monkeypatch):
    clock, now = [0.0], time.perf_counter
    monkeypatch.setattr(time, "perf_counter", lambda: now() + clock[0])

    def slow(_):
        clock[0] += 1000
        return 0.0

    result = build(0).problem.solve(
        method=method, max_iter=5, metrics={"slow": slow}, callback=slow
    )
    assert (
        clock[0] == 10_000
        and 0 < result.history["seconds"].min() <= result.history["seconds"].max() < 1000
    )


def test_a_figure_fits_a_column_prints_in_grey_and_has_no_type_3_font(race):
    figure, file = race.plot(x="numbers_sent", y="stationarity"), io.BytesIO()
    figure.savefig(file, format="pdf")
    assert b"/Type3" not in file.getvalue() and b"/FontFile2" in file.getvalue()
    (axes,) = figure.axes
    assert figure.get_figwidth() <= 3.5 and axes.get_ylim()[1] < 1e8  # without the divergence
    assert len({(line.get_linestyle(), line.get_marker()) for line in axes.lines}) == 4
    median = race.curves.query("method == 'FedAvg' and t == 400")["stationarity"].median()
    assert {line.get_label(): line.get_ydata()[-1] for line in axes.lines}["FedAvg"] == median


def test_a_figure_takes_axes_and_the_usual_arguments(race):
    figure = Figure()
    left, right = figure.subplots(1, 2)
    looks = {"title": "$", "xscale": "linear", "ylim": (1e-9, 1), "lw": 3, "xlabel": "k"}
    assert race.plot("t", "eps1", methods=["EXTRA"], ax=left, **looks) is figure
    assert [(line.get_label(), line.get_linewidth()) for line in left.lines] == [("EXTRA", 3)]
    assert (left.get_xscale(), left.get_ylim(), left.get_xlabel()) == ("linear", (1e-9, 1), "k")
    result = build(0).problem.solve(method="extra", truth=build(0).truth)
    assert result.plot(y=["eps1", "eps2"], ax=right) is figure
    np.testing.assert_array_equal(right.lines[1].get_ydata(), result.history["eps2"])
    figure.savefig(io.BytesIO())
    with pytest.raises(ValueError, match="unknown y 'gapp'. Did you mean 'gap'"):
        race.plot(y="gapp")


def test_iterations_with_a_coordinator_and_on_a_network_never_share_an_axis(in_process):
    methods = {"central": "extra", "ring": {"method": "extra", "network": "ring"}}
    methods["path"] = {"method": "extra", "network": lambda seed: cadmm.Network(nx.path_graph(8))}
    race = cadmm.compare(build, methods, seeds=1, max_iter=30)
    for x in ("t", "rounds"):
        drawn = [
            [k.get_label() for k in axes.lines if len(k.get_xdata())] for axes in race.plot(x).axes
        ]
        assert drawn == [["central"], ["ring", "path"]]
    assert len(race.plot("numbers_sent").axes) == 1
    with pytest.raises(ValueError, match="2 panels"):
        race.plot("t", ax=Figure().subplots())


def test_the_tables_keep_text_as_text(race, tmp_path):
    latex = race.to_latex()
    assert (
        r"paper's \$1 \& 50\% & 3/3 & 3/3 & " in latex and r"Wild & 0/3 & 0/3 & $\infty$" in latex
    )
    folder = race.to_csv(tmp_path / "out")
    read = pd.read_csv(folder / "curves.csv")
    pd.testing.assert_frame_equal(read, race.curves, check_dtype=False)
    assert sorted(path.stem for path in folder.iterdir()) == ["curves", "runs", "summary", "tuning"]
    with pytest.raises(FileExistsError, match="overwrite=True"):
        race.to_csv(folder)


@pytest.mark.parametrize(
    ("methods", "options", "message"),
    [
        ({"a": "extar"}, {}, "the method 'a': unknown method 'extar'. Did you mean 'extra'"),
        ({"a": Extra}, {}, "pass Extra"),
        ({"a": []}, {}, "list of settings is empty"),
        ({}, {}, "not empty"),
        (["extra(step=1)"], {}, "unknown setting 'step'"),
        ([{"method": "extra", "step_size": 1}], {}, "goes into Extra.step_size="),
        (["admm(rho=5)"], {"rho": 50}, "rho is given both"),
        (["extra"], {"seeds": 0}, "seeds must be"),
        (["extra"], {"seed": 1}, "takes no seed"),
        (["extra"], {"max_itr": 1}, "Did you mean 'max_iter'"),
        (["extra"], {"accuracy": {"error": 1}}, "unknown measure in accuracy"),
        ({"a": ["extra", "admm"]}, {"tuning_seeds": [3]}, "the seed 3 is reported"),
    ],
)
def test_a_mistake_is_named_before_any_run(methods, options, message, in_process):
    with pytest.raises(ValueError, match=message):
        cadmm.compare(build, methods, **options)
    assert not in_process


def test_a_build_that_cannot_reach_a_worker_is_named():
    lock = threading.Lock()
    with pytest.raises(ValueError, match="cannot be sent to a worker"):
        cadmm.compare(lambda seed: lock, ["extra"], jobs=1)


STUDY = """
problem = "fit.py"
seeds = 2
accuracy = { eps1 = 1e-4 }
summary = ["rounds_to_accuracy", "stationarity"]
solve = { max_iter = 300 }
plot = [{ x = "seconds", y = "gap" }, { x = "numbers_sent", y = "stationarity" }]

[methods]
Paper = "cadmm-prox(rho=3)"
"=FedAvg" = { method = "fedavg", step_size = [1e-4, 0.2], local_steps = [1, 9] }
"""


def test_a_study_tunes_its_methods_and_resumes(tmp_path, in_process, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    Path("fit.py").write_text("from test_comparison import build")
    Path("s.toml").write_text(STUDY)
    runs = cadmm.run_study("s.toml", "out")
    assert runs["reached"].all() and len(in_process) == 4 * 3 + 4
    assert list(runs["method.settings"][1:3]) == [
        "gamma=0.03, rho=3",
        "step_size=0.2, local_steps=1",
    ]
    assert pd.read_csv("out/tuning.csv")["chosen"].sum() == 1
    assert pd.read_csv("out/plot-1-seconds.csv")["middle"].min() < 1e-9

    Path("s.toml").write_text(STUDY.replace("seeds = 2", "seeds = 3"))
    again = cadmm.run_study("s.toml", "out")
    assert len(in_process) == 16 + 2
    pd.testing.assert_frame_equal(again[again["seed"] < 2].reset_index(drop=True), runs)
    for old, new, cause in (("rho=3", "rho=4", "Paper has"), ("1e-4 }", "1e-5 }", "=FedAvg has")):
        Path("s.toml").write_text(STUDY.replace(old, new))
        with pytest.raises(ValueError, match=f"{cause} changed"):
            cadmm.run_study("s.toml", "out")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('methods = ["extra"]', "methods must be a section"),
        ("[methods]\na = { step_size = 1 }", "a must be a method's name"),
        ('[methods]\na = { method = "extra", stepsize = 1 }', "Did you mean 'step_size'"),
        ('[methods]\na = { method = "extra", step_size = [1, -1] }', "step_size must be a finite"),
        ('method = "auto(rho=1)"', "auto has no settings"),
        ('solve.rho = 1\nmethods.a = { method = "admm", rho = [2, 3] }', "rho is given both"),
        ("accuracy = 0", "positive number"),
    ],
)
def test_a_fault_in_a_studys_methods_is_named(text, message, tmp_path):
    (file := tmp_path / "s.toml").write_text(f'problem = "phase_retrieval"\n{text}')
    with pytest.raises(ValueError, match=message):
        load_study(str(file))
