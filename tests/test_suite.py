"""The suite's open problems at tiny sizes, and the rules by which its runs count."""

from importlib.util import find_spec

import numpy as np
import pandas as pd
import pytest
from stored import costs

from experiments.benchmarks import suite
from experiments.benchmarks.suite import grids
from experiments.benchmarks.suite.case import values
from experiments.benchmarks.suite.tables import scored

# The shared variables at a point, where they are not the whole of it.
SHARED = {
    "chebyshev": lambda case, x: [x, case.objective(x)],
    "dictionary": lambda _, codes, atoms: atoms,
    "scenario_control": lambda _, states, inputs: inputs[0],
    "dc_flow_118": lambda _, angles, outputs: angles[grids.read(39).boundary],
}
PACKAGES = {"Uno": "unopy", "DCCP": "dccp"}


def installed(peer):
    return all(find_spec(package) for word, package in PACKAGES.items() if word in peer)


@pytest.mark.parametrize("name", [name for name in suite.OPEN if name != "dc_flow_300"])
def test_our_model_has_the_judges_value_at_the_peers_answers(name):
    if name.startswith("dc_flow"):
        pytest.importorskip("pypower")
    case = suite.OPEN[name](quick=True)
    problem, _ = case.declare()
    points = [peer() for tool, peer in case.general.items() if installed(tool)]
    if not points:
        pytest.skip("none of its peers is installed")
    for point in points:
        objective, violation = case.judge(point)
        x = SHARED[name](case, *point) if name in SHARED else point if point[1:] else point[0]
        assert violation < 1e-5
        assert problem.value(x) == pytest.approx(objective, rel=1e-5)
        assert objective == pytest.approx(case.judge(points[0])[0], rel=1e-3)


@pytest.mark.parametrize("name", ["lad", "mcp", "low_rank", "peaks", "scenario_control"])
def test_our_answer_is_read_as_the_judge_expects(name):
    case = suite.OPEN[name](quick=True)
    model = case.model()
    result = model.problem.solve(**model.options)
    assert case.judge(values(model.answer)) == pytest.approx((result.value, 0), abs=1e-6)


def test_a_missing_answer_is_not_feasible():
    case = suite.OPEN["scenario_control"](quick=True)
    assert np.isnan(case.judge(values(case.model().answer))).all()


def test_only_accurate_runs_count_and_the_others_are_charged_the_limit():
    columns = ["problem", "convex", "role", "solver", "status", "objective", "violation", "seconds"]
    rows = [
        ("won", True, "ours", "us", "converged", -1.0, 0.0, 1.0),
        ("won", True, "general", "loose", "converged", -0.9, 0.0, 0.1),
        ("won", True, "general", "infeasible", "converged", -2.0, 1e-3, 0.1),
        ("won", True, "general", "right", "converged", -1.0, 0.0, 8.0),
        ("won", True, "general", "slower", "converged", -1.0, 0.0, 9.0),
        ("won", True, "specialist", "special", "converged", -1.0, 0.0, 0.5),
        ("lost", False, "ours", "us", "stalled", 1.0, 0.0, 0.1),
        ("lost", False, "general", "local", "converged", 2.0, 0.0, 5.0),
    ]
    runs = pd.DataFrame(rows, columns=columns).assign(kind="", size="", baseline=True, iterations=1)
    table = scored(runs.assign(set=np.where(runs.convex, "open", "set aside")), limit=10)
    summary, totals = suite.summarise(table), suite.totals(table)
    assert summary.general_tool.tolist() == ["right", "local"]
    assert summary.its_gap.tolist() == [0, 1]
    assert summary.specialist_seconds[0] == 0.5
    assert totals.converged.tolist() == [1, 0, 1]
    assert totals.geometric_mean.tolist() == pytest.approx([8, 0.5, 2])
    assert len(suite.ratio_figure(table).axes[0].get_yticks()) == 2


def test_the_default_takes_no_more_iterations_rounds_or_numbers_than_it_did():
    before, now = pd.read_csv(costs.FILE), costs.costs()
    assert list(now["run"]) == list(before["run"]) and set(now["status"]) == {"converged"}
    for cost in ("iterations", "rounds", "numbers_sent"):  # another BLAS may add an iteration
        assert np.log(now[cost] / before[cost]).mean() < 0.03, cost
