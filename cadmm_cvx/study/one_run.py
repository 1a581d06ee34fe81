"""One run of a study, in a worker: build the problem, solve it, and measure the result."""

import json
import warnings
from collections.abc import Callable
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cadmm_cvx.api.instance import Instance
from cadmm_cvx.api.problem import Problem
from cadmm_cvx.api.result import Result
from cadmm_cvx.data.tables import read_table
from cadmm_cvx.result.outcome import rises
from cadmm_cvx.result.writing import label_of
from cadmm_cvx.study.catalog import as_instance, file_hash, load_problem, solve_instance
from cadmm_cvx.study.measures import CURVES, NETWORK_MEASURES, Record, kept
from cadmm_cvx.study.messages import InputError
from cadmm_cvx.study.method_files import load_method, method_file
from cadmm_cvx.study.networks import split_direction, with_network
from cadmm_cvx.study.runs import StudyRun, digest

DIVERGED = 1e20  # an estimate from which on no solve would keep a digit

_problem = cache(load_problem)
_references: dict[str, float] = {}  # the default method's value on each instance so far


@lru_cache(maxsize=1)
def _table(path: Path, reading: str) -> tuple[pd.DataFrame, str]:
    return read_table(path, **json.loads(reading)), file_hash(path)


def outcome_of(run: StudyRun) -> Record:
    instance, path, options = _prepared(run)
    if "gamma_over_alpha" in options:
        options["gamma"] = options.pop("gamma_over_alpha") * float(np.max(instance.problem.alpha))
    if "network" in options:
        options = with_network(options, instance.problem._agent_count(), run.seed, instance.graph)
    solve = partial(solve_instance, instance, path, seed=run.seed)
    result = solve(iterates="stationarity" in run.requested, **options)
    if result.status == "interrupted":
        raise KeyboardInterrupt
    record = _record(result, list(options.get("metrics") or ()))
    if "gap" in run.requested:
        record["least"] = _least(result, _reference(run, solve, options), solve, options)
    if "stationarity" in run.requested:
        problem = instance.problem
        record["stationarity"] = _stationarity(problem, result.x)
        if record["curves"]:
            space, rows = problem._moreau_envelope().space, kept(result.iterations) - 1
            points = (space.unpack(space.from_entries(y)) for y in result.iterates[rows])
            record["curves"]["stationarity"] = np.array([_stationarity(problem, y) for y in points])
    return record


def _prepared(run: StudyRun) -> tuple[Instance, Path, dict[str, Any]]:
    """The instance, its file, and the options with the method loaded. No file may have changed."""
    arguments, options = dict(run.arguments), dict(run.options)
    if not isinstance(run.problem, str):
        return as_instance(run.problem(run.seed), "build()"), Path(), options
    with warnings.catch_warnings(action="ignore"):  # `load_study` has made these notes
        file = _problem(run.problem)
        found = {"problem": file.sha256}
        if "data" in arguments:
            reading = run.reading | {"target": arguments.get("target")}
            table, found["data"] = _table(arguments["data"], json.dumps(reading))
            arguments["data"] = table.copy()
    if "network" in run.sha256:
        found["network"] = file_hash(Path(split_direction(options["network"])[1]))
    for kind, sha256 in found.items():
        if sha256 != run.sha256[kind]:
            raise InputError(f"{run.labels[kind]} has changed since the study was started")
    source = method_file(options["method"], run.base)[0]
    if source and file_hash(source) not in run.method_hashes:
        raise InputError(f"{run.labels['method']} has changed since the study was started")
    options["method"] = load_method(options["method"], run.base)
    return file.build(seed=run.seed, **arguments), file.path, options


def _record(result: Result, metrics: list[str]) -> Record:
    history = result.history
    names = [name for name in (*CURVES, *NETWORK_MEASURES, "seconds") if name in history]
    columns = [*names, *metrics, *({"violation"} & set(history))] if len(history) else []
    curves = {name: history[name].to_numpy() for name in columns}
    settings = (f"{key}={_short(value)}" for key, value in result.settings.items())
    return {
        "status": str(result.status),
        "iterations": result.iterations,
        **{name: float(curves[name][-1]) for name in names if curves},
        "objective": result.value,
        "rises": rises(history["objective"].replace(np.inf, np.nan)),
        "message": result.message,
        "settings": ", ".join(settings),
        "curves": {name: curve[kept(len(history)) - 1] for name, curve in curves.items()},
    } | ({} if result.rounds is None else {"rounds": result.rounds})


def _short(value: Any) -> Any:
    return f"{value:.6g}" if isinstance(value, float) else label_of(value)


def _least(
    result: Result, reference: float, solve: Callable[..., Result], options: dict[str, Any]
) -> float:
    """The least value of a feasible point that is known after this run.

    An answer meets its constraints only to `tol`, and its value may be below the minimum for that
    reason alone. So "auto" goes on from it, and that value counts in its place.
    """
    history, answer = result.history, result.value
    values = history["objective"].to_numpy()
    if "violation" in history:
        values = values[history["violation"] == 0]
        if answer < np.fmin.reduce(values, initial=reference):
            answer = solve(x0=result.x, time_limit=options.get("time_limit")).value
    return float(np.fmin.reduce(values, initial=min(answer, reference)))


def _reference(run: StudyRun, solve: Callable[..., Result], options: dict[str, Any]) -> float:
    """The value that "auto" finds with a coordinator, so that f* is known if no method finds it."""
    own = {key: options[key] for key in ("x0", "time_limit") if key in options}
    if (key := digest([run.instance, own])) not in _references:
        _references[key] = solve(**own).value
    return _references[key]


def _stationarity(problem: Problem, x: Any) -> float:
    """inf where a method has diverged."""
    sizes = [np.abs(part).max() for part in (x if isinstance(x, list) else [x])]
    return problem.stationarity(x) if np.max(sizes) < DIVERGED else np.inf
