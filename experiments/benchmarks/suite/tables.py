"""Which runs count, and the summaries of those that do."""

import numpy as np
import pandas as pd

from experiments.benchmarks.race import ACCURACY


def scored(runs: pd.DataFrame, limit: float) -> pd.DataFrame:
    """Add each run's gap to the best feasible objective, and whether it counts.

    A run counts if it converged to a feasible point; on a convex problem, to the best. Any other
    is charged the time limit, so that giving up early is never quick.
    """
    feasible = runs.violation <= ACCURACY
    best = runs.objective.where(feasible).groupby(runs.problem).transform("min")
    gap = (runs.objective - best) / best.abs()
    counts = (runs.status == "converged") & feasible & ((gap <= ACCURACY) | ~runs.convex)
    return runs.assign(gap=gap, counts=counts, charged=runs.seconds.where(counts, limit))


def summarise(table: pd.DataFrame) -> pd.DataFrame:
    """A row per problem. `ratio` is the fastest general tool's time over ours.

    It is missing if no general tool counts. A specialist that does not count is left out too.
    """
    ours = table[table.role == "ours"].set_index("problem")
    counted = table[table.counts].sort_values("seconds").drop_duplicates(["problem", "role"])
    general, specialist = (
        counted[counted.role == role].set_index("problem") for role in ("general", "specialist")
    )
    summary = ours[["set", "kind", "size"]].assign(
        baseline=np.where(ours.baseline, "yes", ""),
        status=ours.status.mask((ours.status == "converged") & ~ours.counts, "inaccurate"),
        iterations=ours.iterations,
        seconds=ours.charged,
        gap=ours.gap,
        general_tool=general.solver,
        its_seconds=general.seconds,
        its_gap=general.gap,
        ratio=general.seconds / ours.charged,
        specialist_seconds=specialist.seconds,
    )
    return summary.reset_index()


def totals(table: pd.DataFrame) -> pd.DataFrame:
    """The ratios of the open problems, of those set aside, and of all."""
    summary = summarise(table)
    groups = pd.concat([summary, summary.assign(set="all")]).groupby("set", sort=False)
    return groups.agg(
        problems=("status", "size"),
        converged=("status", lambda status: (status == "converged").sum()),
        geometric_mean=("ratio", lambda ratio: np.exp(np.log(ratio).mean(skipna=False))),
        best=("ratio", "max"),
        worst=("ratio", "min"),
    ).reset_index()
