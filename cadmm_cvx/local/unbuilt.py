"""The stand-in for a group whose subproblems were not built in time."""

import numpy as np
import scipy.sparse as sp

from cadmm_cvx.certify.claim import Measure
from cadmm_cvx.common.clock import MESSAGES
from cadmm_cvx.common.communicator import Communicator
from cadmm_cvx.common.status import Halt, Status
from cadmm_cvx.linalg import matrices
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.local.block import Block
from cadmm_cvx.local.linearisation import relative_violation
from cadmm_cvx.scale.frame import Frame
from cadmm_cvx.scale.normal import normalised
from cadmm_cvx.split.group import Group


class Unbuilt(Block):
    """It has the group's values and no prox, so a run can report its start and no more.

    Its one row is 0, like that of an agent whose objective is constant.
    """

    family = "unbuilt"

    def __init__(self, group: Group, frame: Frame, status: Status) -> None:
        self.group, self.frame, self.status = group, frame.head(group.shared), status
        self.B, self.owner = matrices.tidy(sp.csr_array((1, group.shared))), np.zeros(1, int)
        self.c, self.alpha = np.zeros((2, 1))
        self.length, self.scaling = np.ones((2, 1))
        self.convex, self.constrained = group.convex, bool(group.constraints.terms)
        self._objective = normalised(group.objective, frame)
        self._constraints = normalised(group.constraints, frame)

    def start(self, z: Array, private: Array) -> None:
        self.private = private

    def measure(self, x: Array, t: Array) -> Measure:
        x = np.append(x, self.private)
        value, violation = (
            float(f.value(x).sum()) for f in (self._objective, self.group.constraints)
        )
        return Measure(value, violation, relative_violation(self._constraints, x))


def halt_of(blocks: list[Block], comm: Communicator) -> Halt | None:
    """What ends the run on all ranks, if any has a block that is not built."""
    own = next((block.status for block in blocks if isinstance(block, Unbuilt)), None)
    for rank, status in enumerate(comm.ranks.gather(own)):
        if status is not None:
            late = " The subproblems were still being built."
            return Halt(status, comm.where(rank) + MESSAGES[status] + late)
    return None
