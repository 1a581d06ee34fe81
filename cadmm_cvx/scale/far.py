"""Take far constants out of the objective's terms, where they would cost the loop its digits.

The function stays the same everywhere.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cadmm_cvx.declare.losses import POS, SQUARE
from cadmm_cvx.scale.frame import Frame
from cadmm_cvx.scale.normal import energies
from cadmm_cvx.scale.survey import FAR
from cadmm_cvx.split.algebra import largest, place
from cadmm_cvx.split.form import Form, Term, constant, total, weave


def without_far_constants(form: Form, frame: Frame) -> Form:
    """The form itself, if it has none."""
    found = [list(_rewritten(term, frame, form.size)) for term in form.terms]
    if not any(found):
        return form
    kept = tuple(term for term, parts in zip(form.terms, found, strict=True) if not parts)
    return total([replace(form, terms=kept), *(part for parts in found for part in parts)])


def _rewritten(term: Term, frame: Frame, size: int) -> Iterator[Form]:
    """Forms that add up to the term, or none if it can stay."""
    arg = term.arg
    if term.fn is SQUARE and arg.B is not None and not arg.terms:
        k, length = arg.value(frame.centre), frame.lengths(arg.B)
        k = k * ((np.abs(k) > FAR * length) & (length > 0))
        if len(far := np.flatnonzero(k)):  # (t + k)² is t² + 2k·(t + k/2)
            yield term.but(arg=arg - k).alone(size)
            yield place(term.pieces(far), ((arg - k / 2) * (2 * k)).take(far), size)
    elif term.fn is POS and arg.terms and arg.c.max() > 0:
        varying = replace(arg, c=0 * arg.c)
        k = arg.c * (arg.c > FAR * (energies(varying, frame) + np.abs(varying.value(frame.centre))))
        if k.any():  # pos(t + k) is max(t, −k) + k, as it was written
            yield place(term, largest(weave([arg - k, constant(-k)]), 2) + k, size)
