"""Worker processes. This module imports little, since a worker heeds Ctrl-C until it is loaded."""

import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from joblib.externals.loky import ProcessPoolExecutor

# The order of a threaded sum depends on the number of threads, and so would the results.
_ONE_THREAD = {
    f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMBA")
} | {"VECLIB_MAXIMUM_THREADS": "1"}


@contextmanager
def worker_pool(size: int) -> Iterator[ProcessPoolExecutor]:
    """Fresh workers. Those of loky do not run the caller's script, as multiprocessing's would."""
    env = _ONE_THREAD | {"PYTHONUNBUFFERED": "1"}  # or killing them loses what they have printed
    pool = ProcessPoolExecutor(size, initializer=_prepare, initargs=(os.getpid(),), env=env)
    try:
        yield pool
    finally:
        pool.shutdown(kill_workers=True)


def _prepare(parent: int) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it if it is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()
