"""Time from declaration to answer: a row for each problem and posing."""

import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from experiments.benchmarks.measure import fastest
from experiments.benchmarks.standard import general
from experiments.benchmarks.standard.case import Case, Verdict
from experiments.benchmarks.standard.catalogue import COLLECTIONS

SECONDS = 3.0
POSINGS = {"one agent": False, "split": True}
QUICK = ("CB2", "HS71", "afiro")
WARM_UP = ("CB2", "Rosenbrock")  # one for Clarabel and one for Uno, and neither needs a file


def run(quick: bool, folder: Path | str, names: Iterable[str] | None = None) -> pd.DataFrame:
    """`folder` holds standard/. `names` are those of problems, or keys of `COLLECTIONS`."""
    wanted = set(names or (QUICK if quick else COLLECTIONS))
    chosen = [
        (key, name, read)
        for key, collection in COLLECTIONS.items()
        for name, read in collection.readers(Path(folder)).items()
        if wanted & {key, name}
    ]
    if unknown := wanted - {name for _, name, _ in chosen} - set(COLLECTIONS):
        raise ValueError(f"No problem or collection is called {min(unknown)!r}.")
    for name in WARM_UP:
        trial(general.problems({})[name])
    return pd.DataFrame(
        {"collection": key, "problem": name, **row}
        for key, name, read in chosen
        for row in trial(read())
    )


def trial(case: Case) -> list[dict[str, Any]]:
    """A row for each posing, both with the same run of the peer."""
    with warnings.catch_warnings(action="ignore"):
        peer_seconds, peer_value = fastest(_peer_value, case)
        peer = {
            "optimum": case.optimum,
            "peer": case.peer_name(),
            "peer_value": peer_value,
            "peer_right": case.is_optimal(peer_value),
            "peer_seconds": peer_seconds,
        }
        return [
            {"posing": posing, **_ours(case, split, peer_value), **peer}
            for posing, split in POSINGS.items()
        ]


def _peer_value(case: Case) -> float:
    try:
        return float(case.peer())
    except Exception:  # the peers fail in many ways, and each is a problem not solved
        return np.nan


def _ours(case: Case, split: bool, peer_value: float) -> dict[str, Any]:
    def solve() -> Any:
        problem, x0 = case.declare(split)
        return problem.solve(x0=x0, time_limit=SECONDS)

    try:
        seconds, result = fastest(solve)
    except Exception as error:  # a crash is a finding, and the other problems still run
        return {"verdict": str(Verdict.false), "status": repr(error), "seconds": np.nan}
    return {
        "verdict": str(case.judge(result.status, result.x, peer_value)),
        "status": str(result.status),
        "seconds": seconds,
        "iterations": result.iterations,
        "value": result.value,
    }
