"""The coordinates that the loop works in, and how far a typical move goes in each."""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import inv

from cadmm_cvx.linalg import matrices
from cadmm_cvx.linalg.matrices import Array, Matrix
from cadmm_cvx.split.form import Form


def changed(form: Form, change: Matrix | None) -> Form:
    """The form in v, where x = change·v."""
    return form if change is None else form.map(lambda B: matrices.tidy(B @ change))


@dataclass(frozen=True, eq=False)
class Frame:
    """The user's x is change·(origin + v), and the data lies around v = centre + mix·(unit·ξ).

    None stands for the identity, which both matrices are unless columns are nearly collinear.
    The origin is 0 unless it is far. So ordinary data is not copied, and keeps all its bits.
    """

    origin: Array
    change: Matrix | None
    centre: Array
    unit: Array
    mix: Matrix | None = None

    def settle(self, form: Form) -> Form:
        """The form in v."""
        form = changed(form, self.change)
        return form.shifted(self.origin) if self.origin.any() else form

    def to_user(self, v: Array) -> Array:
        return self.origin + v if self.change is None else self.change @ (self.origin + v)

    def from_user(self, x: Array) -> Array:
        return (x if self.change is None else self.inverse @ x) - self.origin

    @cached_property
    def inverse(self) -> Matrix:
        """Of `change` or `mix`. No frame has both."""
        matrix = sp.csc_array(self.mix if self.change is None else self.change)
        if matrix.count_nonzero() == len(self.unit) and (diagonal := matrix.diagonal()).all():
            return matrices.tidy(sp.diags_array(1 / diagonal, format="csr"))
        return matrices.tidy(sp.csr_array(inv(matrix).reshape(matrix.shape)))

    @cached_property
    def digest(self) -> bytes:
        """Equal for frames that have the same numbers."""
        ramp = np.cos(np.arange(len(self.unit)) ** 2.0)
        numbers = self.origin, self.centre, self.unit, self.to_user(ramp), self.at(ramp)
        return hashlib.sha256(np.concatenate(numbers).data).digest()

    def kept(self) -> "Frame":
        """The same centre and moves, in the user's own coordinates."""
        return Frame(0 * self.origin, None, self.to_user(self.centre), self.unit, self.change)

    def head(self, size: int) -> "Frame":
        """The frame of the shared variables, which come first and depend on no others."""
        if size == len(self.unit):
            return self
        change, mix = (None if m is None else m[:size, :size] for m in (self.change, self.mix))
        return Frame(self.origin[:size], change, self.centre[:size], self.unit[:size], mix)

    def around(self, v: Array, shrink: Array | float = 1.0) -> "Frame":
        """Centred at v, with moves that reach back to the data, over `shrink`."""
        return replace(self, centre=v.copy(), unit=(self.unit + np.abs(self.offset(v))) / shrink)

    def at(self, steps: Array) -> Array:
        """The point that lies these numbers of units from the centre."""
        move = self.unit * steps
        return self.centre + (move if self.mix is None else self.mix @ move)

    def general_position(self) -> Array:
        """A point near the data, at which no map is likely to be special."""
        return self.at(0.5 + np.cos(np.arange(len(self.unit))) / 4)

    def move_from(self, v: Array) -> Array:
        """A typical move in no special direction. It is longer if v is many units away."""
        away = np.abs(self.offset(v) / self.unit).max(initial=1.0)
        return self.at(away * np.cos(1.0 + np.arange(len(v)))) - self.centre

    def offset(self, v: Array) -> Array:
        """unit·ξ, at v."""
        return v - self.centre if self.mix is None else self.inverse @ (v - self.centre)

    def unmixed(self, B: Matrix) -> Matrix:
        """Rows on v, as rows on unit·ξ."""
        return B if self.mix is None else matrices.tidy(B @ self.mix)

    def lengths(self, B: Matrix, moves: Array | None = None) -> Array:
        """How far each row's value goes when ξ makes a typical move, or unit·ξ one of `moves`."""
        moves = self.unit if moves is None else moves
        return np.sqrt(matrices.row_squares(self.unmixed(B), moves * moves))

    @cached_property
    def spans(self) -> Array:
        """How far each coordinate of v goes in a typical move."""
        return (
            self.unit if self.mix is None else np.sqrt(matrices.row_squares(self.mix, self.unit**2))
        )
