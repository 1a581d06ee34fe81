"""Write out what cvxpy defines by a problem of its own, such as `perspective` and `indicator`.

Where the objective rises with such a convex function, it becomes a bound, with constraints and
private variables, and the loop does its minimising. Anywhere else it becomes an `Optimum`.
"""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.atom import Atom
from cvxpy.reductions.dcp2cone.canonicalizers.suppfunc_canon import suppfunc_canon
from cvxpy.reductions.dcp2cone.dcp2cone import Dcp2Cone

from cadmm_cvx.declare.declaration import Member
from cadmm_cvx.declare.errors import ModelError
from cadmm_cvx.declare.space import Space
from cadmm_cvx.declare.spelling import quote
from cadmm_cvx.declare.trees import IMPLICIT, PartialProblem, contents, indicator, is_hollow
from cadmm_cvx.split.known import direction
from cadmm_cvx.split.optimum import Optimum, Program
from cadmm_cvx.split.wording import refusal

# For each argument of a constraint: 1 if the constraint prefers it small, and −1 if large.
PREFERRED = {cp.constraints.Inequality: (1, -1), cp.NonPos: (1,), cp.NonNeg: (-1,)}


def written_out(member: Member, spaces: list[Space]) -> Member:
    """The same agent in plain atoms, at the parameters' current values.

    Its new variables are private. Those of the `spaces` have their columns already.
    """
    writer = _Writer()
    objective = writer.expression(_valued(member.objective), 1)
    for constraint in member.constraints:
        writer.constraint(constraint)
    known = {key for space in spaces for key in space.columns} | {v.id for v in member.private}
    found = contents([objective, *writer.constraints]).leaves
    new = [v for v in found if isinstance(v, cp.Variable) and v.id not in known]
    constraints = writer.constraints + [c for v in new for c in v.domain]
    return replace(
        member, objective=objective, constraints=constraints, private=member.private + new
    )


def _rebuilt(node: Any, args: list[Any]) -> Any:
    if all(new is old for new, old in zip(args, node.args, strict=True)):
        return node
    copy = node.copy(args)
    if isinstance(node, cp.Constraint):
        copy.dual_variables = node.dual_variables
    return copy


def _valued(node: Any) -> Any:
    """With constants for the parameters, so that their signs are known, and for hollow nodes."""
    if is_hollow(node):
        return cp.Constant(np.ones(node.shape))
    if isinstance(node, cp.Parameter):
        return cp.Constant(node.value)
    if type(node) in IMPLICIT:
        return node
    return _rebuilt(node, [_valued(arg) for arg in node.args])


class _Writer:
    """Gathers constraints. A `way` is 1 where less is better, −1 where more is, and else 0.

    A `partial_optimize` that is `nested` in another cannot tell which variables are its own.
    """

    def __init__(self, nested: bool = False) -> None:
        self.nested = nested
        self.constraints: list[Any] = []

    def expression(self, node: Any, way: int) -> Any:
        if type(node) in IMPLICIT and not node.is_constant():
            return self._implicit(node, way)
        if not isinstance(node, Atom) or node.is_constant():
            return node
        way *= bool(node.is_atom_convex() if way > 0 else node.is_atom_concave())
        ways = (way * direction(node, k) for k in range(len(node.args)))
        return _rebuilt(node, list(map(self.expression, node.args, ways)))

    def constraint(self, given: Any) -> None:
        given = _valued(given)
        ways = PREFERRED.get(type(given), (0,) * len(given.args))
        self.constraints.append(_rebuilt(given, list(map(self.expression, given.args, ways))))

    def _implicit(self, node: Any, way: int) -> Any:
        program = _program(node, self.nested)
        if type(node) is PartialProblem and not self.nested:
            program = program.copy()
        if way == program.sign:
            self.constraints += program.constraints
            return cp.reshape(program.bound, node.shape, order="C")
        if type(node) is indicator:
            raise ModelError(
                f"{quote(node)} can only be added, with a positive weight, since it is infinite "
                "wherever its constraints fail"
            )
        if type(node) is cp.perspective:  # subtracted, it would be best outside its domain
            self.constraints += [_scaled(c, node) for c in _valued(node.f).domain if _is_cone(c)]
        return Optimum(*program.inputs, program)


def _program(node: Any, nested: bool) -> Program:
    if not (node.is_convex() or node.is_concave()):
        raise refusal(node, "it is neither convex nor concave")
    sign, writer = 1 if node.is_convex() else -1, _Writer(nested or type(node) is PartialProblem)
    inputs = [v for v in contents([node]).leaves if isinstance(v, cp.Variable)]
    if type(node) is indicator:
        bound = cp.Constant(0.0)
        for constraint in node.args:
            writer.constraint(constraint)
    elif type(node) is PartialProblem:
        bound = writer.expression(_valued(node.args[0].objective.expr), sign)
        for constraint in node.args[0].constraints:
            writer.constraint(constraint)
    elif type(node) is cp.perspective:
        bound, writer.constraints = _perspective(node, sign)
    else:
        bound, writer.constraints = suppfunc_canon(node, [_valued(node.args[0])])
    return Program(node, bound, writer.constraints, sign, inputs)


def _perspective(node: Any, sign: int) -> tuple[Any, list[Any]]:
    """In the conic form of f(x), every constant times s gives that of s·f(x/s)."""
    if any(leaf.is_complex() for leaf in (*node.f.variables(), *node.f.constants())):
        raise refusal(node, "cvxpy has no perspective of complex terms")
    writer = _Writer()
    objective = cp.Minimize(sign * writer.expression(_valued(node.f), sign))
    conic = Dcp2Cone().apply(cp.Problem(objective, writer.constraints))[0]
    cones = [_scaled(cone, node) for cone in conic.constraints]
    return sign * _homogeneous(conic.objective.expr, node), cones


def _is_cone(constraint: Any) -> bool:
    return all(arg.is_affine() for arg in constraint.args)


def _scaled(cone: Any, perspective: Any) -> Any:
    return cone.copy([_homogeneous(arg, perspective) for arg in cone.args])


def _homogeneous(affine: Any, perspective: Any) -> Any:
    zeros = {id(v): cp.Constant(np.zeros(v.shape)) for v in affine.variables()}
    constant = affine.tree_copy(zeros)
    return affine - constant + cp.sum(perspective.args[0]) * constant
