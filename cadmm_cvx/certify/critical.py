"""Whether a certificate proves a point stationary, or only critical.

It takes one slope of whatever is linearised. At a kink there are others, and one may lead down.
"""

from collections.abc import Iterator

import numpy as np

from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.scale.frame import Frame
from cadmm_cvx.split import algebra
from cadmm_cvx.split.form import Term
from cadmm_cvx.split.group import Group
from cadmm_cvx.split.lifting import linearised_kinks
from cadmm_cvx.split.ties import is_kinked, probes


def is_on_kink(group: Group, frame: Frame, x: Array) -> bool:
    """Whether a term that is linearised has a kink at x."""
    terms = (*group.objective.terms, *group.constraints.terms)
    on_top = all(algebra.is_smooth(t.arg) and (t.fn.smooth or t.weight.min() > 0) for t in terms)
    if on_top or group.convex or group.custom:
        return False
    points = probes(x, frame.move_from(x))
    tangent = _kinked(group.split.tangent.terms)
    if not group.composite:
        return any(is_kinked(term, points) for term in tangent)
    lifted = [np.append(point, group.lifted.maps.value(point)) for point in points]
    in_maps = any(is_kinked(term, points) for term in linearised_kinks(group.lifted))
    return in_maps or any(is_kinked(term, lifted) for term in tangent)


def _kinked(terms: tuple[Term, ...]) -> Iterator[Term]:
    """With the terms inside them."""
    for term in terms:
        yield from _kinked(term.arg.terms)
        if not term.fn.smooth:
            yield term
