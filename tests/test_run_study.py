"""`cadmm.run_study`, as a script or a notebook calls it."""

import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import cadmm_cvx as cadmm
from cadmm_cvx.study import engine
from cadmm_cvx.study.grid import load_study
from cadmm_cvx.study.saved_runs import Folder
from cadmm_cvx.study.workers import perform

PROBLEM = """
import os, warnings
import cvxpy as cp, cadmm_cvx as cadmm
import beside

os.environ["SET_BY_THE_PROBLEM"] = "1"

def build(data, shift=0):
    if shift < 0:
        raise RuntimeError("no shift to the left")
    warnings.warn("a note from every run")
    x = cp.Variable()
    return cadmm.Problem(x, cp.abs(x - cadmm.split_target(data, "y")[1].to_numpy() - shift))
"""
STUDY = """
problem = "median.py"
data = "y.csv"
seeds = 2
read = { missing = "drop" }
set = { shift = [0, 1, -1] }
plot = { x = "t" }
"""
SCRIPT = """
import json, os, signal, sys, warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from cadmm_cvx import run_study

def state():
    handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    return repr([sys.path, os.environ, os.getcwd(), warnings.filters, sys.stdout, handlers])

with warnings.catch_warnings(record=True, action="always") as heard:
    before = state()
    table = ThreadPoolExecutor().submit(run_study, Path("mine/study.toml"), "out", 1).result()
    assert state() == before
assert not {"beside", "click", "matplotlib.pyplot"} & set(sys.modules)
table.to_pickle("table.pickle")
Path("notes.json").write_text(json.dumps([str(warning.message) for warning in heard]))
"""


@pytest.fixture(autouse=True)
def mine(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("mine").mkdir()
    rows = "rownames,y\n1,1\n2,\n3,2\n4,9\n"
    for name, text in {"median.py": PROBLEM, "beside.py": "", "study.toml": STUDY}.items():
        Path("mine", name).write_text(text)
    Path("mine/y.csv").write_text(rows)


def test_a_thread_of_a_script_with_no_guard_gets_the_table_and_each_note_once():
    Path("script.py").write_text(SCRIPT)
    job = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True)
    assert (job.returncode, job.stdout, job.stderr) == (0, "", "")
    table = pd.read_pickle("table.pickle")
    assert list(table["objective"][:4]) == pytest.approx([1 + 0 + 7] * 4, rel=1e-5)
    assert list(table["shift"]) == [0, 0, 1, 1, -1, -1] and table["shift"].dtype == int
    assert list(table) == list(pd.read_csv("out/runs.csv"))
    reading, running, failing = json.loads(Path("notes.json").read_text())
    assert "rownames" in reading and running == "a note from every run"
    assert failing.startswith("2 of 6 runs failed") and "no shift to the left" in failing


def test_the_notes_of_kept_runs_are_told_again_and_a_flood_is_cut(monkeypatch):
    monkeypatch.setattr(engine, "perform_all", lambda runs, _: ((r, perform(r)) for r in runs))
    monkeypatch.setattr(engine, "write_report", lambda *_: "")
    Path("mine/many.py").write_text(
        "import warnings, cvxpy as cp, cadmm_cvx as cadmm\n"
        "def build():\n"
        "    for i in range(30): warnings.warn(f'note {i}')\n"
        "    return cadmm.Problem(x := cp.Variable(), [cp.abs(x)])\n"
    )
    Path("mine/study.toml").write_text('problem = "many.py"\nseeds = 2')
    study = load_study("mine/study.toml")
    for _ in ("fresh", "complete"):
        notes = []
        engine.conduct(study, Folder(Path("out"), "", ""), 1, notes.append)
        assert notes[:-1] == [f"note {i}" for i in range(20)] and "more notes" in notes[-1]


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (({"problem": "lad"}, "out"), "study must be text or a path, not dict"),
        (("paper", None), "out must be text or a path"),
        (("paper", "out", 0), "jobs must be a whole number, at least 1"),
        (("paper", "out", 1.5), "jobs must be"),
        (("papre", "out"), "Did you mean 'paper'"),
    ],
)
def test_bad_arguments_are_value_errors(arguments, expected):
    with pytest.raises(ValueError, match=expected):
        cadmm.run_study(*arguments)
    assert not Path("out").exists()


def test_a_problem_file_that_crashes_as_it_loads_spares_the_caller():
    Path("mine/median.py").write_text("import os\nos._exit(9)")
    with pytest.raises(ValueError, match="study.toml: the process that read .* crashed"):
        cadmm.run_study("mine/study.toml", "out")


@pytest.mark.parametrize("name", ["runs.csv", "study.json"])
def test_a_folder_with_other_results_is_refused(name, monkeypatch):
    monkeypatch.setattr(engine, "read_study", load_study)
    Path("mine", name).write_text("precious")
    with pytest.raises(ValueError, match=f"already holds results .{name}.*another folder"):
        cadmm.run_study("paper", "mine")
    assert Path("mine", name).read_text() == "precious"
