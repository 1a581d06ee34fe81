"""One rank's share of a coupled model that was declared whole."""

from dataclasses import replace
from functools import partial

import cvxpy as cp
import numpy as np

from cadmm_cvx.declare.declaration import Member
from cadmm_cvx.declare.losses import BELOW, ZERO
from cadmm_cvx.linalg import csr, matrices
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.split import sight
from cadmm_cvx.split.coupled import CoupledModel, minus_columns
from cadmm_cvx.split.form import Form, Term, constant, total
from cadmm_cvx.split.model import Group
from cadmm_cvx.split.resources import NONE, Resources
from cadmm_cvx.split.sight import NOBODY

COPIES = "the copies that rank 0 holds"


def _is_sum(term: Term, model: CoupledModel) -> Array:
    """Which pieces are real rows with a price, that add up terms of one agent each."""
    places = term.places
    sums = (model.resources.at(places) != NONE) & (term.fn in (BELOW, ZERO))
    if not sums.any() or np.iscomplexobj(model.resources.factors):
        return sums & False
    for inner in term.arg.terms:
        seen = sight.owners_seen(sight.of_pieces(inner), model.columns.owners, len(inner.owner))
        sums[inner.owner[np.not_equal(*seen)]] = False
    return sums


def _borrow(model: CoupledModel) -> None:
    """Let all other rows see copies that no agent owns, which further sums tie to the originals."""
    owners, top = model.columns.owners, model.columns.size
    terms = [term for group in model.coupling for term in group.constraints.terms]
    whole = [term.pieces(np.flatnonzero(~_is_sum(term, model))) for term in terms]
    seen = np.unique(sight.joined([sight.of_pieces(t) for t in whole if len(t.owner)]).columns)
    if not len(seen := seen[owners[seen] != NOBODY]):
        return
    model.relaid(model.columns.allocation.with_uses(np.full(len(seen), NOBODY)), np.arange(top))
    width, places = model.columns.size, np.arange(model.columns.size)
    places[seen] = copies = top + np.arange(len(seen))

    def on_copies(constraints: Form) -> Form:
        parts = [constant(constraints.c)]
        for term in constraints.terms:
            sums = _is_sum(term, model)
            own, rest = (
                term.pieces(np.flatnonzero(k)).alone(constraints.size) for k in (sums, ~sums)
            )
            parts += [own, rest.map(lambda B: matrices.tidy(B @ exchange))]
        return total(parts)

    exchange = csr.made(np.ones(width), places, np.arange(width + 1), width)
    model.coupling = [
        replace(group, constraints=on_copies(group.constraints)) for group in model.coupling
    ]
    rows = minus_columns(minus_columns(constant(0.0 * seen), seen, width, -1.0), copies, width)
    tie, model.duals = cp.Variable(len(seen), name="copy") == 0, model.duals.copy()
    ties = model.duals.noted(
        rows.apply(ZERO).sums(rows.size), tie, copies - top, np.ones(rows.size)
    )
    model.coupling.append(
        Group("coupling", np.array([NOBODY]), constant(0.0), ties, model.columns, labels=[COPIES])
    )
    members = [*model.resources.members, Member(COPIES, cp.Constant(0.0), [tie])]
    model.resources = replace(Resources.of(members, model.duals), members=members[:-1])


def share(model: CoupledModel, agents: slice, first: bool) -> CoupledModel:
    """The `first` rank also has the constants, and all that no agent owns."""
    model, steps = model.copy(), model.steps
    _borrow(model)
    owners, shared = model.columns.owners, model.space.size

    def is_held(agent: Array) -> Array:
        return np.where(agent == NOBODY, first, (agent >= agents.start) & (agent < agents.stop))

    def own_terms(term: Term) -> Term:
        sums, rows = _is_sum(term, model), term.arg
        if sums.any():
            inner = [
                (t, sight.owners_seen(sight.of_pieces(t), owners, len(t.owner))) for t in rows.terms
            ]
            kept = (t.pieces(np.flatnonzero(is_held(last))) for t, (_, last) in inner)
            B = None if rows.B is None else matrices.tidy(rows.B * held)
            term = term.but(arg=Form(B, rows.c * first, tuple(t for t in kept if len(t.owner))))
        return term if first else term.pieces(np.flatnonzero(sums))

    def own_constraints(constraints: Form) -> Form:
        return total(
            [
                constant(constraints.c),
                *(own_terms(t).alone(constraints.size) for t in constraints.terms),
            ]
        )

    held = is_held(owners)
    coupling = [
        replace(group, constraints=own_constraints(group.constraints)) for group in model.coupling
    ]
    model, kept = model.only(agents), held | (np.arange(len(held)) < shared)
    model.coupling, model.steps = coupling, (*steps, partial(share, agents=agents, first=first))
    model.relaid(
        model.columns.allocation.taken(kept[shared:]), np.where(kept, kept.cumsum() - 1, -1)
    )
    return model
