"""One rank's share of a coupled model that was declared whole."""

from dataclasses import replace
from functools import partial

import numpy as np

from cadmm_cvx.common.communicator import Interface
from cadmm_cvx.linalg import matrices
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.split import borrowing, hosting, sight
from cadmm_cvx.split.coupled import CoupledModel
from cadmm_cvx.split.form import Form, Term, constant, total
from cadmm_cvx.split.sight import NOBODY, Pairs


def share(whole: CoupledModel, agents: slice, first: bool, released: bool = False) -> CoupledModel:
    """The `first` rank also has the constants, and all that no agent owns.

    With `released`, the coupling is shared out as the checkpoints of release 78347ba have it.
    """
    model = borrowing.with_copies(whole) if released else hosting.hosted(whole)

    def is_own(agent: Array) -> Array:
        return np.where(agent == NOBODY, first, (agent >= agents.start) & (agent < agents.stop))

    def own_terms(term: Term) -> Term:
        sums, rows = hosting.is_sum(term, model), term.arg
        if sums.any():
            inner = [
                (t, sight.owners_seen(sight.of_pieces(t), owners, len(t.owner))) for t in rows.terms
            ]
            kept = (t.pieces(np.flatnonzero(is_own(last))) for t, (_, last) in inner)
            B = None if rows.B is None else matrices.tidy(rows.B * is_own(owners))
            term = term.but(arg=Form(B, rows.c * first, tuple(t for t in kept if len(t.owner))))
        return term if first else term.pieces(np.flatnonzero(sums))

    def own_constraints(form: Form) -> Form:
        return total([constant(form.c), *(own_terms(t).alone(form.size) for t in form.terms)])

    owners, own = model.columns.owners, model.only(agents)
    own.coupling = [replace(g, constraints=own_constraints(g.constraints)) for g in model.coupling]
    own.steps = *whole.steps, partial(share, agents=agents, first=first, released=released)
    _keep_held_columns(own, is_own(model.columns.holders.rows))
    return own


def _keep_held_columns(model: CoupledModel, own: Array) -> None:
    """Those of the `own` holders. The interface goes first, and in it what other ranks hold too."""
    columns, shared = model.columns, model.space.size
    (agents, held), size = columns.holders, columns.size
    here, elsewhere = (np.bincount(held[k], minlength=size)[shared:] > 0 for k in (own, ~own))
    several, kept = columns.on_interface[shared:], np.flatnonzero(here)
    kept = kept[np.lexsort((~elsewhere[kept], ~several[kept]))]
    places = np.append(np.arange(shared), np.full(size - shared, -1))
    places[shared + kept] = shared + np.arange(len(kept))

    allocation, owned = columns.allocation, own[shared:size]
    readers = Pairs(*(a[own[size:]] for a in allocation.readers))
    owners = np.where(owned, allocation.owners, NOBODY)
    model.relaid(replace(allocation, owners=owners, readers=readers).taken(kept), places)
    pairs = columns.on_interface[held]
    model.interface = Interface(
        agents[pairs],
        held[pairs] - shared,
        kept,
        size - shared,
        int(several[kept].sum()),
        owned[kept[elsewhere[kept]]],
    )
