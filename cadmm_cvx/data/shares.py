"""Tables that several MPI ranks have read from files of their own, made to agree."""

import warnings
from collections.abc import Callable
from typing import Any

import pandas as pd
from scipy import sparse

from cadmm_cvx.data.row_numbers import KEY
from cadmm_cvx.data.table_cells import listed
from cadmm_cvx.data.table_libsvm import LABEL, sparse_table


def agree(table: pd.DataFrame, gather: Callable[[Any], list[Any]]) -> pd.DataFrame:
    """This rank's table with the features of all. `gather` lists every rank's argument.

    A LIBSVM file ends at its own greatest index, and a few rows may look like row numbers by
    chance. Only names are sent.
    """
    own = table.attrs.get(KEY, [])
    indices = [name for name, dtype in table.dtypes.items() if isinstance(dtype, pd.SparseDtype)]
    marks, widths = zip(*gather(([name.casefold() for name in own], indices)), strict=True)
    if doubted := [name for name in own if any(name.casefold() not in some for some in marks)]:
        warnings.warn(
            f"{listed(doubted)} is a feature after all: it is no row number in another rank's file",
            stacklevel=2,
        )
        table.attrs[KEY] = [name for name in own if name not in doubted]
    everyone = set[str]().union(*widths)
    if indices and (absent := list(everyone.difference(indices))):
        zeros = sparse_table(sparse.csc_array((len(table), len(absent))), absent)
        names = [LABEL] * (LABEL in table) + sorted(everyone, key=int)
        table = pd.concat([table, zeros], axis=1)[names]
    return table
