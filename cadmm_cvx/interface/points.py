"""Points and weights as an algorithm gives them, checked and converted."""

from typing import Any

import numpy as np

from cadmm_cvx.declare.errors import AlgorithmError
from cadmm_cvx.declare.space import Space
from cadmm_cvx.linalg.matrices import Array


class Points:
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


def weights(mu: Any, rows: int, caller: str) -> Array:
    """mu for each row."""
    mu = np.asarray(mu)
    if mu.dtype.kind not in "iuf" or mu.shape not in ((), (rows,), (rows, 1)):
        raise AlgorithmError(
            f"agents.{caller} needs mu as one number, or one for each row; got {mu.tolist()!r:.60}"
        )
    return np.broadcast_to(mu.ravel() * 1.0, rows)
