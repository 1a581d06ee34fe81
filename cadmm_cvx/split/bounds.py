"""Which numbers stand for no bound, or for one that is far from acting."""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.split.form import Form, stack

NO_BOUND = 1e19  # modelling tools write 1e19, 1e20, 1e30 or the largest float for infinity
FAR = 1e10  # an x that must grow this much to reach such a bound is not meant to reach it
DEEP = 1e3  # times the other terms of a maximum: a lower floor would cost it over three digits


def _sizes(form: Form) -> Array:
    """Of each entry, where all variables are 1."""
    width = next((inner.B.shape[1] for inner in form.walk() if inner.B is not None), 0)
    return form.magnitude(np.ones(width))


def is_free(form: Form) -> Array:
    """The entries whose constant stands for −∞, so that form ≤ 0 does not bound them.

    In 1e15·x ≤ 1e20 it does not: that row is in large units, and bounds x by 1e5.
    """
    free = form.c <= -NO_BOUND
    if not free.any():
        return free
    sizes = _sizes(replace(form, c=np.zeros(form.size)))
    return free & (np.nan_to_num(sizes, posinf=0.0) <= -form.c / FAR)


def is_free_cone(cone: Any, forms: list[Form]) -> bool:
    """Whether it is ‖x‖ ≤ ∞, or X ⪯ ∞·I."""
    if type(cone) is cp.SOC:
        bounds = np.arange(sum(form.size for form in forms)) < forms[0].size
    elif type(cone) is cp.PSD:
        bounds = np.broadcast_to(np.eye(cone.shape[-1], dtype=bool), cone.shape).ravel()
    else:
        return False
    constants = np.concatenate([form.c.real for form in forms])[bounds]
    if not constants.min() >= NO_BOUND:
        return False
    whole = stack(forms)
    rest = replace(whole, c=np.where(bounds, 0.0, whole.c))
    return bool(_sizes(rest).max() <= constants.min() / FAR)


def is_far_below(b: Form, a: Form) -> bool:
    """Whether some entry of b is so low that b + pos(a − b) would lose the digits of a."""
    if not b.c.min() < -DEEP:
        return False
    sizes = _sizes(a) + _sizes(replace(b, c=np.zeros(b.size)))
    return bool((b.c < -DEEP * np.nan_to_num(sizes, posinf=0.0)).any())


def without_free(form: Form, width: int) -> Form:
    """For a maximum of each `width` entries: the greatest stands in for any that are free."""
    if not (free := is_free(form)).any():
        return form
    own = np.arange(form.size)
    best = form.c.reshape(-1, width).argmax(axis=1) + own[::width]
    return form.take(np.where(free, best.repeat(width), own))
