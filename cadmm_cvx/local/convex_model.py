"""An agent's objective h(c(x)) with its smooth maps c linearised, as in the prox-linear method."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cadmm_cvx.declare.errors import ModelError
from cadmm_cvx.linalg import matrices
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.scale.frame import Frame, changed
from cadmm_cvx.split.chain import Chain
from cadmm_cvx.split.group import Group
from cadmm_cvx.split.jet import Jet


def is_own_model(group: Group) -> bool:
    """A regulariser with a prox stays as it is, whether it is convex or not."""
    if group.convex or group.custom or (group.role != "agents" and group.alpha.max() < np.inf):
        return True
    return not group.lifted.maps.size


def convex_model(group: Group, frame: Frame, x: Array) -> Group:
    lifted = group.lifted
    if group.private.size or lifted.elastic.terms:
        what = "private variables" if group.private.size else "a non-convex constraint"
        raise ModelError(f"{group.label(0)} is not convex and has {what}, so it is not linearised")
    jet = Jet(Chain(lifted.maps, len(x)), x, frame.lengths)
    J = np.zeros((len(jet.value), len(x))) if jet.jacobian is None else jet.jacobian
    rows = matrices.stack([sp.eye_array(len(x), format="csr"), J], [len(x), J.shape[0]])
    intercept = np.append(0 * x, jet.value - J @ x)
    objective, constraints = (
        changed(form.shifted(intercept), rows) for form in (lifted.objective, lifted.constraints)
    )
    return replace(group, objective=objective, constraints=constraints, composite=False)
