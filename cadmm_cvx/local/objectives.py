"""The value, a subgradient and the prox of each agent of a group, at a point of its own."""

from collections.abc import Callable
from functools import cached_property
from math import isfinite
from typing import Any, NamedTuple

import numpy as np

from cadmm_cvx.certify.claim import FEASIBLE
from cadmm_cvx.common.status import Halt, Status
from cadmm_cvx.declare.errors import ModelError
from cadmm_cvx.linalg import matrices
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.local.batches import Request
from cadmm_cvx.local.block import Block
from cadmm_cvx.local.conic import ConicBlock
from cadmm_cvx.local.convex_model import convex_model, is_own_model
from cadmm_cvx.local.copies import Copies
from cadmm_cvx.local.own_copies import is_smooth, on_copies, steepest, steepest_secants
from cadmm_cvx.local.prox import ProxOperator, RadialProx
from cadmm_cvx.local.routes import Route
from cadmm_cvx.scale.normal import normalised
from cadmm_cvx.scale.units import Settled
from cadmm_cvx.split.form import Form

STEPS = 1000  # of an inner iteration that converges linearly; at a rate of 0.97 they give 13 digits
# The method of multipliers begins with the first of these times the objective's own curvature, and
# then gains two digits a step. With more than the second, a solver's error swamps the multiplier.
PENALTY = 1e2, 1e7
SHORT = 0.3  # of a typical move: a secant that sees the curvature near its middle, and no more


class _Minimum(NamedTuple):
    """Over the private variables. The value is inf where there is no feasible one."""

    value: float
    subgradient: Array


class Objectives:
    """One group's agents, given as `Copies` of their route alone. X is a point, or a row each.

    `route_of` gives the route of another group on the same variables.
    """

    def __init__(self, copies: Copies, route_of: Callable[[Settled], Route]) -> None:
        (self.route,), self.copies, self._route_of = copies.routes, copies, route_of
        self.group = group = self.route.group
        self.count, self.alpha = len(group.agents), group.alpha
        self.smooth = not group.custom and is_smooth(group.objective)
        self._ones = np.ones(self.count)
        self._shape, self._mu = (self.count, copies.size), (np.nan, np.zeros(0))
        self.precision = max([Block.precision, *(block.precision for block in copies.blocks)])
        self._concave = [b for b in copies.blocks if isinstance(b, ConicBlock) and b.linearised]
        first, form = next(iter(copies.blocks), None), group.objective
        alone = len(copies.blocks) == 1 and form.B is None and not (form.c.any() or group.composite)
        self._only = (
            first if alone and type(first) is ProxOperator and not first.indicator else None
        )

    @cached_property
    def _forms(self) -> tuple[Form, Form]:
        return self.group.objective, normalised(self.group.constraints, self.route.settled.frame)

    @cached_property
    def _forms_on_copies(self) -> tuple[Form, ...]:
        return tuple(on_copies(f, np.arange(self.count), self.count) for f in self._forms)

    @cached_property
    def _lifted_transpose(self) -> Any:
        return self.copies.lifts[0][0].T

    def value(self, X: Array) -> Array:
        if X.ndim == 1 and (block := self._only):  # the paper's step 4, in the fewest operations
            pieces = block.term.weight * block.values(block.B.dot(X) + block.c)
            return np.bincount(block.term.owner, pieces, self.count)
        if self.group.custom:
            return np.array([self.copies.blocks[0].value(X.ravel())])  # type: ignore[attr-defined]
        if self.group.private.size:
            return np.array([self._minimum(X.ravel()).value])
        (objective, constraints) = self._forms if X.ndim == 1 else self._forms_on_copies
        x = X.ravel()
        values = objective.value(x)
        if values is objective.c:
            values = values.copy()
        for term in constraints.terms:
            violations = term.fn.value(term.argument(x), *term.params)
            values[~(np.bincount(term.owner, violations, self.count) <= FEASIBLE)] = np.inf
        return values

    def subgradient(self, X: Array) -> Array:
        if self.group.custom or self.group.private.size:
            found = self._minimum(X.ravel()).subgradient[None]
        elif block := self._only:  # in the fewest operations
            t = self.copies.lifts[0][0].dot(X.ravel()) if X.ndim > 1 else block.B.dot(X)
            slopes = block.term.weight * block.loss.slope(t + block.c, *block.params)
            found = self._lifted_transpose.dot(slopes).reshape(self._shape)
        else:
            found = self._gradient(self._forms_on_copies[0], X)
        if not isfinite(np.vdot(found, found)) and np.isfinite(X).all() > np.isfinite(found).all():
            label = self.group.label(int(np.isfinite(found).all(axis=1).argmin()))
            raise Halt(
                Status.solver_error,
                f"{label} has no subgradient at its estimate, which has left its domain or is too "
                "large. Try a shorter step.",
            )
        return found

    def _gradient(self, form: Form, X: Array) -> Array:
        x = X.ravel() if X.ndim > 1 else np.tile(X, self.count)
        return form.gradient(x, self._ones).reshape(self._shape)

    def curvature(self, x: Array) -> Array:
        """A smooth agent's secants are short, at x and at the data. Others must reach a kink."""
        frame, group = self.copies.frame, self.group
        form = on_copies(steepest(group.objective), np.arange(self.count), self.count)

        def gradient(X: Array) -> Array:
            if group.custom or group.private.size:
                return self._minimum(X.ravel()).subgradient[None]
            return self._gradient(form, X)

        move = float(np.linalg.norm(frame.spans))
        way = move + float(np.linalg.norm(x - frame.centre))
        secants = [(x, SHORT * move), (frame.centre, SHORT * move)] if self.smooth else [(x, way)]
        largest = np.max(
            [steepest_secants(gradient, *each, self.count) for each in secants], axis=0
        )
        slopes = np.nan_to_num(np.linalg.norm(gradient(x), axis=1), posinf=0.0)
        return np.where(largest > 0, largest, slopes / way)  # for a linear agent

    def linearised(self, x: Array) -> "Objectives":
        settled, copies = self.route.settled, self.copies
        if is_own_model(settled.group):
            return self
        model = convex_model(settled.group, settled.frame, x)
        own = Copies(
            [self._route_of(Settled(model, settled.frame, model))], copies.frame, copies.model
        )
        own.start(x, x[:0])
        return Objectives(own, self._route_of)

    def prox_by_row(self, k: int, V: Array, mu: Array) -> Array:
        """Agent k's prox, at each row of V and with that row's mu."""
        blocks = self.copies.blocks
        plain = self.route.closed and all(type(b) in (ProxOperator, RadialProx) for b in blocks)
        if not plain or self.group.composite:
            return np.array([self.prox(v, own)[k] for v, own in zip(V, mu.tolist(), strict=True)])
        if not self.alpha.max() < mu.min() <= mu.max() < np.inf:
            self.check(mu.min())
            self.check(mu.max())
        if self.copies.shifted:
            V = V - self.copies.shift.reshape(self._shape)[k] / mu[:, None]
        X = V
        for block, (_, _, shares) in zip(blocks, self.copies.lifts, strict=True):
            assert isinstance(block, ProxOperator)
            T = V @ block.transpose + block.c
            U = block.prox_by_row(T, mu[:, None] * shares)
            X = X + ((U - T) * (shares * (block.owner == k))) @ block.B
        return X

    def check(self, mu: Any) -> None:
        """Raise unless each agent's prox with this mu is a strongly convex problem."""
        for k in np.flatnonzero(~((self.alpha < mu) & (mu < np.inf)))[:1]:
            label, alpha = self.group.label(k), self.alpha[k]
            if alpha == np.inf:
                raise ModelError(
                    f"{label} has no prox, since no weak-convexity modulus is known for it. Its "
                    "subgradient can be used, and the built-in methods linearise it"
                )
            raise ModelError(
                f"a prox needs a finite mu above the weak-convexity modulus alpha; got "
                f"mu={np.broadcast_to(mu, self.count)[k]:g}, and {label} has alpha={alpha:.6g}"
            )

    def _flat(self, V: Array, mu: Any) -> tuple[Array, Array]:
        """Both by entry of the copies. mu is a number, or one for each agent."""
        if isinstance(mu, np.ndarray) or mu != self._mu[0]:
            self.check(mu)
            by_entry = np.broadcast_to(mu * 1.0, self.count).repeat(self.copies.size)
            self._mu = np.nan if isinstance(mu, np.ndarray) else mu, by_entry
        return (V if V.ndim > 1 else np.broadcast_to(V, self._shape)).ravel(), self._mu[1]

    def requests(self, V: Array, mu: Any) -> list[Request]:
        """What `prox` will ask, if that can be solved together with other groups."""
        v, mu = self._flat(V, mu)
        return self.copies.requests(v, mu) if np.isfinite(v).all() and not self._concave else []

    def prox(self, V: Array, mu: Any) -> Array:
        v, mu = self._flat(V, mu)
        if not self.route.closed and not np.isfinite(v).all():  # a solver would take the blame
            return np.full(self._shape, np.nan)
        x = self._prox(v, mu)
        return (x.copy() if x is v else x).reshape(self._shape)

    def _prox(self, v: Array, mu: Array) -> Array:
        """A concave part is replaced by its tangent at the last answer, until that settles."""
        if not self._concave:
            return self.copies.prox(v, mu)
        (block,), x = self._concave, v
        for _ in range(STEPS):
            block.anchor_rows(self.copies.lifts[0][0] @ x)
            x = self.copies.prox(v, mu)
            if block.drift() <= block.precision**2 * (block.scaling @ block.length**2):
                break
        return x

    def _minimum(self, x: Array) -> _Minimum:
        """For one agent that is known by its prox: the method of multipliers, on u = x."""
        if self.group.composite:
            raise ModelError(
                f"{self.group.label(0)} has private variables inside a nonlinear map, so its least "
                "value over them is not known. The built-in methods take such agents"
            )
        (block,), s, gap = self.copies.blocks, 0 * x, np.inf
        if not np.isfinite(x).all():
            return _Minimum(np.nan, x * np.nan)
        mu, most = np.multiply(PENALTY, block.scaling.max())
        length = block.length.max()
        enough = max(block.precision, matrices.EPSILON * np.abs(x).max() / length)
        for _ in range(STEPS):
            u = self._prox(x + s / mu, np.full(len(x), mu))
            s, last, gap = s + mu * (x - u), gap, np.abs(x - u).max() / length
            if gap <= enough or (gap > last / 2 and mu >= most):
                break
            mu *= 10 if gap > last / 2 else 1
        if gap > max(FEASIBLE, 10 * enough):
            return _Minimum(np.inf, x * np.nan)
        return _Minimum(block.measure(u, block.B @ u + block.c).value + s @ (x - u), s)


def prox_of_sum(parts: list[Objectives], V: Array, mu: Array) -> Array:
    """The prox of all these groups' agents together, at each row of V, by Dykstra's method.

    The last group has the last word, so if that holds the constraints, the answer meets them.
    """
    terms = [(part, k) for part in parts for k in range(part.count)]
    if len(terms) == 1:
        return parts[0].prox_by_row(0, V, mu)
    precision = max(part.precision for part in parts)
    X, corrections = V, np.zeros((len(terms), *V.shape))
    for _ in range(STEPS):
        moved = 0.0
        for (part, k), correction in zip(terms, corrections, strict=True):
            last, X = X, part.prox_by_row(k, X + correction, mu)
            correction += last - X
            moved = max(moved, np.abs(last - X).max())
        if not moved > precision * np.abs([V, X]).max():
            break
    return X
