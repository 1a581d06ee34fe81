"""The cvxpy route of a composite agent."""

from collections.abc import Callable
from copy import copy

import numpy as np

from cadmm_cvx.certify.claim import Cut, Gradients, Local, Measure, Probe
from cadmm_cvx.common.clock import Clock
from cadmm_cvx.declare.losses import ABS, POS
from cadmm_cvx.linalg import matrices
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.local.block import ActiveSet, Block
from cadmm_cvx.local.composite_subproblem import CompositeSubproblem, round_view
from cadmm_cvx.local.conic import ConicBlock
from cadmm_cvx.local.linearisation import FAINT, Fit, Linearisation
from cadmm_cvx.local.live import LiveSubproblem
from cadmm_cvx.local.workspaces import ACCURATE, Workspace
from cadmm_cvx.scale.frame import Frame
from cadmm_cvx.split.foreign import Foreign
from cadmm_cvx.split.form import Form
from cadmm_cvx.split.functions import NORM
from cadmm_cvx.split.group import Group
from cadmm_cvx.split.lifting import sees
from cadmm_cvx.split.slopes import MARGIN

Make = Callable[[Linearisation], CompositeSubproblem]


def _zeros(kinks: Form, columns: int) -> ActiveSet:
    """The coordinates at which a kink lies, and where."""
    found = [(np.zeros(0, int), np.zeros(0))]
    for term in kinks.terms:
        if term.fn in (ABS, POS, NORM) and (B := term.arg.B) is not None and not term.arg.terms:
            leading = matrices.leading(B)
            rows = (matrices.row_counts(B) == 1) & (leading < columns)
            found.append((leading[rows], 0.0 - (term.arg.c / (B @ np.ones(B.shape[1])))[rows]))
    return np.concatenate([f[0] for f in found]), np.concatenate([f[1] for f in found])


class CompositeAgent(Linearisation):
    """One agent, which is number `owner` in its group. Its problem is scaled for the point x."""

    def __init__(
        self, agent: Group, owner: int, data: Frame, x: Array, make: Make, *how: object
    ) -> None:
        super().__init__(agent.lifted, data, x)
        self.shared = agent.shared
        self.rescale(x)
        self.sub = make(self)
        self.weights, self.first_weights = np.ones((2, len(np.unique(self.sub.piece_of_slack))))
        self.block = CompositeBlock(self, owner, *how)  # type: ignore[arg-type]
        self.blocks = [self.block]

    def point(self, y: Array) -> Array:
        return np.append(y, self.block.private)

    def _linearised(self) -> None:
        self.settings: dict[str, Array] | None = None  # they are worked out when they are needed

    def excess(self, x: Array) -> Array:
        x = np.append(x, np.zeros(self.sub.slacks))
        pieces = (t.fn.value(t.argument(x), *t.params) for t in self.sub.elastic)
        return np.concatenate([np.zeros(0), *pieces])

    def _sizes(self) -> Array:
        pairs = zip(self._constraints[1].terms, self.sub.elastic, strict=True)
        return np.concatenate([np.zeros(0), *(now.weight / then.weight for now, then in pairs)])

    def multipliers(self, s: list[Array]) -> Array:
        sizes, sub = np.zeros(len(self.weights)), self.sub
        if sub.slacks:
            np.maximum.at(sizes, sub.piece_of_slack, self.block.live[0].gradients(sub.slacks_at))
        return sizes

    def fit(self, y: Array) -> Fit:
        moved = (self.block.private - self.anchor[self.shared :]) / self.sub.unit[self.sub.private]
        return super().fit(y)._replace(proximal=self.block.damping * (moved @ moved) / 2)

    def damp(self, scaling: list[Array]) -> None:
        self.block.damping = float(np.mean(scaling[0] * self.block.length**2))

    def snapshot(self, y: Array, s: list[Array], shrink: Array) -> tuple[list[Block], list[Array]]:
        other, block = copy(self), copy(self.block)
        other.anchor, other.scaled_at, other.block = self.anchor.copy(), self.anchor.copy(), block
        other.rescale(self.point(y), shrink)
        other.check_jacobians()
        block.model, block.home = other, self.block
        block.damping = (
            FAINT * (other.f_scale or float(self.first_weights.sum())) / len(other.anchor)
        )
        return [block], s


class CompositeBlock(ConicBlock):
    """`damping` is the weight that holds the private variables near the anchor, per unit²."""

    damped = True

    def __init__(
        self, model: CompositeAgent, owner: int, kind: type[Workspace], clock: Clock
    ) -> None:
        sub = self.sub = model.sub
        super().__init__(sub.agent, sub.frame, [sub], kind, clock)
        self.model, self.home, self.damping, self._first_f_scale = model, self, 0.0, model.f_scale
        self.frame, self.owner = model.data.head(model.shared), self.owner + owner
        self.family = self.family.replace("cvxpy", "cvxpy, with maps,")
        self.convex, self.linearised = False, True
        self._zeros = _zeros(model.lifted.kinks, model.columns)
        self.has_active = sub.agent.role == "constraints" or bool(len(self._zeros[0]))
        self.private = model.anchor[model.shared :].copy()

    @property
    def piece(self) -> Array:
        return 0 * self.owner

    def start(self, z: Array, private: Array) -> None:
        self.live = self._fresh()
        self.last = np.zeros(len(self.sub.unit))
        self.private = self.last[self.sub.private]
        self.last[: self.sub.rank], self.private[:] = self.B @ z, private

    def _own(self) -> Array:
        """The subproblem's unknowns at the anchor."""
        model = self.model
        x, private = np.split(model.anchor, [model.shared])
        return np.concatenate([self.B @ x, private, model.jet.value, np.zeros(self.sub.slacks)])

    def _concave_slope(self) -> Array:
        own, concave = self._own(), self.sub.concave
        return 0 * own if concave is None else concave.gradient(own, np.ones(1))

    def _sweep(self, solvers: list[LiveSubproblem], v: Array, mu: Array, slope: Array) -> Array:
        model, sub, slope = self.model, self.sub, self._concave_slope()
        model.settings = model.settings or sub.settings(model)
        solvers[0].set(model.settings, self.damping if len(self.private) else 0.0)
        slope[sub.private] += (
            self.damping * model.anchor[model.shared :] / sub.unit[sub.private] ** 2
        )
        slope[sub.slacks_at] -= model.weights[sub.piece_of_slack]
        return super()._sweep(solvers, v, mu, slope)

    def prox(self, v: Array, mu: Array) -> Array:
        self.last[:] = found = self._sweep(self.live, v, mu, self.last)
        columns, places = self._on_kinks()
        own = columns >= self.model.shared
        self.private[columns[own] - self.model.shared] = places[own]
        return found[: len(v)]

    def _on_kinks(self) -> ActiveSet:
        """Beside a root's kink, a solver's last digits would decide the value."""
        (columns, places), sub = self._zeros, self.sub
        if not len(columns):
            return columns, places
        x = (sub.to_own @ self.last[: sub.private.stop])[columns]
        near = np.abs(x - places) < MARGIN * self.model.frame.spans[columns]
        return columns[near], places[near]

    def anchor(self, z: Array) -> None:
        """Its tangents are taken with the maps'."""

    def measure(self, x: Array, t: Array) -> Measure:
        return self.model.measure(x)

    def locally(self, x: Array) -> Local:
        return Local(
            1.0 if self.indicator else min(self.model.f_scale / self._first_f_scale, 1.0) or 1.0
        )

    def gradients(self, s: Array) -> Gradients:
        view = round_view(self.model, self.model.shared)
        s = self.frame.unmixed((s @ self.B)[None])[0] @ view.inverse
        variation = 1.0 if self.indicator else view.scaling / self.locally(s).softening
        return Gradients(view.V, s, np.full(len(s), variation), np.ones(len(s)))

    def probe(self, x: Array, t: Array, v: Array, mu: Array) -> Probe:
        model, sub, own = self.model, self.sub, self._own()
        found = self._aside(v, mu, own, ACCURATE)
        self.home._checkers = self._checkers
        point = np.concatenate([model.anchor, own[sub.private.stop :]])
        here, there = sub.values(point, own, found, self._concave_slope())
        moved = ((found - own) / sub.unit)[sub.private]
        here += model.weights @ model.excess(point[: len(point) - sub.slacks])
        there += model.weights[sub.piece_of_slack] @ found[sub.slacks_at]
        return Probe(
            found[: len(t)],
            np.array([here]),
            np.array([there + self.damping * (moved @ moved) / 2]),
        )

    def cut(self, v: Array) -> Cut:
        """Only the convex constraints count, unless a linearisation is held in an atom's domain."""
        lifted, n = self.model.lifted, self.model.columns
        forms = (form for f in (lifted.objective, lifted.elastic) for form in f.walk())
        atoms = (t for form in forms for t in form.terms if isinstance(t.fn, Foreign))
        if not lifted.constraints.terms or any(t.fn.bounded and sees(t.arg, n) for t in atoms):
            return Cut(v, 0 * v)
        alone = copy(self)
        alone.slope, alone.owner = self.last, 0 * self.owner
        return ConicBlock.cut(alone, v)

    def active_set(self, u: Array, y: Array) -> ActiveSet:
        if self.sub.agent.role == "constraints":
            return self._projected(u, y)
        columns, places = self._on_kinks()
        return columns[columns < len(y)], places[columns < len(y)]

    def drift(self) -> float:
        moved = ((self.last - self._own()) / self.sub.unit)[self.sub.private]
        return float(
            max(self._f_scale[0], self.damping**2 / self._f_scale[0] * (not self.indicator))
            * (moved @ moved)
        )

    def memory(self) -> dict[str, Array]:
        return {"last": self.last}
