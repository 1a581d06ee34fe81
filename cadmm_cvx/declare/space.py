"""cvxpy variables as one real vector, whose length is the Euclidean norm of their entries."""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from itertools import product
from math import prod
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cadmm_cvx.declare.errors import ModelError
from cadmm_cvx.linalg import csr
from cadmm_cvx.linalg.matrices import Array, dense, join, spans

HERMITIAN = ("hermitian", "PSD", "NSD")
SIGNS = ("nonneg", "nonpos", "pos", "neg", "bounds")
ATTRIBUTES = {*HERMITIAN, *SIGNS, "symmetric", "diag", "sparsity", "complex", "imag"}
DISCRETE = {"boolean": "cp.square(x) == x", "integer": "cp.nlp.sin(np.pi * x) == 0"}


def domain(variable: cp.Variable) -> list[Any]:
    """The constraints that its attributes stand for. Any attribute without a rule is refused."""
    given = [name for name, value in variable.attributes.items() if value]
    for name in given:
        if name in DISCRETE:
            raise ModelError(
                f"{variable.name()} is an integer variable; all must be continuous. Declare a "
                f"continuous x, with the constraint {DISCRETE[name]}, and pass starts=10 or more. "
                "The answer is then a local one. For a proof of the best, use cvxpy with a "
                "mixed-integer solver"
            )
        if name not in ATTRIBUTES:
            raise ModelError(f"no rule covers the attribute {name} of {variable.name()}")
        if name in SIGNS and variable.is_complex():
            raise ModelError(
                f"{variable.name()} is complex, so the attribute {name} has no meaning. "
                "Put a constraint on its cp.real instead"
            )
    return variable.domain if given else []


def _basis(variable: cp.Variable) -> sp.csr_array | None:
    """Orthonormal columns that span the variable's entries, or None if all are free and real.

    In more than two dimensions, the matrices lie along the last two.
    """
    has = variable.attributes
    size, shape = variable.size, variable.shape
    hermitian = any(has[key] for key in HERMITIAN)
    if not (
        hermitian or has["symmetric"] or has["diag"] or has["sparsity"] or variable.is_complex()
    ):
        return None
    if (hermitian or has["symmetric"]) and not variable.is_complex():
        return _symmetric(shape)
    real = imaginary = eye = sp.eye_array(size, format="csc")
    places = np.arange(size).reshape(shape)
    if has["diag"]:
        real = imaginary = eye[:, places.diagonal(0, -2, -1).ravel()]
    elif has["sparsity"]:
        real = imaginary = eye[:, places[variable.sparse_idx]]
    elif hermitian or has["symmetric"]:
        i, j = np.triu_indices(shape[-1])
        i, j = places[..., i, j].ravel(), places[..., j, i].ravel()
        real = (eye[:, i] + eye[:, j]) @ sp.diags_array(np.where(i == j, 0.5, np.sqrt(0.5)))
        imaginary = (eye[:, i] - eye[:, j])[:, i != j] * np.sqrt(0.5) if hermitian else real
    parts = [] if has["imag"] else [real]
    return sp.hstack([*parts, 1j * imaginary] if variable.is_complex() else parts, format="csr")


@lru_cache(8)
def _symmetric(shape: tuple[int, ...]) -> sp.csr_array:
    """Each entry has one coordinate, which it shares with its mirror image."""
    (i, j), size = np.triu_indices(shape[-1]), prod(shape)
    count, index = prod(shape[:-2]) * len(i), sp.get_index_dtype(maxval=size)
    columns, entries = np.empty(shape, index), np.empty(shape)
    columns[..., i, j] = columns[..., j, i] = np.arange(count).reshape(*shape[:-2], len(i))
    entries[...] = np.where(np.eye(shape[-1]), 1.0, np.sqrt(0.5))
    return csr.made(entries.ravel(), columns.ravel(), np.arange(size + 1, dtype=index), count)


def _value(variable: cp.Variable) -> Array:
    """As `.value`, which warns for a variable with a sparsity pattern."""
    return dense(variable.value if variable.sparse_idx is None else variable.value_sparse)


def is_unnamed(variable: cp.Variable) -> bool:
    return variable.name() == f"var{variable.id}"


def indexed(stem: str, shape: tuple[int, ...]) -> list[str]:
    """A label for each entry of an array, in C order."""
    if len(shape) == 1:
        return [f"{stem}[{k}]" for k in range(shape[0])]
    indices = map(",".join, product(*(map(str, range(n)) for n in shape)))
    return [f"{stem}[{index}]" if index else stem for index in indices]


class Space:
    """The layout of some variables in a real vector. Entries are in C order."""

    def __init__(
        self, variables: Sequence[cp.Variable], listed: bool = True, like: "Space | None" = None
    ) -> None:
        """`like` has the bases of some of the variables already."""
        known = like.bases if like else {}
        self.variables, self.listed = list(variables), listed
        self.bases: dict[int, sp.csr_array | None] = {}
        self.columns: dict[int, slice] = {}
        self.size = 0
        for variable in variables:
            basis = known[variable.id] if variable.id in known else _basis(variable)
            self.bases[variable.id] = basis
            width = variable.size if basis is None else basis.shape[1]
            self.columns[variable.id] = slice(self.size, self.size + width)
            self.size += width
        self.plain = all(basis is None for basis in self.bases.values())

    @cached_property
    def _spans(self) -> list[slice]:
        """Of each variable's entries."""
        return spans([variable.size for variable in self.variables])

    @property
    def declared(self) -> Array | slice:
        """The coordinates that are of the user's variables."""
        return slice(self.size)

    def entries(self, points: Array) -> Array:
        """The variables' entries, side by side, for each point along the last axis."""
        if self.plain:
            return points
        pieces = [(points[..., self.columns[key]], basis) for key, basis in self.bases.items()]
        return np.concatenate([p if b is None else (b @ p.T).T for p, b in pieces], axis=-1)

    def from_entries(self, entries: Array) -> Array:
        """The reverse of `entries`. Entries that no point has give the nearest point."""
        rows = np.atleast_2d(entries)
        pieces = np.split(rows, np.cumsum([v.size for v in self.variables])[:-1], axis=1)
        points = np.hstack(list(map(self.coordinates, self.variables, pieces)))
        return points.reshape(*entries.shape[:-1], self.size).astype(float)

    def unpack(self, point: Array) -> Any:
        """A point in the shape of the variables."""
        entries = self.entries(point)
        values = [
            np.array((entries[own] if v.is_complex() else entries[own].real).reshape(v.shape))
            for v, own in zip(self.variables, self._spans, strict=True)
        ]
        return values if self.listed else values[0]

    def pack(self, values: Any, what: str) -> Array:
        """The point for values in the shape of the variables. `what` names them in errors."""
        if isinstance(values, dict):
            raise ModelError(f"{what} must be like the result's x here, and not a dict")
        if not self.listed:
            values = [values]
        elif not hasattr(values, "__len__") or len(values) != len(self.variables):
            raise ModelError(f"{what} must be a list of {len(self.variables)} arrays, like x")
        pieces = []
        for variable, given in zip(self.variables, values, strict=True):
            value = np.asarray(given.toarray() if sp.issparse(given) else given)
            if value.dtype.kind not in "biufc" or not np.isfinite(value).all():
                raise ModelError(f"{what} must hold finite numbers, with no NaN")
            if value.shape != variable.shape and not value.size == variable.size == 1:
                raise ModelError(f"{what} has shape {value.shape}; expected {variable.shape}")
            if value.imag.any() and not variable.is_complex():
                raise ModelError(f"{what} is complex, but {variable.name()} is real")
            pieces.append(self.coordinates(variable, value[None])[0])
        return join(pieces).astype(float)

    def coordinates(self, variable: cp.Variable, values: Array) -> Array:
        """A row of the variable's own coordinates for each of these values."""
        basis, rows = self.bases[variable.id], values.reshape(len(values), variable.size)
        return (rows if basis is None else (basis.T @ rows.conj().T).T).real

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
        """The point of the variables' values, and `default` for entries that have none."""
        point = np.array(default, float)
        for variable in (v for v in self.variables if v._value is not None):
            point[self.columns[variable.id]] = self.coordinates(variable, _value(variable)[None])[0]
        return np.where(np.isfinite(point), point, default)

    def name(self, column: int) -> str:
        """The label of the entry that a coordinate stands for."""
        return self.names()[int(np.abs(self.entries(np.eye(1, self.size, column)[0])).argmax())]

    def names(self) -> tuple[str, ...]:
        """A label for each entry. cvxpy's own names, such as var12, change from run to run."""
        labels = []
        for k, variable in enumerate(self.variables):
            stem = variable.name()
            if is_unnamed(variable):
                stem = f"x{k}" if len(self.variables) > 1 else "x"
            labels += indexed(stem, variable.shape)
        return tuple(labels)
