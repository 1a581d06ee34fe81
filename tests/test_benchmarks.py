"""The parts of the benchmarks that judge others: the reference solvers and the tables."""

import numpy as np
import pandas as pd
import pytest

from experiments.benchmarks import conformance, peers, race, report
from problems.phase_retrieval import generate


def test_the_reference_solvers_find_a_planted_signal():
    A, b, truth = generate(noise=0.0, outliers=0.1)
    np.testing.assert_allclose(peers.prox_linear(A, b, truth + 0.1), truth, atol=1e-6)
    np.testing.assert_allclose(peers.subgradient(A, b, truth + 0.1, 500), truth, atol=1e-6)


def test_a_run_that_was_cut_off_or_is_inexact_is_not_accurate():
    runs = pd.DataFrame(
        {
            "size": "9×3",
            "seed": 0,
            "solver": [race.OURS, "inexact", "slow"],
            "seconds": [2.0, 1.0, 60.0],
            "cut_off": [False, False, True],
            "gap": [0.0, 1e-3, np.nan],
        }
    )
    summary = race.summarise(runs)
    assert summary.accurate.tolist() == [1, 0, 0]
    assert summary.over_ours.tolist() == [1, 0.5, 30]
    assert report.markdown(summary).endswith("| 9×3 | slow | 1 | 0 | 1 | – | 60 | 30 |")


def test_only_the_marked_table_of_a_page_is_replaced():
    page = "before\n<!-- a -->old<!-- /a -->\nafter"
    assert report.with_table(page, "a", "new") == "before\n<!-- a -->\n\nnew\n\n<!-- /a -->\nafter"
    with pytest.raises(ValueError, match="<!-- b -->"):
        report.with_table(page, "b", "new")


@pytest.mark.parametrize("name", conformance.TESTS)
def test_a_solver_test_of_cvxpy_with_two_agents(name, monkeypatch):
    monkeypatch.setattr(conformance, "SECONDS", None)
    assert conformance.attempt(name, 2)["right"]
