"""The splitting of "auto": agents agree on what each term sees, and keep no copy of x."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from cadmm_cvx.linalg.grams import Gram
from cadmm_cvx.linalg.matrices import Array, Matrix, join, spans
from cadmm_cvx.local.block import Block
from cadmm_cvx.local.linearisation import Linearisation
from cadmm_cvx.local.offsets import Gap, by_agent, by_holder
from cadmm_cvx.local.routes import Route
from cadmm_cvx.local.splitting import Splitting
from cadmm_cvx.scale.frame import Frame
from cadmm_cvx.split.allocation import Columns
from cadmm_cvx.split.model import Model


class Terms(Splitting):
    """u has the blocks' rows side by side. `parts` has each block with its place."""

    def __init__(self, routes: list[Route], frame: Frame, model: Model) -> None:
        super().__init__(routes, frame, model)
        self.parts = list(zip(self.blocks, spans([len(b.c) for b in self.blocks]), strict=True))
        self.families = {}
        for block, rows in self.parts:
            first = self.families.get(block.family, rows).start
            self.families[block.family] = slice(first, rows.stop)
        self.weight = join([block.scaling for block in self.blocks])
        self.alpha = join([block.alpha for block in self.blocks])
        self.linear = self.slope

    def rows(self, y: Array) -> Array:
        return join([block.B @ y + block.c for block in self.blocks])

    def adjoint(self, r: Array) -> Array:
        return sum([block.transpose @ r[rows] for block, rows in self.parts], np.zeros(self.size))

    def prox(self, v: Array, mu: Array) -> Array:
        return join([b.prox(v[r], mu[r]) for b, r in self.parts])

    def snap(self, v: Array, mu: Array, sets: bool) -> Array:
        """The prox of the blocks with kinks or bounds, and perhaps all `sets`. Other rows stay."""

        def wanted(block: Block) -> bool:
            return block.has_active and block.exactly_active or sets and block.constrained

        return join([b.prox(v[r], mu[r]) if wanted(b) else v[r] for b, r in self.parts])

    def trial(self, v: Array, mu: Array) -> Array:
        """A prox for a line search, which leaves no trace."""
        return join([b.trial(v[r], mu[r]) for b, r in self.parts])

    def _arguments(self, y: Array, By: Array) -> list[Array]:
        return [By[rows] for _, rows in self.parts]

    def by_block(self, s: Array, linear: bool = True) -> list[Array]:
        return [s[rows] for _, rows in self.parts]

    def on(self, block: Block, s: Array) -> Array:
        return s[self._rows_of[block]]

    def _family(self, block: Block) -> str:
        return block.family

    def factors(self) -> dict[str, list[Gram]]:
        return self.by_family([Gram(block.B, self.weight[rows])] for block, rows in self.parts)

    def f_scales(self) -> dict[str, float]:
        return self.by_family(
            0.0 if b.indicator else self.weight[r] @ b.length**2 for b, r in self.parts
        )

    def traces(self) -> dict[str, float]:
        """Each family's Σ weight·length², which B understates where a map is flat."""
        return self.by_family(self.weight[r] @ b.length**2 for b, r in self.parts)

    def weigh(self, price: float) -> None:
        """However light an agent's objective is, its constraints must stand up to the others."""
        self.weight = join(
            [
                np.maximum(b.scaling, price / b.length**2)
                if b.constrained and not b.indicator
                else b.scaling
                for b in self.blocks
            ]
        )

    def drift(self) -> dict[str, float]:
        return self.by_family(block.drift() for block in self.blocks)

    def _solution(self, u: Array, k: int) -> Array:
        return u[self.parts[k][1]]

    def hessian(self, v: Array, u: Array, mu: Array, move: Array) -> list[Matrix]:
        """The pieces of the second derivative of the terms' Moreau envelopes."""
        return [b.hessian(v[r], u[r], mu[r], move[r]) for b, r in self.parts]

    def of(self, model: Linearisation, s: Array) -> list[Array]:
        """A model's blocks' parts of a vector of rows."""
        return [s[self._rows_of[block]] for block in model.blocks]

    @cached_property
    def _rows_of(self) -> dict[Block, slice]:
        return dict(self.parts)

    def portable(self, lam: Array) -> dict[str, Array]:
        return {str(k): block.portable(lam[rows]) for k, (block, rows) in enumerate(self.parts)}

    def adopted(self, portable: dict[str, Array]) -> Array:
        lam = np.zeros(len(self.weight))
        for k, (block, rows) in enumerate(self.parts):
            if str(k) in portable and (own := block.adopted(portable[str(k)])) is not None:
                lam[rows] = own
        return lam

    def _gaps(self, route: Route, gap: Array) -> list[Gap]:
        pieces = zip(self.parts, self.homes, strict=True)
        return [(block, gap[rows]) for (block, rows), home in pieces if home is route]

    def offsets(self, gap: Array, shared: int) -> Iterator[Array]:
        change = self.frame.head(shared).change
        for route in self.agent_routes:
            for moves in by_agent(self._gaps(route, gap), len(route.group.agents), shared):
                yield moves if change is None else moves @ change.T

    def own_offsets(self, gap: Array) -> Array:
        columns = self.model.columns
        assert isinstance(columns, Columns)
        gaps = ((each, r.group.agents) for r in self.agent_routes for each in self._gaps(r, gap))
        moves = by_holder(gaps, columns)
        if self.frame.change is not None:
            moves[: self.size] = self.frame.change @ moves[: self.size]
        return moves
