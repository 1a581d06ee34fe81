"""What a launcher tells the processes that it starts. Asking does not start MPI."""

import os
import sys
from pathlib import Path
from typing import Any, NamedTuple

# The innermost launcher first: an mpiexec passes on the variables of the SLURM step around it.
RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "MV2_COMM_WORLD_RANK", "PMIX_RANK")
SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE")
# Set by the mpiexec of Open MPI, MPICH (and Intel MPI) or MVAPICH, and never by srun.
MPIEXEC = ("OMPI_COMM_WORLD_SIZE", "MPI_LOCALNRANKS", "MV2_COMM_WORLD_SIZE")
STEP_SIZE = "SLURM_STEP_NUM_TASKS"


class Launch(NamedTuple):
    """This process's rank among `size`. PMIx tells the rank alone."""

    rank: int
    size: int | None


def launch() -> Launch | None:
    """How this process was launched, or None if it was started alone."""
    told = _told()
    return None if told is None or in_step_shell() else told


def is_rank() -> bool:
    """Whether a launcher gave this process a rank, or MPI already joins it to others."""
    world = _world()
    return launch() is not None or (world is not None and world.Get_size() > 1)


def check(comm: Any) -> None:
    """Refuse a COMM_WORLD that lacks the other processes, each of which would solve by itself."""
    started, seen = launch(), comm.Get_size()
    if started is None or comm is not _world():
        return
    if started.rank >= seen or started.size not in (None, seen):
        raise ValueError(
            f"the launcher started {started.size or 'several'} processes, and MPI sees {seen}. "
            "Use the launcher of the MPI library that mpi4py loads, or the right --mpi= of srun."
        )


def in_step_shell() -> bool:
    """Whether this process only inherits its rank, from the shell of `srun -n 4 --pty bash`.

    That shell is task 0, and the other tasks have ended. MPI_Init would wait for them for ever.
    """
    tasks = _number(STEP_SIZE) or 1
    if tasks == 1 or _told() != (0, tasks) or any(name in os.environ for name in MPIEXEC):
        return False
    task = _number("SLURM_TASK_PID")
    if task is None:  # srun gives it to every task
        return True
    return task != os.getpid() and "SLURM_PTY_PORT" in os.environ and not _is_script(task)


def _is_script(task: int) -> bool:
    """Whether a task has no terminal. An srun inside the shell passes SLURM_PTY_PORT on to it."""
    process = Path("/proc", str(task))
    try:
        variables = (process / "environ").read_bytes().split(b"\0")
        source = (process / "fd" / "0").readlink()
    except OSError:
        return False
    # In a container, the number may be that of another process.
    return b"SLURM_TASK_PID=%d" % task in variables and not source.is_relative_to("/dev/pts")


def _told() -> Launch | None:
    rank, size = _number(*RANKS), _number(*SIZES, STEP_SIZE)
    if rank is None and size is None:  # a batch script has a SLURM_PROCID, but is in no step
        return None
    return Launch(_number(*RANKS, "SLURM_PROCID") or 0, size)


def _number(*names: str) -> int | None:
    values = (os.environ.get(name, "") for name in names)
    return next((int(value) for value in values if value.isdecimal()), None)


def _world() -> Any:
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi.COMM_WORLD if mpi and mpi.Is_initialized() else None
