"""Real mpiexec jobs, on this machine."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from allocations import CONVEX
from graphs import cases
from neighbourly import NEIGHBOURLY
from reference import centralised, measurements
from stored import cases_2

HERE = Path(__file__).parent
COUPLED, NETWORK = "mpi_coupled_job.py", "mpi_network_job.py"
MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent)
pytestmark = pytest.mark.skipif(not MPIEXEC, reason="needs the mpich wheel")


def launch(job, size, folder, script="mpi_job.py"):
    command = [MPIEXEC, "-launcher", "fork", "-n", str(size), sys.executable, HERE / script]
    threads = os.environ | {"OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": str(HERE.parent)}
    return subprocess.run(
        [*command, job], cwd=folder, env=threads, capture_output=True, timeout=200
    )


def reports(job, size, folder, script="mpi_job.py"):
    """What the ranks saw, which must be the same on all."""
    done = launch(job, size, folder, script)
    assert done.returncode == 0, done.stderr.decode()
    first, *others = ((folder / f"{rank}.json").read_text() for rank in range(size))
    assert all(other == first for other in others)
    return json.loads(first)


def test_one_two_and_four_ranks_agree_for_each_method_and_route(tmp_path):
    alone = reports("methods", 1, tmp_path)
    assert alone["auto on kernels"]["status"] == alone["auto on cvxpy"]["status"] == "converged"
    (A, b, _), v = measurements(0, 24, 2), cp.Variable(2)
    least = cp.Problem(cp.Minimize(cp.norm1(A @ v - b)), [v[0] >= 1]).solve(solver="CLARABEL")
    assert alone["units"]["value"] == pytest.approx(least, rel=1e-6)
    for size in (2, 4):
        for name, found in reports("methods", size, tmp_path).items():
            assert found["status"] == alone[name]["status"], name
            assert found["value"] == pytest.approx(alone[name]["value"], rel=1e-6), name
            np.testing.assert_allclose(found["first"], alone[name]["first"], 1e-6, 1e-9)


def test_a_fault_on_one_rank_ends_all_and_traffic_is_small(tmp_path):
    found = reports("faults", 2, tmp_path)
    expected = {
        "subproblem": ("infeasible", "rank 1: agent 3 (odd one)"),
        "exception": ("RuntimeError", "rank 1: ZeroDivisionError"),
        "signal": ("interrupted", "rank 1: "),
        "time": ("time_limit", "rank "),
        "options": ("ModelError", "rank 0 and rank 1 disagree on rho"),
        "bad option": ("ModelError", "rank 1: rho must be"),
        "shape": ("ModelError", "rank 0 and rank 1 disagree on the shape"),
        "afterwards": ("converged", "Stationary"),
    }
    for name, (status, words) in expected.items():
        assert (found[name]["status"], found[name]["message"][: len(words)]) == (status, words)
    few, many = found["traffic"]
    assert few == many and few[0] <= 15
    few, many = found["plain traffic"]
    assert few == many and few[0] == 2
    assert all(few == many for few, many in found["messages"])


def test_ranks_take_their_units_anew_and_prove_together(tmp_path):
    for file in (HERE / "stored").glob("*-on-three-ranks.npz*"):
        shutil.copy(file, tmp_path)
    found = reports("all", 3, tmp_path, "mpi_far_job.py")
    stored = {"released": cases_2.huge_supply_on_a_network, "tethers": cases_2.tethers_on_a_network}
    for name, build in stored.items():
        least = pytest.approx(centralised(*build()[2]))
        assert found[name] == ["converged", [cases_2.STOP + 1, least]]
    for name in ("shared", "shared on cvxpy", "private", "resumed"):
        assert found[name] == ["converged", pytest.approx([0, 1, 0], abs=1e-6)], name
    assert found["coupled"] == ["converged", pytest.approx([6e8 - 2])]
    assert found["tied"] == ["converged", pytest.approx([1, 1], abs=1e-6)]
    statuses = [found[name][0] for name in ("conflict", "ray", "coupled ray", "wedge")]
    assert statuses[:3] == ["infeasible", "unbounded", "unbounded"]
    assert statuses[3] not in statuses[:3]


def test_a_rank_killed_in_the_middle_of_a_save_resumes_to_the_same_answer(tmp_path):
    assert launch("die", 2, tmp_path).returncode != 0
    found = reports("resume", 2, tmp_path)
    assert found["from"] > 7  # among the interior-point steps
    assert found["resumed"] == found["alone"]


def test_after_sigterm_all_ranks_save_before_anything_slow(tmp_path):
    assert launch("terminated", 2, tmp_path).returncode != 0
    for name in ("run.npz", "run.npz.rank1"):
        with np.load(tmp_path / name) as saved:
            assert len(saved["rows"]) == 5


def test_coupled_agents_agree_on_one_two_and_four_ranks(tmp_path):
    alone = reports("answers", 1, tmp_path, COUPLED)
    for name, make in CONVEX.items():
        assert alone[name]["value"] == pytest.approx(make().central()[0], rel=1e-6)
    for size in (2, 4):
        for name, found in reports("answers", size, tmp_path, COUPLED).items():
            assert found["status"] == "converged", name
            for key in ("value", "eps1"):
                assert found[key] == pytest.approx(alone[name][key], rel=1e-6), name
            for price, expected in zip(found["prices"], alone[name]["prices"], strict=True):
                np.testing.assert_allclose(price, expected, atol=1e-4, err_msg=name)


def test_coupled_ranks_resume_refuse_by_name_and_send_little(tmp_path):
    assert launch("die", 2, tmp_path, COUPLED).returncode != 0
    found = reports("rest", 2, tmp_path, COUPLED)
    assert found["from"] > 3 and found["resumed"] == found["alone"]
    expected = {
        "right side": "rank 0 and rank 1 disagree on the right side of coupling[0]: 1 and 2",
        "shape": "disagree on the shape of coupling[0]: (1,) and (2,)",
        "relation": "disagree on whether coupling[0] has ==, <= or >=",
        "length": "disagree on the length of coupling: 1 and 2",
        "order": "disagree on the order of coupling: a and b",
        "variables": "coupling[0]: under MPI the right side of p[0] <= p[1] must be a constant",
        "short": "In conflict: demand (sum(p) >= 5), rank 0: agent 0",
    }
    for name, words in expected.items():
        assert words in found[name]
    for few, many in (found["messages"], found["plain messages"]):
        assert few == many


@pytest.mark.filterwarnings("ignore::cadmm_cvx.ConvergenceWarning")
def test_four_ranks_of_a_network_resume_and_give_the_simulations_answer(tmp_path):
    assert launch("die", 4, tmp_path, NETWORK).returncode != 0
    found = reports("rest", 4, tmp_path, NETWORK)
    assert found["from"] > 3 and found["resumed"]["rounds"] == found["simulated"]["rounds"]
    np.testing.assert_allclose(found["resumed"]["local"], found["simulated"]["local"], atol=1e-9)
    for name, problem, options in cases():
        real, simulated = found["answers"][name], problem.solve(**options)
        assert real["status"] == simulated.status, name
        np.testing.assert_allclose(real["local"], simulated.local, atol=1e-6, err_msg=name)
        assert name == "coupled" or real["rounds"] == simulated.rounds, name


def test_ranks_send_an_entry_to_its_holders_alone(tmp_path):
    found = reports("all", 3, tmp_path, "mpi_neighbour_job.py")
    for name, make in NEIGHBOURLY.items():
        assert found[name] == ["converged", pytest.approx(make().central()[0], rel=1e-6)], name
    assert found["first and last rank talk"] is False
    few, many = found["largest message"]
    assert few == many
