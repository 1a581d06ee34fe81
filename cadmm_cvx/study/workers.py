"""A study's problem files are read, and its runs are done, in worker processes.

Not even a crash ends the study, and nothing that a problem file does reaches the caller's process.
"""

from collections import deque
from collections.abc import Generator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import suppress
from pickle import PicklingError

from cadmm_cvx.study.grid import load_study
from cadmm_cvx.study.measures import Record
from cadmm_cvx.study.messages import InputError, noting
from cadmm_cvx.study.one_run import outcome_of
from cadmm_cvx.study.pool import worker_pool
from cadmm_cvx.study.runs import Study, StudyRun

UNSENDABLE = (
    "build, a method or an option cannot be sent to a worker process. It must not refer to an "
    "open file, a lock or the like"
)


def read_study(name: str) -> Study:
    """`load_study`, in a process of its own."""
    try:
        with worker_pool(1) as pool:
            return pool.submit(load_study, name).result()
    except BrokenExecutor:
        raise InputError(
            f"{name}: the process that read its problem files and data crashed, or was killed "
            "for lack of memory"
        ) from None
    except InputError as error:
        raise InputError(str(error)) from None  # without the worker's traceback


def perform_all(runs: list[StudyRun], jobs: int) -> Generator[tuple[StudyRun, Record], None, None]:
    """Each run with its outcome, in the order in which they end."""
    waiting = deque(runs)
    while waiting:
        active: dict[Future[Record], StudyRun] = {}
        # If a worker dies, `active` has the runs that may have caused it.
        with suppress(BrokenExecutor), worker_pool(min(jobs, len(waiting))) as pool:
            while waiting or active:
                while waiting and len(active) < jobs:
                    future = pool.submit(perform, waiting[0])
                    active[future] = waiting.popleft()
                for future in wait(active, return_when=FIRST_COMPLETED).done:
                    if isinstance(future.exception(), PicklingError):
                        raise InputError(UNSENDABLE) from future.exception()
                    yield active[future], future.result()
                    del active[future]
        for run in active.values():
            if jobs == 1:
                yield run, _failure("its process crashed, or was killed for lack of memory")
            else:
                yield from perform_all([run], 1)


def perform(run: StudyRun) -> Record:
    """Build and solve. Whatever goes wrong is the run's outcome."""
    with noting() as notes:
        try:
            outcome = outcome_of(run)
        except Exception as error:
            kind = "" if isinstance(error, ValueError) else f"{type(error).__name__}: "
            outcome = _failure(kind + " ".join(str(error).split()))
    return outcome | {"notes": notes}


def _failure(reason: str) -> Record:
    return {"status": "failed", "message": reason, "curves": {}, "notes": []}
