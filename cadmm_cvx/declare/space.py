"""cvxpy variables as one real vector, whose length is the Euclidean norm of their entries."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cadmm_cvx.common.matrices import Array, dense
from cadmm_cvx.declare.errors import ModelError


def _basis(variable: cp.Variable) -> sp.csr_array | None:
    """Orthonormal columns that span the variable's entries, or None if all are free and real."""
    has = variable.attributes
    size, shape = variable.size, variable.shape
    mirrored = any(has[key] for key in ("symmetric", "PSD", "NSD", "hermitian"))
    if not (mirrored or has["diag"] or has["sparsity"] or variable.is_complex()):
        return None
    real = imaginary = eye = sp.eye_array(size, format="csc")
    if has["diag"]:
        real = imaginary = eye[:, :: shape[0] + 1]
    elif has["sparsity"]:
        real = imaginary = eye[:, np.ravel_multi_index(variable.sparse_idx, shape)]
    elif mirrored:
        i, j = np.triu_indices(shape[0])
        upper, lower = eye[:, i * shape[0] + j], eye[:, j * shape[0] + i]
        real = (upper + lower) @ sp.diags_array(np.where(i == j, 0.5, np.sqrt(0.5)))
        imaginary = (upper - lower)[:, i != j] * np.sqrt(0.5)
    parts = [] if has["imag"] else [real]
    return sp.hstack([*parts, 1j * imaginary] if variable.is_complex() else parts, format="csr")


def _value(variable: cp.Variable) -> Array:
    """As `.value`, which warns for a variable with a sparsity pattern."""
    return dense(variable._value)


class Space:
    """The layout of some variables in a real vector. Entries are in C order."""

    def __init__(self, variables: Sequence[cp.Variable], listed: bool = True) -> None:
        self.variables, self.listed = list(variables), listed
        self.bases: dict[int, sp.csr_array | None] = {}
        self.columns: dict[int, slice] = {}
        self.size = 0
        for variable in variables:
            if variable.attributes["boolean"] or variable.attributes["integer"]:
                raise ModelError(
                    f"{variable.name()} is an integer variable; all must be continuous"
                )
            basis = self.bases[variable.id] = _basis(variable)
            width = variable.size if basis is None else basis.shape[1]
            self.columns[variable.id] = slice(self.size, self.size + width)
            self.size += width
        self.plain = all(basis is None for basis in self.bases.values())

    def entries(self, points: Array) -> Array:
        """The variables' entries, side by side, for each point along the last axis."""
        if self.plain:
            return points
        pieces = [(points[..., self.columns[key]], basis) for key, basis in self.bases.items()]
        return np.concatenate([p if b is None else (b @ p.T).T for p, b in pieces], axis=-1)

    def unpack(self, point: Array) -> Any:
        """A point in the shape of the variables."""
        pieces = np.split(self.entries(point), np.cumsum([v.size for v in self.variables])[:-1])
        values = [
            np.array((piece if v.is_complex() else piece.real).reshape(v.shape))
            for v, piece in zip(self.variables, pieces, strict=True)
        ]
        return values if self.listed else values[0]

    def pack(self, values: Any, what: str) -> Array:
        """The point for values in the shape of the variables. `what` names them in errors."""
        if not self.listed:
            values = [values]
        elif not hasattr(values, "__len__") or len(values) != len(self.variables):
            raise ModelError(f"{what} must be a list of {len(self.variables)} arrays, like shared")
        pieces = []
        for variable, given in zip(self.variables, values, strict=True):
            value = np.asarray(given.toarray() if sp.issparse(given) else given)
            if value.dtype.kind not in "biufc" or not np.isfinite(value).all():
                raise ModelError(f"{what} must hold finite numbers, with no NaN")
            if value.shape != variable.shape and not value.size == variable.size == 1:
                raise ModelError(f"{what} has shape {value.shape}; expected {variable.shape}")
            if value.imag.any() and not variable.is_complex():
                raise ModelError(f"{what} is complex, but {variable.name()} is real")
            basis = self.bases[variable.id]
            pieces.append((value.ravel() if basis is None else basis.conj().T @ value.ravel()).real)
        return np.concatenate(pieces).astype(float)

    def assign(self, point: Array) -> None:
        """Set each variable's `.value`, without cvxpy's check against its attributes."""
        values = self.unpack(point)
        for variable, value in zip(
            self.variables, values if self.listed else [values], strict=True
        ):
            variable.save_value(value)
            variable._cadmm_answer = value.copy()

    def preset(self) -> list[cp.Variable]:
        """The variables with a value other than the one that `assign` gave them last."""
        return [
            v
            for v in self.variables
            if v._value is not None
            and not np.array_equal(_value(v), getattr(v, "_cadmm_answer", np.nan))
        ]

    def current(self, default: Array) -> Array:
        """The point of the variables' values, and `default` for those that have none."""
        values = self.unpack(default)
        pairs = zip(self.variables, values if self.listed else [values], strict=True)
        values = [old if v._value is None else _value(v) for v, old in pairs]
        return self.pack(values if self.listed else values[0], "a variable's value")

    def name(self, column: int) -> str:
        """The label of the entry that a coordinate stands for."""
        return self.names()[int(np.abs(self.entries(np.eye(1, self.size, column)[0])).argmax())]

    def names(self) -> tuple[str, ...]:
        """A label for each entry. cvxpy's own names, such as var12, change from run to run."""
        labels = []
        for k, variable in enumerate(self.variables):
            stem = variable.name()
            if stem == f"var{variable.id}":
                stem = f"x{k}" if len(self.variables) > 1 else "x"
            for index in np.ndindex(variable.shape):
                labels.append(f"{stem}[{','.join(map(str, index))}]" if index else stem)
        return tuple(labels)
