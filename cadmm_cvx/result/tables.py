"""The `history` and `outer` tables, from the loop's rows."""

import numpy as np
import pandas as pd

from cadmm_cvx.loop.run import COLUMNS, Row

TYPES = {"t": int, "k": int, "accepted": bool, "rounds": int, "numbers_sent": int}
NETWORK = {"rounds", "numbers_sent", "disagreement"}


def history_columns(truth: bool, constrained: bool, network: bool) -> list[str]:
    hidden = {"step"} | (set() if truth else {"eps1", "eps2"}) | (set() if network else NETWORK)
    return [name for name in COLUMNS if name not in hidden and (constrained or name != "violation")]


def record(row: Row, columns: list[str]) -> dict[str, float]:
    """One row of `history`, as a callback receives it."""
    values = dict(zip(COLUMNS, row, strict=True))
    return {name: TYPES.get(name, float)(values[name]) for name in columns}


def rises(objective: pd.Series) -> float:
    """The sum of all increases from one iteration to the next: our measure of oscillation."""
    return float(objective.diff().clip(lower=0).sum())


def tables(rows: np.ndarray, columns: list[str]) -> tuple[pd.DataFrame, pd.DataFrame]:
    pairs = ((n, a) for n, a in zip(COLUMNS, rows.T, strict=True) if n in (*columns, "step"))
    data = {name: a.astype(TYPES.get(name, float)) for name, a in pairs}
    outer = {name: data[name][data["accepted"]] for name in ("k", "t", "merit", "step")}
    return pd.DataFrame({n: data[n] for n in columns}, copy=False), pd.DataFrame(outer, copy=False)
