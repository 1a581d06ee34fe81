"""A composite agent's cvxpy problem, whose parameters are its linearisation."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cadmm_cvx.declare.losses import SQUARE, ZERO
from cadmm_cvx.declare.space import Space
from cadmm_cvx.linalg import matrices
from cadmm_cvx.linalg.matrices import Array, Matrix
from cadmm_cvx.local import view
from cadmm_cvx.local.linearisation import Linearisation, extended
from cadmm_cvx.local.statement import Statement
from cadmm_cvx.local.subproblem import Subproblem
from cadmm_cvx.scale.frame import Frame, changed
from cadmm_cvx.scale.normal import normalised
from cadmm_cvx.split.form import Form, Term, total
from cadmm_cvx.split.group import Group
from cadmm_cvx.split.wording import formula

BATCH = 500  # entries of the Jacobian in one parameter; cvxpy's time grows with the square
ROUNDNESS = 1e-2  # of an agent's scale, spread over all that its maps see: they will turn


def _way_in(term: Term) -> sp.csr_array:
    """For each slack of a constraint, the change of its argument that undoes a violation of 1."""
    size = term.arg.size
    if term.width:
        eye = sp.eye_array(size, format="csr")
        return sp.hstack([-eye, eye], format="csr") if term.fn is ZERO else -eye
    slot, way = term.fn.slots[0], np.zeros(size)
    first = np.eye(slot.shape[-1]) if term.fn.name == "psd" else 1.0
    way[: int(np.prod(slot.shape))] = np.broadcast_to(first, slot.shape).ravel()
    return sp.csr_array(way[:, None])


def _padded(form: Form, more: int) -> Form:
    def pad(B: Matrix) -> Matrix:
        return matrices.tidy(sp.hstack([sp.csr_array(B), sp.csr_array((B.shape[0], more))]))

    return form.map(pad) if more else form


def round_view(model: Linearisation, shared: int) -> view.View:
    """The view in which the agent is round, where it is linearised now."""
    lifted, frame, n = model.lifted, model.frame, model.columns
    chain = matrices.tidy(sp.vstack([sp.eye_array(n), sp.csr_array(model.J)]))
    objective = normalised(lifted.objective, model.whole)
    constraints = normalised(total([lifted.constraints, lifted.elastic]), model.whole)
    seen = model.chain.seen
    added = 0.0 if objective.B is None else abs(objective.B[:, n:]).sum(axis=0) @ model.spread
    rows = Form(matrices.tidy(sp.diags_array(1 / frame.spans, format="csr")[seen]), 0.0 * seen)
    variation = (added + ROUNDNESS * model.f_scale or 1.0) / max(len(seen), 1)
    turning = (rows.apply(SQUARE) * variation).collect(0 * seen, 1)
    constraints = changed(constraints, chain)
    return view.whitened(
        changed(objective, chain) + turning, constraints, frame, shared, fill=False
    )


class CompositeSubproblem(Subproblem):
    """Its private unknowns are followed by the maps' values c, and by the constraints' slacks.

    `model` gives it its scale. The `ways` of the slacks are for the last constraints.
    """

    composite = True

    def __init__(self, agent: Group, model: Linearisation, whiten: bool) -> None:
        lifted, self._round_view = model.lifted, round_view(model, agent.shared)
        self.lifted, self.columns, self.scaled_at = lifted, model.columns, model.scaled_at.copy()
        ways = [_way_in(term) for term in lifted.elastic.terms]
        count, self.slacks = lifted.maps.size, sum(way.shape[1] for way in ways)
        constraints = replace(
            lifted.constraints, terms=lifted.constraints.terms + lifted.elastic.terms
        )
        extra = cp.Variable(count + self.slacks)
        whole = replace(
            agent,
            objective=_padded(lifted.objective, self.slacks),
            constraints=_padded(constraints, self.slacks),
            private=Space(
                [*agent.private.variables, extra] if extra.size else agent.private.variables
            ),
            composite=False,
        )
        frame = extended(model.whole, np.zeros(self.slacks), np.ones(self.slacks))
        super().__init__(whole, frame, whiten)

        own = self.rank + agent.private.size
        self.private, self.values_at = slice(self.rank, own), slice(own, own + count)
        self.slacks_at = slice(own + count, None)
        self.to_own = self.change[: self.columns, :own]
        self._places = (model.chain.pattern @ abs(sp.csr_array(self.to_own))).nonzero()
        entries = np.arange(len(self._places[0]))
        self._batches = {
            f"jacobian{top // BATCH or ''}": entries[top : top + BATCH] for top in entries[::BATCH]
        }
        self._kinks = normalised(_padded(lifted.kinks, self.slacks), frame)
        self._kink_sizes = np.ones(lifted.kinks.size)
        for term in self._kinks.terms:
            self._kink_sizes[term.owner] = term.weight

        hard, top = len(lifted.constraints.terms), self.columns + count
        self.elastic, terms = self.constraints.terms[hard:], list(self.constraints.terms[:hard])
        pieces, first = [np.zeros(0, int)], 0
        for term, way in zip(self.elastic, ways, strict=True):
            B = way @ sp.eye_array(way.shape[1], len(frame.unit), k=top, format="csr")
            terms.append(replace(term, arg=term.arg + Form(matrices.tidy(B), 0 * term.arg.c)))
            pieces.append(first + np.arange(way.shape[1]) % len(term.owner))
            top, first = top + way.shape[1], first + len(term.owner)
        self.constraints = replace(self.constraints, terms=tuple(terms))
        self.piece_of_slack = np.hstack(pieces)

    def _round(self, whole: Form, frame: Frame) -> view.View:
        return self._round_view

    def _more(self, x: cp.Variable) -> tuple[Any, list[cp.Constraint]]:
        count, (rows, columns) = self.lifted.maps.size, self._places
        self.intercept = cp.Parameter(count, name="intercept", value=np.zeros(count))
        self.damping = cp.Parameter(nonneg=True, name="damping", value=0.0)
        self.kink_weights = cp.Parameter(self._kinks.size, nonneg=True, name="kink_weights")
        self.kink_weights.value = np.zeros(self._kinks.size)

        def by_row(rows: Array) -> Matrix:
            places = rows, np.arange(len(rows))
            return sp.csr_array((np.ones(len(rows)), places), (count, len(rows)))

        model, constraints = self.intercept, []
        for name, part in self._batches.items():
            slopes = cp.Parameter(len(part), name=name, value=np.zeros(len(part)))
            model = model + by_row(rows[part]) @ cp.multiply(slopes, x[columns[part]])
        if self._kinks.size:
            statement, held = Statement(x), cp.Variable(self._kinks.size, name="kinks")
            kinks = statement.expression(changed(self._kinks * (1 / self._kink_sizes), self.change))
            constraints += [cp.multiply(self.kink_weights, kinks) <= held, *statement.auxiliary]
            model = model + by_row(self.lifted.kink_rows) @ held
        if count:
            constraints.append(x[self.values_at] / self.unit[self.values_at] == model)
        if self.slacks:
            constraints.append(x[self.slacks_at] >= 0)
        mask = np.zeros(len(self.unit))
        mask[self.private] = self.unit[self.private] ** -2
        square = cp.quad_form(x, sp.diags_array(mask, format="csr"), True) if mask.any() else None
        return 0.0 if square is None else self.damping * square / 2, constraints

    def settings(self, model: Linearisation) -> dict[str, Array]:
        """The values of the parameters for this linearisation."""
        unit, (rows, columns) = self.unit[self.values_at], self._places
        slopes = matrices.dense((model.J @ self.to_own)[rows, columns]).ravel() / unit[rows]
        return {
            "intercept": model.intercept / unit,
            **{name: slopes[part] for name, part in self._batches.items()},
            "kink_weights": model.kink_weights * self._kink_sizes / unit[self.lifted.kink_rows],
        }

    def _lines(self) -> Iterator[str]:
        yield from super()._lines()
        yield "            intercept, jacobian: c = intercept + jacobian·(u, w), the maps near z"
        yield f"maps        {formula(self.lifted.maps)}"
        if self.slacks:
            yield f"slacks      {self.slacks}, for the constraints that see c; q has their weights"
