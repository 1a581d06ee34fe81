"""What release 78347ba stored still opens, and the paper's methods have its iterates."""

import json
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from stored.phases_2 import COLUMNS, HERE, SAMPLES, file_name, history

import cadmm_cvx as cadmm

MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent)
PAPERS = [name for name, sample in SAMPLES.items() if "method" in sample.options]
pytestmark = pytest.mark.filterwarnings("ignore:The problem is not convex", "ignore:max_iter")


def stored_rows(name):
    with np.load(HERE / file_name(name)) as arrays:
        return pd.DataFrame(arrays["rows"], columns=json.loads(arrays["head"].tobytes())["columns"])


def released_history(name):
    """Up to where the residuals are so small that rounding decides the descent test."""
    with np.load(HERE / "whole-2.npz") as histories:
        rows = histories[name]
    moving = rows[:, COLUMNS.index("primal_residual") :][:, :2].max(axis=1) > 1e-6
    return rows[: max(np.append(moving, False).argmin(), SAMPLES[name].stop + 1)]


def resume(name, folder, comm=None, **options):
    """Resume a copy of the sample. Return the result, each callback's t, and the least value."""
    shutil.copy(HERE / file_name(name, comm.rank if comm else 0), folder)
    (problem, least), times = SAMPLES[name].build(), []
    result = (problem.share(comm.rank, comm.size) if comm else problem).solve(
        checkpoint=folder / file_name(name),
        callback=lambda record: times.append(record["t"]),
        comm=comm,
        **SAMPLES[name].options | options,
    )
    return result, times, least


def check_resumed(name, result, times, least):
    rows = stored_rows(name)
    assert times[:1] == [len(rows) + 1] or (SAMPLES[name].stop is None and not times)
    assert list(result.history["t"]) == list(range(1, result.iterations + 1))
    assert (result.status, result.value) == ("converged", pytest.approx(least, rel=1e-6, abs=1e-5))
    if "starts" not in SAMPLES[name].options:
        for column in COLUMNS:
            np.testing.assert_array_equal(result.history[column][: len(rows)], rows[column], column)


@pytest.mark.parametrize("name", [name for name, sample in SAMPLES.items() if sample.ranks == 1])
def test_a_sample_keeps_its_history_and_reaches_the_least_value(name, tmp_path):
    check_resumed(name, *resume(name, tmp_path))


@pytest.mark.parametrize("name", PAPERS)
def test_the_papers_methods_have_the_released_iterates_and_rounds(name, monkeypatch):
    """From the release's first ρ."""
    whole = released_history(name)
    if "network" not in SAMPLES[name].options:
        rho = whole[:1, COLUMNS.index("rho")]
        monkeypatch.setattr("cadmm_cvx.api.start.first_rho", lambda *_: rho)
    found = history(name)[: len(whole)]
    if name == "cadmm-prox-tangent":  # its last tests are ties, which a solver's digits decide
        found, whole = (np.delete(rows, COLUMNS.index("k"), 1) for rows in (found, whole))
    np.testing.assert_allclose(found, whole, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("name", PAPERS)
def test_the_papers_methods_go_on_as_the_release_would_have(name, tmp_path):
    whole = released_history(name)
    found = resume(name, tmp_path, tol=0, max_iter=len(whole))[0].history
    whole = pd.DataFrame(whole, columns=[*COLUMNS, "rounds"][: whole.shape[1]])
    whole = whole.drop(columns="k")  # a new workspace's last digits can decide a test near the end
    np.testing.assert_allclose(found[whole.columns], whole, rtol=1e-5, atol=1e-6)


@pytest.mark.skipif(not MPIEXEC, reason="needs the mpich wheel")
def test_a_sample_of_two_ranks_resumes(tmp_path):
    command = [MPIEXEC, "-launcher", "fork", "-n", "2", sys.executable, __file__]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=200)
    assert done.returncode == 0, done.stderr.decode()
    for rank in range(2):
        check_resumed("two-ranks", *pickle.loads((tmp_path / f"{rank}.pickle").read_bytes()))


def test_a_result_folder_of_coupled_agents_on_a_network_opens():
    result = cadmm.read_result(HERE / "result-1-network")
    assert result.value == pytest.approx(SAMPLES["prices"].build()[1], rel=1e-6)
    assert (len(result.local), len(result.edges), len(result.prices)) == (12, 12, 1)
    assert result.rounds == result.history["rounds"].iloc[-1]


@pytest.mark.filterwarnings("ignore:.*were made with")
def test_a_study_keeps_all_its_runs(tmp_path):
    folder = shutil.copytree(HERE / "study-2", tmp_path / "study")
    seconds = [json.loads(path.read_bytes())["seconds"] for path in folder.glob("out/runs/*.json")]
    table = cadmm.run_study(folder / "study.toml", folder / "out", 1)
    assert sorted(table["seconds"]) == sorted(seconds) and len(seconds) == 4


if __name__ == "__main__":  # one of the two ranks
    from mpi4py import MPI

    resumed = resume("two-ranks", Path.cwd(), MPI.COMM_WORLD)
    Path(f"{MPI.COMM_WORLD.rank}.pickle").write_bytes(pickle.dumps(resumed))
