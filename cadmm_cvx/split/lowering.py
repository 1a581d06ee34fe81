"""Read a cvxpy expression or constraint into a form."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.atoms.quad_form import QuadForm

from cadmm_cvx.common.matrices import Array, row_counts, row_squares
from cadmm_cvx.declare.atoms import PenaltyAtom
from cadmm_cvx.declare.errors import ModelError
from cadmm_cvx.declare.losses import ABS, BELOW, HUBER, LOGISTIC, ZERO
from cadmm_cvx.declare.space import Space
from cadmm_cvx.declare.spelling import quote
from cadmm_cvx.split import algebra, calculus, known, linear, quadratic
from cadmm_cvx.split.advice import refusal
from cadmm_cvx.split.cones import CONES, QUADRATURES
from cadmm_cvx.split.duals import Duals
from cadmm_cvx.split.foreign import Foreign, Slot
from cadmm_cvx.split.form import Form, Term, constant, stack, total, weave

EQUALITIES = (cp.constraints.Equality, cp.Zero)
INEQUALITIES = {cp.constraints.Inequality: 1.0, cp.NonPos: 1.0, cp.NonNeg: -1.0}  # expr·sign ≤ 0
POWERS, NORMS = (cp.Power, cp.PowerApprox), (cp.Pnorm, cp.PnormApprox)
ROUNDED = 1e-13  # of the largest constant in a constraint: what sums of many numbers may lose
MEANS = (cp.GeoMean, cp.GeoMeanApprox)


class Lowering:
    """Lowers expressions over one space.

    `domains` gathers the constraints that atoms imply, and `roots` each whole expression that was
    lowered, with its form.
    """

    def __init__(self, space: Space, locate: bool = False, version_1: bool = False) -> None:
        self.space, self._rules = space, VERSION_1_RULES if version_1 else RULES
        self._version_1 = version_1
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
            form = self._nonlinear(_frozen(node))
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
        real = form.is_complex and node.is_real() and not self._version_1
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
        rule = self._rules.get(type(node))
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
        domain = (
            [c for c in node._domain() if c.is_dcp()] if self._version_1 else known.domain(node)
        )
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
        return _whole(node, forms, sign) * sign

    def _rounded(self, form: Form, constraint: Any) -> Form:
        """A row without variables, such as 0.1 + 0.2 <= 0.3, may be off by rounding."""
        if form.B is not None and row_counts(form.B).all() or self._version_1:
            return form
        fixed = np.ones(form.size, bool) if form.B is None else row_counts(form.B) == 0
        for term in form.terms:
            fixed[term.owner] = False
        if not form.c[fixed].any():
            return form
        sides = np.abs(np.concatenate([Lowering(self.space)(arg).c for arg in constraint.args]))
        slight = np.abs(form.c) <= ROUNDED * sides[np.isfinite(sides)].max(initial=0.0)
        return replace(form, c=np.where(fixed & slight, 0, form.c))

    def constraint(self, constraint: Any, duals: Duals | None = None) -> Form:
        """A form with one entry, whose value is the violation. `duals` notes where it came from."""
        kind = type(constraint)

        def noted(form: Form, entries: Array, factors: Array) -> Form:
            return duals.noted(form, constraint, entries, factors) if duals else form

        if kind not in (*EQUALITIES, *INEQUALITIES, *CONES):
            raise ModelError(f"no rule covers the constraint {quote(constraint)}")
        if not all(dual.size for dual in constraint.dual_variables[:1]):
            return noted(constant(0.0), np.zeros(0, int), np.zeros(0))
        if kind in EQUALITIES:
            form = self(constraint.expr)
            self.roots.append((constraint.expr, form))
            form = self._rounded(form, constraint)
            entries, parts = np.arange(form.size), np.ones(form.size)
            if form.is_complex:
                form = stack([algebra.real(form), algebra.imag(form)])
                entries, parts = np.tile(entries, 2), np.append(parts, 1j * parts)
            if not form.terms:
                factors = _legible(form)
                rows = (form * factors).apply(ZERO).sums(form.size)
                return noted(rows, entries, factors * parts)
        elif kind in INEQUALITIES:
            form = self._rounded(self.root(constraint.expr), constraint) * INEQUALITIES[kind]
            bounded = np.flatnonzero(form.c != -np.inf)
            if not len(bounded):
                return noted(constant(0.0), bounded, np.zeros(0))
            if (convex := calculus.as_convex(form.take(bounded))) is not None:
                factors = _legible(convex)
                rows = (convex * factors).apply(BELOW).sums(convex.size)
                return noted(rows, bounded, factors)
        else:
            forms = [self.root(arg) for arg in constraint.args]
            if any(form.terms for form in forms):
                raise ModelError(f"the constraint {quote(constraint)} must have affine arguments")
            if kind in QUADRATURES:
                return _whole(constraint, forms, 1)
            cones = _cones(_frozen(constraint), forms)
            return total([noted(cone, entries, np.ones(len(entries))) for cone, entries in cones])
        raise ModelError(
            f"the constraint {quote(constraint)} is not convex: an equality must be affine, and an "
            f"inequality convex <= concave.{_as_penalty(constraint, form)}"
        )


def _cones(cone: Any, forms: list[Form]) -> Iterator[tuple[Form, Array]]:
    """Each with the entries of its multiplier. cvxpy takes complex matrices one at a time."""
    entries, first = np.arange(sum(dual.size for dual in cone.dual_variables)), cone.args[0]
    if type(cone) is cp.PSD and first.ndim > 2 and forms[0].is_complex:
        for k in np.ndindex(first.shape[:-2]):
            own = entries.reshape(first.shape)[k].ravel()
            yield _whole(cp.PSD(first[k]), [forms[0].take(own)], 1), own
    else:
        yield _whole(cone, forms, 1), entries


def _as_penalty(constraint: Any, form: Form) -> str:
    """The advice to penalise a constraint, if the rules cover that."""
    kind, expr = type(constraint), constraint.expr
    try:
        calculus.pair(form.apply(ABS))
    except ModelError:
        return ""
    if expr.is_complex():
        return ""
    excess = cp.abs(expr) if kind in EQUALITIES else cp.pos(-expr if kind is cp.NonNeg else expr)
    penalty = quote(excess if excess.size == 1 else cp.sum(excess))
    return f" To penalise it instead, add a multiple of {penalty} to the objective."


def _frozen(node: Any) -> Any:
    """With numbers for any parameters among its settings, such as a power's p."""
    data = node.get_data() or []
    if not any(isinstance(item, cp.Expression) and item.parameters() for item in data):
        return node
    return type(node)(*node.args, *(getattr(item, "value", item) for item in data))


def _legible(form: Form) -> Array:
    """Factors that lengthen short linear rows, so that a small violation is a small distance."""
    if form.terms or form.B is None:
        return np.ones(form.size)
    length = np.sqrt(row_squares(form.B))
    return 1 / np.where((length > 0) & (length < 1), length, 1.0)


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


def _whole(node: Any, forms: list[Form], sign: int) -> Form:
    elementwise = isinstance(node, Elementwise) and not any(f.is_complex for f in forms)
    slots = tuple(
        Slot(
            (-1,) if elementwise else arg.shape,
            arg.is_constant(),
            1 if arg.is_nonneg() else -1 if arg.is_nonpos() else 0,
            form.is_complex,
            not elementwise
            and arg.ndim == 2
            and arg.shape[0] == arg.shape[1]
            and arg.is_hermitian(),
        )
        for arg, form in zip(node.args, forms, strict=True)
    )
    if elementwise:
        data = tuple(str(getattr(item, "value", item)) for item in node.get_data() or ())
        fn = Foreign((type(node), data), slots, sign, True, node)
        return weave(linear.broadcast(node, forms)).apply(fn, width=len(forms))
    parts = [stack([algebra.real(f), algebra.imag(f)]) if f.is_complex else f for f in forms]
    size = 1 if isinstance(node, cp.Constraint) else node.size
    fn, entries = Foreign(id(node), slots, sign, False, node), np.arange(size)
    return Term(fn, stack(parts), (entries,), entries, np.ones(size), 0).alone(size)


def _power(node: Any, forms: list[Form]) -> Form | None:
    p = float(node.p.value)
    if p == 2 or (p in (4, 8) and not node.is_convex()):
        for _ in range(int(np.log2(p))):
            forms = [algebra.square(forms[0])]
        return forms[0]
    return forms[0] if p == 1 else constant(np.ones(node.size)) if p == 0 else None


def _abs(node: Any, forms: list[Form]) -> Form | None:
    if forms[0].is_complex and forms[0].terms:
        return None
    return algebra.absolute(forms[0])


def _reduce(rule: Callable[[Form, int], Form | None]) -> Callable[..., Form | None]:
    """A rule for an atom with an axis, from one for groups of neighbours."""
    return lambda node, forms: rule(*linear.groups(node, forms[0]))


def _of_moduli(rule: Callable[[Form, int], Form]) -> Callable[..., Form | None]:
    def lower(node: Any, forms: list[Form]) -> Form | None:
        moduli = _abs(node, forms)
        return None if moduli is None else rule(*linear.groups(node, moduli))

    return lower


def _pnorm(node: Any, forms: list[Form]) -> Form | None:
    if node.p != 2 or forms[0].terms:
        return None
    return algebra.norm(*linear.groups(node, forms[0]))


def _quad_over_lin(node: Any, forms: list[Form]) -> Form | None:
    if not node.args[1].is_constant():
        return None
    if not forms[1].c[0] > 0:
        raise refusal(node, "the denominator is not positive")
    squares, width = linear.groups(node, algebra.square_modulus(forms[0]))
    return squares.sums(width) * (1 / forms[1].c[0])


def _maximum(forms: list[Form]) -> Form:
    """An entry of −∞ stands for no bound, so another argument's entry takes its place."""
    for k, form in enumerate(forms):
        if (absent := form.c == -np.inf).any():
            other = min(forms, key=lambda f: np.isinf(f.c).any())
            forms[k] = stack([form, other]).take(np.arange(form.size) + form.size * absent)
    return algebra.maximum(forms)


def _geo_mean(node: Any, forms: list[Form]) -> Form | None:
    """To cvxpy, the mean of one entry is that entry, of either sign."""
    if len(node.w) > 1:
        return None
    places = np.arange(forms[0].size, dtype=float).reshape(node.args[0].shape)
    return forms[0].take(np.ravel(node.numeric([places])).astype(int))


def _nuclear(node: Any, forms: list[Form]) -> None:
    if node.args[0].ndim != 2:
        raise ModelError(f"the argument of {quote(node)} must be a matrix")


def _huber(node: Any, forms: list[Form]) -> Form | None:
    form = algebra.absolute(forms[0]) if forms[0].is_complex else forms[0]
    return form.apply(HUBER, node.M.value) if len(forms) == 1 else None


def _penalty(node: Any, forms: list[Form]) -> Form:
    form, *params = linear.broadcast(node, forms)
    node.penalty.check(*(p.c for p in params))
    return form.apply(node.penalty, *(p.c for p in params))


RULES: dict[type, Callable[[Any, list[Form]], Form | None]] = {
    cp.abs: _abs,
    **dict.fromkeys(POWERS, _power),
    cp.huber: _huber,
    cp.logistic: lambda node, forms: forms[0].apply(LOGISTIC),
    cp.maximum: lambda node, forms: _maximum(linear.broadcast(node, forms)),
    cp.minimum: lambda node, forms: -_maximum([-f for f in linear.broadcast(node, forms)]),
    cp.max: _reduce(algebra.largest),
    cp.min: _reduce(lambda form, width: -algebra.largest(-form, width)),
    cp.norm1: _of_moduli(Form.sums),
    cp.norm_inf: _of_moduli(algebra.largest),
    **dict.fromkeys(NORMS, _pnorm),
    cp.quad_over_lin: _quad_over_lin,
    QuadForm: quadratic.lower,
    cp.normNuc: _nuclear,
    **dict.fromkeys(MEANS, _geo_mean),
    PenaltyAtom: _penalty,
}

# The rules as they were when version-1 checkpoints were written, which hold a hash of the forms.
VERSION_1_RULES = {kind: rule for kind, rule in RULES.items() if kind not in MEANS}
VERSION_1_RULES[QuadForm] = partial(quadratic.lower, balance=False)
