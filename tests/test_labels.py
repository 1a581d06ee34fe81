"""A user's label never collides with one of our columns, or with another label."""

import json
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import cadmm_cvx as cadmm
from cadmm_cvx.common.text import distinct
from cadmm_cvx.study import engine, report
from cadmm_cvx.study.grid import load_study
from cadmm_cvx.study.saved_runs import Folder
from cadmm_cvx.study.workers import perform


def priced(*labels):
    """Agent k pays p² and must reach k + 0.25, so its price is 2k + 0.5."""
    p = cp.Variable(len(labels))
    coupling = [(p[k] >= k + 0.25).set_label(label) for k, label in enumerate(labels)]
    return cadmm.Problem(None, cp.square(p), coupling=coupling).solve()


def test_only_repeats_are_renamed_and_never_to_a_name_in_use():
    assert distinct(["a", "a", "a (2)", "a", "b"]) == ("a", "a (3)", "a (2)", "a (4)", "b")


def test_prices_keep_their_columns_whatever_their_labels(tmp_path):
    plain = ["t.1", "1", "NA", " ", "a\rb", 'c\n"d",', "=e", "'=e", "Unnamed: 0", "f\0g"]
    result = priced("t", "imbalance", *plain, "t (2)", None)
    table, last = result.price_history, ["t (2)", "coupling[13]"]
    assert list(table) == ["t", "imbalance", "t (3)", "imbalance (2)", *plain, *last]
    np.testing.assert_allclose(table.iloc[-1, 2:], 2 * np.arange(14) + 0.5, rtol=1e-4)
    back = cadmm.read_result(result.to_csv(tmp_path))
    pd.testing.assert_frame_equal(back.price_history, table, check_exact=True)


def test_a_price_called_rounds_is_drawn_against_the_iteration():
    result = priced("rounds", "t")
    for axes in result.plot().axes[2:]:
        for line in axes.lines:
            assert list(line.get_xdata()) == list(range(1, result.iterations + 1))


def test_a_folder_of_an_earlier_release_with_a_repeated_column_opens_whole(tmp_path):
    result = priced("own", "other")
    table, record = result.to_csv(tmp_path) / "price_history.csv", tmp_path / "run.json"
    table.write_text(table.read_text().replace("own", "imbalance"))
    content = json.loads(record.read_text())
    del content["columns"]["price_history"]["own"]
    record.write_text(json.dumps(content))
    expected = result.price_history.rename(columns={"own": "imbalance (2)"})
    pd.testing.assert_frame_equal(cadmm.read_result(tmp_path).price_history, expected)


def test_variables_of_one_name_are_told_apart():
    a, b, c = (cp.Variable(name="p") for _ in range(3))
    assert cadmm.Problem([a, b], [a**2 + b**2]).solve().names == ("p", "p (2)")
    result = cadmm.Problem(None, [a**2 + b**2, c**2], coupling=[a + b + c == 3]).solve()
    assert result.names == ("p", "p (2)", "p (3)")
    assert list(result.allocation.name) == ["p", "p (2)", "p"]


def test_a_setting_may_have_the_name_of_a_summarys_column(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(engine, "perform_all", lambda runs, _: ((r, perform(r)) for r in runs))
    monkeypatch.setattr(report, "save", lambda *_: None)
    Path("own.py").write_text(
        "import cvxpy as cp, cadmm_cvx as cadmm\n"
        "def build(objective_median=0):\n"
        "    return cadmm.Problem(x := cp.Variable(), [cp.abs(x) + 10 * objective_median])\n"
    )
    Path("study.toml").write_text('problem = "own.py"\nset = {objective_median = [1, 2]}')
    engine.conduct(load_study("study.toml"), Folder(Path("out"), "", ""), 1, print)
    summary = pd.read_csv("out/summary.csv")
    assert list(summary["set.objective_median"]) == [1, 2]
    assert list(summary["objective_median"]) == pytest.approx([10, 20])
