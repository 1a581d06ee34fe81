"""Take far targets out of the objective's squares, where they would cost the loop its digits.

The function stays the same everywhere.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cadmm_cvx.declare.losses import SQUARE
from cadmm_cvx.scale.frame import Frame
from cadmm_cvx.scale.survey import FAR
from cadmm_cvx.split.algebra import place
from cadmm_cvx.split.form import Form, Term, total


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
