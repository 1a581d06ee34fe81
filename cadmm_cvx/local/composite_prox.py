"""The closed-form route of a composite group: operators whose rows follow the maps."""

from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cadmm_cvx.certify.claim import Measure, Probe
from cadmm_cvx.declare.losses import SQUARE_GAP
from cadmm_cvx.linalg import matrices
from cadmm_cvx.linalg.matrices import Array, Matrix
from cadmm_cvx.linalg.patterns import PatternProduct
from cadmm_cvx.local import gauges, matching
from cadmm_cvx.local.block import Block
from cadmm_cvx.local.linearisation import FAINT, Linearisation, without_affine_part
from cadmm_cvx.local.prox import TINY, ProxOperator
from cadmm_cvx.local.quadric import QuadricProx
from cadmm_cvx.local.rounded_kinks import RoundedKinks
from cadmm_cvx.scale.frame import Frame
from cadmm_cvx.split.chain import thin
from cadmm_cvx.split.form import Term
from cadmm_cvx.split.group import Group
from cadmm_cvx.split.jet import Jet
from cadmm_cvx.split.lifting import Lifted, lift

# Times the natural curvature. More is that of a kink, such as a norm's at 0, and excuses nothing.
STIFFEST = 1e5


class Tangent(Block):
    """value + gradientᵀ(u − anchor), on the coordinates that the maps see.

    It stands for the maps that are added as they are. Its rows also carry γ for all the others.
    """

    family, convex, damped = "maps: tangent", False, True

    def __init__(self, columns: Array, size: int) -> None:
        self.columns, self.B = columns, matrices.tidy(sp.eye_array(size, format="csr")[columns])
        self.c = self.alpha = self.gradient = self.base = np.zeros(len(columns))
        self.owner, self.value = np.zeros(len(columns), int), 0.0

    def prox(self, v: Array, mu: Array) -> Array:
        return v - self.gradient / mu

    def derivative(self, t: Array) -> Array:
        return self.gradient

    def measure(self, x: Array, t: Array) -> Measure:
        return Measure(self.value + self.gradient @ (t - self.base))

    def probe(self, x: Array, t: Array, v: Array, mu: Array) -> Probe:
        u = self.prox(v, mu)
        return Probe(u, np.zeros(1), np.array([self.gradient @ (u - t)]))


class Rows(NamedTuple):
    """An operator's rows are B·(x, w) + c. The two parts of B are None where they are 0."""

    B: Matrix
    c: Array
    on_x: Matrix | None
    on_w: Matrix | None
    back: Matrix | None  # the transpose of `on_w`

    @classmethod
    def of(cls, operator: ProxOperator, columns: int) -> "Rows":
        parts = (
            thin(matrices.tidy(operator.B[:, part]))
            for part in (slice(columns), slice(columns, None))
        )
        on_x, on_w = (part if matrices.stored(part).any() else None for part in parts)
        return cls(operator.B, operator.c, on_x, on_w, None if on_w is None else on_w.T)

    def at(self, x: Array, w: Array) -> Array:
        t = self.c if self.on_x is None else self.on_x @ x + self.c
        return t if self.on_w is None else t + self.on_w @ w

    def matrix(self, J: Matrix) -> Matrix:
        B = matrices.add(self.on_x, None if self.on_w is None else matrices.times(self.on_w, J))
        return sp.csr_array((len(self.c), J.shape[1])) if B is None else B


def has_convex_prox(term: Term) -> bool:
    found = (
        matching.matched([term], 0, "agents", gauges.match)
        if term.arg.kind or term.arg.B is not None
        else None
    )
    return found is not None and all(map(is_separable, found))


def is_separable(operator: ProxOperator) -> bool:
    """Whether its rows are what a loss sees, and not the factors of a quadratic."""
    return not isinstance(operator, QuadricProx) and operator.loss is not SQUARE_GAP


def composite_prox(group: Group, frame: Frame, eager: bool) -> "CompositeProx | None":
    """None unless every outer function has a closed form. If `eager`, any smooth one is a map."""
    if group.private.size or group.custom:
        return None
    n = group.shared
    lifted = lift(group.objective, group.constraints, n, has_convex_prox) if eager else group.lifted
    size = n + lifted.maps.size
    terms = (*lifted.objective.terms, *lifted.constraints.terms, *lifted.elastic.terms)
    more = gauges.match if eager else None
    found, kinks = (
        matching.matched(t, size, group.role, more) for t in (terms, lifted.kinks.terms)
    )
    if found is None or kinks is None or (eager and not all(map(is_separable, found))):
        return None
    model = CompositeProx(lifted, frame, found, kinks)
    return model if model.added_sum[lifted.kink_rows].all() else None


class CompositeProx(Linearisation):
    """`operators` are those of the outer functions, and then those of the kinks."""

    def __init__(
        self, lifted: Lifted, data: Frame, outer: list[ProxOperator], kinks: list[ProxOperator]
    ) -> None:
        super().__init__(lifted, data, data.centre)
        n, objective = self.columns, lifted.objective
        self._objective = without_affine_part(objective, n)
        shape = objective.size, lifted.maps.size
        self.added = sp.csr_array(shape if objective.B is None else objective.B[:, n:])
        self.added_sum = self.added.sum(axis=0)
        self.operators, self._first_kink = [*outer, *kinks], len(outer)
        self.rows = [Rows.of(operator, n) for operator in self.operators]
        self._products = {
            k: PatternProduct(rows.on_x, rows.on_w, self.chain.sum.pattern)
            for k, rows in enumerate(self.rows)
            if rows.on_w is not None and self.chain.listed
        }
        for operator, rows in zip(self.operators, self.rows, strict=True):
            if rows.on_w is not None:
                operator.follow_maps()
        for operator in kinks:
            owners = matrices.leading(self.added.T.tocsr())[lifted.kink_rows[operator.term.owner]]
            operator.owner = np.repeat(owners, operator.width)
            operator.family = operator.family.replace("loss", "kink")
        self.tangent = Tangent(self.chain.seen, n)
        count = sum(len(operator.term.owner) for operator in self.operators if operator.elastic)
        self.weights, self.first_weights = np.ones((2, count))
        self.soft, self.rounded = True, RoundedKinks(self.chain)
        self.rescale(data.centre)

    @property
    def blocks(self) -> list[Block]:  # type: ignore[override]
        return [*self.operators, self.tangent] if len(self.tangent.c) else list(self.operators)

    def _rescaled(self) -> None:
        lifted, tangent, variations = self.lifted, self.tangent, 0.0
        shares = self.whole.unit[self.columns :] / np.bincount(
            lifted.kink_rows, None, len(self.spread)
        )
        for k, (operator, rows) in enumerate(zip(self.operators, self.rows, strict=True)):
            operator.move(rows.B, rows.c)
            operator.settle(self.whole)
            operator.frame = self.frame
            if k >= self._first_kink:
                own = np.repeat(shares[lifted.kink_rows[operator.term.owner]], operator.width)
                operator.scaling = own / (operator.width * operator.length**2)
            elif not operator.indicator:
                variations += operator.scaling @ operator.length**2
            if rows.on_w is None:
                operator.move(rows.matrix(self.J), rows.c)
        variation = np.abs(self.added_sum) @ self.spread + FAINT * variations
        tangent.frame, tangent.length = self.frame, self.frame.spans[tangent.columns]
        tangent.indicator = not 0 < variation < np.inf
        tangent.scaling = (
            1.0 if tangent.indicator else variation / max(len(tangent.c), 1)
        ) / tangent.length**2

    def _linearised(self) -> None:
        intercept, tangent = self.intercept, self.tangent
        for k, (operator, rows) in enumerate(zip(self.operators, self.rows, strict=True)):
            if rows.on_w is not None:
                B = self._products[k](self.jet.entries) if self._products else rows.matrix(self.J)
                operator.move(B, rows.c + rows.on_w @ intercept)
            if k >= self._first_kink:
                weight = self.kink_weights * self.added_sum[self.lifted.kink_rows]
                operator.term = replace(
                    operator.term, weight=np.maximum(weight[operator.term.owner], TINY)
                )
        if self.added_sum.any():
            tangent.gradient = (self.added_sum @ self.J)[tangent.columns]
        tangent.base = self.anchor[tangent.columns]
        tangent.value = self.added_sum @ (self.jet.value - self.kink_sums(self._kinks))
        self.soften(self.soft)

    def soften(self, soft: bool) -> None:
        """Whether the constraints that see maps give way at their weights."""
        self.soft, top = soft, 0
        for operator in (operator for operator in self.operators if operator.elastic):
            own = self.weights[top : (top := top + len(operator.term.owner))]
            operator.penalty = own if soft else None

    def round_kinks(self, share: float) -> None:
        """Smooth those in the maps, over this share of a typical move."""
        self.rounded.resize(self.jet, share)
        self._known = ()
        self.linearise(self.anchor.copy())

    def _true_jet(self, x: Array) -> Jet:
        if not self.rounded.on:
            return super()._true_jet(x)
        with self.rounded.sharp():
            return Jet(self.chain, x, self._lengths)

    def memory(self) -> dict[str, Array]:
        return super().memory() | ({"kinks": self.rounded.state} if self.rounded.state.size else {})

    def recall(self, shared: Array) -> None:
        self.rounded.install()
        self._known = ()
        super().recall(shared)

    def _of_elastic(self, arrays: list[Array]) -> Array:
        pairs = zip(self.operators, arrays, strict=False)
        return np.concatenate([np.zeros(0), *(a for operator, a in pairs if operator.elastic)])

    def excess(self, x: Array) -> Array:
        pairs, (x, w) = zip(self.operators, self.rows, strict=True), np.split(x, [self.columns])
        return self._of_elastic([k.values(rows.at(x, w)) if k.elastic else x for k, rows in pairs])

    def _sizes(self) -> Array:
        return self._of_elastic([operator.length[:: operator.width] for operator in self.operators])

    def multipliers(self, s: list[Array]) -> Array:
        return self._of_elastic(
            [np.abs(k.norms(own)) for k, own in zip(self.operators, s, strict=False)]
        )

    def pullback(self, s: list[Array]) -> Array:
        """The multipliers of w that come from the operators' own."""
        pairs = zip(self.rows, s, strict=False)
        return sum((r.back @ own for r, own in pairs if r.back is not None), 0 * self.added_sum)

    def convex_sides(self) -> list[Array]:
        """For each row of an equality: 1 if its map is convex, −1 if concave, and else 0."""
        bulges = self.lifted.bulges
        return [0 * r.c if r.on_w is None else np.sign(r.on_w @ bulges) for r in self.rows]

    def is_separable(self, group: Group) -> bool:
        """Whether, at any anchor, the operators solve the paper's subproblem."""
        shapes = [copy(operator) for operator in self.operators]
        for operator, rows in zip(shapes, self.rows, strict=True):
            if rows.on_w is not None:
                if operator.width > 1:
                    return False
                operator.move(
                    abs(rows.B[:, : self.columns])
                    + matrices.times(abs(rows.on_w), self.chain.pattern),
                    rows.c,
                )
        return matching.separable(shapes, group)

    def snapshot(self, y: Array, s: list[Array], shrink: Array) -> tuple[list[Block], list[Array]]:
        other = copy(self)
        other.operators, other.tangent = list(map(copy, self.operators)), copy(self.tangent)
        other.anchor, other.scaled_at, other.soft = y.copy(), y.copy(), False
        other._known = () if self.rounded.on else self._known
        with self.rounded.sharp():
            other.rescale(y, shrink)
        other.check_jacobians()
        pairs = zip(other.blocks, s, strict=True)
        s = [own if (exact := b.derivative(b.B @ y + b.c)) is None else exact for b, own in pairs]
        if not (tangent := other.tangent).indicator:  # rounding y costs the gradient this much
            parts = other.jet.hessians(other.pullback(s) + self.added_sum)
            most = STIFFEST * tangent.scaling
            diagonal = sum((np.abs(part.diagonal()) for part in parts), 0 * y)
            tangent.scaling = tangent.scaling + np.minimum(diagonal[tangent.columns], most)
        return other.blocks, s
