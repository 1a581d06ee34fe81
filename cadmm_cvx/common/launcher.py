"""What an MPI launcher tells the processes that it starts. Asking does not start MPI."""

import os
import sys

RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK")
SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")


def is_rank() -> bool:
    """Whether a launcher gave this process a rank, or MPI already joins it to others."""
    mpi = sys.modules.get("mpi4py.MPI")
    return launched() or bool(mpi and mpi.Is_initialized() and mpi.COMM_WORLD.Get_size() > 1)


def launched() -> bool:
    """Whether a launcher gave this process a rank."""
    return any(name in os.environ for name in RANK_VARIABLES)


def size() -> int | None:
    """How many processes the launcher started, if it says. PMIx tells each only its rank."""
    values = (os.environ.get(name, "") for name in SIZE_VARIABLES)
    return next((int(value) for value in values if value.isdigit()), None)
