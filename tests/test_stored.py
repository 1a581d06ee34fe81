"""Files that released versions wrote still open. Never regenerate them: write a migration."""

import shutil
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import cadmm_cvx as cadmm

STORED = Path(__file__).parent / "stored"
POINTS = np.array([0.0, 1.0, 4.0, 9.0, 16.0])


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


def test_a_version_1_result_folder_opens():
    result = cadmm.read_result(STORED / "result-1")
    assert (result.status, result.names) == ("converged", ("centre",))
    assert result.value == pytest.approx(np.abs(POINTS - np.median(POINTS)).sum())
    assert len(result.history) == result.iterations
