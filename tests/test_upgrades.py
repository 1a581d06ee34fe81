"""A study's folder across releases, and across changes to the user's own files."""

import hashlib
import json
import shutil
import sys
from itertools import count
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cadmm_cvx as cadmm
from cadmm_cvx.command.main import main
from cadmm_cvx.result.writing import versions
from cadmm_cvx.study import catalog, engine, report
from cadmm_cvx.study.grid import load_study
from cadmm_cvx.study.records import stamp
from cadmm_cvx.study.saved_runs import Folder
from cadmm_cvx.study.workers import perform

STORED = Path(__file__).parent / "stored/study-1"
OLD = [json.loads(path.read_bytes()) for path in sorted(STORED.glob("out/runs/*.json"))]
ABOUT = json.loads((STORED / "out/study.json").read_bytes())
# The gallery's phase_retrieval as a later release might have it. Only its settings matter here.
RELEASE = """import cvxpy as cp, cadmm_cvx as cadmm
def build(seed=0, rows=50, unknowns=5, noise=1.0, outliers=0.0, start="random"):
    x = cp.Variable()
    return cadmm.Problem(x, [cp.abs(x - noise)])
"""


@pytest.fixture(autouse=True)
def sample(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "sample"))
    monkeypatch.setattr(sys, "path", list(sys.path))


@pytest.fixture
def gallery(tmp_path, monkeypatch):
    monkeypatch.setattr(catalog, "shipped", lambda name: tmp_path)
    (tmp_path / "phase_retrieval.py").write_text(RELEASE)
    return tmp_path / "phase_retrieval.py"


def edit(path, old, new):
    content = Path(path).read_bytes()
    assert old.encode() in content
    Path(path).write_bytes(content.replace(old.encode(), new.encode()))


def files(folder="out"):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def resume(**how):
    """The runs that would be kept, each with its record, and the notes."""
    study, notes = load_study("study.toml"), []
    done = Folder(Path("out"), "", "", **how).open(study, ABOUT["versions"], notes.append)
    return [(run, done[run.key]) for run in study.runs if run.key in done], " ".join(notes)


def seconds(kept):
    """No two runs take the same time, so this tells a kept run from a repeated one."""
    return sorted(record["seconds"] for _, record in kept)


ALL = sorted(record["seconds"] for record in OLD)


def test_a_folder_of_the_last_release_resumes_under_a_higher_version(monkeypatch, capsys):
    monkeypatch.setattr(cadmm, "__version__", "99.0")
    with pytest.warns(UserWarning) as heard:
        table = cadmm.run_study("study.toml", "out", 1)
    notes = " ".join(str(warning.message) for warning in heard)
    assert "5 of 8 runs were made with other package" in notes and "0.1.0 (now 99.0)" in notes
    assert {warning.filename for warning in heard} == {__file__}
    assert sorted(table["seconds"][:5]) == ALL and table["converged"].all()
    assert list(table["version.cadmm_cvx"]) == ["0.1.0"] * 5 + ["99.0"] * 3
    now = hashlib.sha256(catalog.catalog("problems")["phase_retrieval"].read_bytes()).hexdigest()
    assert list(table["sha256.problem"][[0, 7]]) == [ABOUT["sha256"]["phase_retrieval"], now]
    # The old and the new run of one convex problem, from two starts.
    assert table["objective"][4] == pytest.approx(table["objective"][5], rel=1e-6)

    before = files("out/runs") | {Path("out/runs.csv"): Path("out/runs.csv").read_bytes()}
    with pytest.raises(SystemExit, match="0"):
        main(["run", "study.toml", "--out", "out"])
    assert capsys.readouterr().err.count("Note: 5 of 8 runs were made with other package") == 1
    assert len(before) == 9 and before.items() <= files().items()
    assert list(pd.read_csv("out/runs.csv")["version.cadmm_cvx"][4:6]) == ["0.1.0", "99.0"]


def test_the_migration_keeps_every_number_wherever_it_is_cut_short(monkeypatch):
    replace = Path.replace
    for last in range(len(OLD) + 1):
        shutil.rmtree("out")
        shutil.copytree(STORED / "out", "out")
        writes = count()

        def crashing(source, target, last=last, writes=writes):
            if next(writes) == last:
                raise KeyboardInterrupt
            replace(source, target)

        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(Path, "replace", crashing)
            resume()
        assert seconds(resume()[0]) == ALL
        new = [json.loads(path.read_bytes()) for path in sorted(Path().glob("out/runs/*.json"))]
        assert all(old.items() < record.items() for old, record in zip(OLD, new, strict=True))
        assert all(record["versions"] == ABOUT["versions"] for record in new)
        assert json.loads(Path("out/study.json").read_bytes())["format_version"] == 2


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("return", "return ", "2 of 8 runs were made with another version of the gallery problem"),
        ("seed=0,", "seed=0, colour='red',", "gallery problem phase_retrieval. They are kept"),
        (', start="random"', "", "gallery problem phase_retrieval. They are kept"),
        ("noise=1.0", "noise=2.0", "noise 1.0 (now 2.0)"),
        ("rows=50", "rows=60", "phase_retrieval. They are kept"),
    ],
)
def test_a_release_may_change_a_gallery_problem_and_its_settings(old, new, expected, gallery):
    edit(gallery, old, new)
    for _ in ("migrating", "migrated"):
        kept, notes = resume()
        assert seconds(kept) == ALL and expected in notes and "package" not in notes


def test_runs_show_the_default_that_they_had_and_are_summarised_apart(gallery, monkeypatch):
    monkeypatch.setattr(engine, "perform_all", lambda runs, _: ((r, perform(r)) for r in runs))
    monkeypatch.setattr(report, "save", lambda *_: None)
    edit(gallery, "noise=1.0", "noise=2.0")
    edit("study.toml", "seeds = 2", "seeds = 3")
    table = engine.conduct(load_study("study.toml"), Folder(Path("out"), "", ""), 1, print).table
    assert list(table["noise"][:3]) == [1.0, 1.0, 2.0]
    summary = pd.read_csv("out/summary.csv")
    assert summary[["noise", "runs"]][:2].to_numpy().tolist() == [[1, 2], [2, 1]]


def test_a_run_with_a_former_default_never_passes_for_one_with_the_new_value(gallery):
    edit(gallery, "noise=1.0", "noise=2.0")
    edit("study.toml", "rows = 12,", "rows = 12, noise = 2.0,")
    with pytest.raises(ValueError, match="2 runs that are not of this study: the grid"):
        resume()
    edit("study.toml", "noise = 2.0,", "noise = [2.0, 1.0],")
    kept, _ = resume()
    assert seconds(kept) == ALL and [run.labels["noise"] for run, _ in kept[:2]] == [1.0, 1.0]


def test_a_value_that_the_study_had_set_is_no_former_default(gallery):
    edit("study.toml", "rows = 12, ", "")
    with pytest.raises(ValueError, match="2 runs that are not of this study"):
        resume()


@pytest.mark.parametrize(
    ("name", "old", "new", "why"),
    [
        ("line.py", "cp.huber", "2 * cp.huber", "line.py has changed"),
        ("points.csv", "2.5", "2.6", "points.csv has changed"),
        ("study.toml", '["site"]', '["site"], missing = "drop"', r"the grid or \[read\] differs"),
    ],
)
def test_runs_of_other_files_are_refused_or_set_aside_and_never_lost(name, old, new, why):
    edit(name, old, new)
    Path("out/summary.csv").write_text("the old summary")
    before = files()
    with pytest.raises(ValueError, match=f"3 runs that are not of this study: {why}"):
        resume()
    assert files() == before
    kept, notes = resume(set_aside=True)
    assert [run.labels["problem"] for run, _ in kept] == ["phase_retrieval"] * 2
    assert "3 runs that are not of this study were moved" in notes
    assert Path("out/aside-1/summary.csv").read_text() == "the old summary"

    edit(name, new, old)
    for path in Path("out/aside-1/runs").iterdir():
        path.rename(Path("out/runs", path.name))
    assert seconds(resume()[0]) == ALL


def test_a_file_that_changes_during_a_study_fails_its_runs():
    run = load_study(str(Path("study.toml").resolve())).runs[2]
    edit("points.csv", "2.5", "2.6")
    assert perform(run)["message"] == "points.csv has changed since the study was started"


def test_a_default_that_has_no_plain_value_does_not_stop_a_resume():
    edit("line.py", 'status="draft"', 'loss=lambda r: r, gap=float("nan")')
    assert resume(force=True)[0] == []
    run = load_study("study.toml").runs[2]
    outcome = {"status": "converged", "iterations": 1, "message": "", "objective": -np.inf}
    record = stamp(run, outcome | {"curves": {}, "notes": []}, versions())
    Folder(Path("out"), "", "").keep(run, record)
    assert [record["objective"] for _, record in resume()[0]] == [-np.inf]


@pytest.mark.parametrize("damage", ["", "[]", '{"labels": 3}', '{"format_version": "2"}'])
def test_a_damaged_run_is_done_again(damage):
    min(Path("out/runs").iterdir()).write_text(damage)
    assert seconds(resume()[0]) == sorted(record["seconds"] for record in OLD[1:])


def test_old_runs_that_study_json_does_not_account_for_are_not_trusted():
    edit("out/study.json", '"0.1.0"', '"0.0.9"')
    with pytest.raises(ValueError, match="5 runs .* does not say what they came from"):
        resume()


@pytest.mark.parametrize("force", [False, True])
def test_a_newer_format_is_refused_untouched(force):
    edit("out/study.json", '"format_version": 1', '"format_version": 3')
    before = files()
    with pytest.raises(ValueError, match="format version 3.*Upgrade"):
        resume(force=force)
    assert files() == before
