"""LIBSVM text: on each line a label, and then the features that are not 0 as index:value."""

import math
import re
import warnings
from array import array
from collections import Counter
from collections.abc import Iterable
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

from cadmm_cvx.data.reading import Reading
from cadmm_cvx.data.row_numbers import note_counters
from cadmm_cvx.data.table_cells import DataError, choose, is_missing, is_number, number, shown, tidy
from cadmm_cvx.data.table_header import SAMPLE_ROWS

LABEL = "label"
# pandas spends 1.5 kB on a sparse column, even an empty one. So that one stray index cannot fill
# the memory, a table may pass FREE_COLUMNS only as far as its values make that width credible.
FREE_COLUMNS, COLUMNS_PER_VALUE, MAX_COLUMNS = 250_000, 1000, 2_000_000

_ZERO_FILLED = pd.SparseDtype(float, 0.0)
_NUMERAL = r"[-+.\deE]++"
_PLAIN = re.compile(rf"\s*+{_NUMERAL}(?:\s++\d{{1,9}}+:{_NUMERAL})*+\s*+", re.ASCII)
# After any label, two pairs; or one that ends the line.
_OPENING = re.compile(r"(\S+\s+)?(qid|-?\d+):[^\s:,;]*(\s+(qid|-?\d+):|$)")
_QUERY = re.compile(r"\sqid:\d+(?!\S)")


def is_libsvm(path: Path, encoding: str) -> bool:
    """Whether a line goes on with index:value pairs, and no names or words stand above it."""
    with path.open(encoding=encoding, errors="replace") as file:
        lines = filter(None, (tidy(line.partition("#")[0]) for line in file))
        for line in islice(lines, SAMPLE_ROWS):
            label = line.split(maxsplit=1)[0]
            is_label = all(is_missing(x) or is_number(x) for x in label.split(","))
            if not (is_label or _OPENING.match(label)):
                return False
            if _OPENING.match(line):
                return True
    return False


def read_libsvm(path: Path, encoding: str, reading: Reading) -> pd.DataFrame:
    """The dense column `label`, and a sparse column for each index up to the greatest."""
    with path.open(encoding=encoding, errors="replace") as file:
        rows, labels, matrix = _parse(file, reading)
    first = 0 if matrix.nnz and matrix.indices.min() == 0 else 1
    if first == 0:
        reading.notes.append("the indices count from 0, so there is a column '0'")
    indices = np.arange(first, matrix.shape[1])
    chosen = choose([LABEL, *map(str, indices)], reading.columns, reading.drop)
    indices, has_label = indices[[i - 1 for i in chosen if i]], 0 in chosen
    features = matrix.tocsc()[:, indices]
    del matrix
    features.eliminate_zeros()
    names = list(map(str, indices))

    counters = np.flatnonzero(features[[-1]].toarray()[0] >= len(rows) - 1)
    counters = counters[np.diff(features.indptr)[counters] >= len(rows) - 1]
    note_counters([names[i] for i in counters], features[:, counters].toarray(), reading)

    gaps = np.flatnonzero(np.isnan(features.data))
    unlabelled = np.flatnonzero(np.isnan(labels) & has_label)
    if (incomplete := np.union1d(features.indices[gaps], unlabelled)).size:
        counts = np.bincount(np.searchsorted(features.indptr, gaps, "right"), minlength=1)
        counts[0] = len(unlabelled)
        emptiest = [LABEL, *names][counts.argmax()]
        reading.note_incomplete(rows[incomplete].tolist(), len(rows), emptiest)
        complete = np.delete(np.arange(len(rows)), incomplete)
        features, labels = features[complete], labels[complete]
    table = sparse_table(features, names)
    if has_label:
        with warnings.catch_warnings(action="ignore", category=pd.errors.PerformanceWarning):
            table.insert(chosen.index(0), LABEL, labels)
    return table


def sparse_table(matrix: sparse.csc_array, names: list[str]) -> pd.DataFrame:
    """The matrix as sparse columns, whose absent entries are 0."""
    table = pd.DataFrame.sparse.from_spmatrix(matrix, columns=names)
    if names and table.dtypes.iloc[0].fill_value != 0:  # pandas 3.0 makes them NaN
        columns = {
            name: pd.arrays.SparseArray(x.array.sp_values, x.array.sp_index, dtype=_ZERO_FILLED)
            for name, x in table.items()
        }
        return pd.DataFrame(columns, copy=False)
    return table


def _parse(
    lines: Iterable[str], reading: Reading
) -> tuple[np.ndarray, np.ndarray, sparse.csr_array]:
    """The numbers of the lines that hold data, their labels, and their values by index."""
    rows, ends, indices = array("q"), array("q", [0]), array("i")
    labels, values = array("d"), array("d")
    queries = 0
    for n, whole in enumerate(lines, 1):
        line = whole.partition("#")[0]
        if not line.strip():
            if whole.strip():
                reading.skipped[n] = whole.strip()
            continue
        if "qid" in line:
            line, found = _QUERY.subn("", line)
            queries += found
        label, row_indices, row_values = _plain_line(line) or _careful_line(n, line, reading)
        if len(set(row_indices)) < len(row_indices):
            twice = next(i for i, count in Counter(row_indices).items() if count > 1)
            raise DataError(f"row {n} gives the index {twice} twice. Delete one of its values.")
        rows.append(n)
        labels.append(label)
        indices.fromlist(row_indices)
        values.fromlist(row_values)
        ends.append(len(values))
    if queries:
        reading.notes.append("left out the query numbers (qid)")
    columns = np.asarray(indices)
    greatest = int(columns.max(initial=0))
    if greatest > (limit := min(MAX_COLUMNS, FREE_COLUMNS + COLUMNS_PER_VALUE * len(values))):
        n = rows[int(np.searchsorted(ends, columns.argmax(), "right")) - 1]
        raise DataError(
            f"row {n} has the index {greatest}, and the limit is {limit:,} columns for a table of "
            f"{len(values):,} values. Correct it, or number the features without gaps."
        )
    # A file of 4 GB has fewer than 2**31 values, and 32-bit offsets spare a copy of the indices.
    parts = np.asarray(values), columns, np.asarray(ends, dtype=columns.dtype)
    return np.asarray(rows), np.asarray(labels), sparse.csr_array(parts, (len(rows), greatest + 1))


def _plain_line(line: str) -> tuple[float, list[int], list[float]] | None:
    """The quick way, for a line of finite numbers."""
    if not _PLAIN.fullmatch(line):
        return None
    words = line.replace(":", " ").split()
    try:
        label, *values = map(float, words[::2])
    except ValueError:
        return None
    return (
        (label, list(map(int, words[1::2])), values) if math.isfinite(sum(values, label)) else None
    )


def _careful_line(n: int, line: str, reading: Reading) -> tuple[float, list[int], list[float]]:
    """Read word by word, to admit gaps and to say where a fault lies."""

    def value(text: str, name: str) -> float:
        if "," not in text and (found := number(text, ".")) is not None:
            return found
        fault = f"row {n}, column {shown(name)}: {shown(text)}"
        if not is_missing(text):
            several = name == LABEL and "," in text
            raise DataError(
                f"{fault} is not a finite number" + (". A row takes one label." if several else "")
            )
        if _is_read(name, reading):
            reading.admit_gap(f"{fault} marks a missing value")
        return math.nan

    words = tidy(line).split()
    label = value("" if not words or ":" in words[0] else words.pop(0), LABEL)
    indices, values = [], []
    for word in words:
        pair = re.fullmatch(r"(\d+):([^:]*)", word)
        if pair is None:
            raise DataError(f"row {n}: {shown(word)} is not index:value, as LIBSVM text has it")
        if len(pair[1].lstrip("0")) > len(str(MAX_COLUMNS)):
            raise DataError(
                f"row {n} has the index {shown(pair[1])}, and the limit is {MAX_COLUMNS:,} columns"
            )
        indices.append(int(pair[1]))
        values.append(value(pair[2], str(indices[-1])))
    return label, indices, values


def _is_read(name: str, reading: Reading) -> bool:
    def among(names: Iterable[str]) -> bool:
        return any(str(other).strip().lower() == name for other in names)

    return (reading.columns is None or among(reading.columns)) and not among(reading.drop)
