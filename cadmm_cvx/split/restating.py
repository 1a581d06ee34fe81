"""An atom or a cone on new arguments, in a spelling that cvxpy's solvers get right."""

from copy import copy
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.wraps import symmetric_wrap
from cvxpy.atoms.axis_atom import AxisAtom
from cvxpy.reductions.cone2cone.approx import OpRelEntrConeQuad_canon, RelEntrConeQuad_canon

from cadmm_cvx.split.known import is_even
from cadmm_cvx.split.optimum import Optimum, renewed
from cadmm_cvx.split.slopes import axes_to_rows

FINE = 2**16  # the denominator of an exponent that is to be right to the accuracy of a solve


def restated(atom: Any, args: list[Any]) -> tuple[Any, list[Any]]:
    """With the auxiliary constraints that it needs. Its entries keep their order."""
    if isinstance(atom, cp.Constraint):
        return _cone(atom, args)
    if type(atom) is Optimum:
        problem = atom.program.at(args)
        return problem.objective.expr, problem.constraints
    if type(atom) is cp.PowerApprox and atom.approx_error > FINE**-2:
        base = cp.abs(args[0]) if is_even(atom) else args[0]
        return cp.power(base, float(atom.p.value), FINE), []
    if type(atom) is cp.quantum_rel_entr and args[1].is_constant():
        sizes, vectors = np.linalg.eigh(args[1].value)
        if sizes.min() > 0:  # then the entropy alone is left, whose cones are few and exact
            linear = cp.vdot((vectors * np.log(sizes)) @ vectors.conj().T, args[0])
            linear = cp.real(linear) if linear.is_complex() else linear
            return -cp.von_neumann_entr(args[0]) - linear, []
    atom = copy(atom)
    if type(atom) is cp.sum_largest:  # cvxpy's own is unbounded for any larger k
        atom.k = min(atom.k, args[0].size // atom.size)
    elif type(atom) is cp.lambda_sum_largest:
        atom.k = min(atom.k, args[0].shape[-1])
    if isinstance(atom, cp.lambda_max) and args[0].ndim > 2:  # a complex stack would fail
        return cp.hstack([atom.copy([args[0][k]]) for k in np.ndindex(atom.shape)]), []
    if type(atom) is cp.quad_over_lin and atom.axis is not None and args[0].is_complex():
        args = [cp.abs(args[0]), args[1]]  # cvxpy's real form of it mixes up the axes
    if isinstance(atom, AxisAtom) and type(atom) is not cp.cummax:
        args = [_in_rows(atom, args[0]), *args[1:]]
    return atom.copy(args), []


def _in_rows(atom: Any, arg: Any) -> Any:
    """Some atoms fail with `keepdims`, or on a stack. So turn the atom to the rows of a matrix."""
    atom.keepdims = False
    if arg.ndim <= 2 or atom.axis is None:
        return arg
    order = np.moveaxis(np.arange(arg.size).reshape(arg.shape), *axes_to_rows(atom, arg.ndim))
    atom.axis = 1
    return cp.reshape(cp.vec(arg, order="C")[order.ravel()], (atom.size, -1), order="C")


def _real_form(matrix: Any) -> Any:
    real, imag = cp.real(matrix + 0j), cp.imag(matrix + 0j)
    return cp.bmat([[real, -imag], [imag, real]])


def _cone(cone: Any, args: list[Any]) -> tuple[Any, list[Any]]:
    if type(cone) is cp.PSD and args[0].is_complex():
        return cp.PSD(_real_form(args[0])), []  # cvxpy would read only half of its multiplier
    if type(cone) is cp.PowCone3DApprox:
        return cp.PowCone3D(*args, cone.alpha), []
    if type(cone) is cp.RelEntrConeQuad:
        return RelEntrConeQuad_canon(cone.copy([cp.vec(arg, order="C") for arg in args]), None)
    if type(cone) is cp.OpRelEntrConeQuad:
        if any(arg.is_complex() for arg in args):
            args = list(map(_real_form, args))
        # Its auxiliary constraints make Y and Z symmetric.
        first, rest = OpRelEntrConeQuad_canon(cone.copy(list(map(symmetric_wrap, args))), None)
        symmetry = [] if cone.args[0].is_hermitian() else [args[0] == args[0].T]
        return first, rest + symmetry
    return renewed(cone.copy(args)), []
