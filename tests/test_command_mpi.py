"""The command under a real mpiexec, on this machine."""

import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from statsmodels.datasets import stackloss

import cadmm_cvx as cadmm

BIN = Path(sys.executable).parent
STACKLOSS = stackloss.load_pandas().data
PUBLISHED = [-39.68985507, 0.83188406, 0.57391304, -0.06086957]
HEAD = "import cvxpy as cp, numpy as np, cadmm_cvx as cadmm\n"

pytestmark = pytest.mark.skipif(not (BIN / "mpiexec").exists(), reason="needs the mpich wheel")


@pytest.fixture
def ranks(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    STACKLOSS.to_csv("rows.csv", index=False)
    STACKLOSS[:6].to_csv("rows-0.csv", index=False)
    STACKLOSS[6:].to_csv("rows-1.csv", index=False)

    def run(line):
        launch = [BIN / "mpiexec", "-launcher", "fork", "-n", "2", BIN / "cadmm", "solve"]
        job = subprocess.run(
            [*launch, *line.split(), "--out", "fit"], capture_output=True, text=True, timeout=90
        )
        return job.returncode, job.stdout + job.stderr

    return run


@pytest.mark.parametrize("data", ["rows.csv", "rows-{rank}.csv"])
def test_ranks_share_a_table_or_read_one_each(data, ranks):
    code, text = ranks(f"lad --data {data} --target stackloss")
    assert code == 0 and text.count("intercept") == 1
    result = cadmm.read_result("fit")
    np.testing.assert_allclose(result.x, PUBLISHED, atol=1e-4)
    assert result.value == pytest.approx(42.08115942, rel=1e-6)


def test_a_column_is_constant_only_if_it_is_so_on_all_ranks(ranks):
    table = STACKLOSS.assign(tenth=0.1, site=np.arange(21) >= 6).astype(float)
    table[:6].to_csv("rows-0.csv", index=False)
    table[6:].to_csv("rows-1.csv", index=False)
    code, text = ranks("lad --data rows-{rank}.csv --target stackloss")
    assert code == 0 and text.count("is constant") == 1 and Path("fit/solution.png").exists()
    A = np.column_stack([np.ones(21), table.drop(columns=["STACKLOSS", "tenth"])])
    misfit = cp.norm1(A @ cp.Variable(5) - table.STACKLOSS.to_numpy())
    result = cadmm.read_result("fit")
    assert result.value == pytest.approx(cp.Problem(cp.Minimize(misfit)).solve("CLARABEL"), 1e-6)
    assert result.x[result.names.index("tenth")] == 0


def test_a_problem_declared_whole_counts_each_agent_once(ranks):
    Path("median.py").write_text(
        HEAD + "def build():\n"
        "    x = cp.Variable()\n"
        "    return cadmm.Problem(x, cp.abs(x - np.array([0, 1, 4, 9, 16])))\n"
    )
    assert ranks("median.py")[0] == 0
    assert cadmm.read_result("fit").value == pytest.approx(4 + 3 + 0 + 5 + 12, rel=1e-6)


def test_files_whose_columns_differ_are_refused_by_rank(ranks):
    STACKLOSS[6:].iloc[:, ::-1].to_csv("rows-1.csv", index=False)
    code, text = ranks("lad --data rows-{rank}.csv --target stackloss")
    assert code == 2 and text.count("Error: rank 1: rows-1.csv must have the columns") == 1


def test_a_rank_that_fails_while_the_other_waits_in_a_sum_ends_the_job(ranks):
    Path("mine.py").write_text(
        HEAD + "def build(part):\n    part.sum(np.ones(1 // (1 - part.rank)))"
    )
    code, text = ranks("mine.py")
    assert code == 2 and "rank 1: mine.py, line 3: ZeroDivisionError" in text


def test_an_error_that_all_ranks_have_is_said_once(ranks):
    code, text = ranks("lad --no-such-flag")
    assert code == 2 and text.count("Error") == 1
