"""The paper's experiment, and a study of its claim that CADMM-Prox oscillates less than ADMM."""

import warnings
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd
from joblib import Parallel, delayed
from tqdm import tqdm

import cadmm_cvx as cadmm
from cadmm_cvx.plots.paper import METHODS, paper_figure
from cadmm_cvx.plots.style import save
from cadmm_cvx.result.outcome import rises
from cadmm_cvx.result.staging import Stage, clear_former_scratch, staging
from cadmm_cvx.result.writing import write_csv
from cadmm_cvx.study.catalog import load_problem

TABLES = ("history", "outer", "summary", "stability_runs", "stability")
PAPER_RHO = 1000.0
TOLERANCE = 1e-6


@dataclass(frozen=True)
class Extent:
    """How much to run. γ is left to its default, which is the paper's 3·max‖a_i‖²."""

    curve_iterations: int = 4000
    seeds: int = 20
    rhos: tuple[float, ...] = (100.0, 300.0, PAPER_RHO)
    study_iterations: int = 15_000
    jobs: int = -1


@dataclass(frozen=True)
class PaperRun:
    """One solve of the paper's phase retrieval problem. The seed fixes the data and the start."""

    method: str
    solver: str
    noise: float
    rho: float
    seed: int
    max_iter: int


FULL = Extent()


def reproduce(out: Path, *, force: bool, progress: bool, plan: Extent = FULL) -> None:
    """Write the tables and the figure to `out`, and print a summary."""
    files = [f"{name}.csv" for name in TABLES] + ["figure.png", "figure.pdf"]
    with staging(out) as stage:
        stage.claim(files, overwrite=force, remedy="Choose another --out, or pass --force.")
        clear_former_scratch(out, files)
        summary, stability = _experiment(plan, stage, progress)
        stage.commit()

    print(f"The paper's experiment: N = 50, n = 5, rho = {PAPER_RHO:g}, seed 0, on SCS")
    print(_text(summary.drop(columns=["rho", "seed"])))
    print(f"\nStability: {plan.seeds} noisy instances, at most {plan.study_iterations} iterations")
    print(_text(stability))
    print(f"\nrises: the sum of all increases of f(y). The tables and the figure are in {out}")


def _experiment(plan: Extent, stage: Stage, progress: bool) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Do the runs and write their files. The tables that are returned sum them up."""
    curves = [
        PaperRun(method, "scs", noise, PAPER_RHO, 0, plan.curve_iterations)
        for noise, method in product((1.0, 0.0), METHODS)
    ]
    study = [
        PaperRun(method, "auto", 1.0, rho, seed, plan.study_iterations)
        for rho, method, seed in product(plan.rhos, METHODS, range(plan.seeds))
    ]
    tasks = [delayed(_curve)(run) for run in curves] + [delayed(_trial)(run) for run in study]
    pending = Parallel(plan.jobs, return_as="generator", batch_size=1)(tasks)
    done = list(tqdm(pending, total=len(tasks), unit="run", disable=not progress, leave=False))

    rows, histories, outers = zip(*done[: len(curves)], strict=True)
    summary, history = pd.DataFrame(rows), pd.concat(histories)
    trials = pd.DataFrame(done[len(curves) :])
    stability = trials.groupby(["rho", "method"], sort=False, as_index=False).agg(
        runs=("seed", "size"),
        converged=("status", lambda status: (status == "converged").sum()),
        median_iterations=("iterations", "median"),
        median_rises=("rises", "median"),
    )
    tables = (history, pd.concat(outers), summary, trials, stability)
    for name, table in zip(TABLES, tables, strict=True):
        write_csv(table, stage.path(f"{name}.csv"))
    save(paper_figure(history, trials), stage.path("figure"))
    return summary, stability


def _solve(run: PaperRun, *, errors: bool) -> cadmm.Result:
    instance = load_problem("phase_retrieval").build(seed=run.seed, noise=run.noise)
    # Which runs converge is the finding, and the tables report it.
    with warnings.catch_warnings(action="ignore", category=cadmm.ConvergenceWarning):
        result = instance.problem.solve(
            method=run.method,
            solver=run.solver,
            rho=run.rho,
            seed=run.seed,
            tol=TOLERANCE,
            max_iter=run.max_iter,
            truth=instance.truth if errors else None,
        )
    if result.status == "interrupted":  # a solve absorbs Ctrl-C, which is meant for all of them
        raise KeyboardInterrupt
    return result


def _row(run: PaperRun, result: cadmm.Result) -> dict[str, Any]:
    return {
        "noise": run.noise,
        "rho": run.rho,
        "method": run.method,
        "seed": run.seed,
        "status": str(result.status),
        "iterations": result.iterations,
        "objective": result.value,
        "rises": rises(result.history.objective),
    }


def _trial(run: PaperRun) -> dict[str, Any]:
    return _row(run, _solve(run, errors=False))


def _curve(run: PaperRun) -> tuple[dict[str, Any], pd.DataFrame, pd.DataFrame]:
    result = _solve(run, errors=True)
    row = _row(run, result) | result.history[["eps1", "eps2"]].iloc[-1].to_dict()
    labels = {"noise": run.noise, "method": run.method}
    return row, result.history.assign(**labels), result.outer.assign(**labels)


def _text(table: pd.DataFrame) -> str:
    return table.to_string(index=False, float_format="{:.5g}".format)
