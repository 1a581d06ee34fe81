"""Write out what cvxpy defines by a problem of its own, such as `perspective` and `indicator`.

Where the objective rises with such a convex function, it becomes a bound, with constraints and
private variables, and the loop does its minimising. Anywhere else it becomes an `Optimum`.
A long `cumsum` becomes private variables too, since as a matrix it is a dense triangle.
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
from cadmm_cvx.declare.trees import IMPLICIT, PartialProblem, contents, indicator, is_hollow, nodes
from cadmm_cvx.split.known import direction
from cadmm_cvx.split.optimum import Optimum, Program
from cadmm_cvx.split.wording import refusal

# For each argument of a constraint: 1 if the constraint prefers it small, and −1 if large.
PREFERRED = {cp.constraints.Inequality: (1, -1), cp.NonPos: (1,), cp.NonNeg: (-1,)}
LONG = 200  # entries of a running sum. Up to here its triangle is the quicker.


def _is_long_sum(node: Any) -> bool:
    if type(node) is not cp.cumsum or not node.is_affine() or node.is_complex():
        return False
    return (node.size if node.axis is None else node.shape[node.axis]) > LONG


def has_long_sum(member: Member) -> bool:
    if cp.cumsum not in member.contents.classes or member.count > 1:
        return False
    return any(map(_is_long_sum, nodes([member.objective, *member.constraints])))


def written_out(member: Member, spaces: list[Space], sums: bool = False) -> Member:
    """The same agent in plain atoms, at the parameters' current values.

    Its new variables are private. Those of the `spaces` have their columns already. Long running
    `sums` are written out on request.
    """
    writer = _Writer(sums=sums)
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

    def __init__(self, nested: bool = False, sums: bool = False) -> None:
        self.nested, self._sums = nested, sums
        self._totals: dict[tuple[int, Any], tuple[Any, Any]] = {}  # with the terms, kept alive
        self.constraints: list[Any] = []

    def expression(self, node: Any, way: int) -> Any:
        if type(node) in IMPLICIT and not node.is_constant():
            return self._implicit(node, way)
        if not isinstance(node, Atom) or node.is_constant():
            return node
        if self._sums and _is_long_sum(node):
            return self._running(node)
        way *= bool(node.is_atom_convex() if way > 0 else node.is_atom_concave())
        ways = (way * direction(node, k) for k in range(len(node.args)))
        return _rebuilt(node, list(map(self.expression, node.args, ways)))

    def constraint(self, given: Any) -> None:
        given = _valued(given)
        ways = PREFERRED.get(type(given), (0,) * len(given.args))
        self.constraints.append(_rebuilt(given, list(map(self.expression, given.args, ways))))

    def _running(self, node: Any) -> Any:
        if (key := (id(node.args[0]), node.axis)) not in self._totals:
            terms, totals = self.expression(node.args[0], 0), cp.Variable(node.shape)
            terms, axis = cp.reshape(terms, node.shape, order="C"), (node.axis or 0) % node.ndim
            first, before, after = ((slice(None),) * axis + (s,) for s in np.s_[:1, :-1, 1:])
            self.constraints += [
                totals[first] == terms[first],
                totals[after] - totals[before] == terms[after],
            ]
            self._totals[key] = totals, node
        return self._totals[key][0]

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
