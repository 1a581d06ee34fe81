"""Rows of size 1: φ(t) is written as kᵖ·φ(t/k), wherever φ has a degree p."""

from dataclasses import replace

import numpy as np

from cadmm_cvx.declare.losses import BELOW, HINGES, ROBUST, Loss
from cadmm_cvx.linalg import matrices
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.scale.frame import Frame
from cadmm_cvx.split.foreign import LOG, Foreign
from cadmm_cvx.split.form import Form, Term
from cadmm_cvx.split.functions import MAX
from cadmm_cvx.split.maps import Map

EXPONENT = 300.0  # the largest whose exponential can be squared
IDLE = 30.0  # times its size: a hinge that is further from its kink takes no size from the gap


def normalised(form: Form, frame: Frame, slack: Array | None = None) -> Form:
    """The same function, with the sizes of its terms in their weights alone.

    For constraints, the pieces without their weights are then the relative violations. Inside an
    inequality, `slack` is how large each entry's terms can be while it holds. A steep term is sized
    for that, since at an infeasible centre it may be larger by any factor.
    """
    terms, B, c = [], form.B, form.c
    for term in form.terms:
        reach = None if slack is None else _reach(term, slack[term.owner] / np.abs(term.weight))
        term = replace(term, arg=normalised(term.arg, frame, _slack(term, frame, reach)))
        if term.fn.name == "psd":
            term = replace(term, arg=term.arg * congruence(term, frame))
        if isinstance(term.fn, Foreign):
            term = replace(term, fn=replace(term.fn, normalised=True))
        if isinstance(term.fn, Map):
            pass
        elif term.fn.degree is not None:
            size = _sizes(term, frame, outliers=slack is None)
            if reach is not None and term.fn.degree > (1 if term.arg.terms else 2) and term.width:
                size = size if _has_threshold(term) else np.minimum(size, reach)
            params = (term.params[0] / size,) if _has_threshold(term) else term.params
            weight = term.weight * size**term.fn.degree
            term = replace(_divided(term, size), params=params, weight=weight)
        elif term.fn.name in ("log", "log1p"):
            if term.fn.name == "log1p":
                term = replace(term, fn=LOG, arg=term.arg + 1.0)
            size = _sizes(term, frame)
            c = c - np.bincount(term.owner, term.weight * np.log(size), form.size)
            term = _divided(term, size)
        elif term.fn.name == "log_det":
            factors = congruence(term, frame)
            factors /= _sizes(replace(term, arg=term.arg * factors), frame)[0]
            shift = np.log(_diagonal(term, factors)).sum()
            c = c + np.bincount(term.owner, term.weight * shift, form.size)
            term = replace(term, arg=term.arg * factors)
        elif term.fn.name == "exp":
            shift = np.clip(term.arg.value(frame.centre), -EXPONENT, EXPONENT)
            shift = shift if reach is None else np.minimum(shift, reach)
            term = replace(term, arg=term.arg - shift, weight=term.weight * np.exp(shift))
        elif term.fn.name == "entr":  # t·log t is k·(t/k)·log(t/k) + t·log k
            size = _sizes(term, frame)
            rest = (term.arg * (term.weight * np.log(size))).collect(term.owner, form.size)
            B, c = matrices.add(B, rest.B), c + rest.c
            term = replace(_divided(term, size), weight=term.weight * size)
        terms.append(term)
    return Form(B, c, tuple(terms))


def _has_threshold(term: Term) -> bool:
    """Whether a loss with a degree has a parameter, which is scaled as its argument is."""
    return isinstance(term.fn, Loss) and bool(term.params)


def _reach(term: Term, slack: Array) -> Array:
    """How large each piece's argument can be, if the piece is to be no larger than `slack`."""
    if term.fn.name == "exp":
        return np.log(slack)
    degree = term.fn.degree or 0
    return slack ** (1 / degree) if degree >= 1 else np.full(len(slack), np.inf)


def _slack(term: Term, frame: Frame, reach: Array | None) -> Array | None:
    """For the terms in an argument: what its affine and concave parts leave, beyond `reach`."""
    arg = term.arg
    if not arg.terms or (reach is None and term.fn is not BELOW):
        return None
    concave = tuple(t for t in arg.terms if isinstance(t.fn, Foreign) and t.fn.sign < 0)
    slack = f_scales(Form(arg.B, arg.c, concave), frame) + np.abs(arg.affine.value(frame.centre))
    if reach is not None:
        slack = slack + np.abs(np.repeat(reach, term.width) if term.width else reach.max())
    return np.where(slack > 0, slack, np.inf)


def f_scales(form: Form, frame: Frame) -> Array:
    """About what each entry rises by in a typical move from the centre."""
    form = normalised(form, frame)
    own = (np.bincount(t.owner, np.abs(t.weight), form.size) for t in form.terms)
    return sum(own, np.zeros(form.size) if form.B is None else frame.lengths(form.B))


def congruence(term: Term, frame: Frame) -> Array:
    """For M ⪰ 0, the factors on M's entries that make the diagonal of D·M·D even."""
    sizes = _sizes(replace(term, width=1, owner=np.arange(term.arg.size)), frame)
    side = _diagonal(term, sizes)
    side = np.sqrt(side.max() / side)
    return np.resize(side[..., :, None] * side[..., None, :], term.arg.size)


def _diagonal(term: Term, entries: Array) -> Array:
    shape = term.fn.slots[0].shape
    return np.diagonal(entries[: np.prod(shape)].reshape(shape), axis1=-2, axis2=-1)


def _divided(term: Term, size: Array) -> Term:
    return replace(
        term, arg=term.arg * (1 / (np.repeat(size, term.width) if term.width else size[0]))
    )


def _sizes(term: Term, frame: Frame, outliers: bool = True) -> Array:
    """How large each piece's argument is, around the centre. Its inner terms are normalised."""
    arg, constant = term.arg, term.arg.c
    size = sum((np.bincount(t.owner, np.abs(t.weight), arg.size) for t in arg.terms), 0 * constant)
    if arg.B is not None:
        size, constant = size + frame.lengths(arg.B), arg.B @ frame.centre + constant
    if term.fn is MAX:  # an entry far below the largest has no say
        constant = constant.reshape(-1, term.width).max(axis=1).repeat(term.width)
    elif term.fn in HINGES:
        constant = np.where(constant < -IDLE * size, 0.0, constant)
    # As losses, these take an outlier as any other row.
    if arg.terms or not outliers or term.fn not in ROBUST:
        size = np.hypot(size, constant)
    if term.width != 1:
        size = np.sqrt(np.square(size).reshape(-1, term.width or arg.size).mean(axis=1))
    size = np.where(size > 0, size, np.abs(constant).max() or 1.0)
    if _has_threshold(term):  # cvxpy has one threshold for all entries
        size = np.exp(np.log(size).mean())
    return np.broadcast_to(size, len(term.owner))
