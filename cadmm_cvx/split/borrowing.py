"""How release 78347ba shared out a coupling row that is no sum. Only its checkpoints need this."""

from dataclasses import replace

import cvxpy as cp
import numpy as np

from cadmm_cvx.declare.declaration import Member
from cadmm_cvx.declare.losses import ZERO
from cadmm_cvx.linalg import csr, matrices
from cadmm_cvx.split import sight
from cadmm_cvx.split.allocation import USE
from cadmm_cvx.split.coupled import CoupledModel, minus_columns
from cadmm_cvx.split.form import Form, constant, total
from cadmm_cvx.split.group import Group
from cadmm_cvx.split.hosting import is_sum
from cadmm_cvx.split.resources import Resources
from cadmm_cvx.split.sight import NOBODY

COPIES = "the copies that rank 0 holds"


def with_copies(whole: CoupledModel) -> CoupledModel:
    """Such rows see copies that no agent owns, which further sums tie to the originals."""
    model = whole.copy()
    owners, top = model.columns.owners, model.columns.size
    terms = [term for group in model.coupling for term in group.constraints.terms]
    others = [term.pieces(np.flatnonzero(~is_sum(term, model))) for term in terms]
    seen = np.unique(sight.joined([sight.of_pieces(t) for t in others if len(t.owner)]).columns)
    if not len(seen := seen[owners[seen] != NOBODY]):
        return model
    model.relaid(
        model.columns.allocation.with_columns(USE, np.full(len(seen), NOBODY)), np.arange(top)
    )
    width, places = model.columns.size, np.arange(model.columns.size)
    places[seen] = copies = top + np.arange(len(seen))

    def on_copies(constraints: Form) -> Form:
        parts = [constant(constraints.c)]
        for term in constraints.terms:
            sums = is_sum(term, model)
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
    return model
