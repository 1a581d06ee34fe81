"""A save that fails or is killed leaves the old result whole, and two writers never mix."""

import errno
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from allocations import generators
from filelock import FileLock
from matplotlib.figure import Figure
from test_command import command  # noqa: F401

import cadmm_cvx as cadmm
from cadmm_cvx.command import reproduce
from cadmm_cvx.result import folder as result_folder
from cadmm_cvx.result.checkpoint import CheckpointError
from cadmm_cvx.result.staging import staging
from cadmm_cvx.study import engine, report
from cadmm_cvx.study.grid import load_study
from cadmm_cvx.study.saved_runs import Folder
from cadmm_cvx.study.workers import perform

pytestmark = pytest.mark.filterwarnings("ignore::cadmm_cvx.ConvergenceWarning")


def median():
    return cadmm.Problem(x := cp.Variable(), cp.abs(x - np.arange(3)))


@pytest.fixture(scope="module")
def results():
    """Each has a table that the other lacks."""
    return median().solve(starts=2), generators().problem().solve()


def content(folder):
    return {
        path.relative_to(folder).as_posix(): path.is_file() and path.read_bytes()
        for path in Path(folder).rglob("*")
    }


def disk_full(*_, **__):
    raise OSError(errno.ENOSPC, "No space left on device")


def before_each_step(patch, act):
    """Of those that move or remove a file."""
    for name in ("replace", "unlink", "rmdir"):
        step = getattr(os, name)
        patch.setattr(os, name, lambda *a, step=step, **k: (act(), step(*a, **k))[1])


def test_a_kill_at_any_step_leaves_one_whole_result_and_the_next_save_clears_up(results, tmp_path):
    old, new = results
    wholes = []
    for result, name in ((new, "new"), (old, "out")):
        out = result.to_csv(tmp_path / name)
        (out / "notes.txt").write_text("mine")
        wholes.append(content(out))
    kills = []
    with pytest.MonkeyPatch.context() as patch:
        before_each_step(
            patch, lambda: kills.append(shutil.copytree(out, tmp_path / str(len(kills))))
        )
        new.to_csv(out, overwrite=True)
    values = []
    for killed in kills:
        shown = {name: data for name, data in content(killed).items() if name[0] != "."}
        assert any(shown.items() <= whole.items() for whole in wholes)
        assert "run.json" not in shown or shown in wholes
        values.append(cadmm.read_result(killed).value)
        with staging(killed):
            pass
        assert content(killed) == wholes[values[-1] == old.value]
    assert set(values) == {old.value, new.value}


@pytest.mark.parametrize("error", [PermissionError, KeyboardInterrupt])
def test_a_move_that_fails_is_undone(results, tmp_path, error):
    before = content(results[0].to_csv(tmp_path))
    for failing in range(12):  # five files move out, and seven in
        steps = iter(range(1000))

        def fail(steps=steps, failing=failing):
            if next(steps) == failing:
                raise error

        with pytest.MonkeyPatch.context() as patch, pytest.raises(error):
            before_each_step(patch, fail)
            results[1].to_csv(tmp_path, overwrite=True)
        assert content(tmp_path) == before


def test_a_second_thread_is_told_and_leaves_the_first_alone(results, tmp_path):
    with staging(tmp_path) as stage, ThreadPoolExecutor(1) as pool:
        stage.path("first.csv").write_text("1")
        with pytest.raises(FileExistsError, match="another process or thread is writing"):
            pool.submit(results[0].to_csv, tmp_path, overwrite=True).result()
        stage.commit()
    assert content(tmp_path) == {"first.csv": b"1"}


def test_another_process_holds_the_folder_until_it_is_killed(results, tmp_path):
    script = "import sys, filelock; (k := filelock.FileLock(sys.argv[1])).acquire(); input('.')"
    line = [sys.executable, "-c", script, tmp_path / ".cadmm.lock"]
    with subprocess.Popen(line, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        other.stdout.read(1)
        with pytest.raises(FileExistsError, match="another process"):
            results[0].to_csv(tmp_path)
        other.kill()
    for name in (".history.csv.77.part", ".notes.txt.77.part"):  # an earlier release's; the user's
        (tmp_path / name).touch()
    results[0].to_csv(tmp_path)
    assert [path.name for path in tmp_path.glob(".*")] == [".notes.txt.77.part"]


def test_a_file_system_without_locks_can_be_written_to(results, tmp_path, monkeypatch):
    def refuse(self):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(FileLock, "acquire", refuse)
    assert cadmm.read_result(results[0].to_csv(tmp_path)).x == results[0].x


def test_a_reader_that_a_writer_overtakes_reads_again(results, tmp_path, monkeypatch):
    read, waiting = result_folder._read_columns, [results[1]]

    def overtaken(*arguments):
        if waiting:
            waiting.pop().to_csv(tmp_path, overwrite=True)
        return read(*arguments)

    results[0].to_csv(tmp_path)
    monkeypatch.setattr(result_folder, "_read_columns", overtaken)
    assert cadmm.read_result(tmp_path).names == results[1].names


def test_a_figure_that_cannot_be_written_keeps_the_old_result(command, monkeypatch):  # noqa: F811
    monkeypatch.setattr(Figure, "savefig", lambda _, path, **__: path.write_text("figure"))
    assert command("solve median.py --out fit")[0] == 0
    before = content("fit")
    monkeypatch.setattr(Figure, "savefig", disk_full)
    for line in ("solve median.py --set shift=1 --out fit --force", "plot fit"):
        code, text = command(line)
        assert code == 2 and "No space" in text and content("fit") == before


def test_a_forced_study_replaces_the_old_only_when_complete(command, monkeypatch):  # noqa: F811
    performed = []

    def conduct(shift, **how):
        Path("study.toml").write_text(f'problem = "median.py"\nset = {{shift = {shift}}}')
        return engine.conduct(load_study("study.toml"), Folder(Path("s"), "", "", **how), 1, print)

    def perform_all(runs, jobs):
        with pytest.raises(ValueError, match="another process or thread"):
            conduct(0)
        performed.extend(runs)
        yield from ((run, perform(run)) for run in runs)

    monkeypatch.setattr(engine, "perform_all", perform_all)
    monkeypatch.setattr(report, "save", lambda *_: None)
    conduct(0)
    before = content("s")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(report, "save", disk_full)
        for shift, how in ((0, {}), (1, {"force": True})):
            with pytest.raises(OSError, match="No space"):
                conduct(shift, **how)
            assert {k: v for k, v in content("s").items() if "forced" not in k} == before
    assert list(conduct(1).table["shift"]) == [1] and len(performed) == 2
    assert [path.stem for path in Path("s/runs").iterdir()] == [performed[1].key]
    assert not list(Path("s").glob(".*"))


def test_a_forced_reproduction_that_fails_keeps_the_old_tables(tmp_path, monkeypatch):
    def experiment(plan, stage, progress):
        stage.path("summary.csv").write_text("new")
        disk_full()

    (tmp_path / "summary.csv").write_text("old")
    monkeypatch.setattr(reproduce, "_experiment", experiment)
    with pytest.raises(OSError, match="No space"):
        reproduce.reproduce(tmp_path, force=True, progress=False)
    assert content(tmp_path) == {"summary.csv": b"old"}


def test_a_checkpoint_outlasts_a_failed_save_and_clears_a_killed_one(tmp_path):
    path, options = tmp_path / "run.npz", {"method": "admm", "tol": 0}
    median().solve(checkpoint=path, max_iter=2, **options)
    before = content(tmp_path)
    (tmp_path / ".run.npz.77.part").touch()
    (tmp_path / ".run.npz.cadmm.part/new").mkdir(parents=True)
    with pytest.MonkeyPatch.context() as patch, pytest.raises(CheckpointError, match="No space"):
        patch.setattr(np, "savez", disk_full)
        median().solve(checkpoint=path, max_iter=4, **options)
    assert content(tmp_path) == before


def test_of_two_runs_on_one_checkpoint_one_is_told(tmp_path):
    options = {"checkpoint": tmp_path / "run.npz", "method": "admm", "tol": 0, "max_iter": 2}
    with pytest.raises(CheckpointError, match="another run has saved to it"):
        median().solve(callback=lambda row: median().solve(**options), **options)
