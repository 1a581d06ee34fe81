"""Where the user's variables are in the loop: in y, or inside a block on the cvxpy path."""

import numpy as np

from cadmm_cvx.common.communicator import Communicator
from cadmm_cvx.declare.space import Space
from cadmm_cvx.linalg.matrices import Array, join, spans
from cadmm_cvx.local.regrouping import Joint
from cadmm_cvx.local.splitting import Splitting
from cadmm_cvx.split import sight
from cadmm_cvx.split.allocation import Allocation, Columns


class Unknowns:
    """The user has x, and this rank's private variables in the order of its groups.

    The loop has y, and the private variables that the `holders` keep, in the order of the blocks.
    """

    def __init__(self, agents: Splitting, space: Space) -> None:
        """`space` is that of y."""
        model, self.frame, self.holders = agents.model, agents.frame, agents.holders
        self.model, self.shared, self.space = model, model.space.size, space
        self._least = space.least if isinstance(space, Joint) else None
        self.head = self.frame.head(self.shared)
        privates: list[Space | Allocation] = [g.private for g in model.every if g.private.size]
        inner: list[Space | Allocation] = [settled.group.private for _, settled, _ in self.holders]
        if isinstance(space, Joint):
            inner[:0] = [group.private for group in space.groups]
        elif isinstance(space, Columns):
            privates = inner = [space.allocation]
        places = dict(zip(inner, spans([each.size for each in inner]), strict=True))
        privates = [each for each in privates if each in places]  # a common one is rank 0's
        self.privates = list(zip(privates, spans([each.size for each in privates]), strict=True))
        self._order = np.r_[(slice(0), *(places[each] for each in privates))].astype(int)

    def placed(self, y: Array, given: Array) -> Array:
        """With the user's values for the first columns, other than those that are NaN."""
        frame = self.head if len(given) == self.shared else self.frame
        known = np.where(np.isnan(given), frame.to_user(y[: len(given)]), given)
        return np.append(frame.from_user(known), y[len(given) :])

    def completed(self, y: Array, comm: Communicator) -> Array:
        """With each use of a resource, and each epigraph variable, at what the others make it."""
        if self._least:
            x = self.frame.to_user(y)[: -self._least.size]
            return np.append(y[: len(x)], self.frame.from_user(self._with_least(x))[len(x) :])
        if not isinstance(self.space, Columns) or not (uses := self.space.uses).any():
            return comm.agreed(y) if comm.has_interface else y
        x = self.frame.to_user(y)
        spanning = np.arange(len(x)) < comm.aligned
        for groups, own in ((self.model.groups, uses), (self.model.coupling, uses & spanning)):
            for term in (term for group in groups for term in group.constraints.terms):
                if term.width and term.arg.B is not None:
                    rows, columns = sight.of_matrix(B := term.arg.B[:, np.flatnonzero(own)])
                    move = term.arg.value(x)[rows] / (B @ np.ones(B.shape[1]))[rows]
                    x[np.flatnonzero(own)[columns]] -= np.nan_to_num(move, posinf=0, neginf=0)
        return comm.agreed(self.frame.from_user(x))

    def _with_least(self, x: Array) -> Array:
        """Outside a domain, a new variable is at its centre."""
        assert self._least
        least, centre = self._least.value(x), self.frame.to_user(self.frame.centre)[len(x) :]
        return np.append(x, np.where(np.isfinite(least), least, centre))

    def to_user(self, y: Array, private: Array) -> tuple[Array, Array]:
        held = (s.frame.to_user(np.append(y, private[place])) for _, s, place in self.holders)
        whole = join([self.frame.to_user(y), *(point[len(y) :] for point in held)])
        return whole[: self.shared], whole[self.shared :][self._order]

    def from_user(self, x: Array, private: Array) -> tuple[Array, Array]:
        whole, size = np.append(x, private[np.argsort(self._order)]), len(self.frame.unit)
        whole = self._with_least(whole) if self._least else whole
        x, private = whole[:size], whole[size:]
        held = (s.frame.from_user(np.append(x, private[place])) for _, s, place in self.holders)
        return self.frame.from_user(x), join([point[size:] for point in held])
