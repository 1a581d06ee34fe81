"""Where the user's variables are in the loop: in y, or inside a block on the cvxpy path."""

import numpy as np

from cadmm_cvx.common.matrices import Array, join, spans
from cadmm_cvx.declare.space import Space
from cadmm_cvx.local.block import Block
from cadmm_cvx.local.joint import Joint
from cadmm_cvx.scale.frame import Frame
from cadmm_cvx.scale.units import Settled
from cadmm_cvx.split.model import Model


class Unknowns:
    """The user has x, and this rank's private variables in the order of its groups.

    The loop has y, and the private variables that the `holders` keep, in the order of the blocks.
    """

    def __init__(
        self, model: Model, space: Space, frame: Frame, holders: list[tuple[Block, Settled, slice]]
    ) -> None:
        self.shared, self.space, self.frame, self.holders = model.space.size, space, frame, holders
        self.head = frame.head(self.shared)
        privates = [group.private for group in model.groups + model.common if group.private.size]
        inner = [group.private for group in space.groups] if isinstance(space, Joint) else []
        inner += [settled.group.private for _, settled, _ in holders]
        places = dict(zip(inner, spans([each.size for each in inner]), strict=True))
        privates = [each for each in privates if each in places]  # a common one is rank 0's
        self.privates = list(zip(privates, spans([each.size for each in privates]), strict=True))
        self._order = np.r_[(slice(0), *(places[each] for each in privates))].astype(int)

    def to_user(self, y: Array, private: Array) -> tuple[Array, Array]:
        held = (s.frame.to_user(np.append(y, private[place])) for _, s, place in self.holders)
        whole = join([self.frame.to_user(y), *(point[len(y) :] for point in held)])
        return whole[: self.shared], whole[self.shared :][self._order]

    def from_user(self, x: Array, private: Array) -> tuple[Array, Array]:
        whole, size = np.append(x, private[np.argsort(self._order)]), len(self.frame.unit)
        x, private = whole[:size], whole[size:]
        held = (s.frame.from_user(np.append(x, private[place])) for _, s, place in self.holders)
        return self.frame.from_user(x), join([point[size:] for point in held])
