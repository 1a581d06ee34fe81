"""Refusals. Advice is given only for the cases in which it is known to work."""

from collections.abc import Iterator
from typing import Any

import cvxpy as cp
from cvxpy.atoms.affine.binary_operators import DivExpression

from cadmm_cvx.declare.errors import ModelError
from cadmm_cvx.declare.spelling import bare, is_number, quote

LAST_RESORT = "Write it as convex minus convex, or give the agent as a cadmm.ProxTerm."


def refusal(node: Any, reason: str) -> ModelError:
    return ModelError(f"no rule covers {quote(node)}: {reason}. {_hint(node) or LAST_RESORT}")


def _hint(node: Any) -> str | None:
    inner = list(_outermost(node.args[0])) if isinstance(node, cp.atoms.atom.Atom) else []
    squared = len(inner) == 1 and _is_square(inner[0])
    if isinstance(node, cp.log) and len(inner) == 1 and isinstance(inner[0], cp.abs):
        return "To add log(1 + abs(e)/theta), write cadmm.log_sum(e, theta)."
    if isinstance(node, cp.log) and squared:
        return "To add log(1 + (e/c)**2), write 2/c**2 * cadmm.cauchy(e, c)."
    if isinstance(node, cp.exp) and squared and node.args[0].is_concave():
        return "To add 1 - exp(-(e/c)**2), write 2/c**2 * cadmm.welsch(e, c)."
    if isinstance(node, cp.Power) and is_number(node.p, 0.5) and _is_sum_of_squares(node.args[0]):
        return "For the root of a sum of squares, write cp.norm(cp.hstack([...])) of their bases."
    if isinstance(node, cp.xexp) and isinstance(node.args[0], cp.Variable):
        return f"It is convex if {quote(node.args[0])} is declared with nonneg=True."
    if isinstance(node, DivExpression):
        return _for_quotient(*map(bare, node.args))
    return None


def _for_quotient(top: Any, bottom: Any) -> str | None:
    if not bottom.is_concave():
        return None
    if top.is_constant():
        return f"If {quote(bottom)} is to be positive, multiply by cp.inv_pos({quote(bottom)})."
    if top.size == bottom.size == 1 and _is_square(top) and top.args[0].is_affine():
        both = f"{quote(top.args[0])}, {quote(bottom)}"
        return f"If {quote(bottom)} is to be positive, write cp.quad_over_lin({both})."
    return None


def _outermost(node: Any) -> Iterator[Any]:
    """The atoms that the node is a linear function of."""
    if isinstance(node, cp.atoms.affine.affine_atom.AffAtom):
        for arg in node.args:
            yield from _outermost(arg)
    elif not node.is_affine():
        yield node


def _is_square(node: Any) -> bool:
    if isinstance(node, cp.Power):
        return is_number(node.p, 2)
    return isinstance(node, cp.quad_over_lin) and node.args[1].is_constant()


def _is_sum_of_squares(node: Any) -> bool:
    squares = all(_is_square(atom) and atom.args[0].is_affine() for atom in _outermost(node))
    return squares and node.size == 1 and node.is_convex() and node.is_nonneg()
