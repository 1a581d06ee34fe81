"""An atom or a cone on new arguments, in a spelling that cvxpy's solvers get right."""

from copy import copy
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.wraps import symmetric_wrap
from cvxpy.atoms.axis_atom import AxisAtom
from cvxpy.reductions.cone2cone.approx import OpRelEntrConeQuad_canon, RelEntrConeQuad_canon

from cadmm_cvx.split.optimum import Optimum, renewed


def restated(atom: Any, args: list[Any]) -> tuple[Any, list[Any]]:
    """With the auxiliary constraints that it needs. Its entries keep their order."""
    if isinstance(atom, cp.Constraint):
        return _cone(atom, args)
    if type(atom) is Optimum:
        problem = atom.program.at(args)
        return problem.objective.expr, problem.constraints
    atom = copy(atom)
    if type(atom) is cp.sum_largest:  # cvxpy's own is unbounded for any larger k
        atom.k = min(atom.k, args[0].size // atom.size)
    elif type(atom) is cp.lambda_sum_largest:
        atom.k = min(atom.k, args[0].shape[-1])
    if isinstance(atom, cp.lambda_max) and args[0].ndim > 2:  # a complex stack would fail
        return cp.hstack([atom.copy([args[0][k]]) for k in np.ndindex(atom.shape)]), []
    if isinstance(atom, AxisAtom) and type(atom) is not cp.cummax:
        args = [_in_rows(atom, args[0]), *args[1:]]
    return atom.copy(args), []


def _in_rows(atom: Any, arg: Any) -> Any:
    """Some atoms fail along an axis of a stack. So turn the atom to the rows of a matrix."""
    if arg.ndim <= 2 or atom.axis is None:
        return arg
    axes = np.atleast_1d(atom.axis).tolist()[::-1]  # as geo_mean orders its weights
    order = np.moveaxis(np.arange(arg.size).reshape(arg.shape), axes, range(-len(axes), 0))
    atom.axis, atom.keepdims = 1, False
    return cp.reshape(cp.vec(arg, order="C")[order.ravel()], (atom.size, -1), order="C")


def _cone(cone: Any, args: list[Any]) -> tuple[Any, list[Any]]:
    if type(cone) is cp.PowCone3DApprox:
        return cp.PowCone3D(*args, cone.alpha), []
    if type(cone) is cp.RelEntrConeQuad:
        return RelEntrConeQuad_canon(cone.copy([cp.vec(arg, order="C") for arg in args]), None)
    if type(cone) is cp.OpRelEntrConeQuad:
        if any(arg.is_complex() for arg in args):
            parts = ((cp.real(arg + 0j), cp.imag(arg + 0j)) for arg in args)
            args = [cp.bmat([[real, -imag], [imag, real]]) for real, imag in parts]
        # Its auxiliary constraints make Y and Z symmetric.
        first, rest = OpRelEntrConeQuad_canon(cone.copy(list(map(symmetric_wrap, args))), None)
        symmetry = [] if cone.args[0].is_hermitian() else [args[0] == args[0].T]
        return first, rest + symmetry
    return renewed(cone.copy(args)), []
