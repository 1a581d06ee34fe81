"""The text of `Problem.explain`: one paragraph for each kind of agent."""

import numpy as np

from cadmm_cvx.common.communicator import Communicator
from cadmm_cvx.common.text import printable
from cadmm_cvx.declare.declaration import Declaration
from cadmm_cvx.local.batches import has_operators
from cadmm_cvx.local.closed_forms import closed_form, composite_form, is_linearised
from cadmm_cvx.local.composite_prox import CompositeProx, composite_prox
from cadmm_cvx.local.formulation import formulated
from cadmm_cvx.local.regrouping import divided, flattened
from cadmm_cvx.local.routes import Router
from cadmm_cvx.scale.frame import Frame
from cadmm_cvx.scale.units import Settled, Units
from cadmm_cvx.split.coupled import CoupledModel
from cadmm_cvx.split.group import Group
from cadmm_cvx.split.lifting import linearised_kinks
from cadmm_cvx.split.literal import is_polynomial
from cadmm_cvx.split.model import Model
from cadmm_cvx.split.wording import calls, formula

MAX_KINDS, MAX_NAMES = 12, 6


def _guarantee(group: Group) -> str:
    if group.custom:
        return "a stationary point, given that the functions are right; they passed the checker"
    parts = group.split
    if group.composite:
        point = "a KKT point" if group.lifted.elastic.terms else "a stationary point"
        if linearised_kinks(group.lifted):
            return f"{point}; only a critical point if it lies on many kinks inside a map"
        return f"{point}, which need not be the global minimum; the descent test finds γ"
    if parts.kinked:
        return "a critical point, since the subtracted part has kinks; stationary if it lies on few"
    if parts.tangent.terms:
        return "a stationary point: the part that is linearised is smooth"
    return (
        "a stationary point" if parts.squares.terms else "a global minimum, if all else is convex"
    )


def _route(group: Group, copies: bool, basic: bool) -> str:
    if group.custom:
        return "the numpy prox that was given"
    group = flattened(group) if group.private.size and not copies else group
    size = group.shared
    frame = Frame(np.zeros(size), None, np.ones(size), np.ones(size))
    if group.composite or (is_linearised(group) and not copies):
        model = None if copies else composite_prox(group, frame, eager=True)
        if model := model or composite_form(group, frame, "auto", copies):
            names = dict.fromkeys(operator.name for operator in model.operators)
            return f"closed-form prox ({', '.join(names) or 'affine'})"
    elif closed := closed_form(group, "auto", copies, basic):
        names = dict.fromkeys(operator.name for operator in closed[1])
        return f"closed-form prox ({', '.join(names) or 'affine'})"
    elif copies and has_operators(group):
        return "cvxpy subproblem, solved by Newton steps together with those of like agents"
    elif not (copies or basic) and (parts := divided(group)):
        return f"{_route(parts[0], copies, basic)}, and a cvxpy subproblem for the rest"
    return "cvxpy subproblem on Clarabel"


def _first_try(group: Group, model: Model) -> str:
    """What "auto" does before it takes that route, if the other agents allow it."""
    ones = np.ones(group.shared + group.private.size)
    frame = Frame(0 * ones, None, ones, ones)
    units = Units(frame.head(group.shared), [Settled.of(group, frame)])
    way = formulated(Router(model.of(group)), units, "auto", Communicator())
    if not way.reformulated:
        return ""
    maps = any(isinstance(form, CompositeProx) for form in way.forms.values())
    epigraphs = len(way.units.frame.unit) > len(ones)
    means = ["smooth parts as maps"] * maps + ["epigraph variables"] * epigraphs
    return f"Newton steps on closed forms, with {' and '.join(means)}; if those are slow, "


def _lines(group: Group, model: Model, basic: bool) -> tuple[str, ...]:
    lines = ["objective: numpy functions"]
    if not group.custom:
        parts = group.split
        lines = [f"objective: {formula(group.objective)}"]
        if group.composite:
            lines.append("split: none; its smooth maps are linearised at z")
            lines.append(f"  maps: {formula(group.lifted.maps)}")
            if group.lifted.objective.terms:
                lines.append(f"  outer function of the maps: {formula(group.lifted.objective)}")
            if group.lifted.kinks.size:
                lines.append(f"  kept whole inside the maps: {formula(group.lifted.kinks)}")
        elif not parts.squares.terms and not parts.tangent.terms:
            lines.append("split: none needed, it is convex")
        else:
            lines.append(f"split: {'tangent' if parts.tangent.terms else 'exact'}")
            lines.append(f"  convex part: {formula(parts.convex)}")
            if parts.squares.terms:
                lines.append(f"  minus, kept exactly: {formula(parts.squares)}")
            if parts.tangent.terms:
                lines.append(f"  minus, by its tangent at z: {formula(parts.tangent)}")
    if group.constraints.terms:
        lines.append(f"constraints: {calls(group.constraints)}")
    terms = (t for form in (*group.objective.walk(), *group.constraints.walk()) for t in form.terms)
    if any(is_polynomial(getattr(term.fn, "atom", None)) for term in terms):
        lines.append(
            "  as in cvxpy, a convex problem's x**3 or x**6 implies x ≥ 0; abs(x)**6 does not"
        )
    if group.composite and group.lifted.elastic.terms:
        lines.append("  those that are not convex get an exact penalty, whose weight is found")
    if group.private.size:
        lines.append(f"private unknowns: {group.private.size}")
    own, paper = (_route(group, copies, basic) for copies in (False, True))
    own = _first_try(group, model) + own
    lines.append(f"route: {own}" + ("" if own == paper else f"; for cadmm-prox and admm, {paper}"))
    return (*lines, f"guarantee: {_guarantee(group)}")


def _alpha(groups: list[Group]) -> str:
    alpha = np.concatenate([group.alpha for group in groups])
    low, high = f"{alpha.min():.6g}", f"{alpha.max():.6g}"
    if low == "inf":
        return "α (alpha): inf, no modulus is known"
    return f"α (alpha): {low}" + ("" if low == high else f" to {high}")


def _title(groups: list[Group]) -> str:
    count = sum(len(group.agents) for group in groups)
    labels = [g.label(k) for g in groups[:3] for k in range(min(3, len(g.agents)))][:3]
    if count == 1:
        return labels[0]
    noun = "coupling constraints" if groups[0].role == "coupling" else "agents"
    return f"{count} {noun}: {', '.join(labels)}{', ...' if count > 3 else ''}"


def _listed(items: list[str]) -> str:
    more = f" and {len(items) - MAX_NAMES:,} more" if len(items) > MAX_NAMES else ""
    return ", ".join(items[:MAX_NAMES]) + more


def _holdings(model: CoupledModel) -> list[str]:
    """Who holds the entries that several agents read. Entries with the same holders go together."""
    allocation, interface = model.columns.allocation, model.interface
    agents, columns = allocation.holders
    places = np.arange(allocation.size)
    if model.is_share:  # it knows the holders on other ranks too
        agents, columns, places = interface.agents, interface.columns, interface.kept
    holders: dict[int, list[int]] = {}
    for agent, column in zip(agents.tolist(), columns.tolist(), strict=True):
        holders.setdefault(column, []).append(agent)
    sets: dict[tuple[int, ...], list[str]] = {}
    for name, column in zip(allocation.space.names(), allocation.entry_columns, strict=True):
        if column >= 0 and len(own := holders.get(places[column], [])) > 1:
            sets.setdefault(tuple(sorted(own)), []).append(name)
    if not sets:
        return []
    lines = [
        f"  {_listed(names)}: held by agents {_listed(list(map(str, own)))}"
        for own, names in list(sets.items())[:MAX_KINDS]
    ]
    lines += [f"  and {len(sets) - MAX_KINDS:,} more sets of holders"] * (len(sets) > MAX_KINDS)
    count, most = sum(map(len, sets.values())), max(map(len, sets))
    return [
        "",
        f"Entries that their readers alone agree on: {count:,}, with up to {most:,} holders.",
        *lines,
    ]


def explain(model: Model) -> str:
    kinds: dict[tuple[str, ...], list[Group]] = {}
    basic = any(map(is_linearised, model.every))
    for group in model.groups:
        kinds.setdefault(_lines(group, model, basic), []).append(group)
    others = model.coupling[:MAX_KINDS] + model.common
    shown = list(kinds.items())[:MAX_KINDS] + [(_lines(g, model, basic), [g]) for g in others]
    text = [f"Agents: {model.count}. Shared real unknowns: {model.space.size}."]
    if isinstance(model, CoupledModel):
        own = model.columns.allocation.space.size
        text[0] += f" The agents' own: {own}. Prices: {len(model.resources.names)}."
        text += _holdings(model)
    for lines, groups in shown:
        text += [
            "",
            _title(groups),
            *(f"  {s}" for s in (*lines[:-2], _alpha(groups), *lines[-2:])),
        ]
    if len(kinds) > MAX_KINDS:
        text += ["", f"And {len(kinds) - MAX_KINDS} more kinds of agent."]
    return printable("\n".join(text)).replace("alpha (alpha)", "alpha")


def summary(declaration: Declaration, rank: int, size: int) -> str:
    """`repr(problem)`. It reads no data, so it works while a parameter has no value."""

    def counted(count: int, noun: str) -> str:
        return f"{count:,} {noun}{'s' * (count != 1)}"

    members, variables = declaration.agents, declaration.space.variables
    shapes = [f"{v.name()} of shape {v.shape}" if v.shape else v.name() for v in variables]
    shared = ", ".join(shapes[:MAX_KINDS]) + ", ..." * (len(shapes) > MAX_KINDS)
    facts = [counted(sum(member.count for member in members), "agent")]
    facts += [f"shared {shared}"] * bool(variables)
    own = {v.id: v.size for member in members for v in declaration.variables_of(member)}
    constraints = sum(len(member.constraints) for member in declaration.members)
    counts = {
        "private unknown": sum(own.values()),
        "constraint": constraints - len(declaration.coupling),
        "coupling constraint": len(declaration.coupling),
        "parameter": len(declaration.parameters),
    }
    facts += ["a regularizer"] * (declaration.regularizer is not None)
    facts += [counted(count, noun) for noun, count in counts.items() if count]
    facts += [f"share {rank} of {size}"] * (size > 1)
    return printable(f"<Problem: {'; '.join(facts)}>")
