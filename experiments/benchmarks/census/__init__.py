"""The census: whether the status is true, on small problems with the hazards of real data."""

import time
import warnings
from dataclasses import replace
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed, parallel_config

import cadmm_cvx as cadmm
from cadmm_cvx.study.keywords import CHANGING, COORDINATOR, DIRECTED
from cadmm_cvx.study.keywords import FAMILIES as GRAPHS
from cadmm_cvx.study.networks import graph, with_network
from experiments.benchmarks.census.cases import Case, draw
from experiments.benchmarks.census.changes import after_changes
from experiments.benchmarks.census.copies import copy_of, disagree
from experiments.benchmarks.census.families import (
    COUPLED,
    COUPLED_SEEDS,
    FAMILIES,
    KINDS,
    NONLINEAR,
    NONLINEAR_SEEDS,
    family_of,
    seeds,
)

__all__ = ["COUPLED", "COUPLED_SEEDS", "FAMILIES", "KINDS", "NONLINEAR", "NONLINEAR_SEEDS"]
__all__ += ["Case", "draw", "run", "seeds", "summarise", "trial"]

HELD_OUT = 1_000_000  # added to the seeds of the full run, which are not for tuning or tests
OTHER_SETTINGS: dict[str, dict[str, Any]] = {
    "scs": {"solver": "scs"},
    "ecos": {"solver": "ecos"},
    "clarabel": {"solver": "clarabel"},
    "cadmm-prox": {"method": "cadmm-prox"},
    "network": {"networked": True},
    "network, cadmm-prox": {"networked": True, "method": "cadmm-prox"},
    "any network": {"networked": True, "any_links": True},
    "any network, cadmm-prox": {"networked": True, "any_links": True, "method": "cadmm-prox"},
    "deepcopy": {"copied": "deepcopy"},
    "pickle": {"copied": "pickle"},
    "changed": {"changed": True},
    "changed, warm": {"changed": True, "warm_start": True},
    "changed, warm, network": {"changed": True, "warm_start": True, "networked": True},
}
# The problems of each further kind: with the default options, and with each other setting.
COUNTS = {
    "nonlinear": (1000, 60),
    "coupled": (1000, 60),
    "neighbours": (1000, 60),
    "far": (1000, 51),
    "singular": (500, 36),
    "indefinite": (200, 24),
    "parallel": (200, 24),
}


def _network(seed: int, agents: int) -> cadmm.Network:
    """Any family of graphs; every other one with 30% of the messages lost, and a delay of 3."""
    family, faulty = np.random.default_rng(seed).integers([len(GRAPHS), 2])
    return cadmm.Network(graph(GRAPHS[family], agents, seed), loss=0.3 * faulty, delay=3 * faulty)


def _any_network(seed: int, agents: int) -> cadmm.Network:
    """Directed, changing, both, with a coordinator or undirected; with any mixture of faults."""
    rng = np.random.default_rng([seed, 1])
    plain, directed = rng.choice(GRAPHS), rng.choice(DIRECTED)
    name = rng.choice([directed, CHANGING + plain, CHANGING + directed, COORDINATOR, plain])
    faults = {"loss": 0.2, "delay": 2, "active": 0.4, "bits": int(rng.choice([2, 4, 8]))}
    chosen = {key: value for key, value in faults.items() if rng.integers(2)}
    if name == plain and not {"active", "bits"} & set(chosen):
        chosen["active"] = faults["active"]
    return with_network({"network": str(name), **chosen}, agents, seed)["network"]


def _solve(case: Case, options: dict[str, Any]) -> cadmm.Result:
    return case.problem.solve(**{"x0": case.x0, "max_iter": 4000, **options})


def trial(
    seed: int,
    networked: bool = False,
    copied: str | None = None,
    changed: bool = False,
    any_links: bool = False,
    **options: Any,
) -> dict[str, Any]:
    """Solve one problem, with `options` for `solve`, and judge its status.

    With `copied`, "deepcopy" or "pickle", a copy is judged, and must agree with the original.
    For half the seeds it is made before the original's solve, and for the others after it.
    If `changed`, its numbers are parameters that had other values before. A convex problem
    must then also agree with a fresh declaration.
    """
    with warnings.catch_warnings(action="ignore"):
        case = draw(seed)
        row = {
            "seed": seed,
            "family": case.family,
            "hazards": " ".join(case.hazards),
            "status": "",
            "verdict": "skipped",
            "iterations": np.nan,
            "seconds": np.nan,
            "error": np.nan,
            "message": "",
            "exception": "",
        }
        solver = options.get("solver")
        if solver in family_of(seed).beyond or (solver == "ecos" and find_spec("ecos") is None):
            return row
        try:
            if networked:
                options["network"] = (_any_network if any_links else _network)(
                    seed, len(case.problem.alpha)
                )
            if copied:
                early = copy_of(case, copied) if np.random.default_rng(seed).integers(2) else None
                original = _solve(case, options)
                case = early or copy_of(case, copied)
            if changed:
                case = after_changes(case, seed, options)
                options |= {"x0": None} if options.get("warm_start") else {}
            start = time.perf_counter()
            result = _solve(case, options)
            row["seconds"] = time.perf_counter() - start
            row["status"], row["iterations"] = str(result.status), result.iterations
            row["message"] = "" if result.status == "converged" else result.message
            row["verdict"], row["error"] = case.verdict(str(result.status), result.value)
            if compared := changed and bool(case.judge.answer):
                original = _solve(replace(case), options | {"warm_start": False})
            if (copied or compared) and disagree(original, result, case.unit):
                row["verdict"] = "false"
                row["message"] = f"The original ended {original.status} at {original.value:.7g}."
        except Exception as error:  # an exception of any kind is a finding of the census
            row["verdict"], row["exception"] = "error", f"{type(error).__name__}: {error}"
        return row


def run(quick: bool) -> pd.DataFrame:
    """5,000 problems with the default options, and 300 with each other setting.

    The kinds in `COUNTS` have rows of their own.
    """
    first, many, few = (0, len(FAMILIES), 3) if quick else (HELD_OUT, 5000, 300)
    jobs: list[tuple[str, int, dict[str, Any]]] = [("default", i, {}) for i in range(many)]
    for name, options in OTHER_SETTINGS.items():
        jobs += [(name, i, {**options, "time_limit": 3}) for i in range(few)]
    for kind, counts in COUNTS.items():
        many, few = (7, 0) if quick else counts
        for name, options in {"default": {}, **OTHER_SETTINGS}.items():
            chosen = seeds(kind, few if options else many)
            jobs += [(f"{kind}, {name}", i, {**options, "time_limit": 3}) for i in chosen]
    with parallel_config("loky", inner_max_num_threads=1):
        rows = Parallel(-1)(delayed(trial)(first + i, **options) for _, i, options in jobs)
    return pd.DataFrame({"setting": job[0], **row} for job, row in zip(jobs, rows, strict=True))


def summarise(table: pd.DataFrame, by: str = "setting") -> pd.DataFrame:
    """A row per setting, or per "family", without the problems that were skipped."""
    table = table[table.verdict != "skipped"]
    table = table.assign(**{v: table.verdict == v for v in ("true", "false", "unfinished")})
    return table.groupby(by, sort=False, as_index=False).agg(
        problems=("seed", "size"),
        true=("true", "sum"),
        false=("false", "sum"),
        unfinished=("unfinished", "sum"),
        errors=("verdict", lambda verdicts: (verdicts == "error").sum()),
        median_iterations=("iterations", "median"),
    )


def by_setting(table: pd.DataFrame) -> pd.DataFrame:
    """A row for each setting, over all kinds of problem."""
    return summarise(_split_by_kind(table))


def by_kind(table: pd.DataFrame) -> pd.DataFrame:
    """A row for each kind of problem, with the default options."""
    return summarise(_split_by_kind(table).query("setting == 'default'"), "kind")


def _split_by_kind(table: pd.DataFrame) -> pd.DataFrame:
    parts = table.setting.str.extract(f"^(?:({'|'.join(COUNTS)}), )?(.*)")
    return table.assign(kind=parts[0].fillna("general"), setting=parts[1])
