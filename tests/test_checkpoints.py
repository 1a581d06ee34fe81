"""A resumed run is the run that was left alone, and a wrong file is refused."""

import os
import signal
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from reference import measurements

import cadmm_cvx as cadmm
from cadmm_cvx.api import saving
from cadmm_cvx.result import checkpoint

pytestmark = pytest.mark.filterwarnings("ignore::cadmm_cvx.ConvergenceWarning")


def retrieval(seed=0, rows=40, unknowns=4, agents=40):
    (A, b, _), x = measurements(seed, rows, unknowns), cp.Variable(unknowns)
    losses = [cp.norm1((A[k::agents] @ x) ** 2 - b[k::agents]) for k in range(agents)]
    return cadmm.Problem(x, losses, regularizer=0.1 * cp.norm1(x))


class Crash(Exception):
    pass


def crash_at(t):
    def callback(record):
        if record["t"] == t:
            raise Crash

    return callback


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ({}, {}),
        ({}, {"starts": 3}),
        ({"rows": 200, "unknowns": 40, "agents": 2}, {}),
        ({}, {"method": "cadmm-prox", "max_iter": 60, "truth": np.ones(4)}),
        ({}, {"method": "admm", "max_iter": 60}),
    ],
)
def test_kernels_resume_exactly_after_crashes(shape, options, tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint.Checkpoint, "due", lambda self: True)
    expected, file = retrieval(**shape).solve(**options), tmp_path / "run.npz"
    for t in (3, 9, 17, 12):  # the last falls in a later start, if there is one
        try:
            retrieval(**shape).solve(checkpoint=file, callback=crash_at(t), **options)
        except Crash:
            continue
    for _ in range(2):  # a finished run gives its answer again
        result = retrieval(**shape).solve(checkpoint=file, **options)
        assert (result.status, result.x.tolist()) == (expected.status, expected.x.tolist())
        pd.testing.assert_frame_equal(
            *(r.history.drop(columns="seconds") for r in (result, expected)), check_exact=True
        )
    assert result.history.seconds.is_monotonic_increasing


@pytest.mark.parametrize("method", ["auto", "cadmm-prox"])
def test_a_run_resumes_from_the_users_units_if_the_loop_has_changed(method, tmp_path, monkeypatch):
    options = {"method": method, "checkpoint": tmp_path / "run.npz"}
    first = retrieval().solve(max_iter=12, **options)
    monkeypatch.setattr(saving, "CACHE", saving.CACHE + 1)
    result, whole = retrieval().solve(**options), retrieval().solve(method=method)
    pd.testing.assert_frame_equal(result.history[:12], first.history)
    assert (result.status, result.value) == ("converged", pytest.approx(whole.value, rel=1e-6))


@pytest.mark.parametrize("solver", ["scs", "clarabel"])
def test_sigterm_saves_and_the_cvxpy_path_resumes(solver, tmp_path):
    def terminate(record):
        if record["t"] == 25:
            os.kill(os.getpid(), signal.SIGTERM)

    options, seen = {"solver": solver, "checkpoint": tmp_path / "run"}, []
    assert retrieval(agents=3).solve(callback=terminate, **options).status == "interrupted"
    result = retrieval(agents=3).solve(callback=lambda record: seen.append(record["t"]), **options)
    assert (result.status, seen[0]) == ("converged", 27)
    np.testing.assert_allclose(result.x, retrieval(agents=3).solve(solver=solver).x, atol=1e-6)


@pytest.mark.parametrize(("seconds", "kept"), [(0.001, 0), (0.3, 5)])
def test_iterations_too_slow_to_end_after_a_signal_are_all_saved(
    seconds, kept, tmp_path, monkeypatch
):
    now, file = [0.0], tmp_path / "run.npz"
    monkeypatch.setattr(checkpoint, "time", SimpleNamespace(perf_counter=lambda: now[0]))

    def callback(record):
        now[0] += seconds
        crash_at(5)(record)

    with pytest.raises(Crash):
        retrieval().solve(checkpoint=file, callback=callback)
    with np.load(file) as saved:
        assert len(saved["rows"]) == kept


def test_a_higher_limit_continues_a_run(tmp_path):
    assert retrieval().solve(max_iter=5, checkpoint=tmp_path / "run").status == "max_iter"
    assert (
        retrieval().solve(checkpoint=tmp_path / "run").x.tolist() == retrieval().solve().x.tolist()
    )


@pytest.mark.parametrize(
    ("seed", "options", "words"),
    [(1, {}, "problem"), (0, {"seed": 1}, "seed"), (0, {"method": "admm"}, "method")],
)
def test_another_runs_checkpoint_is_refused_and_kept(seed, options, words, tmp_path):
    file = tmp_path / "mine.npz"
    retrieval().solve(max_iter=5, checkpoint=file)
    content = file.read_bytes()
    with pytest.raises(cadmm.CheckpointError, match=f"mine.npz is from another run: its {words}"):
        retrieval(seed).solve(checkpoint=file, **options)
    assert file.read_bytes() == content


def test_damage_is_refused_or_harmless(tmp_path):
    file, problem, rng = tmp_path / "mine.npz", retrieval(), np.random.default_rng(0)
    expected = problem.solve(max_iter=9, checkpoint=file).x.tolist()
    whole = file.read_bytes()
    for content in (b"", b"text", whole[: len(whole) // 2]):
        file.write_bytes(content)
        with pytest.raises(cadmm.CheckpointError, match="mine.npz is damaged"):
            problem.solve(checkpoint=file)
    for place in rng.integers(len(whole), size=60):
        file.write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        try:
            assert problem.solve(max_iter=9, checkpoint=file).x.tolist() == expected
        except cadmm.CheckpointError as error:
            assert "mine.npz" in str(error)


def test_a_file_that_cannot_be_written_is_reported_before_the_first_iteration(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(cadmm.CheckpointError, match="cannot write"):
        retrieval().solve(checkpoint=tmp_path / "file" / "run", callback=crash_at(1))


@pytest.mark.parametrize("method", ["cadmm-prox", "admm"])
def test_the_papers_problem_resumes_exactly_in_the_middle_of_a_batch(method, tmp_path):
    """It runs on until rounding decides the descent test, which cuts batches short."""
    (A, b, _), x = measurements(0, 12, 2), cp.Variable(2)
    problem, file = cadmm.Problem(x, cp.abs(cp.square(A @ x) - b)), tmp_path / "run.npz"
    whole = problem.solve(method=method, tol=0, max_iter=4000).history
    for stop in (5, 100, 3800, 4000):
        parts = problem.solve(method=method, tol=0, max_iter=stop, checkpoint=file).history
    assert whole.seconds.is_monotonic_increasing
    pd.testing.assert_frame_equal(
        *(h.drop(columns="seconds") for h in (parts, whole)), check_exact=True
    )
