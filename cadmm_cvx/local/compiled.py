"""cvxpy's map from a problem's parameters to a solver's data, and its way back."""

from types import SimpleNamespace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL

from cadmm_cvx.linalg.matrices import Array


class _Clarabel(CLARABEL):
    """cvxpy then builds `PowConeND` from cones of three dimensions. Clarabel's own can panic."""

    SUPPORTED_CONSTRAINTS = [c for c in CLARABEL.SUPPORTED_CONSTRAINTS if c is not cp.PowConeND]

    def name(self) -> str:
        return "Clarabel with power cones of three dimensions"

    def apply(self, problem: Any) -> tuple[Any, Any]:
        """Only the map is wanted, and not its data for the parameters' present values."""
        _, data, inverse = self._prepare_data_and_inv_data(problem)
        return data, inverse | {cp.settings.OFFSET: 0.0}


class Triplets(NamedTuple):
    """A matrix, column by column. A small one costs scipy far more to make than to use."""

    rows: Array
    columns: Array
    values: Array
    shape: tuple[int, int]

    def times(self, x: Array) -> Array:
        return np.bincount(self.rows, self.values * x[self.columns], self.shape[0])

    def where(self, kept: Array) -> "Triplets":
        return Triplets(self.rows[kept], self.columns[kept], self.values[kept], self.shape)

    @property
    def upper(self) -> "Triplets":
        return self.where(self.rows <= self.columns)

    def scaled(self, rows: Array, columns: Array) -> sp.csc_array:
        values = self.values * rows[self.rows] * columns[self.columns]
        tops = np.searchsorted(self.columns, np.arange(self.shape[1] + 1))
        return sp.csc_array((values, self.rows, tops), shape=self.shape)


class ConicData(NamedTuple):
    """Minimise ½xᵀPx + cᵀx, with A·x + b in the cone."""

    P: Triplets
    c: Array
    A: Triplets
    b: Array


def _entries(tensor: Any, parameters: Array, width: int) -> Triplets:
    tensor.cache()
    if tensor.problem_data_index is None:
        return Triplets(np.zeros(0, int), np.zeros(0, int), np.zeros(0), (0, width))
    rows, tops, (height, _) = tensor.problem_data_index
    columns = np.repeat(np.arange(len(tops) - 1), np.diff(tops))
    return Triplets(rows, columns, tensor.reduced_mat @ parameters, (int(height), width))


class Compiled:
    """A DPP problem in a solver's dialect. Raises `SolverError` if that lacks a cone."""

    def __init__(self, problem: cp.Problem, dialect: str, backend: str | None) -> None:
        data, self._chain, self._inverse = problem.get_problem_data(
            _Clarabel() if dialect == cp.CLARABEL else dialect,
            enforce_dpp=True,
            canon_backend=backend,
            solver_opts={},
        )
        self._program, self._dialect = data["param_prob"], dialect
        self.cone, self.size = self._program.cone_dims, int(self._program.x.size)

    def column(self, variable: cp.Variable) -> int:
        """Where the variable begins among the solver's unknowns."""
        return int(self._program.var_id_to_col[variable.id])

    def data(self, named: dict[str, Any]) -> ConicData:
        """For these values of the parameters, and 0 for the others. No pattern depends on them."""
        program, size = self._program, self.size
        values = np.append(np.zeros(program.total_param_size), 1.0)
        for parameter in program.parameters:
            top = program.param_id_to_col[parameter.id]
            stop = top + program.param_id_to_size[parameter.id]
            values[top:stop] = named.get(parameter.name(), 0.0)
        P, both = (_entries(t, values, size) for t in (program.reduced_P, program.reduced_A))
        constants = both.where(both.columns == size)
        b = np.bincount(constants.rows, constants.values, both.shape[0]).astype(float)
        c = (program.q @ values)[:size]
        return ConicData(P._replace(shape=(size, size)), c, both.where(both.columns < size), b)

    def multipliers(self, x: Array, y: Array) -> dict[int, Array]:
        """A solver's y, by the id of each constraint."""
        info = {"status_val": 1, "solve_time": 0, "setup_time": 0, "iter": 0, "pobj": 0.0}
        raw: Any = {"x": x, "y": y, "info": info}
        if self._dialect != "SCS":
            raw = SimpleNamespace(
                x=x, z=y, status="Solved", solve_time=0, iterations=0, obj_val=0.0
            )
        return self._chain.invert(raw, self._inverse).dual_vars
