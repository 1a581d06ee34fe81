"""Which numbers stand for no bound."""

from dataclasses import replace

import numpy as np

from cadmm_cvx.common.matrices import Array
from cadmm_cvx.split.form import Form

NO_BOUND = 1e19  # modelling tools write 1e19, 1e20, 1e30 or the largest float for infinity
FAR = 1e10  # an x that must grow this much to reach such a bound is not meant to reach it


def is_free(form: Form) -> Array:
    """The entries whose constant stands for −∞, so that form ≤ 0 does not bound them.

    In 1e15·x ≤ 1e20 it does not: that row is in large units, and bounds x by 1e5.
    """
    free = form.c <= -NO_BOUND
    if not free.any():
        return free
    width = next((inner.B.shape[1] for inner in form.walk() if inner.B is not None), 0)
    sizes = replace(form, c=np.zeros(form.size)).magnitude(np.ones(width))
    return free & (np.nan_to_num(sizes, posinf=0.0) <= -form.c / FAR)
