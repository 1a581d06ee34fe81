"""The optimal value of a convex problem, as an atom of that problem's free variables."""

import hashlib
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.atom import Atom
from cvxpy.lin_ops.lin_utils import get_id

from cadmm_cvx.linalg.matrices import Array, dense

ACCURACY = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-12)


def renewed(constraint: Any) -> Any:
    """A copy of a constraint keeps its id. With a new one, both can stand in one problem."""
    constraint.id = get_id()
    return constraint


@dataclass(frozen=True, eq=False)
class Program:
    """The least `bound` (the greatest, if `sign` is −1) over all variables but the `inputs`."""

    origin: Any  # the user's expression
    bound: Any
    constraints: list[Any]
    sign: int
    inputs: list[cp.Variable]

    def copy(self) -> "Program":
        """The program with auxiliary variables of its own."""
        return self._renamed({v.id for v in self.inputs})

    def _renamed(self, kept: set[int]) -> "Program":
        variables = [v for part in (self.bound, *self.constraints) for v in part.variables()]
        new = {
            id(v): v if v.id in kept else cp.Variable(v.shape, **v.attributes)
            for v in (*self.inputs, *variables)
        }
        constraints = [renewed(c.tree_copy(new)) for c in self.constraints]
        inputs = [new[id(v)] for v in self.inputs]
        return Program(self.origin, self.bound.tree_copy(new), constraints, self.sign, inputs)

    def at(self, args: list[Any]) -> cp.Problem:
        """The problem, whose first constraints tie its inputs to `args`."""
        own = self._renamed(set())
        ties = [v == arg for v, arg in zip(own.inputs, args, strict=True)]
        sense = cp.Minimize if self.sign > 0 else cp.Maximize
        return cp.Problem(sense(own.bound), ties + own.constraints)

    @cached_property
    def _held(self) -> tuple[list[cp.Parameter], cp.Problem]:
        parameters = [cp.Parameter(v.shape, complex=v.is_complex()) for v in self.inputs]
        return parameters, self.at(parameters)

    def solve(self, values: list[Array]) -> tuple[float, list[Array]]:
        """The value and its slopes, which are NaN outside the domain."""
        parameters, problem = self._held
        for parameter, variable, value in zip(parameters, self.inputs, values, strict=True):
            parameter.value = dense(variable.project(np.asarray(value)))
        try:
            with warnings.catch_warnings(action="ignore"):
                problem.solve(solver=cp.CLARABEL, warm_start=False, **ACCURACY)
            solved = problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
        except cp.SolverError:
            solved = False
        if not solved:
            return np.nan, [value * np.nan for value in values]
        ties = problem.constraints[: len(values)]
        return problem.value, [-self.sign * np.asarray(tie.dual_value) for tie in ties]

    def __str__(self) -> str:
        """A hash of the data, which is the same in every process."""
        digest = hashlib.sha256(type(self.origin).__name__.encode())
        for part in (self.bound, *self.constraints):
            digest.update(type(part).__name__.encode())
            for constant in part.constants():
                digest.update(dense(constant.value).tobytes())
        return digest.hexdigest()


class Optimum(Atom):
    """Each value costs a solve. It is for places where the loop cannot do the minimising."""

    _allow_complex = True

    def __init__(self, *args: Any) -> None:
        *args_, self.program = args
        self.origin = self.program.origin
        super().__init__(*args_)

    def get_data(self) -> list[Program]:
        return [self.program]

    def numeric(self, values: list[Array]) -> float:
        return self.program.solve(values)[0]

    def slopes(self, w: Array, *values: Array) -> list[Array]:
        return [w * slope for slope in self.program.solve(list(values))[1]]

    def _grad(self, values: list[Array]) -> list[None]:
        return [None] * len(values)

    def shape_from_args(self) -> tuple[int, ...]:
        return self.origin.shape

    def sign_from_args(self) -> tuple[bool, bool]:
        return self.origin.is_nonneg(), self.origin.is_nonpos()

    def is_atom_convex(self) -> bool:
        return self.program.sign > 0

    def is_atom_concave(self) -> bool:
        return self.program.sign < 0

    def is_incr(self, idx: int) -> bool:
        return False

    is_decr = is_incr
