"""Columns that number or label the rows, and so are no features.

The name decides, and the values must fit it. Where a count starts does not matter, so that the
files of several MPI ranks are judged alike.
"""

import re
from collections.abc import Sequence
from enum import Enum, auto
from itertools import compress

import numpy as np
import pandas as pd

from cadmm_cvx.data.reading import Reading
from cadmm_cvx.data.table_cells import is_value, listed, shown

KEY = "row_numbers"  # of a table's `attrs`, which pandas passes on to each slice of it
_OR_DROP = "(name it in 'drop' if it is no feature)"
_LEAST_COUNT = 3  # two rows of 0 and 1 are more likely two classes


class Name(Enum):
    """What a column's name says of it."""

    ROW_NAMES = auto()  # labels, whatever the values
    IDENTIFIER = auto()  # labels, if no two rows share one
    COUNTER = auto()  # labels if they count the rows, but the word has other meanings too
    R_DEFAULT = auto()  # what R makes of a column without a name, and others call a feature


_NAMES = {
    Name.ROW_NAMES: r"(?i)_?row[ ._-]?(names?|labels?)_?|unnamed: ?0(\.\d+)?|\.\.\.1",
    Name.IDENTIFIER: r"(?i:(.*[ ._-])?id|row[ ._-]?(id|index|n[or]\.?|num(ber)?))|.*[a-z]I[Dd]",
    Name.COUNTER: r"(?i)#|№|_n_|level_0|idx|index|s\.?[lr]?\.? ?no\.?|(lfd\.? ?)?n[or°º]\.?"
    r"|(obs|observation|case|row|record)[ ._-]?(#|n[or]\.?|num(ber)?)?",
    Name.R_DEFAULT: r"X(\.\d)?",
}


def _suspects(names: Sequence[object]) -> dict[int, Name]:
    """By position, the names that row labels go by."""
    found: dict[int, Name] = {}
    for i, name in enumerate(names):
        if isinstance(name, str) and not name.isdigit():
            bare = name.strip(" '")
            kind = next((k for k, form in _NAMES.items() if re.fullmatch(form, bare)), None)
            # R's X stands in front of a target and a feature. Beside Y or Z it is a coordinate.
            if kind is Name.R_DEFAULT and (
                len(found) < i or len(names) - i < 3 or "Y" in names or "Z" in names
            ):
                continue
            if kind:
                found[i] = kind
    return found


def _fits(kind: Name, values: np.ndarray) -> bool:
    values = values[~np.isnan(values)]
    if kind is Name.ROW_NAMES:
        return True
    steps = np.diff(np.sort(values))
    if (values % 1).any() or (values < 0).any() or not steps.all():
        return False
    if kind is Name.COUNTER:  # the rows may have been sorted, and some deleted
        return 2 * np.sum(steps == 1) >= len(steps)
    return kind is Name.IDENTIFIER or bool((np.diff(values) == 1).all())


def text_labels(names: Sequence[str], columns: Sequence[Sequence[str]]) -> list[int]:
    """The positions of the columns that label the rows with text, judged by their first cells."""
    found = []
    for i, kind in _suspects(names).items():
        words = [cell for cell in columns[i] if cell and not is_value(cell)]
        # One word among numbers, such as "Total", is a fault to be shown. Repeats are categories.
        is_text = 2 * len(words) > len(columns[i])
        is_placed = i == 0 or kind is Name.IDENTIFIER
        is_label = is_text and is_placed and len(set(words)) == len(words)
        if is_label or (words and kind is Name.ROW_NAMES):
            found.append(i)
    return found


def find_row_numbers(table: pd.DataFrame) -> list[str]:
    """The names of the columns that are no features, in a table of any origin."""
    names, found = list(table.columns), []
    for i, kind in _suspects(names).items():
        column = table.iloc[:, i]
        if pd.api.types.is_any_real_numeric_dtype(column):
            fits = _fits(kind, column.to_numpy(dtype=float, na_value=np.nan))
        else:
            fits = kind is Name.ROW_NAMES or (kind is Name.IDENTIFIER and column.is_unique)
        if fits:
            found.append(names[i])
    return found


def mark_row_numbers(table: pd.DataFrame, reading: Reading) -> None:
    """Record for `split_target` which columns are no features, and note those in doubt."""
    table.attrs[KEY] = []
    if reading.columns is not None:
        return
    numbers = table.select_dtypes(float)
    names, values = list(numbers.columns), numbers.to_numpy()
    table.attrs[KEY] = found = find_row_numbers(table)
    if found:
        reading.notes.append(f"{no_feature(found)} unless named in 'columns'")
    for i, kind in _suspects(names).items():
        repeats = kind is Name.IDENTIFIER and not (values[:, i] % 1 > 0).any()
        scattered = kind is Name.COUNTER and _fits(Name.IDENTIFIER, values[:, i])
        if names[i] not in found and (repeats or scattered):
            reading.notes.append(f"kept {shown(names[i])}, which may be labels {_OR_DROP}")
    others = [i for i in np.flatnonzero(np.isin(values[0], (0, 1))) if names[i] not in found]
    note_counters([names[i] for i in others], values[:, others], reading)


def note_counters(names: Sequence[str], values: np.ndarray, reading: Reading) -> None:
    """Warn of the columns that count 1, 2, 3 or 0, 1, 2, unless they were asked for by name."""
    if len(values) < _LEAST_COUNT or reading.columns is not None:
        return
    counts = np.isin(values[0], (0, 1)) & (np.diff(values, axis=0) == 1).all(axis=0)
    if counts.any():
        counters = listed(compress(names, counts))
        reading.notes.append(f"kept {counters}, which merely counts the rows {_OR_DROP}")


def no_feature(names: Sequence[str]) -> str:
    return f"took {listed(names)} for row numbers, which are no feature"
