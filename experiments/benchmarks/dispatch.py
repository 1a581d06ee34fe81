"""Coupled agents on published data: valve-point dispatch, and DC power flow by areas."""

import time
from pathlib import Path

import numpy as np
import pandas as pd

import cadmm_cvx as cadmm
from problems import dispatch, power_flow

BEST_KNOWN = {(3, 850): 8234.0717, (13, 1800): 17963.8292, (13, 2520): 24169.9177}
BEST_KNOWN[40, 10500] = 121412.5355
# The Power Grid Library's DC costs, with the least and the greatest price of a central solve.
GRIDS = {
    "case5_pjm": (17479.897, 10.000, 39.943),
    "case14_ieee": (2051.526, 7.921, 7.921),
    "case39_epri": (136889.692, 6.725, 35.815),
    "case118_ieee": (93100.730, 24.605, 28.649),
    "case300_ieee": (517851.075, -3.605, 77.548),
}


def valve_points(quick: bool, folder: Path) -> pd.DataFrame:
    """For each seed: ten single starts, and a solve with 100."""
    rows = []
    for (units, demand), best in BEST_KNOWN.items():
        data = cadmm.read_table(folder / "dispatch" / f"eld{units}.csv", columns=dispatch.COLUMNS)
        for seed in range(1 if quick else 20):
            start = time.perf_counter()
            problem = dispatch.build(data=data, demand=demand).problem
            many = problem.solve(seed=seed, starts=10 if quick else 100)
            seconds = time.perf_counter() - start
            singles = [problem.solve(seed=1000 + 10 * seed + k) for k in range(10)]
            rows.append(
                {
                    "case": f"{units} units, {demand} MW",
                    "seed": seed,
                    "singles_converged": sum(each.status == "converged" for each in singles),
                    "single_excess": 100 * (np.median([each.value for each in singles]) / best - 1),
                    "status": str(many.status),
                    "excess": 100 * (many.value / best - 1),
                    "seconds": seconds,
                }
            )
    return pd.DataFrame(rows)


def summarise_valve_points(table: pd.DataFrame) -> pd.DataFrame:
    table = table.assign(excess=table.excess.round(4) + 0.0, share=10 * table.singles_converged)
    columns = {
        "singles_converged,_%": ("share", "mean"),
        "their_median_excess,_%": ("single_excess", "median"),
        "100_starts:_least_excess,_%": ("excess", "min"),
        "median": ("excess", "median"),
        "most": ("excess", "max"),
        "most_seconds": ("seconds", "max"),
    }
    return table.groupby("case", sort=False, as_index=False).agg(**columns)


def areas(quick: bool, folder: Path) -> pd.DataFrame:
    rows = []
    for name, (cost, *prices) in list(GRIDS.items())[: 2 if quick else None]:
        result = power_flow.build(tables=str(folder / "pglib" / name)).problem.solve()
        ours = result.prices[0].min(), result.prices[0].max()
        rows.append(
            {
                "grid": name,
                "status": str(result.status),
                "iterations": result.iterations,
                "cost": f"{result.value:.3f}",
                "published": f"{cost:.3f}",
                "prices": "{:.3f} to {:.3f}".format(*ours),
                "central": "{:.3f} to {:.3f}".format(*prices),
            }
        )
    return pd.DataFrame(rows)
