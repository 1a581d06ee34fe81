"""One table in a file for each rank: all must give a column the same place and the same role."""

import pandas as pd
from scipy import sparse

from cadmm_cvx.command.ranks import Ranks
from cadmm_cvx.data.row_numbers import KEY
from cadmm_cvx.data.table_cells import listed
from cadmm_cvx.data.table_libsvm import sparse_table
from cadmm_cvx.study.messages import InputError


def agree(table: pd.DataFrame, paths: list[str], ranks: Ranks) -> pd.DataFrame:
    """This rank's table with the columns of all, or a refusal. `paths` has each rank's file."""
    indices = ranks.meet([name for name, kind in table.dtypes.items() if _is_index(name, kind)])
    if all(indices):
        table = _widened(table, set().union(*indices))
    own = _folded(table), _folded(table.attrs.get(KEY, []))
    (names, labels), (first_names, first_labels) = own, ranks.meet(own)[0]
    if names != first_names:
        raise InputError(
            f"{paths[ranks.rank]} must have the columns of {paths[0]}, in the same order: "
            f"{listed(first_names)}"
        )
    if doubtful := sorted(set(labels) ^ set(first_labels)):
        raise InputError(
            f"{listed(doubtful)} looks like row numbers in only one of {paths[0]} and "
            f"{paths[ranks.rank]}. Leave it out with --drop, or keep it with --columns."
        )
    return table


def _is_index(name: object, kind: object) -> bool:
    """Whether a column is a feature of LIBSVM text."""
    return isinstance(kind, pd.SparseDtype) and str(name).isdigit()


def _widened(table: pd.DataFrame, indices: set[str]) -> pd.DataFrame:
    """LIBSVM text leaves out zeros, so a file's own indices may stop short of the whole table's."""
    if not (absent := list(indices - set(table))):
        return table
    zeros = sparse_table(sparse.csc_array((len(table), len(absent))), absent)
    order = [*(name for name in table if name not in indices), *sorted(indices, key=int)]
    wide = pd.concat([table, zeros.set_axis(table.index)], axis=1)[order]
    wide.attrs = table.attrs
    return wide


def _folded(names: pd.DataFrame | list[str]) -> list[str]:
    return ["".join(name.casefold().split()) for name in names]
