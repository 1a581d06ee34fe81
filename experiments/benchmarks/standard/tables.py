"""The verdicts and times of each collection."""

from typing import Any

import numpy as np
import pandas as pd

from experiments.benchmarks.standard.case import Verdict
from experiments.benchmarks.standard.catalogue import COLLECTIONS

ALL = "All feasible"


def groups(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The rows of each collection that has any, by its title, and those of all feasible ones."""
    members = {collection.title: [key] for key, collection in COLLECTIONS.items()}
    members[ALL] = [key for key, collection in COLLECTIONS.items() if collection.feasible]
    parts = {title: table[table.collection.isin(keys)] for title, keys in members.items()}
    return {title: rows for title, rows in parts.items() if len(rows)}


def summarise(table: pd.DataFrame) -> pd.DataFrame:
    """`over_peer` is the geometric mean of our time over the peer's, where both are right."""
    return pd.DataFrame(
        {"collection": title, "posing": posing, **_tally(runs)}
        for title, rows in groups(table).items()
        for posing, runs in rows.groupby("posing", sort=False)
    )


def _tally(runs: pd.DataFrame) -> dict[str, Any]:
    both = runs[(runs.verdict == Verdict.right) & runs.peer_right]
    return {
        "problems": len(runs),
        **{str(verdict): (runs.verdict == verdict).sum() for verdict in Verdict},
        "peer_right": runs.peer_right.sum(),
        "over_peer": np.exp(np.log(both.seconds / both.peer_seconds).mean()),
    }
