"""A composite group's model: its maps, linearised at an anchor. Both routes build on this."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cadmm_cvx.certify.claim import FEASIBLE, Measure
from cadmm_cvx.certify.stationary import ROUNDING
from cadmm_cvx.linalg import matrices
from cadmm_cvx.linalg.matrices import Array, Matrix
from cadmm_cvx.local.block import Block
from cadmm_cvx.scale.frame import Frame
from cadmm_cvx.scale.normal import f_scales, normalised
from cadmm_cvx.split.chain import Chain
from cadmm_cvx.split.form import Form
from cadmm_cvx.split.jet import Jet, Lengths
from cadmm_cvx.split.lifting import Lifted, sees
from cadmm_cvx.split.maps import Numpy

FAINT = 1e-3  # of a loss's scale: what stands for its maps' curvature before any is seen
SENSITIVE = 10.0  # times its own terms: the most that a typical move may do to a map
OUTGROWN = 0.5, 4.0  # the sizes are taken anew after this many units, or this factor on the maps'
GROWTH = 1.5, 4.0  # of a weight that a step needs all of: if the violation is falling, and if not
DECAY = 0.9  # of the weights, while none is needed whole
SUFFICES = 2.0  # a weight need not be more than this many times its multiplier
HEAVIEST = 1e9  # times the first weight; beyond it the objective is lost in rounding


class Fit(NamedTuple):
    """How the model holds at a point. The merit is the objective plus `penalty`."""

    error: float = 0.0  # the merit, less the model's
    rounding: float = 0.0  # in that
    penalty: float = 0.0
    anchor_penalty: float = 0.0
    infeasibility: float = 0.0  # of the constraints that are penalised
    proximal: float = 0.0  # of the private variables, which no row sees


def relative_violation(constraints: Form, x: Array) -> float:
    """Of normalised constraints."""
    return float(sum(t.fn.value(t.argument(x), *t.params).sum() for t in constraints.terms))


def shrinkage(sensitivity: Array) -> Array:
    return np.maximum(sensitivity / SENSITIVE, 1.0)


def _column_maxima(J: Matrix) -> Array:
    if not sp.issparse(J):
        return np.abs(J).max(axis=0)
    largest = np.zeros(J.shape[1])
    np.maximum.at(largest, J.indices, np.abs(J.data))
    return largest


def _remembering(frame: Frame) -> Lengths:
    """The frame's lengths, for matrices that outlive it."""
    known = dict[int, Array]()

    def lengths(B: Matrix) -> Array:
        if id(B) not in known:
            known[id(B)] = frame.lengths(B)
        return known[id(B)]

    return lengths


def extended(frame: Frame, centre: Array, unit: Array) -> Frame:
    """With more coordinates, which nothing mixes."""
    mix = frame.mix
    if mix is not None and len(unit):
        mix = matrices.tidy(sp.block_diag([mix, sp.eye_array(len(unit))], format="csr"))
    centre, unit = np.append(frame.centre, centre), np.append(frame.unit, unit)
    return Frame(0 * unit, None, centre, unit, mix)


class Linearisation:
    """The sizes are those around `scaled_at`, since a map has none that hold everywhere.

    A constraint that sees a map may be violated, at the price of its entry of `weights`.
    """

    blocks: list[Block]
    weights: Array
    first_weights: Array
    _known: tuple[Jet, ...] = ()

    def __init__(self, lifted: Lifted, data: Frame, x: Array) -> None:
        self.lifted, self.data, self.columns = lifted, data, len(x)
        self.anchor, self.scaled_at, self.shrink = x.copy(), x.copy(), np.ones(len(x))
        self.chain = Chain(lifted.maps, len(x))
        self._objective = objective = lifted.objective
        seen = tuple(term for term in objective.terms if sees(term.arg, self.columns))
        self._seen = replace(without_affine_part(objective, self.columns), terms=seen)

    def point(self, y: Array) -> Array:
        """With the private variables."""
        return y

    def _jet(self, x: Array, lengths: Lengths) -> Jet:
        """Most points that are asked about are the anchor, or the last that was tried."""
        for known in self._known:
            if np.array_equal(x, known.x):
                return known.resized(lengths)
        return Jet(self.chain, x.copy(), lengths)

    def tried(self, x: Array) -> Array:
        """The maps at a point that may become the anchor. Held kinks keep their values."""
        if self.chain.sized:
            return self.jet.at(x, frozen=True)
        self._known = self.jet, Jet(self.chain, x.copy(), self._lengths)
        return self._known[1].value

    def _anchor_at(self, x: Array) -> None:
        """Take the jet, with the weight and the value of each kink that it holds."""
        self.anchor[:], self.jet = x, self._jet(x, self._lengths)
        self._known = (self.jet,)
        self.kink_weights, self._kinks = np.zeros((2, self.lifted.kinks.size))
        if len(self._kinks):
            self.jet.hold(np.ones(len(self.jet.value)), self.kink_weights, self._kinks)
        J = self.jet.jacobian
        self.J = sp.csr_array(self.chain.shape) if J is None else J

    @cached_property
    def _ordinary(self) -> Array:
        maps = self.lifted.maps
        size = Jet(self.chain, self.data.general_position(), self.data.lengths).magnitude
        return np.where((maps.c == 0) & np.isfinite(size), size, 0.0)

    def _magnitude(self, jet: Jet) -> Array:
        """A map without a constant may vanish, so it counts as no smaller than near the data."""
        size = np.fmax(jet.magnitude, self._ordinary)
        return size + matrices.typical(size)

    def sensitivity(self, x: Array) -> Array:
        """For each coordinate, what its move does to a map beside the map's own terms, at most.

        The data's units can be far too long for a map, as for b in b·exp(c) once c is large.
        """
        frame = self.data.around(x)
        jet = self._jet(x, frame.lengths)
        if jet.jacobian is None:
            return 0 * x
        J = matrices.scale(frame.unmixed(jet.jacobian), 1 / self._magnitude(jet))
        return np.nan_to_num(_column_maxima(J) * frame.unit, posinf=0.0)

    def rescale(self, x: Array, shared: Array | None = None) -> None:
        """Take the sizes at x, and linearise there. `shared` is the shrinkage that all agree on."""
        if shared is None or len(shared) < len(x):
            self.shrink = shrinkage(self.sensitivity(x))
        if shared is not None:
            self.shrink = np.append(shared, self.shrink[len(shared) : len(x)])
        self.scaled_at[:], self.frame = x, self.data.around(x, self.shrink)
        self._lengths = _remembering(self.frame)
        self._anchor_at(x)
        jet = self.jet
        w, self.spread = (np.where(np.isfinite(a), a, 0.0) for a in (jet.value, jet.spread))
        self._first_spread = np.linalg.norm(self.spread)
        self.spread = np.fmin(self.spread, SENSITIVE * self._magnitude(jet))
        unit = np.maximum(self.spread, FAINT * np.abs(w))
        unit = np.maximum(unit, FAINT**2 * matrices.typical(unit))
        self.whole = extended(self.frame, w, unit)
        self.f_scale = float(f_scales(self.lifted.objective, self.whole).sum())
        self._constraints = [
            normalised(f, self.whole) for f in (self.lifted.constraints, self.lifted.elastic)
        ]
        self._rescaled()
        self._linearised()

    def _rescaled(self) -> None:
        """Pass the sizes on to the blocks."""

    def linearise(self, x: Array) -> None:
        self._anchor_at(x)
        self._linearised()

    def _linearised(self) -> None:
        """Pass the model on to the blocks."""

    def outgrown(self) -> bool:
        if np.abs(self.frame.offset(self.anchor) / self.frame.unit).max() > OUTGROWN[0]:
            return True
        now, then = np.linalg.norm(self.jet.spread), self._first_spread
        return bool(max(now, then) > OUTGROWN[1] * min(now, then))

    def kink_sums(self, values: Array) -> Array:
        """What the held kinks add to each w, at these values."""
        return np.bincount(self.lifted.kink_rows, self.kink_weights * values, len(self.jet.value))

    @property
    def intercept(self) -> Array:
        """The model's w is this, plus J·x, plus the `kink_sums`."""
        return self.jet.value - self.J @ self.anchor - self.kink_sums(self._kinks)

    def _modelled(self, x: Array) -> Array:
        w = self.jet.value + self.J @ (x - self.anchor)
        if len(self._kinks):
            w = w + self.kink_sums(self.lifted.kinks.value(np.append(x, w)) - self._kinks)
        return np.append(x, w)

    def _true_jet(self, x: Array) -> Jet:
        return self.jet if np.array_equal(x, self.anchor) else Jet(self.chain, x, self._lengths)

    def measure(self, y: Array) -> Measure:
        """Of the group as it was declared. The value is NaN outside a domain."""
        x, lifted = self.point(y), self.lifted
        if not np.isfinite((jet := self._true_jet(x)).value).all():
            return Measure(np.nan)
        x = np.append(x, jet.value)
        hard, soft = (relative_violation(constraints, x) for constraints in self._constraints)
        if 0 < soft <= FEASIBLE:  # the sizes may be those of a point at which the maps were huge
            stale = (self.spread / (SENSITIVE * self._magnitude(jet))).max()
            soft *= max(stale / SENSITIVE, 1.0)
        return Measure(
            float(self._objective.value(x).sum()),
            float(lifted.constraints.value(x).sum() + lifted.elastic.value(x).sum()),
            hard + soft,
        )

    def excess(self, x: Array) -> Array:
        """At (x, w), the violations that `weights` price."""
        raise NotImplementedError

    def fit(self, y: Array) -> Fit:
        x, objective = self.point(y), self._seen
        true, model = np.append(x, self.jet.at(x)), self._modelled(x)
        here = np.append(self.anchor, self.jet.value)
        rounded = np.append(x, true[len(x) :] + ROUNDING * self.terms(x))
        values = [objective.value(p) for p in (true, model, rounded)]
        penalties = [self.weights * self.excess(p) for p in (true, model, rounded, here)]
        rounding = (
            np.abs(a[2] - a[0]).sum() + ROUNDING * np.abs(a[0]).sum() for a in (values, penalties)
        )
        return Fit(
            float((values[0] - values[1]).sum() + (penalties[0] - penalties[1]).sum()),
            float(sum(rounding)),
            float(penalties[0].sum()),
            float(penalties[3].sum()),
            relative_violation(self._constraints[1], true),
        )

    def terms(self, x: Array) -> Array:
        """The size of what each w is the sum of."""
        return self.jet.terms + abs(self.J) @ np.abs(x)

    def price(self, price: float) -> None:
        """Begin with this price for a violation of a constraint's own size."""
        self.first_weights[:] = self.weights[:] = price / self._sizes()

    def _sizes(self) -> Array:
        raise NotImplementedError

    def multipliers(self, s: list[Array]) -> Array:
        """Their sizes at the last prox, which left the blocks with the subgradients s."""
        raise NotImplementedError

    def reweigh(self, s: list[Array], answered: bool, price: float) -> bool:
        """Keep each weight above its multiplier. True if one can grow no further.

        The weights fall with the `price`. Those of a far start would cost a solver its digits.
        """
        weights, sizes = self.weights, self.multipliers(s)
        short, kept = sizes > DECAY * weights, weights
        if not short.any():
            fall = np.minimum(price / self._sizes() / self.first_weights, 1.0)
            self.first_weights *= fall
            kept = np.maximum(DECAY * fall * weights, SUFFICES * sizes)
        enough = np.where(short, GROWTH[not answered] * weights, kept)
        heaviest = HEAVIEST * self.first_weights
        weights[:] = np.clip(enough, self.first_weights, heaviest)
        return bool((short & (weights == heaviest)).any())

    def damp(self, scaling: list[Array]) -> None:
        """Hold the private variables as firmly as the blocks' rows are."""

    def snapshot(self, y: Array, s: list[Array], shrink: Array) -> tuple[list[Block], list[Array]]:
        """For the certificate: blocks that are linearised at y, and their multipliers."""
        raise NotImplementedError

    def on_edge(self) -> bool:
        """Whether a finite slope stands in for a steeper one at the anchor, as for a root at 0."""
        nodes = (node for node in self.jet.walk() if node.steepest is not None)
        return any((node.slope >= node.steepest).any() for node in nodes)

    def check_jacobians(self) -> None:
        """A certificate rests on the user's Jacobians at the anchor, which no earlier check saw."""
        for node in self.jet.walk():
            if isinstance(node.fn, Numpy):
                node.fn.function.check(node.t)

    def memory(self) -> dict[str, Array]:
        """As for a block. After writing to them, call `recall`."""
        names = "anchor", "scaled_at", "weights", "first_weights"
        return {name: getattr(self, name) for name in names}

    def recall(self, shared: Array) -> None:
        anchor = self.anchor.copy()
        self.rescale(self.scaled_at.copy(), shared)
        self.linearise(anchor)


def without_affine_part(objective: Form, columns: int) -> Form:
    """Of a lifted objective; what is linear in w stays."""
    B = objective.B
    if B is not None:
        B = matrices.tidy(B * (np.arange(B.shape[1]) >= columns))
    return replace(objective, B=B, c=0 * objective.c)
