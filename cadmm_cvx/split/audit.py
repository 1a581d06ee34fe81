"""The net under the rules: at a few points, a form must have cvxpy's own value."""

from collections.abc import Callable, Container
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.quad_form import QuadForm

from cadmm_cvx.declare.errors import ModelError
from cadmm_cvx.declare.space import Space
from cadmm_cvx.declare.spelling import quote
from cadmm_cvx.declare.trees import value_of
from cadmm_cvx.linalg.matrices import Array, dense, spans
from cadmm_cvx.split import known, literal
from cadmm_cvx.split.form import Form

# The ranges of the entries at each point: inside most domains, of either sign, and past most kinks.
RANGES = np.array([[0.5, 1.5], [-1.0, 1.0], [-20.0, 20.0]])
TELLING = (1, 0, 2)  # the order in which to try them, if one must do
EQUAL = 1e-12  # values this close, beside their own size, need no closer look
APART = 1e-5  # of the size of its terms. Rules may drop what is rounding in the data, up to 1e-6.
JOLT = 1e-9  # a relative change of the arguments, far above rounding, which shows any cancellation
Values = dict[tuple[int, int], Any]  # cvxpy's, by a node's id and a point's number


class Audit:
    """Compares forms over one space with cvxpy's values. The user's variables keep theirs.

    `reused` has the ids of nodes that many expressions may share, whose values are kept.
    """

    def __init__(self, space: Space, lower: Callable[[Any], Form], reused: Container[int]) -> None:
        self._lower, self._rng = lower, np.random.default_rng(0)
        self._reused, self._kept = reused, Values()
        low, high = RANGES.T[..., None]
        sizes = [variable.size for variable in space.variables]
        self._points = low + (high - low) * self._rng.random((len(RANGES), sum(sizes)))
        self._variables = {
            variable.id: self._fitting(variable, self._points[:, span])
            for variable, span in zip(space.variables, spans(sizes), strict=True)
        }
        if any(variable.num_attributes for variable in space.variables):
            flat = [space.coordinates(v, self._variables[v.id]) for v in space.variables]
            self._points = np.hstack(flat)

    def _fitting(self, variable: cp.Variable, values: Array) -> Array:
        """A value for each point. cvxpy gives it its structure, so our bases are checked too."""
        if variable.num_attributes and variable.is_complex():
            values = values * np.exp(1j * self._rng.random(values.shape))
        values = values.reshape(len(RANGES), *variable.shape)
        return _structured(variable, values) if variable.num_attributes else values

    def check(self, node: Any, form: Form, thorough: bool) -> None:
        """Raise `ModelError` with the smallest part of the node that is misread."""
        memo = Values()
        if thorough or not self._agrees(node, form, memo):
            self._checked(node, form, memo)

    def _agrees(self, node: Any, form: Form, memo: Values) -> bool:
        """At the first point where cvxpy has a value. Misread data shows at nearly any point."""
        for k in TELLING:
            if np.isfinite(theirs := dense(self._at(k, node, memo)).ravel()).all():
                error = np.abs(form.value(point := self._points[k]) - theirs)
                close = (error <= EQUAL * np.abs(theirs)).all()
                return bool(close or (error <= EQUAL * form.magnitude(point)).all())
        return False

    def _checked(self, node: Any, form: Form, memo: Values) -> Array:
        """Our values. Rounding grows through a tree, so a misfit is judged one atom at a time."""
        ours = np.array([form.value(point) for point in self._points])
        theirs = np.reshape([*map(dense, self._theirs(node, memo))], ours.shape)
        error = np.abs(ours - theirs)
        if (error.max(axis=0) < EQUAL * np.abs(theirs).max(axis=0)).all():
            return ours
        seen = np.isfinite(theirs)
        largest = np.max(np.abs(theirs), axis=0, where=seen, initial=-1.0)  # −1 if unseen
        if np.all(np.max(error, axis=0, where=seen, initial=0.0) <= EQUAL * largest):
            return ours
        if isinstance(node, cp.Variable):
            expected, spread = theirs, 0 * error
        else:
            expected, spread = self._one_step(node, [self._argument(a, memo) for a in node.args])
        sizes = np.array([form.magnitude(point) for point in self._points])
        if (wrong := np.abs(ours - expected) > APART * sizes + spread).any():
            raise ModelError(
                f"{quote(node)} would be misread: at a test point its value here is "
                f"{ours[wrong][0]:.6g}, and cvxpy's is {expected[wrong][0]:.6g}"
            )
        return ours

    def _argument(self, arg: Any, memo: Values) -> Any:
        """Our values, which are NaN where they lack the sign that the rules rely on."""
        if arg.is_constant():
            return self._theirs(arg, memo)
        try:
            form = self._lower(arg)
        except ModelError:  # it is read only together with the atom around it
            return self._theirs(arg, memo)
        values = self._checked(arg, form, memo).reshape(len(RANGES), *arg.shape)
        return _signed(arg, values if arg.is_complex() else values.real)

    def _one_step(self, node: Any, args: list[Any]) -> tuple[Array, Array]:
        """The atom's values at these arguments, and how far rounding may move them."""

        def jolted(value: Any) -> Any:
            if not isinstance(value, np.ndarray | np.number):
                return value
            return value * (1 + JOLT * self._rng.standard_normal(value.shape))

        points = list(zip(*args, strict=True))
        plain = np.array([_numeric(node, list(values)).ravel() for values in points])
        moved = np.array([_numeric(node, list(map(jolted, values))).ravel() for values in points])
        spread = np.abs(moved - plain)
        if type(node) is QuadForm:  # near P's null space, our own terms are smaller than P's
            spread += APART * np.array(
                [_numeric(node, [*map(abs, v)]).real.ravel() for v in points]
            )
        return plain, spread

    def _theirs(self, node: Any, memo: Values) -> list[Any]:
        return [self._at(k, node, memo) for k in range(len(RANGES))]

    def _at(self, k: int, node: Any, memo: Values) -> Any:
        if not node.args:
            return value_of(node) if node.is_constant() else self._variables[node.id][k]
        values, key = self._kept if id(node) in self._reused else memo, (id(node), k)
        if key not in values:
            if node.is_constant():
                values[key] = value_of(node)
            else:
                values[key] = _numeric(node, [self._at(k, arg, memo) for arg in node.args])
        return values[key]


def _structured(variable: cp.Variable, values: Array) -> Array:
    has = variable.attributes
    if has["symmetric"] or has["hermitian"] or has["PSD"]:  # definite at the first point
        values[0] += 2 * RANGES[0, 1] * variable.shape[-1] * np.eye(variable.shape[-1])
    if has["imag"]:
        values = 1j * values.imag
    if has["symmetric"]:
        values = (values + np.swapaxes(values, -1, -2)) / 2
    elif has["hermitian"] or has["PSD"] or has["NSD"]:
        values = cp.Variable(values.shape, hermitian=True).project(values)
    elif has["diag"]:
        values = values * np.eye(variable.shape[-1])
    elif has["sparsity"]:
        pattern = np.zeros(variable.shape)
        pattern[variable.sparse_idx] = 1.0
        values = values * pattern
    return -np.abs(values) if variable.is_nonpos() else values


def _signed(node: Any, values: Array) -> Array:
    wrong = (values.real < 0) & bool(node.is_nonneg()) | (values.real > 0) & bool(node.is_nonpos())
    return np.where(wrong, np.nan, values)


def _numeric(node: Any, values: list[Any]) -> Array:
    """NaN where cvxpy has no value."""
    try:
        if literal.is_polynomial(node):  # what it means below 0 depends on the whole problem
            return np.where(values[0] >= 0, node.numeric(values), np.nan)
        if type(node) in known.ATOMS and type(node) not in (QuadForm, cp.xexp):
            return np.reshape(known.value(node, list(map(dense, values))), node.shape).real
        return dense(node.numeric(values)).reshape(node.shape)
    except (ValueError, TypeError):
        return np.full(node.shape, np.nan)
