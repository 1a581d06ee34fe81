"""A table from the arrays of an npy, npz, mat or Matrix Market file. Nothing is ever unpickled."""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import io, sparse

from cadmm_cvx.data.mat_tags import check_tags
from cadmm_cvx.data.reading import Reading
from cadmm_cvx.data.table_cells import DataError, choose, listed, refusing_damage, shown
from cadmm_cvx.linalg.matrices import dense

MAX_NUMBERS = 500_000_000
_SCIPY = {"Matrix Market": partial(io.mmread, spmatrix=False), "sparse npz": sparse.load_npz}


def read_arrays(path: Path, kind: str, reading: Reading) -> pd.DataFrame:
    """Set the arrays side by side: a vector b as the column b, a matrix A as A1, A2 and so on."""
    blocks, reading = load_arrays(path, kind, reading)
    _check_size(sum(math.prod(block.shape) for block in blocks.values()))
    if len({block.shape[0] for block in blocks.values()}) > 1:
        shapes = listed(f"{name}: {block.shape[0]}" for name, block in blocks.items())
        raise DataError(f"its arrays differ in their rows ({shapes}). Set 'columns' or 'drop'.")
    names = [
        name if block.shape[1] == 1 and name else f"{name or 'column'}{i + 1}"
        for name, block in blocks.items()
        for i in range(block.shape[1])
    ]
    cells = np.hstack([dense(block) for block in blocks.values()], dtype=float)
    table = pd.DataFrame(cells, columns=names, copy=False)
    if table.columns.has_duplicates:
        twice = table.columns[table.columns.duplicated()][0]
        raise DataError(f"two columns would be named {shown(twice)}. Rename one of the arrays.")
    if reading.columns is not None or reading.drop:
        table = table.iloc[:, choose(names, reading.columns, reading.drop)]
    table.index += 1
    if fault := _first(table, np.isinf(table.to_numpy())):
        raise DataError(f"{fault} is not a finite number")
    if fault := _first(table, np.isnan(table.to_numpy())):
        reading.admit_gap(f"{fault} marks a missing value")
    return table


def load_arrays(path: Path, kind: str, reading: Reading) -> tuple[dict[str, Any], Reading]:
    """The matrices by name, and the options still to apply. Of several, `columns` picks arrays."""
    if len(arrays := _load(path, kind)) > 1:
        keys = list(arrays)
        chosen = choose(keys, reading.columns, reading.drop, "array")
        arrays = {keys[i]: arrays[keys[i]] for i in chosen}
        reading = replace(reading, columns=None, drop=())
    blocks = {name: _matrix(name, array) for name, array in arrays.items()}
    scalars = [name for name, block in blocks.items() if math.prod(block.shape) <= 1]
    if 0 < len(scalars) < len(blocks):
        reading.notes.append(f"left out {listed(scalars)}, as only vectors and matrices are read")
        blocks = {name: block for name, block in blocks.items() if name not in scalars}
    if not any(math.prod(block.shape) for block in blocks.values()):
        raise DataError("it holds no numbers")
    return blocks, reading


def _first(table: pd.DataFrame, marked: np.ndarray) -> str:
    """The place and the value of the first marked entry, if any."""
    if not marked.any():
        return ""
    row, column = divmod(int(marked.argmax()), table.shape[1])
    return f"row {row + 1}, column {shown(table.columns[column])}: {table.iat[row, column]}"


def _load(path: Path, kind: str) -> dict[str, Any]:
    with refusing_damage(f"{kind} file"):
        if kind in _SCIPY:
            return {"": _SCIPY[kind](path)}
        found = _load_mat(path) if kind == "mat" else _load_numpy(path, kind)
    arrays: dict[str, Any] = {}
    for name, value in found.items():
        if isinstance(value, io.matlab.MatlabOpaque):
            raise DataError("it holds a MATLAB object. Save a table with writetable instead.")
        fields = list(value) if isinstance(value, dict) else None
        if isinstance(value, np.ndarray):
            fields = list(value.dtype.names or ())
        prefix = f"{name}." if len(found) > 1 else ""
        arrays |= {prefix + field: value[field] for field in fields} if fields else {name: value}
    return arrays


def _load_numpy(path: Path, kind: str) -> dict[str, Any]:
    try:
        if kind == "npy":
            return {"": np.load(path, allow_pickle=False, mmap_mode="r")}
        with path.open("rb") as file:
            return dict(np.load(file, allow_pickle=False))
    except ValueError as error:
        if "pickle" in str(error) or "Python objects" in str(error):
            raise DataError("it holds Python objects. Save arrays of numbers instead.") from None
        raise


def _load_mat(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        version, _ = io.matlab.matfile_version(file)
        if version == 2:
            raise DataError("it is a version 7.3 mat file. Save it with save(..., '-v7').")
        _check_size(sum(math.prod(shape) for _, shape, of in io.whosmat(file) if of != "sparse"))
        if version == 1:
            check_tags(path.read_bytes(), MAX_NUMBERS * np.dtype(complex).itemsize)
        file.seek(0)
        found = io.loadmat(file, simplify_cells=True, spmatrix=False)
    return {key: value for key, value in found.items() if not key.startswith("__")}


def _matrix(name: str, array: Any) -> Any:
    if not sparse.issparse(array):
        array = np.asarray(array, dtype=object if isinstance(array, list) else None)
    elif hasattr(array, "indptr"):
        with refusing_damage("sparse matrix"):  # scipy would write wherever a wrong index points
            array.check_format(full_check=True)
            if (np.diff(array.indptr) < 0).any():
                raise ValueError("the columns of a sparse matrix overlap")
    what = f"the array {shown(name)}" if name else "the array"
    if array.dtype.kind not in "biuf":
        if array.ndim == 0:
            return np.empty((0, 0))
        content = "complex numbers" if array.dtype.kind == "c" else "text or other objects"
        hint = " Save it as such, or set 'columns' or 'drop' to leave it out." if name else ""
        raise DataError(f"{what} holds {content}, and a table holds real numbers.{hint}")
    if array.ndim > 2:
        raise DataError(f"{what} has the shape {array.shape}, and a table has two dimensions")
    return array if array.ndim == 2 else array.reshape(-1, 1)


def _check_size(numbers: int) -> None:
    if numbers > MAX_NUMBERS:
        raise DataError(f"it holds {numbers:,} numbers, and the limit is {MAX_NUMBERS:,}")
