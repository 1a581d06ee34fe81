"""cvxpy's atoms that have a closed form. A form holds them as they are; here they get our terms."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cadmm_cvx.declare import exponentials
from cadmm_cvx.declare.losses import ABS, POS, POS_SQUARE, SQUARE, Loss
from cadmm_cvx.local.exponential_prox import SoftmaxProx
from cadmm_cvx.local.gauges import MaxProx
from cadmm_cvx.local.prox import ProxOperator
from cadmm_cvx.local.spectra import SEMIDEFINITE, LargestValues, Spectrum, Summed
from cadmm_cvx.local.spectral import SpectralProx, SymmetricProx, triangles
from cadmm_cvx.split import algebra, known, linear
from cadmm_cvx.split.foreign import Foreign
from cadmm_cvx.split.form import Form, Term, spread, total, weave

Rule = Callable[[Term, Any], Term | None]  # of the term and its atom; None if it does not apply


class Grouped(NamedTuple):
    """A function of groups of affine rows, as the operator that computes it and its settings."""

    kind: Callable[..., ProxOperator]
    settings: tuple[Any, ...] = ()


def is_real_affine(term: Term) -> bool:
    return not term.arg.terms and not any(slot.complex for slot in term.fn.slots)


def _scalar(loss: Loss, shift: float = 0.0) -> Rule:
    return lambda term, atom: replace(term, fn=loss, arg=term.arg + shift)


def _power(term: Term, atom: Any) -> Term:
    p = float(atom.p.value)
    even = p > 1 and (known.is_even(atom) or bool(term.arg.terms))  # of a modulus or a norm
    return replace(term, fn=exponentials.AbsPower(p) if even else exponentials.Power(p))


def _divergence(term: Term, atom: Any) -> Term | None:
    first, second = (term.arg.take(rows) for rows in term.fn.rows(term.arg.size))
    balanced, slots = type(atom) is cp.kl_div, term.fn.slots
    if slots[1].constant and second.c.min() > 0:
        return replace(
            term, fn=exponentials.Divergence(balanced), arg=first, params=(second.c,), width=1
        )
    if not slots[0].constant or first.c.min() < 0:
        return None
    term = replace(term, fn=exponentials.Deviance(balanced), arg=second, params=(first.c,), width=1)
    return term if balanced else term.pieces(np.flatnonzero(first.c))  # rel_entr(0, t) is 0


def _grouped(term: Term, fn: Grouped, rows: Form, width: int) -> Term | None:
    """`rows` has a group for each entry of the atom, of which the term's pieces pick some."""
    picked = rows.take(spread(term.params[0], width))
    return None if rows.terms else replace(term, fn=fn, arg=picked, params=(), width=width)


def _log_sum_exp(term: Term, atom: Any) -> Term | None:
    return _grouped(term, Grouped(SoftmaxProx), *linear.groups(atom, term.arg))


def _sum_largest(term: Term, atom: Any) -> Term | None:
    rows, width = linear.groups(atom, term.arg)
    fn = Grouped(MaxProx, (min(atom.k, width),))
    if not rows.c.any() and (moduli := algebra.single(rows, ABS)) and moduli.weight.min() > 0:
        signed = moduli.arg * moduli.weight  # the moduli are the larger half of ±t
        rows, width = weave([signed, -signed]), 2 * width
    return _grouped(term, fn, rows, width)


def _singular(loss: Spectrum) -> Rule:
    def rule(term: Term, atom: Any) -> Term | None:
        if len(shape := atom.args[0].shape) < 2:
            return None
        fn = Grouped(SpectralProx, (loss, shape[-2:]))
        return _grouped(term, fn, term.arg, shape[-2] * shape[-1])

    return rule


def _eigen(loss: Spectrum) -> Rule:
    def rule(term: Term, atom: Any) -> Term | None:
        if len(shape := atom.args[0].shape) < 2:
            return None
        fn, side = Grouped(SymmetricProx, (loss, shape[-1])), shape[-1]
        return _grouped(term, fn, triangles(term.arg, side), side * (side + 1) // 2)

    return rule


def _lambda_sum_largest(term: Term, atom: Any) -> Term | None:
    return _eigen(LargestValues("lambda_sum_largest", min(atom.k, atom.args[0].shape[-1])))(
        term, atom
    )


def _von_neumann_entr(term: Term, atom: Any) -> Term | None:
    """cvxpy's solvers also hold its argument symmetric."""
    rule = _eigen(Summed(exponentials.NEG_ENTR, "von_neumann_entr"))
    return rule(term, atom) if term.fn.slots[0].hermitian else None


def _semidefinite(term: Term, cone: Any) -> Term | None:
    """A piece for each matrix of a stack, with the place of its first multiplier."""
    size = cone.args[0].shape[-1] ** 2
    piece, matrix = np.divmod(np.arange(len(term.owner) * (n := term.arg.size // size)), n)
    term = replace(term.pieces(piece), params=(matrix,))
    places = np.where(term.places < 0, -1, term.places + size * matrix)
    return _eigen(SEMIDEFINITE)(replace(term, source=places), cone)


RULES: dict[type, Rule] = {
    **{atom: _scalar(loss) for atom, loss in exponentials.OF_ATOMS.items()},
    cp.log1p: _scalar(exponentials.NEG_LOG, 1.0),
    cp.Power: _power,
    cp.PowerApprox: _power,
    cp.kl_div: _divergence,
    cp.rel_entr: _divergence,
    cp.log_sum_exp: _log_sum_exp,
    cp.sum_largest: _sum_largest,
    cp.normNuc: _singular(Summed(ABS, "normNuc")),
    cp.sigma_max: _singular(LargestValues("sigma_max", floor=0.0)),
    cp.lambda_max: _eigen(LargestValues("lambda_max")),
    cp.lambda_sum_largest: _lambda_sum_largest,
    cp.log_det: _eigen(Summed(exponentials.NEG_LOG, "log_det", congruent=True)),
    cp.tr_inv: _eigen(Summed(exponentials.Power(-1.0), "tr_inv")),
    cp.von_neumann_entr: _von_neumann_entr,
    cp.PSD: _semidefinite,
}


def _recognised(term: Term) -> Term | None:
    fn, arg = term.fn, term.arg
    if fn is SQUARE and not arg.c.any() and (hinge := algebra.single(arg, POS)):
        weight = term.weight * hinge.weight**2
        return replace(term, fn=POS_SQUARE, arg=hinge.arg, weight=weight)
    if not isinstance(fn, Foreign) or any(slot.complex for slot in fn.slots):
        return None
    rule = RULES.get(type(fn.atom))
    return rule(term, fn.atom) if rule and (fn.composed or not arg.terms) else None


def recognised(form: Form) -> tuple[Term, ...]:
    """The form's terms, with ours for those that have a rule. Like terms become one."""
    terms = [(_recognised(term) or term).alone(form.size) for term in form.terms]
    return total(terms).terms if terms else ()
