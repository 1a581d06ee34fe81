"""A linear model of a table, on one rank's rows."""

import warnings
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
import scipy.sparse as sp

from cadmm_cvx.data.table_cells import listed
from cadmm_cvx.data.tables import split_target
from cadmm_cvx.linalg.matrices import Array, Matrix, dense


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


def linear_model(part: Any, data: pd.DataFrame, target: str | None) -> Design:
    """See `Part.design`."""
    features, column = split_target(data, target)
    names, y = ["intercept", *features.columns], column.to_numpy(float)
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
    return Design(table, y, beta, names, str(column.name), int(rows), spread, mean[0], std[0])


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
