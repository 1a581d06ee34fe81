"""What every route to a subproblem offers: rows that it sees, and a prox on those rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cadmm_cvx.split.matrices import Array, Matrix, row_squares

Pins = tuple[Array, Array]  # coordinates of the shared vector, and the values they should take


@dataclass
class SubproblemFailure(Exception):
    """`kind` is the status that the run ends with."""

    kind: str
    message: str


class Block:
    """Some terms φ(u) of the objective, where u = B·x + c.

    `weight` is each row's share of ρ, `alpha` the modulus of φ in that row, and `owner` its
    agent's position in `group`. Blocks of one `family` share one ρ.
    """

    family: str
    B: Matrix
    c: Array
    weight: Array
    alpha: Array
    owner: Array
    width = 1  # how many rows make one term
    pins_exactly = False  # whether its pins are kinks and bounds, which outrank a feasible point
    accuracy = 1e-14  # the relative error of `prox`

    @cached_property
    def lengths(self) -> Array:
        """The squared length of each row."""
        return row_squares(self.B)

    @cached_property
    def _by_owner(self) -> tuple[Array, Array]:
        order = np.argsort(self.owner, kind="stable")
        return order, self.owner[order]

    def rows_of(self, first: int, stop: int) -> Array:
        """The rows of a range of agents."""
        order, owners = self._by_owner
        return order[slice(*np.searchsorted(owners, [first, stop]))]

    def prox(self, v: Array, mu: Array) -> Array:
        """argmin φ(u) + Σ mu/2·(u − v)². With mu = inf, the projection on the constraints."""
        raise NotImplementedError

    def measure(self, x: Array, seen: Array, ahead: float = 0.0) -> tuple[float, float]:
        """The value and the constraints' violation at x, where seen = B·x + c.

        Private variables are those of the last `prox`, plus `ahead` times their way since `mark`.
        """
        raise NotImplementedError

    def stiffness(self, x: Array, seen: Array) -> tuple[float, float]:
        """How much φ changes over a move of the problem's size, and that move's squared length."""
        raise NotImplementedError

    @cached_property
    def _magnitudes(self) -> Matrix:
        return abs(self.B)

    def tension(self, s: Array) -> Array:
        """|B|ᵀ|s|: how hard the rows pull on each coordinate, before they cancel."""
        return np.abs(s) @ self._magnitudes

    def floor(self) -> float:
        """The squared size of the constants, which sets the rounding error where x is near 0."""
        return 0.0

    def pins(self, u: Array, y: Array) -> Pins | None:
        """The coordinates that `prox` has put exactly on a kink or a bound."""
        return None

    def start(self, z: Array, rng: np.random.Generator) -> None:
        """Forget any earlier run."""

    def anchor(self, z: Array) -> None:
        """Take tangents at z."""

    def focus(self) -> tuple[float, float]:
        """The size that the last `prox` was accurate relative to, and the size of its input."""
        return 0.0, 0.0

    def mark(self) -> None:
        """Note where the private variables are."""

    def drift(self) -> float:
        """The squared distance from the last solutions to where their tangents were taken."""
        return 0.0

    def memory(self) -> dict[str, Array]:
        """The arrays that the block carries between iterations. Writing to them restores it."""
        return {}
