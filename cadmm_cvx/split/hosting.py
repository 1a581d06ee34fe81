"""Give a coupling row to one of the agents that it ties, who then reads the others' entries.

That is cheaper than a price that all agents learn, if the row ties only a few. And it is the only
way for a row that is no sum of the agents' terms.
"""

from dataclasses import replace

import numpy as np

from cadmm_cvx.declare.losses import BELOW, ZERO
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.split import owners, sight
from cadmm_cvx.split.allocation import Columns
from cadmm_cvx.split.coupled import CoupledModel
from cadmm_cvx.split.form import Term
from cadmm_cvx.split.resources import NONE
from cadmm_cvx.split.sight import NOBODY, Pairs

SHORT = 16  # entries. A price costs a number on every edge, so more agents allow a longer row.


def is_sum(term: Term, model: CoupledModel) -> Array:
    """Which pieces are real rows with a price, that add up terms of one agent each."""
    places = term.places
    sums = (model.resources.at(places) != NONE) & (term.fn in (BELOW, ZERO))
    if not sums.any() or np.iscomplexobj(model.resources.factors):
        return sums & False
    for inner in term.arg.terms:
        seen = sight.owners_seen(sight.of_pieces(inner), model.columns.owners, len(inner.owner))
        sums[inner.owner[np.not_equal(*seen)]] = False
    return sums


def _is_local(seen: Pairs, count: int, model: CoupledModel) -> Array:
    """Which of so many rows are short, and tie two of the N agents, or up to √N."""
    agents, total = model.columns.owners[seen.columns], model.count
    rows, agents = seen.rows[agents != NOBODY], agents[agents != NOBODY]
    tied = np.bincount(np.unique(rows * total + agents) // total, minlength=count)
    short = np.bincount(rows, minlength=count) <= max(SHORT, total)
    return short & (tied <= max(2, total**0.5)) & (tied < total)


def _hosts(term: Term, model: CoupledModel) -> Array:
    """For each piece; `NOBODY` for one that stays in the coupling. A cone is not taken apart."""
    (rows, columns), count = sight.of_pieces(term), len(term.owner)
    seen = Pairs(rows * bool(term.width), columns)
    found = owners.hosts(seen, count, model.columns)[0]
    if not term.width:
        return np.full(count, found[0])
    return np.where(_is_local(seen, count, model) | ~is_sum(term, model), found, NOBODY)


def hosted(whole: CoupledModel) -> CoupledModel:
    """The model with those rows among the agents' constraints."""
    model, given, rest = whole.copy(), [], []
    if whole.as_stated:
        model.columns, model.groups, model.coupling, model.common = whole.as_stated
    owned, shared = model.columns.owners.copy(), model.space.size
    seen = sight.joined([sight.of_form(group.constraints) for group in model.coupling]).columns
    owned[seen] = np.maximum(owned[seen], 0)  # the first agent takes cvxpy's hidden variables
    model.columns = Columns(model.space, replace(model.columns.allocation, owners=owned[shared:]))
    for group in model.coupling:
        kept = []
        for term in group.constraints.terms:
            hosts = _hosts(term, model)
            if len(own := np.flatnonzero(hosts != NOBODY)):
                given.append((term.pieces(own).but(owner=hosts[own]), group.composite))
            if len(own) < len(hosts):
                kept.append(term.pieces(np.flatnonzero(hosts == NOBODY)))
        if kept:
            rest.append(replace(group, constraints=replace(group.constraints, terms=tuple(kept))))
    if not given:
        return whole.copy()
    model.groups, model.coupling = owners.dealt(model.groups, given), rest
    model.take_columns(owners.of_columns(model.groups, model.columns, model.count))
    model.keep_terms_with_agents()
    return model
