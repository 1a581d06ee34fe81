"""Proximal operators in closed form, batched over all rows and agents."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cadmm_cvx.certify.claim import Cut, Local, Measure, Probe
from cadmm_cvx.declare.losses import BALL, BELOW, HINGES, ZERO, Indicator, Loss
from cadmm_cvx.declare.penalties import Penalty
from cadmm_cvx.linalg import matrices
from cadmm_cvx.linalg.grams import Gram
from cadmm_cvx.linalg.matrices import Array, Matrix
from cadmm_cvx.linalg.panels import layout
from cadmm_cvx.linalg.patterns import Combination
from cadmm_cvx.local.block import ActiveSet, Block
from cadmm_cvx.scale.frame import Frame
from cadmm_cvx.scale.perturbation import CLEAR
from cadmm_cvx.split.form import Term

HessianBlock = tuple[
    Array, Array | None, Array | None
]  # a diagonal, plus coefficient·ddᵀ for each group

SLAB = 12_000  # rows that stay in the cache through a formula's temporaries
TINY = 1e-150  # stands for a norm of 0, and can be squared
CROWDED = 10  # with more unknowns than this, a Newton step meets enough kinks to look out for them
STRIDE = 0.7  # the next step, over the last
SIDES = np.array([[1.0], [-1.0]])
UNCHANGED = 1e-3  # a relative change of curvature that Newton's method does not notice
FEW_ENTRIES = 2000  # so few are quicker dense, even one to a row
SAMPLE = 200  # rows for each unknown, which give a Gram matrix to about 10%
TALL = 5  # times a sample: the rows from which on one is taken
CACHED_FROM = 32  # unknowns; with fewer, a new Gram matrix is quicker than an update


def slabwise(formula: Callable[..., Array], *arrays: Array) -> Array:
    """An elementwise formula, a slab at a time. On long arrays that is three times as fast."""
    size = len(arrays[0])
    if size <= SLAB:
        return formula(*arrays)
    result = np.empty(size)
    for top in range(0, size, SLAB):
        result[top : top + SLAB] = formula(*(a[top : top + SLAB] for a in arrays))
    return result


def hessian_times(hessians: list[HessianBlock], move: Array) -> Array:
    """The sum of the Hessian blocks, times a move of the rows."""
    total = 0 * move
    for diagonal, directions, factors in hessians:
        total += diagonal * move
        if directions is not None and factors is not None:
            along = np.einsum("ij,ij->i", directions, move.reshape(directions.shape)) * factors
            total += matrices.scale(directions, along).ravel()
    return total


class ProxOperator(Block):
    """Σ weight·loss(u), one row at a time. It can run once it has a frame, from `settle`."""

    second_order = True
    _combination: Combination | None = None

    def __init__(self, term: Term, columns: int, role: str) -> None:
        self.loss: Loss = term.fn
        self.term, self.params, self.width = term, term.params, term.width
        self.B = term.arg.B if term.arg.B is not None else sp.csr_array((term.arg.size, columns))
        self.c = term.arg.c
        self.indicator = self.constrained = isinstance(self.loss, Indicator)
        self.polyhedral = self.loss in (BELOW, ZERO) and self.width == 1
        self.role, self.exactly_active = role, not (self.indicator and self.width > 1)
        self.owner = self._rows(term.owner)
        self.alpha = self._rows(term.weight * self.loss.modulus(*self.params))
        self.convex = not self.alpha.any()
        self.dual_scale: Array | float = 1.0  # the declared constraint's multiplier, over ‖s‖
        self.penalty: Array | None = None  # on each piece's multiplier
        self._cache: dict[str, Array] = {}
        on = "coordinates" if self.on_coordinates else "rows"
        self.family = f"{'limit' if self.indicator else 'loss'}: {self.name} on {on}"

    @property
    def name(self) -> str:
        return self.loss.name

    @property
    def piece(self) -> Array:
        return np.arange(len(self.c)) // self.width

    def _rows(self, per_group: Array) -> Array:
        return per_group if self.width == 1 else np.repeat(per_group, self.width)

    @cached_property
    def on_coordinates(self) -> bool:
        """Whether every row sees a single coordinate. The first row mostly tells."""
        tried = (self.B,) if sp.issparse(self.B) else (self.B[:1], self.B)
        return all((matrices.row_counts(B) == 1).all() for B in tried)

    @cached_property
    def selects(self) -> tuple[Array, Array, Array]:
        """The rows that see a single coordinate, with their columns and coefficients."""
        rows = np.flatnonzero(matrices.row_counts(self.B) == 1)
        return rows, matrices.leading(self.B)[rows], (self.B @ np.ones(self.B.shape[1]))[rows]

    @cached_property
    def rows(self) -> Matrix:
        """B, as sparse as it is. Rows that were declared one at a time are stored in full."""
        large = not sp.issparse(self.B) and self.B.size > FEW_ENTRIES
        return (
            matrices.compressed(self.B)
            if large and self.on_coordinates
            else matrices.thinned(self.B)
        )

    def follow_maps(self) -> None:
        """Its rows will `move` with a linearisation."""
        none = np.zeros(0, int)
        self.on_coordinates, self.selects, self.elastic = False, (none, none, none), self.indicator
        self.family = f"{self.family.rpartition(' on ')[0]} on maps"

    def move(self, B: Matrix, c: Array) -> None:
        self.B, self.c, self._cache = B, c, {}
        for name in ("squares", "transpose", "rows"):
            vars(self).pop(name, None)

    def settle(self, frame: Frame) -> None:
        """Give each piece its scale. A constraint that is far from binding has a large one."""
        self.frame, length = frame, np.abs(self.norms(frame.lengths(self.B)))
        if isinstance(self.loss, Indicator):
            at_centre = self.norms(self.B @ frame.centre + self.c)
            length = np.hypot(length, self.loss.slack(at_centre, *self.params))
        if not length.all():  # a constant piece is like the others
            length = np.where(
                length > 0, length, matrices.typical(length if length.any() else self.c)
            )
        self.length = self._rows(length / np.sqrt(self.width))
        scaling = self._rows(self._variation(length) / length**2)
        self.scaling = np.maximum(np.where(scaling > 0, scaling, 1 / self.length**2), self.alpha)
        self._shares = self.term.weight / length
        bounds = self.indicator and self.width == 1 and len(self.selects[0]) > 0
        self.has_active = bounds or (self.on_coordinates and not self.loss.smooth)

    def _variation(self, length: Array) -> Array:
        if self.indicator:
            return np.full(len(length), float(self.width))
        return self.term.weight * slabwise(self.loss.variation, length, *self.params)

    def norms(self, u: Array) -> Array:
        """Each piece's row, or the norm of its rows."""
        return u if self.width == 1 else np.sqrt(matrices.row_squares(u.reshape(-1, self.width)))

    def _argument(self, u: Array) -> Array:
        return self.norms(u)

    def prox(self, v: Array, mu: Array) -> Array:
        u = slabwise(self._prox, v, mu, self.term.weight, *self.params)
        return (
            u if self.penalty is None else np.clip(u, v - self.penalty / mu, v + self.penalty / mu)
        )

    def prox_by_row(self, V: Array, mu: Array) -> Array:
        """Many at once: each row of V is a v of its own."""
        return self._prox(V, mu, self.term.weight, *self.params)

    def derivative(self, t: Array) -> Array | None:
        smooth = self.loss.smooth and type(self) is ProxOperator
        return self.term.weight * self.loss.slope(t, *self.params) if smooth else None

    def curvature(self, t: Array) -> HessianBlock:
        """The second derivative, where there is a `derivative`."""
        return self.term.weight * self.loss.curvature(t, *self.params), None, None

    def _prox(self, v: Array, mu: Array, weight: Array, *params: Array) -> Array:
        return self.loss.prox(v, weight / mu, *params)

    def values(self, u: Array) -> Array:
        return slabwise(self.loss.value, self._argument(u), *self.params)

    def measure(self, x: Array, t: Array) -> Measure:
        values = self.values(t)
        total = float(self.term.weight @ values)
        return (
            Measure(0.0, total, float(self._shares @ values)) if self.indicator else Measure(total)
        )

    def locally(self, x: Array) -> Local:
        if isinstance(self.loss, Penalty):  # far out, where it levels off, it is flat
            t, first = np.abs(self.norms(self.B @ x + self.c)), slice(None, None, self.width)
            if not (flat := self._variation(t) < (CLEAR * t) ** 2 * self.alpha[first]).any():
                return Local()
            far = np.maximum(t, self.length[first] * np.sqrt(self.width))
            softening = np.where(flat, self._variation(far) / far**2 / self.scaling[first], 1.0)
            return Local(self._rows(softening))
        if self.width > 1 or self.loss.name not in [hinge.name for hinge in HINGES]:
            return Local()
        return Local(1.0 * (self.values(self.B @ x + self.c + CLEAR * self.length) > 0))

    def probe(self, x: Array, t: Array, v: Array, mu: Array) -> Probe:
        u, weight = self.prox(v, mu), self.term.weight * (not self.indicator)
        return Probe(u, weight * self.values(t), weight * self.values(u))

    def cut(self, v: Array) -> Cut:
        u = v if self.elastic else self.prox(v, self.scaling)
        return Cut(u, v - u)

    def report(self, s: Array, duals: Array) -> None:
        if self.indicator:
            places, sizes = self.term.places, self.norms(s)
            sizes = np.abs(sizes) if self.loss is BALL else sizes
            duals[places[places >= 0]] = np.nan_to_num(sizes * self.dual_scale)[places >= 0]

    def _damped(self, v: Array, u: Array, mu: Array, stride: float) -> Array:
        """The second derivative of the loss's Moreau envelope at v, whose prox is u.

        Where a kink lies within `stride` lengths, it is the secant across the kink instead. A
        Newton step then feels the kinks that it is about to meet.
        """

        def formula(
            v: Array, u: Array, mu: Array, length: Array, weight: Array, *rest: Array
        ) -> Array:
            exact = 1 / (1 / mu + 1 / (weight * self.loss.curvature(u, *rest)))
            if self.loss.smooth or not stride:
                return exact
            span = stride * length
            above, below = self._prox(v + SIDES * span, mu, weight, *rest)
            secant = mu * (1 - (above - below) / (2 * span))
            return np.where(secant > exact + UNCHANGED**2 * mu, np.minimum(secant, mu), exact)

        length = self.length[:: self.width]
        return slabwise(formula, v, u, mu, length, self.term.weight, *self.params)

    def hessian_block(self, v: Array, u: Array, mu: Array, stride: float) -> HessianBlock:
        """mu·(I − the derivative of `prox`)."""
        return self._damped(v, u, mu, stride), None, None

    def hessian_blocks(self, v: Array, u: Array, mu: Array) -> list[HessianBlock]:
        """The same without secants, as a sum."""
        return [self.hessian_block(v, u, mu, 0.0)]

    def _active(self, u: Array) -> Array:
        return np.isinf(self.loss.curvature(u, *self.params))

    def active_set(self, u: Array, y: Array) -> ActiveSet:
        rows, columns, coefficients = self.selects
        active = self._active(u)[rows]
        return columns[active], (u - self.c)[rows[active]] / coefficients[active]

    def gram(self, hess: HessianBlock) -> list[Gram]:
        """The parts of Bᵀ·hess·B."""
        diagonal, directions, coefficients = hess
        parts = [Gram(self.rows, diagonal)] if diagonal.any() else []
        if directions is None or coefficients is None:
            return parts
        return [*parts, Gram(self._combined(directions), coefficients)]

    def _combined(self, directions: Array) -> Matrix:
        """Sparse ones keep their `layout`, which spares a factorisation from finding it again."""
        if not sp.issparse(B := self.rows):
            return matrices.combine(B, directions)
        if self._combination is None or layout(self._combination.B) != layout(B):
            self._combination = Combination(B, directions.shape[1])
        return self._combination(B, directions)

    def hessian(self, v: Array, u: Array, mu: Array, move: Array) -> Matrix:
        """Bᵀ·hess·B, given the last `move` of v. Rows whose hess has hardly changed are kept."""
        stride = 0.0
        if self.B.shape[1] > CROWDED:
            relative = move / self.length
            stride = STRIDE * (relative @ relative / len(v)) ** 0.5
        diagonal, directions, _ = hess = self.hessian_block(v, u, mu, stride)
        if directions is not None:
            return self.gram(hess)
        if not self._cache:
            return Gram(self.rows, diagonal)
        known, total = self._cache["bend"], self._cache["hessian"]
        factor = diagonal[0] / known[0] if self.loss.smooth and known[0] else 1.0
        if factor != 1 and np.allclose(diagonal, factor * known, rtol=UNCHANGED, atol=0):
            known *= factor  # a square, under a new ρ
            total *= factor
        changed = slabwise(lambda d, k: np.abs(d - k) - UNCHANGED * np.abs(d), diagonal, known)
        rows = np.flatnonzero(changed > 0)
        if len(rows) > TALL * SAMPLE * len(total) and not self.loss.smooth:
            # While very many rows share the curvature, a sample of them has nearly the same.
            sharing = np.abs(diagonal).sum() ** 2 / (diagonal @ diagonal)
            if (skip := int(sharing / (SAMPLE * len(total)))) * len(rows) > 2 * len(known):
                return matrices.gram(self.B[::skip], diagonal[::skip] * skip)
        if len(rows) > len(known) // 3:  # picking rows out costs about three times as much
            known[:], total[:] = diagonal, matrices.gram(self.B, diagonal)
        elif len(rows):
            total += matrices.gram(self.B[rows], diagonal[rows] - known[rows])
            known[rows] = diagonal[rows]
        return total

    @property
    def sampled(self) -> bool:
        """Whether it is so tall that `hessian` reads a few of its rows."""
        height, columns = self.B.shape
        return bool(self._cache) and height >= TALL * SAMPLE * columns

    def start(self, z: Array, private: Array) -> None:
        height, columns = self.B.shape
        if not sp.issparse(self.B) and self.width == 1 and CACHED_FROM <= columns <= height:
            self._cache = {"bend": np.zeros(height), "hessian": np.zeros((columns, columns))}

    def memory(self) -> dict[str, Array]:
        return self._cache


class RadialProx(ProxOperator):
    """Σ weight·loss(‖u‖) over groups of rows, for an even loss."""

    @property
    def name(self) -> str:
        return "norm" if self.loss.name == "abs" else f"{self.loss.name} of a norm"

    def _shrink(self, v: Array, mu: Array) -> tuple[Array, Array]:
        """The length of each group's prox, and its ratio to the length of v."""
        length = np.maximum(self.norms(v), TINY)
        size = super().prox(length, mu[:: self.width])
        return size, size / length

    def prox(self, v: Array, mu: Array) -> Array:
        return v * self._rows(self._shrink(v, mu)[1])

    def prox_by_row(self, V: Array, mu: Array) -> Array:
        lengths = np.maximum(self.norms(V).reshape(len(V), -1), TINY)
        ratios = super().prox_by_row(lengths, mu[:, :: self.width]) / lengths
        return V * ratios.repeat(self.width, axis=1)

    def hessian_block(self, v: Array, u: Array, mu: Array, stride: float) -> HessianBlock:
        size, ratio = self._shrink(v, mu)
        length, mu = np.maximum(self.norms(v), TINY), mu[:: self.width]
        across, along = mu * (1 - ratio), self._damped(length, size, mu, stride)
        directions = v.reshape(-1, self.width) / length[:, None]
        return self._rows(across), directions, along - across

    def _active(self, u: Array) -> Array:
        if self.indicator:
            return np.full(len(u), self.role == "constraints")
        return self._rows(super()._active(self.norms(u)))
