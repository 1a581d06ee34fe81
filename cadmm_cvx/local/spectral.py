"""The prox of a function of a matrix's spectrum, which keeps the matrix's own vectors."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from cadmm_cvx.certify.claim import Cut, Local, Measure
from cadmm_cvx.linalg.grams import DENSE_LIMIT
from cadmm_cvx.linalg.matrices import EPSILON, Array, Matrix, dense, typical
from cadmm_cvx.local.prox import TINY, ProxOperator
from cadmm_cvx.local.spectra import Spectrum
from cadmm_cvx.scale.frame import Frame
from cadmm_cvx.split.form import Form, Term

# A Newton step turns a matrix for each row or each unknown, whichever are fewer; a prox turns one.
MOVES = 225  # the most for which that costs less than the iterations that it saves
ENTRIES = 2_000_000  # of all those matrices together, which are dense
TIED = EPSILON**0.5  # of the largest value: across a smaller gap, a derivative beats a difference


def _transposed(M: Array) -> Array:
    return M.swapaxes(-1, -2)


def _finite(M: Array) -> Array:
    """LAPACK raises on an overflow, which the loop reports by itself."""
    return M if np.isfinite(M).all() else np.zeros_like(M)


class SpectralProx(ProxOperator):
    """Σ weight·loss(the singular values of a matrix), whose entries are a group of rows."""

    loss: Spectrum

    def __init__(
        self, term: Term, columns: int, role: str, loss: Spectrum, shape: tuple[int, int]
    ) -> None:
        super().__init__(replace(term, fn=loss), columns, role)
        self.shape, self.moves = shape, min(self.width, columns)
        self.second_order = self.moves <= MOVES and self.moves * len(self.c) <= ENTRIES
        self.constrained = self.indicator or loss.positive

    def matrices(self, u: Array) -> Array:
        return u.reshape(-1, *self.shape)

    def entries(self, M: Array) -> Array:
        """The reverse of `matrices`, with a row for each matrix."""
        return M.reshape(*M.shape[:-2], -1)

    def _spectrum(self, u: Array) -> Array:
        return np.linalg.svd(_finite(self.matrices(u)), compute_uv=False)

    def _decomposed(self, u: Array) -> tuple[Array, Array, Array]:
        return np.linalg.svd(_finite(self.matrices(u)), full_matrices=False)

    def _scaled(self, mu: Array) -> tuple[Array | float, Array]:
        """Factors on the rows that make the prox's distance Euclidean, and its step there."""
        return 1.0, self.term.weight / mu[:: self.width]

    def _evening(self, frame: Frame) -> Array:
        """Factors on the rows, after which all those of a matrix are taken to have one length."""
        return np.ones(len(self.c))

    def settle(self, frame: Frame) -> None:
        self.frame, count = frame, min(self.shape)
        self.factors = factors = self._evening(frame)
        spectrum = self._spectrum(factors * (self.B @ frame.centre + self.c))
        move = np.abs(self.norms(factors * frame.lengths(self.B))) / np.sqrt(count)  # of a value
        if self.indicator:
            move = np.hypot(move, np.maximum(spectrum.min(axis=1), 0.0))
        self._move = np.where(move > 0, move, typical(move if move.any() else self.c))
        self.length = self._rows(self._move * np.sqrt(count / self.width)) / factors
        self.scaling = 1 / self.length**2
        if not self.indicator:
            variation = self.term.weight * self.loss.variation_at(spectrum, self._move)
            self.scaling *= self._rows(variation / self.width)
        # As for a ball, the projection gives the shared constraints a feasible proposal.
        self.has_active = self.indicator and self.role == "constraints" and self.on_coordinates

    def locally(self, x: Array) -> Local:
        local = copy(self)
        local.settle(replace(self.frame, centre=x))
        variations = [(k.scaling * k.length**2)[:: self.width] for k in (local, self)]
        violation = local.measure(x, self.B @ x + self.c).relative
        return Local(self._rows(np.minimum(variations[0] / variations[1], 1.0)), violation)

    def _active(self, u: Array) -> Array:
        return np.ones(len(u), bool)

    def values(self, u: Array) -> Array:
        return self.loss.value(self._spectrum(u))

    def prox(self, v: Array, mu: Array) -> Array:
        factors, step = self._scaled(mu)
        left, values, right = self._decomposed(v * factors)
        kept = self.loss.prox(values, step)
        # The vectors' rounding costs less in the smaller of u and v − u.
        near = np.abs(values - kept).max(axis=1) < np.abs(kept).max(axis=1)
        smaller = (left * (kept - values * near[:, None])[:, None, :]) @ right
        return self.entries(smaller).ravel() / factors + v * self._rows(near)

    def _hessian_times(self, v: Array, step: Array, moves: Array) -> Array:
        """(I − the derivative of the prox)·move, for each matrix and each of its moves.

        In the matrix's own vectors, that acts on an entry and its mirror image alone.
        """
        left, values, right = self._decomposed(v)
        kept = self.loss.prox(values, step)
        within, shrunk = self.loss.hessian_block(values, kept, step), values - kept
        own, k = np.diagonal(within, 0, 1, 2), np.arange(values.shape[1])
        least = TIED * np.abs(values).max(axis=1)[:, None, None]

        def quotients(sign: float) -> Array:
            """Of the shrinkages' differences, or their sums."""
            above, below = (a[:, :, None] + sign * a[:, None, :] for a in (shrunk, values))
            tied = np.abs(below) <= least
            limit = own[:, :, None] - within * (k != k[:, None]) * (sign < 0)
            limit = (limit + _transposed(limit)) / 2
            return np.where(tied, limit, above / np.where(tied, 1.0, below))[:, None]

        left, right = left[:, None], right[:, None]
        turned = _transposed(left) @ moves @ _transposed(right)
        even, odd = quotients(-1.0), quotients(1.0)  # for its symmetric part, and for the rest
        product = (even + odd) / 2 * turned + (even - odd) / 2 * _transposed(turned)
        product[..., k, k] = turned[..., k, k] @ within
        product = left @ product @ right
        if self.shape[0] != self.shape[1]:  # moves that leave the span of the thin side's vectors
            ratio = np.where(values > least[:, 0], shrunk / np.maximum(values, TINY), own)
            beyond, ratio = moves - left @ turned @ right, ratio[:, None, None, :]
            product += (left * ratio) @ _transposed(left) @ beyond
            product += beyond @ (_transposed(right) * ratio) @ right
        return product

    def hessian(self, v: Array, u: Array, mu: Array, move: Array) -> Matrix:
        factors, step = self._scaled(mu)
        return self.sandwich(partial(self._hessian_times, v * factors, step), np.sqrt(mu))

    def hessian_product(self, v: Array, mu: Array, move: Array) -> Array:
        """mu·(I − the derivative of `prox`)·move."""
        (factors, step), root = self._scaled(mu), np.sqrt(mu)
        product = self._hessian_times(v * factors, step, self.matrices(move * root)[:, None])
        return self.entries(product).ravel() * root

    def sandwich(self, operator: Callable[[Array], Array], factors: Array | float) -> Matrix:
        """Bᵀ·F·operator·F·B, for a diagonal F. The operator takes a stack for each matrix."""
        factors = (np.ravel(factors) + np.zeros(len(self.c))).reshape(-1, 1, self.width)

        def applied(moves: Array) -> Array:
            moves = self.matrices(moves * factors).reshape(len(factors), -1, *self.shape)
            return self.entries(operator(moves)) * factors

        if (columns := self.B.shape[1]) <= self.width:
            product = applied(_transposed(dense(self.B).reshape(-1, self.width, columns)))
            return self.transpose @ _transposed(product).reshape(-1, columns)
        blocks = applied(np.eye(self.width))
        if len(blocks) == 1 and columns <= DENSE_LIMIT:
            return self.transpose @ (self.transpose @ blocks[0]).T
        each = np.arange(len(blocks) + 1)
        return self.transpose @ (sp.bsr_array((blocks, each[:-1], each)).tocsr() @ self.B)


def triangles(entries: Form, side: int) -> Form:
    """The upper triangles of the matrices' symmetric parts, with rows that keep their norms."""
    i, j = np.triu_indices(side)
    places = np.arange(entries.size).reshape(-1, side, side)
    both = entries.take(places[:, i, j].ravel()) + entries.take(places[:, j, i].ravel())
    return both * np.tile(np.where(i == j, 0.5, np.sqrt(0.5)), len(places))


class SymmetricProx(SpectralProx):
    """The same of eigenvalues. The rows are `triangles`.

    A `congruent` loss is sized for the D·M·D that has an even diagonal. Its prox reads D from mu,
    which within a matrix must be a multiple of the scaling, or else constant.
    """

    def __init__(self, term: Term, columns: int, role: str, loss: Spectrum, side: int) -> None:
        super().__init__(term, columns, role, loss, (side, side))
        self.triangle = self._i, self._j = i, j = np.triu_indices(side)
        self._place = np.zeros((side, side), int)
        self._place[i, j] = self._place[j, i] = np.arange(len(i))
        self._stretch = np.where(i == j, 1.0, np.sqrt(2.0))

    def matrices(self, u: Array) -> Array:
        return (u.reshape(-1, self.width) / self._stretch).take(self._place, 1)

    def entries(self, M: Array) -> Array:
        return (
            M.reshape(*M.shape[:-2], -1).take(self._i * M.shape[-1] + self._j, -1) * self._stretch
        )

    def _diagonals(self, u: Array) -> Array:
        return u.reshape(-1, self.width)[:, self._place.diagonal()]

    def _spectrum(self, u: Array) -> Array:
        return np.linalg.eigvalsh(_finite(self.matrices(u)))

    def _decomposed(self, u: Array) -> tuple[Array, Array, Array]:
        values, vectors = np.linalg.eigh(_finite(self.matrices(u)))
        return vectors, values, _transposed(vectors)

    def _scaled(self, mu: Array) -> tuple[Array | float, Array]:
        if not self.loss.congruent:
            return super()._scaled(mu)
        return np.sqrt(mu), self.term.weight

    def _evening(self, frame: Frame) -> Array:
        if not self.loss.congruent:
            return super()._evening(frame)
        sizes = self._diagonals(np.hypot(frame.lengths(self.B), self.B @ frame.centre + self.c))
        top = sizes.max(axis=1, keepdims=True)
        sides = np.where(sizes > 0, sizes, np.where(top > 0, top, 1.0)) ** -0.5
        return (sides[:, self._i] * sides[:, self._j]).ravel()

    def _values(self, spectrum: Array) -> Array:
        """From the spectrum after `factors`. Of the congruent losses, log_det alone has values."""
        values = self.loss.value(spectrum)
        if self.indicator or not self.loss.congruent:
            return values
        return values - self.loss.value(self._diagonals(self.factors))

    def values(self, u: Array) -> Array:
        return self._values(self._spectrum(u * self.factors))

    def measure(self, x: Array, t: Array) -> Measure:
        spectrum = self._spectrum(t * self.factors)
        value = 0.0 if self.indicator else float(self.term.weight @ self._values(spectrum))
        outside = np.maximum(-spectrum[:, 0], 0.0)
        if not self.constrained or not outside.any():
            return Measure(value)
        declared = outside / self.factors[0]
        if np.ptp(self.factors):
            declared = np.maximum(-self._spectrum(t)[:, 0], 0.0)
        return Measure(value, float(declared.sum()), float((outside / self._move).sum()))

    def cut(self, v: Array) -> Cut:
        left, values, right = self._decomposed(v * self.factors)
        normal = self.entries((left * np.minimum(values, 0.0)[:, None, :]) @ right).ravel()
        return Cut(v - normal / self.factors, normal / self.factors)

    def report(self, s: Array, duals: Array) -> None:
        if self.indicator:
            places = self.term.places
            entries = places[places >= 0, None] + np.arange(self._place.size)
            duals[entries] = -self.matrices(s)[places >= 0].reshape(entries.shape)
