"""Agents that are built alike, as one pair of forms."""

from cmath import isfinite
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from cadmm_cvx.declare.errors import ModelError
from cadmm_cvx.declare.prox_term import FlatTerm
from cadmm_cvx.declare.space import Space
from cadmm_cvx.linalg import matrices
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.split import calculus
from cadmm_cvx.split.form import Form
from cadmm_cvx.split.lifting import Lifted, lift
from cadmm_cvx.split.maps import Map


@dataclass(eq=False)
class Group:
    """Agents that are built alike. Both forms have an entry per agent.

    `role` is "agents", "coupling", "regularizer" or "constraints". The columns of the forms are
    those of `space`, then those of `private`.
    The value of `constraints` is the constraints' violation.
    A `composite` group has no split as it stands. Its `split` is that of its `lifted` objective.
    """

    role: str
    agents: Array
    objective: Form
    constraints: Form
    space: Space
    private: Space = field(default_factory=lambda: Space([]))
    custom: FlatTerm | None = None
    labels: list[str] | None = None
    composite: bool = False

    @property
    def shared(self) -> int:
        return self.space.size

    def name(self, column: int) -> str:
        """The variable's entry that a column stands for."""
        if column < self.shared:
            return self.space.name(column)
        return f"{self.label(0)}'s {self.private.name(column - self.shared)}"

    def label(self, k: int) -> str:
        return self.labels[k] if self.labels else f"agent {self.agents[k]}"

    @cached_property
    def lifted(self) -> Lifted:
        return lift(self.objective, self.constraints, self.shared + self.private.size)

    @property
    def has_maps(self) -> bool:
        """Whether anything is left to linearise. A look at the terms mostly saves lifting them."""
        forms = *self.objective.walk(), *self.constraints.walk()
        plain = any(isinstance(term.fn, Map) for form in forms for term in form.terms)
        return plain or self.lifted.maps.size > 0

    @cached_property
    def split(self) -> calculus.Split:
        return calculus.split(
            self.lifted.objective if self.composite else self.objective, self.shared
        )

    @cached_property
    def moduli(self) -> tuple[Array, Array]:
        """The α that γ must exceed, and which agents also have terms without a modulus."""
        if self.custom:
            return np.array([float(self.custom.term.alpha)]), np.array([False])
        alpha, unbounded = calculus.moduli(self.split, self.shared)
        return alpha, unbounded | self.composite

    @property
    def alpha(self) -> Array:
        return np.where(self.moduli[1], np.inf, self.moduli[0])

    @cached_property
    def convex(self) -> bool:
        if self.custom:
            return not self.custom.term.alpha
        return not (self.composite or self.split.squares.terms or self.split.tangent.terms)

    def take(self, rows: Array) -> "Group":
        labels = [self.labels[k] for k in rows] if self.labels else None
        forms = {"objective": self.objective.take(rows), "constraints": self.constraints.take(rows)}
        return replace(self, agents=self.agents[rows], labels=labels, **forms)  # type: ignore[arg-type]


def _faulty(form: Form) -> Array:
    """Which entries hold NaN or infinite data."""
    bad = ~np.isfinite(form.c)
    if form.B is not None:
        bad |= ~np.isfinite(form.B @ np.full(form.B.shape[1], 1e-9))
    for term in form.terms:
        inner = _faulty(term.arg)
        pieces = inner.reshape(-1, term.width).any(axis=1) if term.width else inner.any()
        for array in (term.weight, *term.params):
            pieces = pieces | ~np.isfinite(array)
        bad[term.owner[pieces]] = True
    return bad


def _is_finite(form: Form) -> bool:
    """By sums of squares, which are quick. They may overflow where the data is sound."""
    arrays = [] if form.B is None else [matrices.stored(form.B).ravel("K")]
    arrays += [form.c, *(a for term in form.terms for a in (term.weight, *term.params))]
    return isfinite(sum(a.dot(a) for a in arrays)) and all(_is_finite(t.arg) for t in form.terms)


def checked(group: Group) -> Group:
    for form in (group.objective, group.constraints):
        if not _is_finite(form) and (bad := np.flatnonzero(_faulty(form))).size:
            raise ModelError(f"{group.label(bad[0])}: its data is not finite (NaN or infinite)")
    return group
