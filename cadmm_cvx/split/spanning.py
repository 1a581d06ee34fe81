"""Coupling constraints whose terms lie on several ranks.

Σ_r g_r(x_r) ≤ b becomes g_r(x_r) = b/R + t_r on each of the R ranks that have terms, and `comm`
keeps Σ t_r at 0. The first of them leads: its row has the price, and stays an inequality. So does a
row that is not linear.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cadmm_cvx.common.communicator import Communicator, Uses
from cadmm_cvx.declare.declaration import Member
from cadmm_cvx.declare.errors import ModelError
from cadmm_cvx.declare.losses import BELOW, ZERO
from cadmm_cvx.declare.spelling import quote
from cadmm_cvx.declare.trees import value_of
from cadmm_cvx.linalg import matrices
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.split import sight
from cadmm_cvx.split.allocation import HIDDEN, USE
from cadmm_cvx.split.coupled import CoupledModel, minus_columns
from cadmm_cvx.split.form import Form, Term, constant, total
from cadmm_cvx.split.resources import NONE
from cadmm_cvx.split.sight import NOBODY

RELATIONS = {cp.constraints.Equality: "==", cp.constraints.Inequality: "<="}
ALIKE = 1e-9  # right sides may differ by this share, as sums in another order do


class _Stated(NamedTuple):
    """A constraint on one rank. cvxpy turns ≥ round, so either of the `sides` may be the right."""

    relation: str
    shape: tuple[int, ...]
    sides: list[Array | None]  # those that are constant


def _stated(member: Member) -> _Stated:
    constraint = member.constraints[0]
    if type(constraint) not in RELATIONS or constraint.expr.is_complex():
        raise ModelError(
            f"{member.label}: {quote(constraint)} cannot be added over ranks. Write it with "
            "==, <= or >= between real sides"
        )
    if not any(side.is_constant() for side in constraint.args):
        raise ModelError(
            f"{member.label}: under MPI the right side of {quote(constraint)} must be a constant. "
            "Put all terms with variables on the left"
        )
    sides = [
        np.broadcast_to(matrices.dense(value_of(side)), constraint.shape).ravel().astype(float)
        if side.is_constant()
        else None
        for side in constraint.args
    ]
    return _Stated(RELATIONS[type(constraint)], constraint.shape, sides)


def _right_side(label: str, stated: tuple[_Stated, ...]) -> Array:
    """What it adds to the rows, once all ranks are found to agree on it."""
    first = stated[0]
    side = next((int(each.sides[0] is None) for each in stated if _has_terms(each)), 1)
    for rank, other in enumerate(stated):
        a, b, what = first.sides[side], other.sides[side], ""
        if first.shape != other.shape:
            what = f"the shape of {label}: {first.shape} and {other.shape}"
        elif first.relation != other.relation or a is None or b is None:
            what = f"whether {label} has ==, <= or >="
        elif not (alike := np.isclose(a, b, rtol=ALIKE, atol=0)).all():
            k = int(alike.argmin())
            entry = f"{label}, at entry {k}" if len(a) > 1 else label
            what = f"the right side of {entry}: {a[k]:.12g} and {b[k]:.12g}"
        if what:
            raise ModelError(f"rank 0 and rank {rank} disagree on {what}")
    return (1 - 2 * side) * np.array([each.sides[side] for each in stated])


def _has_terms(stated: _Stated) -> bool:
    return any(side is None for side in stated.sides)


def _right_sides(model: CoupledModel, comm: Communicator) -> Array:
    """What each rank's rows hold of them, once all are found to agree."""
    members = model.resources.members
    everyones = comm.ranks.gather(comm.together(lambda: list(map(_stated, members))))
    for rank, other in enumerate(everyones):
        if len(other) != len(everyones[0]):
            counts = f"{len(everyones[0])} and {len(other)}"
            raise ModelError(f"rank 0 and rank {rank} disagree on the length of coupling: {counts}")
    labels, *others = comm.ranks.gather([member.label for member in members])
    for rank, other in enumerate(others, 1):
        for a, b in ((a, b) for a, b in zip(labels, other, strict=True) if a != b):
            raise ModelError(
                f"rank 0 and rank {rank} disagree on the order of coupling: {a} and {b}"
            )
    sides = map(_right_side, labels, zip(*everyones, strict=True))
    return matrices.join([each[comm.rank] for each in sides])


def _has_variables(rows: Form) -> Array:
    some = np.zeros(rows.size, bool) if rows.B is None else matrices.row_counts(rows.B) > 0
    return some | _is_nonlinear(rows)


def _is_nonlinear(rows: Form) -> Array:
    return np.isin(np.arange(rows.size), [*(k for term in rows.terms for k in term.owner)])


def _joins_agents(rows: Form, model: CoupledModel) -> Array:
    """Which rows see what an agent owns. On a network they span agents, even within one rank."""
    return sight.owners_seen(sight.of_form(rows), model.columns.owners, rows.size)[1] != NOBODY


def across(model: CoupledModel, comm: Communicator, released: bool = False) -> CoupledModel:
    """The model with a column for this rank's use of each resource that several ranks touch.

    With `released`, there is at least one, as in the checkpoints of release 78347ba.
    """
    ranks, pooled = comm.ranks, comm.pooled
    model = _with_uses(model, *_agreed(model, comm, pooled), released)
    model.steps += (lambda former: _with_uses(former, *_agreed(former, ranks, pooled), released),)
    return model


def _agreed(
    model: CoupledModel, comm: Communicator, pooled: bool
) -> tuple[Array, Array, Array, Array]:
    """For each resource: whether this rank touches it, leads it, is one of several; its shift."""
    resources = model.resources
    right = None if model.is_share else np.nan_to_num(_right_sides(model, comm), posinf=0, neginf=0)
    touched, joint, summed = np.zeros((3, resources.count), bool)
    # A row that stands for no bound has no term, and this rank then adds nothing to its right side.
    constants = np.zeros(resources.count) if right is None else right.copy()
    for term in (term for group in model.coupling for term in group.constraints.terms):
        if term.fn in (BELOW, ZERO):
            own = np.flatnonzero(resources.at(term.places) != NONE)
            places = term.places[own]
            if pooled:
                joint[resources.resource[places]] = _joins_agents(term.arg, model)[own]
            touched[resources.resource[places]] = _has_variables(term.arg)[own]
            constants[resources.resource[places]] = term.arg.c[own] / np.abs(
                resources.factors[places]
            )
            summed[resources.resource[places]] = True
    summed = np.any(comm.ranks.gather(summed), axis=0)  # the other rows are with their hosts
    everyones, common = np.zeros((comm.size, resources.count), bool), np.zeros(resources.count)
    everyones[:, summed] = comm.gather(touched[summed])
    right = constants if right is None else right
    with comm.alongside():
        own = comm.once(right) + np.where(touched, 0.0, constants - right)
        common[summed] = comm.sum(np.asarray(own)[summed])
    leads, several = everyones.argmax(axis=0) == comm.rank, everyones.sum(axis=0) > 1
    several |= pooled and np.any(comm.ranks.gather(joint), axis=0)
    shifts = common / np.maximum(everyones.sum(axis=0), 1) - np.where(touched, right, constants)
    return touched, leads, several, shifts


def _with_uses(
    model: CoupledModel, touched: Array, leads: Array, several: Array, shifts: Array, released: bool
) -> CoupledModel:
    model, resources = model.copy(), model.resources
    count = max(int(several.sum()), int(released))
    places, shared = np.arange(model.columns.size), model.space.size
    places[shared:] += count
    allocation = model.columns.allocation.with_columns(USE, np.full(count, NOBODY), first=True)
    if not allocation.size:  # every rank needs a column
        allocation = allocation.with_columns(HIDDEN, np.array([NOBODY]))
    model.relaid(allocation, places)
    columns = np.where(several, shared + several.cumsum() - 1, -1)

    def spanning(term: Term, size: int) -> list[Form]:
        resource = resources.at(term.places)
        if term.fn not in (BELOW, ZERO):
            return [term.alone(size)]
        none, factors = resource == NONE, np.abs(resources.factors[term.places])
        rows = term.arg + np.where(none, 0.0, factors * shifts[resource])
        rows = minus_columns(
            rows, np.where(none, -1, columns[resource]), model.columns.size, factors
        )
        term, kept = term.but(arg=rows), none | (touched | leads)[resource]
        exact = ~(none | leads[resource] | _is_nonlinear(rows))
        kinds = (term, kept & ~exact), (term.but(fn=ZERO), kept & exact)
        return [each.pieces(np.flatnonzero(own)).alone(size) for each, own in kinds]

    def constraints(form: Form) -> Form:
        parts: list[Any] = [part for term in form.terms for part in spanning(term, form.size)]
        return total([constant(form.c), *parts])

    model.coupling = [
        replace(group, constraints=constraints(group.constraints)) for group in model.coupling
    ]
    model.coupling = [group for group in model.coupling if group.constraints.terms]
    masks = (np.append(mask[several], False)[:count] for mask in (touched, leads))
    model.resources, model.uses = replace(resources, leads=leads | ~several), Uses(*masks)
    return model
