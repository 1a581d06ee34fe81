"""How "auto" states the problem: as it was split, or reformulated for Newton steps.

A conic solve in each iteration is slow, and so is a split that subtracts much curvature. So nested
kinks get epigraph variables, and smooth parts become maps. A run that crawls tries the other way.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cadmm_cvx.common.communicator import Communicator
from cadmm_cvx.declare.losses import MISFITS
from cadmm_cvx.declare.space import Space
from cadmm_cvx.linalg import matrices
from cadmm_cvx.linalg.grams import DENSE_LIMIT
from cadmm_cvx.linalg.matrices import Array, Matrix
from cadmm_cvx.local import matching
from cadmm_cvx.local.closed_forms import (
    ClosedForm,
    closed_form,
    is_fused,
    is_linearised,
    newton_forms,
)
from cadmm_cvx.local.composite_prox import CompositeProx, is_separable
from cadmm_cvx.local.regrouping import Joint, joined, merged, widened_frame
from cadmm_cvx.local.routes import Router
from cadmm_cvx.scale.frame import Frame
from cadmm_cvx.scale.survey import origin_for
from cadmm_cvx.scale.units import Settled, Units
from cadmm_cvx.split.allocation import Columns
from cadmm_cvx.split.epigraph_form import Epigraphs
from cadmm_cvx.split.form import Form, stack
from cadmm_cvx.split.group import Group
from cadmm_cvx.split.lifting import linearised_kinks
from cadmm_cvx.split.maps import Map

Forms = dict[Settled, CompositeProx | ClosedForm | None]


class Formulation(NamedTuple):
    """The groups, and the closed `forms` that they were found to have.

    If the split has maps, only the `basic` closed forms serve beside them. `has_other` says whether
    the other way may exist, and may do better.
    """

    units: Units
    forms: Forms
    basic: bool = False
    reformulated: bool = False
    has_other: bool = False


def _is_ill_split(group: Group, form: CompositeProx | ClosedForm | None) -> bool:
    """Whether it needs a conic solver, linearises a kink, or has a valley such as (y − x²)².

    Semismooth Newton steps also crawl on a fused penalty, whose kinks they meet a few at a time.
    """
    if isinstance(form, CompositeProx):
        return bool(linearised_kinks(form.lifted))
    misfits = (term.arg for term in group.objective.terms if term.fn in MISFITS)
    curved = any(arg.terms and arg.B is not None for arg in misfits)
    if form is None or any(map(is_fused, form[1])):
        return True
    return curved and not all(map(is_separable, form[1]))


def formulated(
    router: Router, units: Units, solver: str, comm: Communicator, reformulate: bool | None = None
) -> Formulation:
    """Unless told whether to `reformulate`, it takes the way that suits the formulas."""
    plain = comm.together(lambda: router.joined(units, solver, comm))
    groups = {settled: settled.group for settled in plain.groups}
    forms: Forms = {
        settled: None if is_linearised(group) else closed_form(group, solver, copies=False)
        for settled, group in groups.items()
    }
    operators = (k for form in forms.values() if isinstance(form, tuple) for k in form[1])
    own = (
        any(map(is_linearised, groups.values())),
        any(_is_ill_split(groups[settled], form) for settled, form in forms.items()),
        not all(map(is_separable, operators)),
        any(group.custom for group in groups.values()),
    )
    with comm.alongside():
        _lay_out(router, plain, comm)
        basic, ill, quadratic, custom = map(bool, comm.sum(tuple(map(float, own))))
    if basic:
        models = comm.together(lambda: newton_forms(plain.groups, solver))
        kinked = any(_is_ill_split(s.group, model) for s, model in (models or {}).items())
        lacking, kinks = comm.sum((float(models is None), float(kinked)))
        forms, ill, quadratic = {} if lacking else {**(models or {})}, bool(lacking or kinks), False
    fits = not comm.apart or router.model.space.size <= DENSE_LIMIT
    possible = solver == "auto" and fits and not (custom or router.proof)
    if possible and (ill if reformulate is None else reformulate):
        if found := _reformulated(router, units, comm, needs_columns=basic and not lacking):
            return found
        possible = False
        _lay_out(router, plain, comm)
    return Formulation(plain, forms, basic, False, possible and quadratic and reformulate is None)


def _lay_out(router: Router, units: Units, comm: Communicator) -> None:
    comm.lay_out(router.model.space.size, len(units.frame.unit), router.model.uses)


def _reformulated(
    router: Router, units: Units, comm: Communicator, needs_columns: bool
) -> Formulation | None:
    """None unless all ranks' groups then have closed forms."""
    units, count = comm.together(lambda: in_epigraph_form(units))
    forms: Forms = {s: closed_form(s.group, "auto", copies=False) for s in units.groups}
    closed = not any(is_linearised(s.group) or _is_ill_split(s.group, forms[s]) for s in forms)
    with comm.alongside():
        _lay_out(router, units, comm)
        count, maps = comm.sum((count, float(not (closed and count))))
    if needs_columns and not count:
        return None
    if maps:
        models = comm.together(lambda: newton_forms(units.groups, "auto", fused=True))
        if comm.sum(float(models is None)):
            return None
        forms = {**(models or {})}
    return Formulation(units, forms, False, True, True)


def in_epigraph_form(units: Units) -> tuple[Units, int]:
    """With all private variables as columns, and then so many new ones."""
    units = merged(joined(units, lambda _: True), lambda _: True)
    if not units.groups or isinstance(space := units.groups[0].group.space, Columns):
        return units, 0
    size, declared = space.size, [settled.declared for settled in units.groups]
    writer, written = Epigraphs(size, declared), []
    for group in declared:
        written.append(writer.rewritten(group, _has_operator))
    frame = units.frame
    if writer.values:
        least = stack(writer.values)
        holder = replace(declared[0], private=Space([cp.Variable(least.size, name="epigraph")]))
        shared, holders = (space.shared, space.groups) if isinstance(space, Joint) else (space, [])
        space, frame = Joint(shared, [*holders, holder], least), _with_columns(frame, writer)
    groups = []
    for group, forms in zip(declared, written, strict=True):
        objective, constraints = map(writer.narrowed, forms)
        terms = (t for form in (*objective.walk(), *constraints.walk()) for t in form.terms)
        composite = group.composite or any(isinstance(term.fn, Map) for term in terms)
        new = replace(
            group, objective=objective, constraints=constraints, space=space, composite=composite
        )
        widen = partial(_widened, width=space.size)
        old = replace(
            group,
            space=space,
            objective=group.objective.map(widen),
            constraints=group.constraints.map(widen),
        )
        groups.append(Settled(old, frame, Settled.of(new, frame).group))
    return Units(frame, groups), writer.count


def _widened(B: Matrix, width: int) -> Matrix:
    return matrices.tidy(matrices.widened(B, width))


def _has_operator(group: Group) -> bool:
    found = matching.operators(replace(group, composite=False))
    return found is not None and all(is_separable(k) and not k.linearised for k in found)


def _with_columns(frame: Frame, writer: Epigraphs) -> Frame:
    """Their unit is what a few typical moves change their rows by."""
    ways = np.cos(np.arange(1.0, 4.0)[:, None] * np.arange(1, len(frame.unit) + 1) ** 2)
    moved = (frame.at(sign * way) for way in ways for sign in (1, -1))
    points = [frame.to_user(v) for v in (frame.centre, *moved)]

    def at_points(form: Form) -> Array:
        values = np.array([form.value(x) for x in points])
        return np.where(np.isfinite(values), values, np.nan)

    values, units = at_points(stack(writer.values)), []
    centre = np.nan_to_num(np.where(values[0] == values[0], values[0], np.fmin.reduce(values)))
    for least, rows in zip(writer.values, map(at_points, writer.gauges), strict=True):
        ranges = np.nan_to_num(np.fmax.reduce(rows) - np.fmin.reduce(rows))
        units.append(ranges.reshape(least.size, -1).max(axis=1) / 2)
    unit = np.concatenate(units)
    unit = np.where(unit > 0, unit, matrices.typical(unit if unit.any() else centre))
    origin = origin_for(centre, unit)
    return widened_frame(frame, [Frame(origin, None, centre - origin, unit)], 0)
