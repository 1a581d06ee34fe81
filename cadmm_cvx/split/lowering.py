"""Read a cvxpy expression or constraint into a form."""

from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.elementwise.elementwise import Elementwise

from cadmm_cvx.common.matrices import Array, row_squares
from cadmm_cvx.declare.atoms import PenaltyAtom
from cadmm_cvx.declare.errors import ModelError, quote
from cadmm_cvx.declare.losses import BELOW, HUBER, LOGISTIC, ZERO
from cadmm_cvx.declare.space import Space
from cadmm_cvx.split import algebra, calculus, linear, quadratic
from cadmm_cvx.split.duals import Duals
from cadmm_cvx.split.form import Form, Term, constant, stack, weave
from cadmm_cvx.split.functions import Foreign, Slot

HINTS = {
    "log": "For log(1 + |e|/θ) write cadmm.log_sum(e, θ); for log(1 + (e/c)²), cadmm.cauchy(e, c).",
    "exp": "For 1 − exp(−(e/c)²) write cadmm.welsch(e, c).",
    "Power": "For sqrt(sum_squares(e)) write cp.norm(e); for a root of |e|, try cadmm.log_sum.",
    "Pnorm": "cp.sum_squares, cp.norm1 and cp.norm_inf accept a non-convex argument.",
    "Div": "Divide by constants only, or use cp.inv_pos or cp.quad_over_lin.",
}


def _refusal(node: Any, reason: str) -> ModelError:
    hints = [hint for name, hint in HINTS.items() if type(node).__name__.startswith(name)]
    advice = hints[0] if hints else "Write it as convex minus convex, or give a cadmm.ProxTerm."
    return ModelError(f"no rule covers {quote(node)}: {reason}. {advice}")


class Lowering:
    """Lowers expressions over one space. `domains` gathers the constraints that atoms imply."""

    def __init__(self, space: Space, locate: bool = False, version_1: bool = False) -> None:
        self.space, self._rules = space, VERSION_1_RULES if version_1 else RULES
        self.locate = locate  # split every node, to find the smallest one that fails
        self.domains: list[Any] = []
        self._known: dict[int, tuple[Any, Form]] = {}

    def __call__(self, node: Any) -> Form:
        if isinstance(node, cp.Variable):
            return self._remembered(node, lambda: linear.variable(node, self.space))
        if node.is_constant():
            return constant(node.value)
        if isinstance(node, AffAtom):
            form = linear.lower(node, self._argument if linear.is_index(node) else self, self.space)
        else:
            form = self._nonlinear(node)
        if form is None:
            raise _refusal(node, "it is not linear in its variables")
        if self.locate:
            try:
                calculus.pair(algebra.real(form))
            except ModelError as error:
                raise _refusal(node, str(error)) from None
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
        if type(node).__name__ in ("perspective", "SuppFuncAtom", "indicator"):
            raise ModelError(
                f"cvxpy's {type(node).__name__} is not supported. "
                "Write it with constraints and private variables"
            )
        if (inner := _squared_norm(node)) is not None:
            squares, width = linear.groups(inner, algebra.square_modulus(self(inner.args[0])))
            return squares.sums(width)
        forms = [self(arg) for arg in _unnegated(node)]
        rule = self._rules.get(type(node).__name__.removesuffix("Approx"))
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
            raise _refusal(node, "the function is neither convex nor concave")
        for k, form in enumerate(forms):
            if form.terms:
                way = sign if node.is_incr(k) else -sign if node.is_decr(k) else 0
                convex = calculus.as_convex(form * way) if way and not form.is_complex else None
                if convex is None:
                    raise _refusal(node, "the composition is neither convex nor concave")
                forms[k] = convex * way
        domain = [c for c in node._domain() if c.variables()]
        self.domains += [c for c in domain if c.is_dcp()]  # the rest follow from signs
        floors = [c.args[1] for c in domain if _is_floor(c)]
        return _whole(node, forms, sign, floors) * sign

    def constraint(self, constraint: Any, duals: Duals | None = None) -> Form:
        """A form with one entry, whose value is the violation. `duals` notes where it came from."""
        name = type(constraint).__name__

        def noted(form: Form, entries: Array, factors: Array) -> Form:
            return duals.noted(form, constraint, entries, factors) if duals else form

        if name in ("Equality", "Zero"):
            form = self(constraint.expr)
            entries, parts = np.arange(form.size), np.ones(form.size)
            if form.is_complex:
                form = stack([algebra.real(form), algebra.imag(form)])
                entries, parts = np.tile(entries, 2), np.append(parts, 1j * parts)
            if not form.terms:
                factors = _legible(form)
                rows = (form * factors).apply(ZERO).sums(form.size)
                return noted(rows, entries, factors * parts)
        elif name in ("Inequality", "NonPos", "NonNeg"):
            form = self(constraint.expr) * (-1.0 if name == "NonNeg" else 1.0)
            bounded = np.flatnonzero(form.c != -np.inf)
            if not len(bounded):
                return noted(constant(0.0), bounded, np.zeros(0))
            if (convex := calculus.as_convex(form.take(bounded))) is not None:
                factors = _legible(convex)
                rows = (convex * factors).apply(BELOW).sums(convex.size)
                return noted(rows, bounded, factors)
        elif name != "FiniteSet":
            forms = [self(arg) for arg in constraint.args]
            if not any(form.terms for form in forms):
                entries = np.arange(sum(dual.size for dual in constraint.dual_variables))
                cone = _whole(constraint, forms, 1, [])
                return noted(cone, entries, np.ones(len(entries)))
        raise ModelError(
            f"the constraint {quote(constraint)} is not convex. Write convex <= concave or "
            "affine == affine, or move it into the objective as a penalty"
        )


def _legible(form: Form) -> Array:
    """Factors that lengthen short linear rows, so that a small violation is a small distance."""
    if form.terms or form.B is None:
        return np.ones(form.size)
    length = np.sqrt(row_squares(form.B))
    return 1 / np.where((length > 0) & (length < 1), length, 1.0)


def _unnegated(node: Any) -> list[Any]:
    """The node's arguments, with |b − A·x| as |A·x − b|, which needs no negated copy of A."""
    first = node.args[0]
    if type(node).__name__ in ("abs", "norm1", "huber") and isinstance(first, AddExpression):
        b, *rest = first.args
        negated = len(rest) == 1 and isinstance(rest[0], NegExpression)
        if negated and b.is_constant() and first.is_affine():
            return [rest[0].args[0] - b, *node.args[1:]]
    return node.args


def _squared_norm(node: Any) -> Any:
    """The norm in norm(e)**2, where cvxpy does not know that norm to be convex; or None."""
    if type(node).__name__.startswith("Power") and node.p.value == 2:
        inner = node.args[0]
        if type(inner).__name__.startswith("Pnorm") and inner.p == 2 and not inner.is_convex():
            return inner
    return None


def _is_floor(constraint: Any) -> bool:
    low = constraint.args[0]
    return type(constraint).__name__ == "Inequality" and low.is_constant() and not low.value.any()


def _whole(node: Any, forms: list[Form], sign: int, floors: list[Any]) -> Form:
    elementwise = isinstance(node, Elementwise) and not any(f.is_complex for f in forms)
    slots = tuple(
        Slot(
            (-1,) if elementwise else arg.shape,
            arg.is_constant(),
            1 if arg.is_nonneg() else -1 if arg.is_nonpos() else 0,
            form.is_complex,
            any(arg is floor for floor in floors),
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
    if p in (2, 4, 8) and (p == 2 or not node.is_convex()):
        for _ in range(int(np.log2(p))):
            forms = [algebra.square(forms[0])]
        return forms[0]
    return forms[0] if p == 1 else None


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
        raise _refusal(node, "the denominator is not positive")
    squares, width = linear.groups(node, algebra.square_modulus(forms[0]))
    return squares.sums(width) * (1 / forms[1].c[0])


def _huber(node: Any, forms: list[Form]) -> Form | None:
    form = algebra.absolute(forms[0]) if forms[0].is_complex else forms[0]
    return form.apply(HUBER, node.M.value) if len(forms) == 1 else None


def _penalty(node: Any, forms: list[Form]) -> Form:
    form, *params = linear.broadcast(node, forms)
    node.penalty.check(*(p.c for p in params))
    return form.apply(node.penalty, *(p.c for p in params))


RULES: dict[str, Callable[[Any, list[Form]], Form | None]] = {
    "abs": _abs,
    "Power": _power,
    "huber": _huber,
    "logistic": lambda node, forms: forms[0].apply(LOGISTIC),
    "maximum": lambda node, forms: algebra.maximum(linear.broadcast(node, forms)),
    "minimum": lambda node, forms: -algebra.maximum([-f for f in linear.broadcast(node, forms)]),
    "max": _reduce(algebra.largest),
    "min": _reduce(lambda form, width: -algebra.largest(-form, width)),
    "norm1": _of_moduli(Form.sums),
    "norm_inf": _of_moduli(algebra.largest),
    "Pnorm": _pnorm,
    "quad_over_lin": _quad_over_lin,
    "QuadForm": quadratic.lower,
    PenaltyAtom.__name__: _penalty,
}

# The rules as they were when version-1 checkpoints were written, which hold a hash of the forms.
VERSION_1_RULES = RULES | {"QuadForm": partial(quadratic.lower, balance=False)}
