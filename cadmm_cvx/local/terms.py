"""This process's agents as the loop sees them: one vector u = B·y + c, and one prox on it."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cadmm_cvx.certify.claim import Measure
from cadmm_cvx.common.grams import Gram
from cadmm_cvx.common.matrices import Array, Matrix, join, spans
from cadmm_cvx.common.team import Team
from cadmm_cvx.local.block import Block
from cadmm_cvx.local.curved_kernels import CurvedKernels
from cadmm_cvx.local.kernels import Kernel
from cadmm_cvx.local.linearisation import Fit, Linearisation, shrinkage
from cadmm_cvx.local.offsets import Gap, by_agent, by_column
from cadmm_cvx.local.routes import Route
from cadmm_cvx.scale.frame import Frame
from cadmm_cvx.scale.units import Settled
from cadmm_cvx.split import algebra
from cadmm_cvx.split.model import Model


class Traits(NamedTuple):
    """Facts about some agents. Over several ranks, the largest value of each holds."""

    accuracy: float
    precision: float
    rows: int
    constrained: bool
    may_fall: bool  # the objective is not a sum of terms with a lower bound
    conic: bool  # some agent has no closed form
    first_order: bool  # some block has no `hessian`
    linearised: bool
    nonconvex: bool
    pinning: bool
    curved: bool  # some maps are linearised
    moving: bool  # and rows move with them
    elastic: bool  # some constraint sees one


@dataclass
class Snapshot:
    """What a certificate reads."""

    frame: Frame
    constant: float
    slope: Array
    blocks: list[Block]


class Terms:
    """Consensus on what each term sees: blocks side by side, ordered by family.

    `linear` is the gradient of what no row holds. `weight` is each row's share of its family's ρ.
    """

    def __init__(self, routes: list[Route], frame: Frame, model: Model) -> None:
        self.routes, self.frame, self.size = routes, frame, len(frame.unit)
        self.model = model
        pairs = sorted(((b, r) for r in routes for b in r.blocks), key=lambda p: p[0].family)
        self.blocks: list[Block] = [block for block, _ in pairs]
        self.homes = [route for _, route in pairs]
        self.parts = list(zip(self.blocks, spans([len(b.c) for b in self.blocks]), strict=True))
        self.families: dict[str, slice] = {}
        for block, rows in self.parts:
            first = self.families.get(block.family, rows).start
            self.families[block.family] = slice(first, rows.stop)
        self.weight = join([block.stiffness for block in self.blocks])
        self.alpha = join([block.alpha for block in self.blocks])
        closed = [route.group.objective for route in routes if route.closed]
        self.constant = float(sum(form.c.sum() for form in closed))
        self.slope = sum((f.B.sum(axis=0) for f in closed if f.B is not None), np.zeros(self.size))
        self.linear = self.slope
        self.models = [model for route in routes for model in route.models]
        self.closed_models = [model for model in self.models if isinstance(model, CurvedKernels)]
        self.local = frame  # if any maps are linearised, it follows them
        pinning = (k for k, block in enumerate(self.blocks) if block.pinning)
        self.pinning = sorted(pinning, key=lambda k: not self.blocks[k].pins_exactly)

    def traits(self) -> Traits:
        groups, blocks = [route.group for route in self.routes], self.blocks
        bounded = (not g.custom and algebra.is_nonneg(g.objective - g.objective.c) for g in groups)
        return Traits(
            accuracy=max([Block.accuracy] + [block.accuracy for block in blocks]),
            precision=max([Block.precision] + [block.precision for block in blocks]),
            rows=max(1, len(self.weight)),
            constrained=any(block.constrained for block in blocks),
            may_fall=not all(bounded),
            conic=not all(route.closed for route in self.routes),
            first_order=not all(block.second_order for block in blocks),
            linearised=any(block.linearised for block in blocks),
            nonconvex=not all(block.convex for block in blocks),
            pinning=bool(self.pinning),
            curved=bool(self.models),
            moving=bool(self.closed_models),
            elastic=any(len(model.weights) for model in self.models),
        )

    @property
    def agent_routes(self) -> list[Route]:
        return [route for route in self.routes if route.group.role == "agents"]

    def agent_numbers(self) -> Array:
        """In the order of the routes."""
        groups = (route.group for route in self.agent_routes)
        return np.concatenate([np.zeros(0, int), *(group.agents for group in groups)])

    def rows(self, y: Array) -> Array:
        """B·y + c."""
        return join([block.B @ y + block.c for block in self.blocks])

    def adjoint(self, r: Array) -> Array:
        """Bᵀr."""
        return sum([block.transpose @ r[rows] for block, rows in self.parts], np.zeros(self.size))

    def prox(self, v: Array, mu: Array) -> Array:
        """argmin φ(u) + Σ mu/2·(u − v)²."""
        return join([b.prox(v[r], mu[r]) for b, r in self.parts])

    def snap(self, v: Array, mu: Array, sets: bool) -> Array:
        """The same for the blocks with exact pins, and perhaps all `sets`. Other rows stay."""

        def wanted(block: Block) -> bool:
            return block.pinning and block.pins_exactly or sets and block.constrained

        return join([b.prox(v[r], mu[r]) if wanted(b) else v[r] for b, r in self.parts])

    def trial(self, v: Array, mu: Array) -> Array:
        """The same, without a trace."""
        return join([b.trial(v[r], mu[r]) for b, r in self.parts])

    def _arguments(self, y: Array, By: Array) -> list[Array]:
        return [By[rows] for _, rows in self.parts]

    def measure(self, y: Array, By: Array) -> Measure:
        value, violation, relative = self.constant + float(self.slope @ y), 0.0, 0.0
        pieces = zip(self.blocks, self.homes, self._arguments(y, By), strict=True)
        plain = [block.measure(y, t) for block, home, t in pieces if not home.models]
        for more in plain + [model.measure(y) for model in self.models]:
            value, violation, relative = value + more[0], violation + more[1], relative + more[2]
        return Measure(value, violation, relative)

    def by_block(self, s: Array, linear: bool = True) -> list[Array]:
        """Multipliers on each block's own rows. Without `linear`, s is a direction."""
        return [s[rows] for _, rows in self.parts]

    def on(self, block: Block, s: Array) -> Array:
        """The same for one block of constraints."""
        return s[self._rows_of[block]]

    def visible(self, move: Array) -> Array:
        """The part of a move that is of the user's x, or of an allocation."""
        return move[self.model.columns.declared]

    def _family(self, block: Block) -> str:
        return block.family

    def by_family(self, pieces: Any) -> dict[str, Any]:
        """Add up a value for each block within its family."""
        sums: dict[str, Any] = {}
        for block, piece in zip(self.blocks, pieces, strict=True):
            name = self._family(block)
            sums[name] = sums[name] + piece if name in sums else piece
        return sums

    def factors(self) -> dict[str, list[Gram]]:
        """For each family, the parts of its metric."""
        return self.by_family([Gram(block.B, self.weight[rows])] for block, rows in self.parts)

    def energies(self) -> dict[str, float]:
        """What each family's objectives rise by in a typical move."""
        return self.by_family(
            0.0 if b.limit else self.weight[r] @ b.length**2 for b, r in self.parts
        )

    def traces(self) -> dict[str, float]:
        """Each family's Σ weight·length², which B understates where a map is flat."""
        return self.by_family(self.weight[r] @ b.length**2 for b, r in self.parts)

    def unprice(self) -> None:
        self.weight = join([block.stiffness for block in self.blocks])

    def price_constraints(self, price: float) -> None:
        """However light an agent's objective is, its constraints must stand up to the others."""
        self.weight = join(
            [
                np.maximum(b.stiffness, price / b.length**2)
                if b.constrained and not b.limit
                else b.stiffness
                for b in self.blocks
            ]
        )

    def drift(self) -> dict[str, float]:
        return self.by_family(block.drift() for block in self.blocks)

    def _solution(self, u: Array, k: int) -> Array:
        return u[self.parts[k][1]]

    def pins(self, u: Array, y: Array, sets: bool = True) -> Array:
        """For each coordinate, how many terms pin it, and the sum of the values they pin it to.

        Without `sets`, projections on curved sets do not count.
        """
        sums = np.zeros((2, self.size))
        for k in self.pinning:  # the exact pins come first
            if not (sets or self.blocks[k].pins_exactly):
                break
            columns, values = self.blocks[k].pins(self._solution(u, k), y)
            if not self.blocks[k].pins_exactly:
                free = sums[0, columns] == 0
                columns, values = columns[free], values[free]
            sums += (np.bincount(columns, None, self.size), np.bincount(columns, values, self.size))
        return sums

    def hessian(self, v: Array, u: Array, mu: Array, move: Array) -> list[Matrix]:
        """The pieces of the second derivative of the terms' Moreau envelopes."""
        return [b.hessian(v[r], u[r], mu[r], move[r]) for b, r in self.parts]

    @cached_property
    def holders(self) -> list[tuple[Block, Settled, slice]]:
        """The blocks with private variables, and where those lie among all of this rank's."""
        pairs = zip(self.blocks, self.homes, strict=True)
        found = [(block, home.settled) for block, home in pairs if home.group.private.size]
        places = spans([settled.group.private.size for _, settled in found])
        return [(*pair, place) for pair, place in zip(found, places, strict=True)]

    def private(self) -> Array:
        return np.concatenate([np.zeros(0), *(block.private for block, _, _ in self.holders)])

    def points(self, y: Array, private: Array) -> list[tuple[Settled, Array]]:
        """Each group with the values of all its variables."""
        own = {settled: np.append(y, private[place]) for _, settled, place in self.holders}
        return [(route.settled, own.get(route.settled, y)) for route in self.routes]

    def start(self, z: Array, private: Array) -> None:
        own = {block: private[place] for block, _, place in self.holders}
        for block in self.blocks:
            block.start(z, own.get(block, private[:0]))
        self.anchor(z)

    def anchor(self, z: Array) -> None:
        for block in self.blocks:
            block.anchor(z)

    def of(self, model: Linearisation, s: Array) -> list[Array]:
        """A model's blocks' parts of a vector of rows."""
        return [s[self._rows_of[block]] for block in model.blocks]

    @cached_property
    def _rows_of(self) -> dict[Block, slice]:
        return dict(self.parts)

    def linearise(self, y: Array) -> bool:
        """True if the sizes should be taken anew."""
        for model in self.models:
            model.linearise(model.point(y))
        self.moved()
        return any(model.outgrown() for model in self.models)

    def shrinkage(self, y: Array, team: Team) -> Array:
        """What the shared units must be divided by at y, for the sake of the most sensitive map."""

        def own() -> Array:
            each = (model.sensitivity(model.point(y))[: self.size] for model in self.models)
            return np.max([0 * y, *each], axis=0)

        found = team.together(own)
        return shrinkage(np.append(team.largest(found[: team.shared]), found[team.shared :]))

    def rescale(self, y: Array, shrink: Array) -> None:
        for model in self.models:
            model.rescale(model.point(y), shrink)
        self.settle(y, shrink)

    def settle(self, y: Array, shrink: Array) -> None:
        """Give the other kernels the sizes at y too."""
        self.local = self.frame.around(y, shrink)
        for block, home in zip(self.blocks, self.homes, strict=True):
            if isinstance(block, Kernel) and not home.models:
                block.settle(self.local)
        self.moved()

    def moved(self) -> None:
        """The blocks have new rows."""

    def soften(self, soft: bool) -> None:
        for model in self.closed_models:
            model.soften(soft)

    def damping(self, natural: Array) -> Array:
        """Each row's γ for a linearisation, given its natural ρ."""
        return natural * join([np.full(len(b.c), b.damped) for b in self.blocks])

    def damp(self, gamma: Array) -> None:
        for model in self.models:
            model.damp(self.of(model, gamma))

    def fit(self, y: Array) -> Fit:
        return Fit._make(np.sum([Fit(), *(model.fit(y) for model in self.models)], axis=0))

    def reweigh(self, s: Array, answered: bool) -> bool:
        own = dict(zip(self.blocks, self.by_block(s), strict=True))
        capped = [model.reweigh([own[b] for b in model.blocks], answered) for model in self.models]
        return any(capped)

    def snapshot(self, y: Array, s: Array, shrink: Array | None) -> tuple["Snapshot", list[Array]]:
        """For the certificate: the data and the multipliers, with models and sizes taken at y."""
        parts = zip(self.blocks, self.by_block(s), strict=True)
        own = {b: (b, b.sharpened(y, part)) for b, part in parts}
        frame = self.frame if shrink is None else self.frame.around(y, shrink)
        for block, home in zip(self.blocks, self.homes, strict=True):
            if isinstance(block, Kernel) and not home.models and frame is not self.frame:
                own[block] = (kernel := copy(block)), own[block][1]
                kernel.settle(frame)
        for model in self.models:
            assert shrink is not None
            fresh = model.snapshot(y, [own[block][1] for block in model.blocks], shrink)
            own.update(zip(model.blocks, zip(*fresh, strict=True), strict=True))
        blocks = [block for block, _ in own.values()]
        return Snapshot(frame, self.constant, self.slope, blocks), [s for _, s in own.values()]

    def memory(self) -> dict[str, Array]:
        pieces = enumerate[Block | Linearisation]([*self.blocks, *self.models])
        return {f"{k}.{key}": a for k, block in pieces for key, a in block.memory().items()}

    def portable(self, lam: Array) -> dict[str, Array]:
        """The multipliers in the user's units, by block."""
        return {str(k): block.portable(lam[rows]) for k, (block, rows) in enumerate(self.parts)}

    def adopted(self, portable: dict[str, Array]) -> Array:
        """The reverse of `portable`, with 0 for whatever does not fit."""
        lam = np.zeros(len(self.weight))
        for k, (block, rows) in enumerate(self.parts):
            if str(k) in portable and (own := block.adopted(portable[str(k)])) is not None:
                lam[rows] = own
        return lam

    def _gaps(self, route: Route, gap: Array) -> list[Gap]:
        pieces = zip(self.parts, self.homes, strict=True)
        return [(block, gap[rows]) for (block, rows), home in pieces if home is route]

    def offsets(self, gap: Array, shared: int) -> Iterator[Array]:
        """The shared part of the user's x_i − y for batches of agents. gap = u − (B·y + c)."""
        change = self.frame.head(shared).change
        for route in self.agent_routes:
            for moves in by_agent(self._gaps(route, gap), len(route.group.agents), shared):
                yield moves if change is None else moves @ change.T

    def own_offsets(self, gap: Array) -> Array:
        """The same for columns that one agent owns."""
        gaps = (each for route in self.agent_routes for each in self._gaps(route, gap))
        moves = by_column(gaps, self.size)
        return moves if self.frame.change is None else self.frame.change @ moves
