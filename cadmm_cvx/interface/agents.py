"""`agents`: what an algorithm may ask of the agents' objectives, in the user's units."""

from collections.abc import Callable
from copy import copy
from numbers import Real
from typing import Any

import numpy as np

from cadmm_cvx.common.communicator import Communicator
from cadmm_cvx.interface.points import Points, weights
from cadmm_cvx.interface.regularizer import Regularizer
from cadmm_cvx.linalg.matrices import Array, join, spans
from cadmm_cvx.local.batches import solve_together
from cadmm_cvx.local.objectives import Objectives


class Agents(Points):
    """This process's agents. X has a row for each; one point stands for the same row for all.

    Attributes:
        count: The number of agents, over all processes.
        alpha: Each agent's weak-convexity modulus, or inf where none is known.
        smooth: Whether all agents' objectives are differentiable.
        regularizer: The regulariser with the shared constraints.
    """

    def __init__(
        self,
        groups: list[Objectives],
        regularizer: Regularizer,
        comm: Communicator,
        order: Array | None,
    ) -> None:
        """The rows are those of the groups in this `order`. Without one, nothing is converted."""
        super().__init__(None if order is None else regularizer._space, regularizer._size)
        self._groups, self._comm, self.regularizer = groups, comm, regularizer
        self._places: list[Any] = spans([group.count for group in groups])
        self._rows = sum(group.count for group in groups)
        if order is not None and (order != np.arange(self._rows)).any():
            self._places = [np.argsort(order)[place] for place in self._places]
        self._batched = sum(group.copies.batched for group in groups)
        kinked = not all(group.smooth for group in groups)
        count, kinked = comm.ranks.sum((self._rows, float(kinked)))
        self.count, self.smooth = int(count), not kinked
        self.alpha = join([group.alpha for group in groups])
        self.alpha = self.alpha.copy() if order is None else self.alpha[order]

    def _each(
        self, work: Callable[..., Array], shape: tuple[int, ...], X: Array, *mu: Any
    ) -> Array:
        """Each group's answer for its own rows, as one array."""
        if len(self._groups) == 1 and self._comm.size == 1 and type(self._places[0]) is slice:
            return work(self._groups[0], X, *mu)
        result = np.zeros((self._rows, *shape))
        for group, place in zip(self._groups, self._places, strict=True):
            own = (a[place] if np.ndim(a) else a for a in mu)
            result[place] = self._comm.attempt(
                0.0, work, group, X[place] if X.ndim > 1 else X, *own
            )
        return result

    def copies(self, x: Any) -> Array:
        """A new array with x as each agent's row."""
        x = self._outside(self._inside(x, self._rows, "copies"))
        return np.array(np.broadcast_to(x, (self._rows, self._entries)))

    def value(self, X: Any) -> Array:
        """Each f_i at its own row, with private variables at their best; inf if infeasible."""
        return self._each(Objectives.value, (), self._inside(X, self._rows, "value"))

    def subgradient(self, X: Any) -> Array:
        """A subgradient of each f_i at its own row."""
        X = self._inside(X, self._rows, "subgradient")
        return self._outside(self._each(Objectives.subgradient, X.shape[-1:], X))

    def curvature(self, x: Any) -> Array:
        """Each agent's L: the Lipschitz constant of its gradient, or what stands for one near x.

        Where the formula gives none, it is a secant of the subgradient, as long as a typical move
        and the way from x to the data together.
        """
        return self._each(Objectives.curvature, (), self._inside(x, None, "curvature"))

    def linearised(self, x: Any) -> "Agents":
        """The agents' convex models at the point x: each h(c(·)) with its smooth c linearised."""
        x, other, self._prox_called = self._inside(x, None, "linearised"), copy(self), True
        other._groups = self._comm.together(lambda: [each.linearised(x) for each in self._groups])
        other._batched = sum(group.copies.batched for group in other._groups)
        other.alpha = other._each(lambda group, _: group.alpha.copy(), (), x)
        return other

    def prox(self, V: Any, mu: Any) -> Array:
        """Each agent's argmin of f_i(x) + mu/2·‖x − v_i‖², with v_i its row of V.

        mu is a number, or one for each agent, and must exceed `alpha`.
        """
        V, self._prox_called = self._inside(V, self._rows, "prox"), True
        mu = mu if isinstance(mu, float | Real) else weights(mu, self._rows, "prox")
        if self._batched > 1:
            self._comm.attempt(None, self._solve_together, V, mu)
        return self._outside(self._each(Objectives.prox, V.shape[-1:], V, mu))

    def _solve_together(self, V: Array, mu: Any) -> None:
        requests = []
        for group, place in zip(self._groups, self._places, strict=True):
            own = V[place] if V.ndim > 1 else V, mu[place] if np.ndim(mu) else mu
            requests += group.requests(*own) if group.copies.batched else []
        solve_together(requests)
