"""Which processes are ranks. The variables are those that SLURM 22.05 and each mpiexec set."""

import os
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import pytest

import cadmm_cvx as cadmm
from cadmm_cvx.command.main import main
from cadmm_cvx.common import launcher

BATCH = {"SLURM_NTASKS": 4, "SLURM_PROCID": 0}
STEP = BATCH | {"SLURM_STEP_NUM_TASKS": 4}
TASK = STEP | {"SLURM_TASK_PID": os.getpid()}
SHELL = STEP | {"SLURM_TASK_PID": os.getppid(), "SLURM_PTY_PORT": 44601}
PMI2 = {"PMI_RANK": 0, "PMI_SIZE": 4}
PMIX = {"PMIX_RANK": 0, "PMIX_NAMESPACE": "slurm.pmix.2.0"}


@pytest.fixture
def started(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    for name in list(os.environ):
        if name.startswith(("SLURM_", "PMI", "OMPI_", "MV2_", "MPI_")):
            monkeypatch.delenv(name)

    def start(variables):
        for name, value in variables.items():
            monkeypatch.setenv(name, str(value))

    return start


def exit_code(line):
    with pytest.raises(SystemExit) as end:
        main(line.split())
    return end.value.code


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({}, None),
        (BATCH, None),
        (STEP, None),
        (SHELL, None),
        (SHELL | PMI2, None),
        (SHELL | PMIX, None),
        (TASK, (0, 4)),
        (STEP | {"SLURM_TASK_PID": os.getppid()}, (0, 4)),  # srun script.sh
        (SHELL | TASK | PMIX, (0, 4)),  # srun --pty cadmm, or an srun inside the shell
        (SHELL | {"SLURM_PROCID": 2}, (2, 4)),
        (SHELL | PMI2 | {"MPI_LOCALNRANKS": 4}, (0, 4)),
        (SHELL | {"OMPI_COMM_WORLD_RANK": 0, "OMPI_COMM_WORLD_SIZE": 4}, (0, 4)),
        (SHELL | {"PMI_RANK": 0, "PMI_SIZE": 2}, (0, 2)),
        ({"PMIX_RANK": 3}, (3, None)),
    ],
)
def test_ranks_are_told_from_processes_that_inherit_their_variables(variables, expected, started):
    started(variables)
    assert launcher.launch() == expected


@pytest.mark.skipif(sys.platform != "linux", reason="SLURM runs on Linux")
@pytest.mark.parametrize("terminal", [True, False])
def test_only_a_task_on_a_terminal_is_a_shell(terminal, started):
    started(SHELL)
    ask = "from cadmm_cvx.common import launcher; print(launcher.in_step_shell())"
    task = """export SLURM_TASK_PID=$$; exec sh -c '"$0" -c "$1"; true' "$0" "$1" """
    ends = os.openpty() if terminal else os.pipe()[::-1]
    answer = subprocess.check_output(["sh", "-c", task, sys.executable, ask], stdin=ends[1])
    for end in ends:
        os.close(end)
    assert answer.decode().strip() == str(terminal)


def test_a_lone_process_in_sruns_shell_works_without_mpi(started, monkeypatch, capsys):
    started(SHELL | PMI2 | PMIX)
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    for line in ("--help", "--version", "list", "explain lad", "solve lad --out fit", "run --help"):
        assert exit_code(line) == 0
    assert cadmm.read_result("fit").value == pytest.approx(42.08115942, rel=1e-6)
    assert capsys.readouterr().err.count("in one process") == 1
    with pytest.raises(cadmm.ModelError, match="no agents"):
        cadmm.Problem(cp.Variable(), [])


@pytest.mark.parametrize(
    "variables", [TASK, STEP | {"SLURM_PROCID": 1}, {"PMIX_RANK": 1}, {"OMPI_COMM_WORLD_SIZE": 2}]
)
def test_processes_that_mpi_does_not_join_refuse_to_solve(variables, started, capsys):
    world = pytest.importorskip("mpi4py.MPI").COMM_WORLD
    started(variables)
    assert exit_code("solve lad --out fit") == 2 and not Path("fit").exists()
    assert "MPI sees 1" in capsys.readouterr().err
    assert exit_code("--help") == exit_code("list") == 0
    x = cp.Variable()
    with pytest.raises(ValueError, match="MPI sees 1"):
        cadmm.Problem(x, [cp.abs(x)]).solve(comm=world)
