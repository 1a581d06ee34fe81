"""Read a cvxpy expression into a form."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import cvxpy as cp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.quad_form import QuadForm

from cadmm_cvx.declare.errors import ModelError
from cadmm_cvx.declare.space import Space
from cadmm_cvx.declare.trees import value_of
from cadmm_cvx.linalg import matrices
from cadmm_cvx.split import algebra, calculus, known, linear, literal
from cadmm_cvx.split.audit import Audit
from cadmm_cvx.split.form import Form, constant, stack
from cadmm_cvx.split.inner_products import PRODUCTS, as_quad_form
from cadmm_cvx.split.rules import FORMER_RULES, NORMS, POWERS, RULES
from cadmm_cvx.split.whole import frozen, whole
from cadmm_cvx.split.wording import refusal

BATCH = 16  # forms of a long sum that are added at a time


class NoSplit(ModelError):
    """The formula has no tight split, and is to be read literally."""


class Lowering:
    """Lowers expressions over one space: into forms with a split, or else `literally`.

    `domains` gathers the constraints that atoms imply, and `roots` each whole expression that was
    lowered, with its form. If the problem is `conic`, x**3 has the domain that cvxpy's conic
    solvers give it, and otherwise it is the polynomial that its nonlinear solvers see.
    With `former`, it reads as the release did that brought out that version of checkpoints.
    """

    def __init__(
        self,
        space: Space,
        literally: bool = False,
        former: int = 0,
        conic: Callable[[], bool] = lambda: True,
    ) -> None:
        self.space, self.literally, self.conic = space, literally, conic
        self.former, self.version_1 = former, former == 1
        # A sum over many variables has so many rows of one entry, and must not add them one by one.
        self._scattered = len(space.variables) > matrices.WIDE and not self.version_1
        self.domains: list[Any] = []
        self.roots: list[tuple[Any, Form]] = []
        self._known: dict[int, tuple[Any, Form]] = {}

    def __call__(self, node: Any) -> Form:
        """A recursion, such as a state's over time, uses each node many times."""
        return self.once(node) if self.literally else self._lowered(node)

    def _lowered(self, node: Any) -> Form:
        if isinstance(node, cp.Variable):
            return self._remembered(node, lambda: self._thin(linear.variable(node, self.space)))
        return self._thin(self._atom(node))

    def _thin(self, form: Form) -> Form:
        return form.map(matrices.thinned) if self._scattered else form

    def _atom(self, node: Any) -> Form:
        kind = type(node)
        if node.is_constant():
            return constant(self.value(node))
        if (
            kind in PRODUCTS
            and not self.former
            and (square := as_quad_form(node, self)) is not None
        ):
            return self._nonlinear(square)
        if kind in linear.ATOMS:
            if (form := linear.lower(node, self, self.space)) is None:
                raise refusal(node, "it is not linear in its variables")
            return form
        if kind in RULES or kind in known.ATOMS or kind in literal.RULES:
            return self._nonlinear(frozen(node))
        raise refusal(node, "there is none for this function")

    def value(self, node: Any) -> Any:
        """Of a constant."""
        return node.value if self.former else value_of(node)

    def fresh(self) -> "Lowering":
        """One that reads alike, and leaves this one's records alone."""
        return Lowering(self.space, self.literally, self.former, self.conic)

    @cached_property
    def audit(self) -> Audit:
        return Audit(self.space, self.fresh(), self._known)

    def no_split(self) -> None:
        if not self.literally:
            raise NoSplit("it has no split")

    def product(self, a: Form, b: Form) -> Form:
        def tight(p: Form, q: Form) -> Form:
            if (p.terms or q.terms) and algebra.is_smooth(stack([p, q])) and not self.version_1:
                self.no_split()
            multiple = None if self.version_1 else algebra.ratio(p, q)
            return (
                algebra.quarter_squares(p, q) if multiple is None else algebra.square(q) * multiple
            )

        return literal.product(a, b) if self.literally else algebra.product(a, b, tight)

    def merged(self, how: Callable[[list[Form]], Form], forms: list[Form]) -> Form:
        """Their total or stack. Wide rows that were declared a few at a time end up sparse."""
        if self.version_1 or self.space.size <= matrices.WIDE:
            return how(forms)
        while self._scattered and len(forms) > BATCH:
            forms = [how(forms[top : top + BATCH]) for top in range(0, len(forms), BATCH)]
        if sum(len(form.terms) > 0 for form in forms) < 2:
            return how(forms)
        return how([f.map(matrices.thinned) if f.terms else f for f in forms]).map(matrices.tidy)

    def quotient(self, a: Form, b: Form) -> Form:
        self.no_split()
        return literal.product(a, literal.reciprocal(b))

    def _typed(self, node: Any) -> Form:
        """Real, if cvxpy knows it to be, as it does of a Hermitian matrix's trace."""
        form = self(node)
        real = form.is_complex and node.is_real() and not self.version_1
        return algebra.real(form) if real else form

    def root(self, node: Any, typed: bool = True) -> Form:
        self.roots.append((node, form := (self._typed if typed else self)(node)))
        return form

    def once(self, node: Any) -> Form:
        """Agents that are entries of one vector expression lower it once."""
        return self._remembered(node, lambda: self._lowered(node))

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
        rule = FORMER_RULES.get(self.former, {}).get(type(node), RULES.get(type(node)))
        alone = type(node) is QuadForm and node.args[0].is_affine()  # a form of P would be dense
        if rule and alone and (form := rule(node, [self._typed(node.args[0])])) is not None:
            return form
        forms = [self._typed(arg) for arg in _unnegated(node)]
        if literal.is_polynomial(node) and not self.version_1 and not self.conic():
            self.no_split()
            return literal.power(node, forms)
        form = rule(node, forms) if rule else None
        if form is not None:
            nested = any(f.terms for f in forms) and not calculus.is_folded(form, self.space.size)
            if not (nested and node.is_dcp()) or calculus.is_one_sided(form):
                return form
        # No rule applies, or cvxpy knows a sign that the form has lost.
        if type(node) in known.ATOMS and (kept := self._foreign(node, list(forms))) is not None:
            return kept
        self.no_split()
        return self._literal(node, forms) if form is None else form

    def _literal(self, node: Any, forms: list[Form]) -> Form:
        rule = literal.RULES.get(type(node))
        if rule and (form := rule(node, forms)) is not None:
            return form
        if not (sign := _sign(node)):
            raise refusal(node, "the function is neither convex nor concave")
        self.domains += [c for c in known.domain(node) if c.variables()]
        return whole(node, forms, sign, composed=False) * sign

    def _foreign(self, node: Any, forms: list[Form]) -> Form | None:
        """An atom without a rule of ours is kept whole, if cvxpy's composition rules hold."""
        if not (sign := _sign(node)):
            return None
        domain = [c for c in node._domain() if c.is_dcp()] if self.version_1 else known.domain(node)
        for k, form in enumerate(forms):
            if form.terms:
                way = sign * known.direction(node, k)
                convex = calculus.as_convex(form * way) if way and not form.is_complex else None
                if convex is None:
                    return None
                forms[k] = convex * way
                if way > 0 and k in known.known(node).bounded:
                    if not (node.is_dcp() or algebra.is_nonneg(convex)):
                        return None
                    domain = []  # it is not convex, and cvxpy takes the argument's positive part
        self.domains += [c for c in domain if c.variables() or not c.value()]
        return whole(node, forms, sign) * sign


def _sign(node: Any) -> int:
    return 1 if node.is_atom_convex() else -1 if node.is_atom_concave() else 0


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
