"""What every route to a subproblem offers: rows that it sees, and a prox on those rows."""

from functools import cached_property

import numpy as np

from cadmm_cvx.certify.claim import Cut, Gradients, Local, Measure, Probe
from cadmm_cvx.linalg import csr
from cadmm_cvx.linalg.matrices import Array, Matrix, row_squares
from cadmm_cvx.scale.frame import Frame

ActiveSet = tuple[Array, Array]  # coordinates of the shared vector, and the values they should take


class Block:
    """Some terms φ(u) of the objective, where u = B·x + c.

    For each row, `length` is how far a typical move of x takes it, and `scaling` is what φ
    rises by over that length, divided by its square. `alpha` is the modulus of φ in the row, and
    `owner` its agent's position in the group. Blocks of one `family` share one ρ.
    """

    family: str
    frame: Frame  # of the shared variables
    B: Matrix
    c: Array
    length: Array
    scaling: Array
    alpha: Array
    owner: Array
    private = np.zeros(0)  # the private variables, as the last `prox` left them
    width = 1  # how many rows make one term
    convex = True
    bilinear = False  # whether φ has level sets like those of a product, which run off to infinity
    linearised = False  # whether `prox` has a tangent in place of a concave part
    indicator = False  # whether it holds constraints alone, whose scaling is then 1/length²
    constrained = False  # whether it holds any
    polyhedral = False  # whether they are linear, and projected on in closed form
    elastic = False  # whether it holds only constraints that see maps, and may give way
    damped = False  # whether its rows carry the γ of a linearisation
    second_order = False  # whether it has a `hessian` that is worth its cost
    has_active = False  # whether `active_set` can find any
    exactly_active = False  # whether that has kinks and bounds, which outrank a feasible point
    accuracy = 1e-13  # the relative error of `prox`, in the value that it reaches
    precision = 1e-13  # and in its answer, beside `length`

    @cached_property
    def squares(self) -> Array:
        """The squared Euclidean norm of each row."""
        return row_squares(self.B)

    @cached_property
    def transpose(self) -> Matrix:
        """Of B. For a sparse matrix, making it costs more than using it."""
        return csr.transposed(self.B)

    @property
    def piece(self) -> Array:
        """For each row, which of the functions that φ is the sum of has it."""
        return self.owner

    @cached_property
    def _by_owner(self) -> tuple[Array, Array]:
        order = np.argsort(self.owner, kind="stable")
        return order, self.owner[order]

    def rows_of(self, first: int, stop: int) -> Array:
        """The rows of a range of agents."""
        order, owners = self._by_owner
        return order[slice(*np.searchsorted(owners, [first, stop]))]

    def prox(self, v: Array, mu: Array) -> Array:
        """argmin φ(u) + Σ mu/2·(u − v)²."""
        raise NotImplementedError

    def trial(self, v: Array, mu: Array) -> Array:
        """A `prox` for a line search, which leaves the private variables alone."""
        return self.prox(v, mu)

    def hessian(self, v: Array, u: Array, mu: Array, move: Array) -> Matrix:
        """Bᵀ·mu·(I − the derivative of `prox`)·B at v, whose prox is u. `move` is v's last."""
        raise NotImplementedError

    def derivative(self, t: Array) -> Array | None:
        """The gradient of φ, where that is smooth and known."""
        return None

    def measure(self, x: Array, t: Array) -> Measure:
        """At x, where t = B·x + c."""
        raise NotImplementedError

    def locally(self, x: Array) -> Local:
        return Local()

    def sharpened(self, x: Array, s: Array) -> Array:
        """The multipliers for a certificate at x, given the loop's."""
        return s

    def probe(self, x: Array, t: Array, v: Array, mu: Array) -> Probe:
        """A prox for the certificate. It takes its tangents at x, and leaves the run alone."""
        raise NotImplementedError

    def cut(self, v: Array) -> Cut:
        """At the nearest point u that meets the constraints, with a normal near v − u. No trace."""
        raise NotImplementedError

    def gradients(self, s: Array) -> Gradients:
        return Gradients(self.frame.unmixed(self.B), s, self.scaling, self.length)

    def report(self, s: Array, duals: Array) -> None:
        """Write the constraints' multipliers to their places, after a `probe` with these s."""

    def portable(self, s: Array) -> Array:
        """Multipliers in the user's units."""
        return s

    def adopted(self, portable: Array) -> Array | None:
        """The reverse of `portable`, or None if they are another block's."""
        return portable if portable.shape == self.c.shape else None

    def active_set(self, u: Array, y: Array) -> ActiveSet:
        """The coordinates that `prox` has put exactly on a kink or a bound."""
        raise NotImplementedError

    def start(self, z: Array, private: Array) -> None:
        """Forget any earlier run."""

    def anchor(self, z: Array) -> None:
        """Take tangents at z."""

    def drift(self) -> float:
        """The squared distance from the last solutions to where their tangents were taken.

        Each row counts with its scaling.
        """
        return 0.0

    def memory(self) -> dict[str, Array]:
        """The arrays that the block carries between iterations. Writing to them restores it."""
        return {}
