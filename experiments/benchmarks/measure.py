"""Clocks, memory readings, and a process to run a measurement in."""

import multiprocessing
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

from threadpoolctl import threadpool_limits


class Worker:
    """A fresh process with one BLAS thread, so that a run can be cut off and its memory read."""

    def __enter__(self) -> Self:
        self._pool = multiprocessing.get_context("spawn").Pool(1)
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.terminate()
        self._pool.join()

    def call(self, function: Callable[..., Any], *args: Any, cap: float = 600.0) -> Any:
        """function(*args) in the process; raises `multiprocessing.TimeoutError` after `cap` s."""
        return self._pool.apply_async(_on_one_thread, (function, *args)).get(cap)


def _on_one_thread(function: Callable[..., Any], *args: Any) -> Any:
    with threadpool_limits(1):
        return function(*args)


def fastest(function: Callable[..., Any], *args: Any) -> tuple[float, Any]:
    """The least time of up to five calls, fewer once they have taken 0.5 s; and the result."""
    times: list[float] = []
    while len(times) < 5 and sum(times) < 0.5:
        start = time.perf_counter()
        result = function(*args)
        times.append(time.perf_counter() - start)
    return min(times), result


def megabytes(field: str = "VmRSS") -> float:
    """This process's resident memory, now or at its peak ("VmHWM"). NaN anywhere but on Linux."""
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    sizes = (int(line.split()[1]) * 1024 / 1e6 for line in lines if line.startswith(field))
    return next(sizes, float("nan"))
