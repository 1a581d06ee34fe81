"""Files that released versions wrote still open. Never regenerate them: write a migration."""

import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from stored.cases import SAMPLES, file_name

import cadmm_cvx as cadmm

STORED = Path(__file__).parent / "stored"
POINTS = np.array([0.0, 1.0, 4.0, 9.0, 16.0])
MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent)
VERSION_1_COLUMNS = [
    *("t", "k", "accepted", "objective", "merit", "primal_residual", "dual_residual"),
    *("rho", "seconds", "violation", "step", "eps1", "eps2"),
]
ALONE = [name for name, sample in SAMPLES.items() if sample.ranks == 1]


def median_problem():
    x = cp.Variable(name="centre")
    return cadmm.Problem(x, cp.abs(x - POINTS), constraints=[x <= 8])


@pytest.mark.parametrize("solver", ["auto", "clarabel"])
def test_a_version_1_checkpoint_resumes(solver, tmp_path):
    file, times = shutil.copy(STORED / f"checkpoint-1-{solver}.npz", tmp_path), []
    result = median_problem().solve(
        solver=solver, checkpoint=file, callback=lambda record: times.append(record["t"])
    )
    assert (result.status, times[0]) == ("converged", 9)
    assert result.x == pytest.approx(np.median(POINTS))


def stored_rows(name, key="rows", rank=0):
    with np.load(STORED / file_name(name, rank)) as arrays:
        return pd.DataFrame(arrays[key], columns=VERSION_1_COLUMNS)


def resume(name, folder, comm=None):
    """Resume a copy of the sample. Return the result, each callback's t, and the least value."""
    sample, times = SAMPLES[name], []
    shutil.copy(STORED / file_name(name, comm.rank if comm else 0), folder)
    problem, least = sample.build()
    result = (problem.share(comm.rank, comm.size) if comm else problem).solve(
        checkpoint=folder / file_name(name),
        callback=lambda record: times.append(record["t"]),
        max_iter=2000,
        comm=comm,
        **sample.options,
    )
    return result, times, least


def check_resumed(name, result, times, least, rank=0):
    sample, following = SAMPLES[name], len(stored_rows(name)) + 1
    assert times[:1] == [following] or (sample.stop is None and not times)

    rows = stored_rows(name, sample.best, rank)
    hidden = {"step", "violation"} | (set() if "truth" in sample.options else {"eps1", "eps2"})
    for column in set(rows) - (hidden - set(result.history)):
        np.testing.assert_array_equal(result.history[column][: len(rows)], rows[column], column)
    assert list(result.history["t"]) == list(range(1, result.iterations + 1))

    assert result.status == "converged"
    assert result.value == pytest.approx(least, rel=1e-6, abs=1e-5)


@pytest.mark.parametrize("name", ALONE)
def test_a_version_1_sample_keeps_its_history_and_reaches_the_least_value(name, tmp_path):
    check_resumed(name, *resume(name, tmp_path))


@pytest.mark.parametrize("name", [name for name in ALONE if "method" in SAMPLES[name].options])
def test_the_papers_methods_go_on_as_if_never_interrupted(name, tmp_path):
    resumed = resume(name, tmp_path)[0]
    whole = SAMPLES[name].build()[0].solve(**SAMPLES[name].options)
    both = min(resumed.iterations, whole.iterations)  # a solver's tolerance can move the last one
    assert both > 5 * len(stored_rows(name))
    for column in ("objective", "merit", "eps1", "eps2"):
        found, expected = resumed.history[column][:both], whole.history[column][:both]
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-6, err_msg=column)
    np.testing.assert_allclose(resumed.x, whole.x, atol=1e-6)


@pytest.mark.skipif(not MPIEXEC, reason="needs the mpich wheel")
def test_a_version_1_sample_of_two_ranks_resumes(tmp_path):
    command = [MPIEXEC, "-launcher", "fork", "-n", "2", sys.executable, __file__]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=200)
    assert done.returncode == 0, done.stderr.decode()
    for rank in range(2):
        check_resumed("two-ranks", *pickle.loads((tmp_path / f"{rank}.pickle").read_bytes()), rank)


def test_a_version_1_result_folder_opens():
    result = cadmm.read_result(STORED / "result-1")
    assert (result.status, result.names) == ("converged", ("centre",))
    assert result.value == pytest.approx(np.abs(POINTS - np.median(POINTS)).sum())
    assert len(result.history) == result.iterations


if __name__ == "__main__":  # one of the two ranks
    from mpi4py import MPI

    resumed = resume("two-ranks", Path.cwd(), MPI.COMM_WORLD)
    Path(f"{MPI.COMM_WORLD.rank}.pickle").write_bytes(pickle.dumps(resumed))
