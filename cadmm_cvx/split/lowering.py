"""Read a cvxpy expression into a form."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.unary_operators import NegExpression

from cadmm_cvx.declare.errors import ModelError
from cadmm_cvx.declare.space import Space
from cadmm_cvx.split import algebra, calculus, known, linear
from cadmm_cvx.split.advice import refusal
from cadmm_cvx.split.form import Form, constant
from cadmm_cvx.split.rules import NORMS, POWERS, RULES, VERSION_1_RULES
from cadmm_cvx.split.whole import frozen, whole


class Lowering:
    """Lowers expressions over one space.

    `domains` gathers the constraints that atoms imply, and `roots` each whole expression that was
    lowered, with its form.
    """

    def __init__(self, space: Space, locate: bool = False, version_1: bool = False) -> None:
        self.space, self.version_1 = space, version_1
        self.locate = locate  # split every node, to find the smallest one that fails
        self.domains: list[Any] = []
        self.roots: list[tuple[Any, Form]] = []
        self._known: dict[int, tuple[Any, Form]] = {}

    def __call__(self, node: Any) -> Form:
        if isinstance(node, cp.Variable):
            return self._remembered(node, lambda: linear.variable(node, self.space))
        if node.is_constant():
            return constant(node.value)
        if type(node) in linear.ATOMS:
            lower = self._argument if type(node) in linear.INDICES else self
            form = linear.lower(node, lower, self.space)
        elif type(node) in RULES or type(node) in known.ATOMS:
            form = self._nonlinear(frozen(node))
        else:
            raise refusal(node, "there is none for this function")
        if form is None:
            raise refusal(node, "it is not linear in its variables")
        if self.locate:
            try:
                calculus.pair(algebra.real(form))
            except ModelError as error:
                raise refusal(node, str(error)) from None
        return form

    def _typed(self, node: Any) -> Form:
        """Real, if cvxpy knows it to be, as it does of a Hermitian matrix's trace."""
        form = self(node)
        real = form.is_complex and node.is_real() and not self.version_1
        return algebra.real(form) if real else form

    def root(self, node: Any) -> Form:
        self.roots.append((node, form := self._typed(node)))
        return form

    def _argument(self, node: Any) -> Form:
        """Agents that are entries of one vector expression lower it once."""
        return self._remembered(node, lambda: self(node))

    def _remembered(self, node: Any, make: Callable[[], Form]) -> Form:
        if id(node) in self._known:
            return self._known[id(node)][1]
        before = len(self.domains)
        form = make()
        if len(self.domains) == before:
            self._known[id(node)] = node, form
        return form

    def _nonlinear(self, node: Any) -> Form:
        if (inner := _squared_norm(node)) is not None:
            squares, width = linear.groups(inner, algebra.square_modulus(self(inner.args[0])))
            return squares.sums(width)
        forms = [self._typed(arg) for arg in _unnegated(node)]
        rule = (VERSION_1_RULES if self.version_1 else RULES).get(type(node))
        form = rule(node, forms) if rule else None
        if form is None:
            return self._foreign(node, forms)
        if any(f.terms for f in forms) and node.is_dcp() and not calculus.is_one_sided(form):
            return self._foreign(node, forms)  # cvxpy knows a sign that the form has lost
        return form

    def _foreign(self, node: Any, forms: list[Form]) -> Form:
        """An atom without a rule of ours is kept whole, if cvxpy's composition rules hold."""
        sign = 1 if node.is_atom_convex() else -1 if node.is_atom_concave() else 0
        if not sign:
            raise refusal(node, "the function is neither convex nor concave")
        domain = [c for c in node._domain() if c.is_dcp()] if self.version_1 else known.domain(node)
        for k, form in enumerate(forms):
            if form.terms:
                way = sign * known.direction(node, k)
                convex = calculus.as_convex(form * way) if way and not form.is_complex else None
                if convex is None:
                    raise refusal(node, "the composition is neither convex nor concave")
                forms[k] = convex * way
                if way > 0 and k in known.known(node).bounded:
                    if not (node.is_dcp() or algebra.is_nonneg(convex)):
                        raise refusal(node, "its argument must not be negative, and may be")
                    domain = []  # it is not convex, and cvxpy takes the argument's positive part
        self.domains += [c for c in domain if c.variables() or not c.value()]
        return whole(node, forms, sign) * sign


def _unnegated(node: Any) -> list[Any]:
    """The node's arguments, with |b − A·x| as |A·x − b|, which needs no negated copy of A."""
    first = node.args[0]
    if type(node) in (cp.abs, cp.norm1, cp.huber) and type(first) is AddExpression:
        b, *rest = first.args
        negated = len(rest) == 1 and type(rest[0]) is NegExpression
        if negated and b.is_constant() and first.is_affine():
            return [rest[0].args[0] - b, *node.args[1:]]
    return node.args


def _squared_norm(node: Any) -> Any:
    """The norm in norm(e)**2, where cvxpy does not know that norm to be convex; or None."""
    if type(node) in POWERS and node.p.value == 2:
        inner = node.args[0]
        if type(inner) in NORMS and inner.p == 2 and not inner.is_convex():
            return inner
    return None
