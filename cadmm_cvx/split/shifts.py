"""Follow parameters that are only added, as a measured state or a target is, without lowering anew.

Each such constant is read once as if it were a variable. What the rules make of that holds for all
its values, and its columns say how the forms' constants move.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.vstack import Vstack

from cadmm_cvx.declare.declaration import Declaration, Member
from cadmm_cvx.declare.errors import ModelError
from cadmm_cvx.declare.space import Space
from cadmm_cvx.declare.trees import value_of
from cadmm_cvx.linalg import matrices
from cadmm_cvx.linalg.matrices import Array, Matrix, dense, join
from cadmm_cvx.split.bounds import FAR
from cadmm_cvx.split.form import Form
from cadmm_cvx.split.group import Group
from cadmm_cvx.split.model import Model

ADDING = {
    AddExpression,
    Hstack,
    Vstack,
    Concatenate,
    cp.constraints.Equality,
    cp.constraints.Inequality,
}
ALIKE = 1e-12  # of a row's terms: the two readings add them in other orders


class Mismatch(Exception):
    """The rules made use of a constant's value."""


class Freed:
    """A declaration with a shared variable in the place of each added constant that has parameters.

    `constants` has those nodes. The parameters with the ids in `fixed` also act in other ways.
    """

    def __init__(self, given: Declaration) -> None:
        self.constants: list[Any] = []
        self._variables: list[cp.Variable] = []
        self._copies: dict[int, Any] = {}
        self.declaration = new = copy(given)
        for name, item in vars(given).items():
            if isinstance(item, Member):
                vars(new)[name] = self._member(item)
            elif isinstance(item, list):
                vars(new)[name] = list(map(self._member, item))
        new.space = Space(given.space.variables + self._variables, like=given.space)
        vars(new)["is_dcp"] = given.is_dcp
        self.fixed = set[int]().union(*(member.parameters for member in new.members))

    def _member(self, member: Member) -> Member:
        if not member.parameters or not member.contents.plain:
            return member
        objective, *constraints = map(self._copied, (member.objective, *member.constraints))
        return replace(member, objective=objective, constraints=constraints)

    def _copied(self, node: Any) -> Any:
        if id(node) not in self._copies:
            adds = type(node) in ADDING
            args = [
                self._free(a) if a.is_constant() and adds else self._below(a) for a in node.args
            ]
            same = all(a is b for a, b in zip(args, node.args, strict=True))
            self._copies[id(node)] = node if same else node.copy(args)
        return self._copies[id(node)]

    def _below(self, node: Any) -> Any:
        return node if node.is_constant() else self._copied(node)

    def _free(self, node: Any) -> Any:
        if not (node.size and node.is_real() and node.parameters()):
            return node
        if id(node) not in self._copies:
            self.constants.append(node)
            self._variables.append(cp.Variable(node.shape))
            self._copies[id(node)] = self._variables[-1]
        return self._copies[id(node)]


class _Moved(NamedTuple):
    """A form's constant is c + P·θ, if P is not None. `args` has the same for its terms."""

    c: Array
    P: Matrix | None
    args: list["_Moved | None"]


class Shifts:
    """How a model's constants follow θ, the values of the `Freed` constants."""

    def __init__(self, model: Model, freed: Freed) -> None:
        """Raises `Mismatch`."""
        self.model, self.freed, top = model, freed, model.space.size
        self._own, theta = slice(top, freed.declaration.space.size), self._theta()
        if theta is None or model.as_stated:
            raise Mismatch
        try:
            free = type(model)(freed.declaration)
        except ModelError as error:
            raise Mismatch from error
        if len(free.every) != len(model.every):
            raise Mismatch
        self._moves = {
            group: self._of_group(group, other, theta)
            for group, other in zip(model.every, free.every, strict=True)
        }

    def _theta(self) -> Array | None:
        """None if a number might stand for no bound."""
        theta = join([dense(value_of(node)).ravel() for node in self.freed.constants])
        return theta if (np.abs(theta) < FAR).all() else None

    def _of_group(self, group: Group, free: Group, theta: Array) -> list[_Moved | None]:
        if group.composite != free.composite or not np.array_equal(group.agents, free.agents):
            raise Mismatch
        return [
            self._of_form(group.objective, free.objective, theta, constraint=False),
            self._of_form(group.constraints, free.constraints, theta, constraint=True),
        ]

    def _of_form(self, form: Form, free: Form, theta: Array, constraint: bool) -> _Moved | None:
        """A constraint's rows may have been scaled in the one and not in the other."""
        if form.size != free.size or not _have_like_terms(form, free):
            raise Mismatch
        pairs = zip(form.terms, free.terms, strict=True)
        args = [self._of_form(a.arg, b.arg, theta, constraint) for a, b in pairs]
        c, P, rest = free.c, None, np.zeros((2, form.size))
        if free.B is not None:
            P, rest = sp.csr_array(free.B[:, self._own]), _probed(free.B, self._own)
            P = P if P.count_nonzero() else None
        own = 0 * rest if form.B is None else _probed(form.B, slice(0))
        factors = np.divide(own[1], rest[1], out=np.ones(form.size), where=rest[1] > 0)
        if P is not None:
            if constraint and not form.terms and (matrices.row_counts(P) * (own[1] == 0)).any():
                raise Mismatch  # a row without variables is rounded by its value
            c, P = c * factors, matrices.tidy(matrices.scale(P, factors))
            sizes = np.abs(c) + abs(P) @ np.abs(theta)
            if (np.abs(c + P @ theta - form.c) > ALIKE * sizes).any():
                raise Mismatch
        elif not np.allclose(c * factors, form.c, ALIKE, 0):
            raise Mismatch
        if (np.abs(rest[0] * factors - own[0]) > ALIKE * own[1]).any():
            raise Mismatch
        return None if P is None and not any(args) else _Moved(c, P, args)

    def present(self) -> Model | None:
        """The model at the parameters' present values. It shares all matrices with the first."""
        if (theta := self._theta()) is None:
            return None

        def moved(group: Group) -> Group:
            if not any(moves := self._moves[group]):
                return group
            objective = _at(group.objective, moves[0], theta)
            constraints = _at(group.constraints, moves[1], theta)
            return replace(group, objective=objective, constraints=constraints)

        return self.model.changed(moved).copy()


def _at(form: Form, moved: _Moved | None, theta: Array) -> Form:
    if moved is None:
        return form
    pairs = zip(form.terms, moved.args, strict=True)
    terms = tuple(t if own is None else t.but(arg=_at(t.arg, own, theta)) for t, own in pairs)
    return Form(form.B, form.c if moved.P is None else moved.c + moved.P @ theta, terms)


def _probed(B: Matrix, skipped: slice) -> Array:
    """Each row's value at a point in general position, and its size, without some columns."""
    kept = np.ones(B.shape[1], bool)
    kept[skipped] = False
    point = np.cos(kept.cumsum() ** 2.0) * kept
    return np.array([B @ point, abs(B) @ (1.0 * kept)])


def _have_like_terms(a: Form, b: Form) -> bool:
    def facts(form: Form) -> Iterator[Any]:
        for term in form.terms:
            yield from (term.fn.name, term.width, term.owner, term.weight, *term.params)

    ours, theirs = list(facts(a)), list(facts(b))
    real = not (a.is_complex or b.is_complex)
    return real and len(ours) == len(theirs) and all(map(np.array_equal, ours, theirs))
