"""Studies: the grid, failures as rows, resuming, and what the report says."""

import re
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binomtest

from cadmm_cvx.command.main import main
from cadmm_cvx.result.latex import tabular
from cadmm_cvx.study.catalog import catalog
from cadmm_cvx.study.grid import load_study

CADMM = str(Path(sys.executable).with_name("cadmm"))
PROBLEM = """
import os, time
import cvxpy as cp
import numpy as np
import cadmm_cvx as cadmm

def build(seed=0, count=5, kind="plain"):
    if kind == "raises":
        raise RuntimeError("no data today")
    if kind == "crashes":
        os._exit(9)
    with open("built.log", "a") as log:
        print(seed, count, file=log)
    time.sleep(0.05)
    x, points = cp.Variable(), np.random.default_rng(seed).normal(size=count)
    return cadmm.Instance(cadmm.Problem(x, cp.abs(x - points)), truth=np.zeros(()))
"""
STUDY = r"""
title = 'Medians $\x{$'
problem = "median.py"
seeds = 8
recovered_below = 0.3
[set]
count = [3, 9]
kind = '=a_$\x{$%'
[[plot]]
x = "count"
y = ["recovered", "objective"]
panels = "kind"
[[plot]]
x = "t"
"""


def command(line):
    with pytest.raises(SystemExit) as end:
        main(line.split())
    return end.value.code


def prepare(folder, study=STUDY):
    (folder / "median.py").write_text(PROBLEM)
    (folder / "study.toml").write_text(study)


def points(seed, count):
    return np.random.default_rng(seed).normal(size=count)


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    return tmp_path


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """The folder of the study above, run on one core and left alone."""
    folder = tmp_path_factory.mktemp("study")
    prepare(folder)
    subprocess.run([CADMM, "run", "study.toml", "--jobs", "1"], cwd=folder, check=True)
    return folder / "out/studies/study"


def test_the_report_agrees_with_numpy_and_scipy(finished):
    runs, summary = pd.read_csv(finished / "runs.csv"), pd.read_csv(finished / "summary.csv")
    bands = pd.read_csv(finished / "plot-1-count.csv").set_index(["count", "measure"])
    assert list(runs["seed"]) == 2 * list(range(8)) and runs["kind"][0].startswith("'=")
    for count, row in summary.set_index("count").iterrows():
        samples = [points(seed, count) for seed in range(8)]
        optima = [np.abs(sample - np.median(sample)).sum() for sample in samples]
        hits = sum(abs(np.median(sample)) < 0.3 for sample in samples)
        np.testing.assert_allclose(runs["objective"][runs["count"] == count], optima, rtol=1e-5)
        quartiles = row[["objective_q1", "objective_median", "objective_q3"]]
        np.testing.assert_allclose(quartiles, np.percentile(optima, [25, 50, 75]), rtol=1e-5)
        assert list(row[["runs", "converged", "recovered"]]) == [8, 8, hits]
        interval = binomtest(int(hits), 8).proportion_ci(method="wilson")
        band = bands.loc[(count, "recovered"), ["low", "high"]].to_numpy(float)
        np.testing.assert_allclose(band, interval, atol=1e-6)
    assert {"plot-1-count.pdf", "plot-2-t.png", "summary.tex"} <= {
        p.name for p in finished.iterdir()
    }


def test_a_killed_study_on_two_cores_resumes_to_the_same_tables(finished, here, capsys):
    prepare(here)
    with subprocess.Popen([CADMM, "run", "study.toml", "--jobs", "2"]) as job:
        while len(list(here.glob("out/studies/study/runs/*.json"))) < 5 and job.poll() is None:
            time.sleep(0.01)
        job.kill()
    time.sleep(0.5)  # for the workers to notice
    kept = len(list(here.glob("out/studies/study/runs/*.json")))
    Path("built.log").write_text("")
    assert command("run study.toml --jobs 2") == 0
    assert 5 <= kept < 16 and len(Path("built.log").read_text().splitlines()) == 16 - kept
    resumed, alone = (
        pd.read_csv(f / "runs.csv", dtype=str) for f in (here / "out/studies/study", finished)
    )
    pd.testing.assert_frame_equal(resumed.drop(columns="seconds"), alone.drop(columns="seconds"))
    for name in ("summary.csv", "summary.tex", "plot-2-t.csv"):
        assert (here / "out/studies/study" / name).read_text() == (finished / name).read_text()

    Path("median.py").write_text(PROBLEM.replace("normal", "laplace"))
    assert command("run study.toml") == 2
    assert "16 runs that are not of this study: median.py has" in capsys.readouterr().err
    assert Path("out/studies/study/summary.csv").exists()


def test_a_run_that_raises_or_crashes_is_a_row_with_its_reason(here):
    prepare(here, 'problem = "median.py"\n[set]\nkind = ["raises", "crashes", "plain"]')
    assert command("run study.toml --jobs 1") == 0
    runs = pd.read_csv("out/studies/study/runs.csv")
    assert list(runs["status"]) == ["failed", "failed", "converged"]
    assert "median.py, line 9: RuntimeError: no data today" in runs["message"][0]
    assert "crashed" in runs["message"][1]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("seedz = 3", "Did you mean 'seeds'"),
        ('method = "cadm-prox"', "Did you mean 'cadmm-prox'"),
        ("rho = 1", "belongs in [solve]"),
        ("[solve]\nmax_itre = 1", "Did you mean 'max_iter'"),
        ("[solve]\nseeds = 1", "belongs at the top"),
        ('[solve]\nrho = "big"', "rho must be a number"),
        ("[solve]\nrho = []", "is empty"),
        ("[set]\ncuont = 1", "Did you mean 'count'"),
        ('[[plot]]\nx = "cuont"', "Did you mean 'count'"),
        ('[[plot]]\nx = "count"\ny = "recovered"', "recovered_below"),
        ("[[grid]]\nmehtod = 1", "Did you mean 'method'"),
        ('data = "study.toml"', "takes no data"),
        ("seeds = 0", "seeds must be"),
        ("seeds = 1_000_000_000_000", "the limit is 100,000"),
        ("seeds = ", "line 2"),
    ],
)
def test_a_faulty_study_is_refused_with_the_cause(text, expected, here):
    prepare(here, f'problem = "median.py"\n{text}\n')
    with pytest.raises(ValueError, match=f"study.toml: .*{re.escape(expected)}"):
        load_study("study.toml")


def test_a_faulty_study_is_refused_before_any_run(here, capsys):
    prepare(here, 'problem = "median.py"\nseedz = 3')
    assert command("run study.toml") == 2
    assert "Did you mean 'seeds'" in capsys.readouterr().err and not Path("out").exists()


def test_the_shipped_studies_load_with_their_grids():
    sizes = {name: len(load_study(name).runs) for name in catalog("experiments")}
    assert sizes.pop("topology") == 5 * 4 * 10
    assert sizes.pop("links") == 7 * 8 * 10
    assert (sizes.pop("robust"), sizes.pop("federated")) == (8 * 10, 9 * 10)
    assert sizes == {"paper": 2 * 2 * 20, "recovery": 6 * 4 * 20, "sensitivity": (5 * 4 + 1) * 10}


def test_latex_shows_text_as_typed_and_numbers_as_mathematics():
    table = pd.DataFrame({"a_%": [r"$\x&", "[b]"], "v": [-1.23456e-7, np.nan], "n": [15000, 3]})
    assert tabular(table).splitlines()[1:7] == [
        r"\begin{tabular}{lrr}",
        r"\toprule",
        r"a\_\% & v & n \\",
        r"\midrule",
        r"\$\textbackslash{}x\& & $-1.235 \times 10^{-7}$ & $15000$ \\",
        r"{[}b] & -- & $3$ \\",
    ]
