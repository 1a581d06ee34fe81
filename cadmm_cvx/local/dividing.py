"""Keep an agent's data out of its conic solve, if only a small term lacks a closed form."""

from dataclasses import replace

from cadmm_cvx.common import matrices
from cadmm_cvx.local import matching
from cadmm_cvx.split.form import Form, Term
from cadmm_cvx.split.model import Group

# A whole subproblem needs fewer iterations. It is divided if that leaves the solver this share of
# its entries at most, and saves it so many for each agent that they outweigh its fixed cost.
SHARE, SAVING = 0.2, 2000


def _entries(terms: list[Term]) -> int:
    forms = (form for term in terms for form in term.arg.walk() if form.B is not None)
    return sum(int(matrices.row_counts(form.B).sum()) for form in forms)


def divided(group: Group) -> tuple[Group, Group] | None:
    """The terms with closed forms, and the rest with the affine part; or None if it stays whole."""
    terms, zero = [*group.objective.terms, *group.limits.terms], 0 * group.objective.c
    entries = _entries(terms)
    if group.private.size or entries < SAVING * len(group.agents) or not group.convex:
        return None

    def having(own: list[Term], affine: Form) -> Group:
        objective, limits = (
            tuple(term for term in form.terms if term in own)
            for form in (group.objective, group.limits)
        )
        return replace(
            group, objective=replace(affine, terms=objective), limits=Form(None, zero, limits)
        )

    closed = [t for t in terms if matching.kernels(having([t], Form(None, zero))) is not None]
    rest = [term for term in terms if term not in closed]
    if _entries(rest) > SHARE * entries:
        return None
    return having(closed, Form(None, zero)), having(rest, group.objective)
