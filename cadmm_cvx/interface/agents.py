"""`agents`: what an algorithm may ask of the agents' objectives, in the user's units."""

from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np

from cadmm_cvx.common.communicator import Communicator
from cadmm_cvx.declare.errors import AlgorithmError
from cadmm_cvx.declare.space import Space
from cadmm_cvx.linalg.matrices import Array, join, spans
from cadmm_cvx.local.batches import solve_together
from cadmm_cvx.local.objectives import Objectives, prox_of_sum


class _Points:
    """Points come and go as the entries of the user's variables, and are real vectors inside."""

    def __init__(self, space: Space | None, size: int) -> None:
        """Without a space, the two are the same."""
        self._space = None if space is None or space.plain else space
        self._entries = size if space is None else sum(v.size for v in space.variables)
        self._size, self._prox_called = size, False

    def _inside(self, X: Any, rows: int | None, caller: str) -> Array:
        """One point, or so many rows of points."""
        X = np.asarray(X)
        if X.shape not in ((rows, self._entries), (self._entries,)):
            raise AlgorithmError(
                f"agents.{caller} needs a point of shape ({self._entries},), or a row for each "
                f"agent of this process, in the shape {(rows, self._entries)}; got {X.shape}"
            )
        if self._space:
            return self._space.from_entries(X)
        if X.dtype.kind == "c":
            raise AlgorithmError(f"agents.{caller} got complex numbers for real variables")
        return X.astype(float, copy=False)

    def _outside(self, X: Array) -> Array:
        return self._space.entries(X) if self._space else X


def _weights(mu: Any, rows: int, caller: str) -> Array:
    """mu for each row."""
    mu = np.asarray(mu)
    if mu.dtype.kind not in "iuf" or mu.shape not in ((), (rows,), (rows, 1)):
        raise AlgorithmError(
            f"agents.{caller} needs mu as one number, or one for each row; got {mu.tolist()!r:.60}"
        )
    return np.broadcast_to(mu.ravel() * 1.0, rows)


class Regularizer(_Points):
    """The regulariser with the shared constraints. It is zero, and false, if there are none.

    Its methods take one point, or a row for each agent of this process.
    """

    def __init__(
        self, parts: list[Objectives], space: Space, rows: int, comm: Communicator
    ) -> None:
        super().__init__(space, space.size)
        self._parts, self._rows, self._comm = parts, rows, comm

    def __bool__(self) -> bool:
        return bool(self._parts)

    def value(self, x: Any) -> Any:
        """inf where x violates a constraint."""
        x = self._inside(x, self._rows, "regularizer.value")
        values = np.zeros(x.shape[:-1])
        for k in np.ndindex(values.shape) if self._parts else ():
            values[k] = self._comm.attempt(0.0, self._value, x[k])
        return values[()]

    def _value(self, x: Array) -> float:
        return sum(part.value(x).sum() for part in self._parts)

    def prox(self, v: Any, mu: Any) -> Array:
        """argmin r(x) + mu/2·‖x − v‖², within the constraints."""
        v, self._prox_called = self._inside(v, self._rows, "regularizer.prox"), True
        x = np.array(v, ndmin=2)
        weights = _weights(mu, len(x), "regularizer.prox")
        for k in range(len(x)) if self._parts else ():
            x[k] = self._comm.attempt(x[k], prox_of_sum, self._parts, x[k], weights[k])
        return self._outside(x.reshape(v.shape))


class Agents(_Points):
    """This process's agents. X has a row for each; one point stands for the same row for all.

    Attributes:
        count: The number of agents, over all processes.
        alpha: Each agent's weak-convexity modulus, or inf where none is known.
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
        self.count = int(comm.ranks.sum(self._rows))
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

    def prox(self, V: Any, mu: Any) -> Array:
        """Each agent's argmin of f_i(x) + mu/2·‖x − v_i‖². mu must exceed its `alpha`."""
        V, self._prox_called = self._inside(V, self._rows, "prox"), True
        mu = mu if isinstance(mu, float | Real) else _weights(mu, self._rows, "prox")
        if self._batched > 1:
            self._comm.attempt(None, self._solve_together, V, mu)
        return self._outside(self._each(Objectives.prox, V.shape[-1:], V, mu))

    def _solve_together(self, V: Array, mu: Any) -> None:
        requests = []
        for group, place in zip(self._groups, self._places, strict=True):
            own = V[place] if V.ndim > 1 else V, mu[place] if np.ndim(mu) else mu
            requests += group.requests(*own) if group.copies.batched else []
        solve_together(requests)
