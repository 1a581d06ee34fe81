"""A study's problem files are read, and its runs are done, in worker processes.

Not even a crash ends the study, and nothing that a problem file does reaches the caller's process.
"""

import json
import time
import warnings
from collections import deque
from collections.abc import Generator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import suppress
from functools import cache, lru_cache
from pathlib import Path

import numpy as np
import pandas as pd

from cadmm_cvx.data.tables import read_table
from cadmm_cvx.result.outcome import rises
from cadmm_cvx.study.catalog import file_hash, load_problem, solve_instance
from cadmm_cvx.study.grid import CURVES, NETWORK_MEASURES, Study, StudyRun, load_study
from cadmm_cvx.study.messages import InputError, noting
from cadmm_cvx.study.method_files import load_method, method_file
from cadmm_cvx.study.networks import with_network
from cadmm_cvx.study.pool import worker_pool
from cadmm_cvx.study.records import Record

# The iterations at which curves are kept: 30 to a decade.
STEPS = np.unique(np.round(10 ** (np.arange(271) / 30)).astype(int))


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
            outcome = _measure(run)
        except Exception as error:
            kind = "" if isinstance(error, ValueError) else f"{type(error).__name__}: "
            outcome = _failure(kind + " ".join(str(error).split()))
    return outcome | {"notes": notes}


def _measure(run: StudyRun) -> Record:
    arguments, options = dict(run.arguments), dict(run.options)
    with warnings.catch_warnings(action="ignore"):  # `load_study` has made these notes
        file = _problem(run.problem)
        found = {"problem": file.sha256}
        if "data" in arguments:
            table, found["data"] = _table(arguments["data"], json.dumps(run.reading))
            arguments["data"] = table.copy()
    if "network" in run.sha256:
        found["network"] = file_hash(Path(options["network"]))
    if "method" in run.sha256:
        found["method"] = file_hash(method_file(options["method"], run.base)[0] or Path())
        options["method"] = load_method(options["method"], run.base)
    for kind, sha256 in found.items():
        if sha256 != run.sha256[kind]:
            raise InputError(f"{run.labels[kind]} has changed since the study was started")
    instance = file.build(seed=run.seed, **arguments)
    if "gamma_over_alpha" in options:
        options["gamma"] = options.pop("gamma_over_alpha") * float(np.max(instance.problem.alpha))
    if "network" in options:
        options = with_network(options, instance.problem._agent_count(), run.seed)
    start = time.perf_counter()
    result = solve_instance(instance, file.path, seed=run.seed, **options)
    seconds = time.perf_counter() - start
    if result.status == "interrupted":
        raise KeyboardInterrupt

    history = result.history
    names = [
        name for name in CURVES + NETWORK_MEASURES * (result.rounds is not None) if name in history
    ]
    curves = history[names] if len(history) else {}
    kept = np.minimum(STEPS[: np.searchsorted(STEPS, len(history)) + 1], len(history)) - 1
    objective = history["objective"].replace(np.inf, np.nan)
    return {
        "status": str(result.status),
        "iterations": result.iterations,
        **{name: float(curves[name].iloc[-1]) for name in curves},
        "objective": result.value,
        "rises": rises(objective),
        "seconds": seconds,
        "message": result.message,
        "curves": {name: curves[name].to_numpy()[kept] for name in curves},
    } | ({} if result.rounds is None else {"rounds": result.rounds})


def _failure(reason: str) -> Record:
    return {"status": "failed", "message": reason, "curves": {}, "notes": []}


_problem = cache(load_problem)


@lru_cache(maxsize=1)
def _table(path: Path, reading: str) -> tuple[pd.DataFrame, str]:
    return read_table(path, **json.loads(reading)), file_hash(path)
