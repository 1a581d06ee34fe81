"""A linear model of a table, on one rank's rows."""

import warnings
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
import scipy.sparse as sp

from cadmm_cvx.data.table_cells import DataError, listed, shown
from cadmm_cvx.data.tables import split_target
from cadmm_cvx.linalg.matrices import Array, Matrix, dense

SHOWN_LABELS = 5


@dataclass(frozen=True, eq=False)
class Design:
    """A linear model A·beta of y, on this rank's rows. The numbers describe all ranks' rows."""

    A: Matrix  # a column of ones, then the features; sparse if they are
    y: Array
    beta: cp.Variable  # its entry for a constant feature is 0, and is no unknown
    names: list[str]  # of beta's entries
    target: str
    rows: int
    std: Array  # of each feature
    y_mean: float
    y_std: float
    labels: tuple[Any, ...] = ()  # the target's least few values, ascending

    def signs(self) -> Array:
        """For a classifier: 1 on the rows of the later class, by value or alphabet, and else −1.

        Raises:
            DataError: The target has more than two classes, or one that is not 1, 0 or −1.
        """
        if len(self.labels) != 2 and not set(self.labels) <= {-1, 0, 1}:
            raise DataError(_not_two(self.target, self.labels))
        numbered = len(self.labels) == 2 and type(self.labels[1]) is float
        return np.where(self.y == (self.labels[1] if numbered else 1), 1.0, -1.0)


def linear_model(part: Any, data: pd.DataFrame, target: str | None) -> Design:
    """See `Part.design`."""
    features, column = split_target(data, target)
    names, (y, labels) = ["intercept", *features.columns], _numbers(column, part.comm)
    table, own = _beside(y, features), part.rows(len(y))
    varies = np.append(True, _varies(table, part.comm)[1:])
    if not varies.all():
        constant = [name for name, free in zip(names, varies, strict=True) if not free]
        text = "the column {} is constant, and gets"
        text = text if len(constant) == 1 else "the columns {} are constant, and get"
        warnings.warn(f"{text.format(listed(constant))} the coefficient 0", stacklevel=3)

    if part.size > 1 and not part.presplit:  # a copy, so that the others' rows can go
        table = table[own] if sp.issparse(table) else _beside(y[own], features.iloc[own])
    y, rows = y[own], part.sum(len(y[own]))
    with np.errstate(all="ignore"):
        mean = part.sum(table.sum(axis=0)) / rows
        std = np.sqrt(part.sum(_squares(table, mean)) / rows)
    if sp.issparse(table):
        table = sp.hstack([sp.csr_array(np.ones((len(y), 1))), table[:, 1:]], format="csr")
    else:
        table[:, 0] = 1
    pattern = False if varies.all() else np.nonzero(varies)
    beta = cp.Variable(len(names), name="beta", sparsity=pattern)
    spread = np.where(varies, std, 0.0)[1:]  # the mean of 0.1s is not 0.1
    target = str(column.name)
    return Design(table, y, beta, names, target, int(rows), spread, mean[0], std[0], labels)


def _numbers(column: pd.Series, comm: Any) -> tuple[Array, tuple[Any, ...]]:
    """The target as numbers, and its least values on any rank. Two words become 0 and 1."""
    try:
        values = column.to_numpy(float)
    except (TypeError, ValueError):
        if column.isna().any():
            raise DataError(f"the column {shown(column.name)} has a missing value") from None
        values = column.astype(str).str.strip().str.lower().to_numpy(str)
    least = np.unique(values)[:SHOWN_LABELS].tolist()
    least = least if comm is None else comm.allreduce(least)  # the sum of lists joins them
    labels = tuple(sorted(set(least), key=lambda x: (type(x) is str, x))[:SHOWN_LABELS])
    if all(type(label) is float for label in labels):
        return values, labels
    if [*map(type, labels)] != [str, str]:
        raise DataError(_not_two(column.name, labels))
    coding = f"{shown(labels[1])} as 1, and {shown(labels[0])} as 0"
    warnings.warn(f"in the column {shown(column.name)}, took {coding}", stacklevel=4)
    return (values == labels[1]).astype(float), labels


def _not_two(name: object, labels: tuple[Any, ...]) -> str:
    found = listed(f"{x:g}" if type(x) is float else x for x in labels)
    more = " and so on" * (len(labels) == SHOWN_LABELS)
    return f"the column {shown(name)} must hold two class labels, and it has {found}{more}"


def _varies(table: Matrix, comm: Any) -> Array:
    """Whether each column has two different entries, on any ranks."""
    ends = np.full((2, table.shape[1]), -np.inf)
    if table.shape[0]:
        ends = np.vstack([dense(table.max(axis=0)), -dense(table.min(axis=0))])
    if comm is not None:
        ends = comm.allreduce(ends, op=np.maximum)
    return ends[0] != -ends[1]


def _beside(y: Array, features: pd.DataFrame) -> Matrix:
    """y and the features as one matrix, which is sparse if most of the features are."""
    thin = [isinstance(kind, pd.SparseDtype) and kind.fill_value == 0 for kind in features.dtypes]
    if 2 * sum(thin) <= len(thin):
        return np.column_stack([y, features]).astype(float, copy=False)
    features = features if all(thin) else features.astype(pd.SparseDtype(float, 0.0))
    return sp.csr_array(sp.hstack([sp.coo_array(y[:, None]), features.sparse.to_coo()]))


def _squares(table: Matrix, mean: Array) -> Array:
    """Each column's Σ (entry − mean)²."""
    if not sp.issparse(table):
        return np.sum((table - mean) ** 2, axis=0)
    columns, width = table.indices, table.shape[1]
    zeros = table.shape[0] - np.bincount(columns, minlength=width)
    return np.bincount(columns, (table.data - mean[columns]) ** 2, width) + zeros * mean**2
