"""The paper's consensus, B = I: every agent holds a copy of x."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from cadmm_cvx.linalg import matrices
from cadmm_cvx.linalg.grams import Gram
from cadmm_cvx.linalg.matrices import Array, Matrix, join, spans
from cadmm_cvx.local import matching
from cadmm_cvx.local.batches import BatchedBlock, Request, solve_together
from cadmm_cvx.local.block import Block
from cadmm_cvx.local.composite_prox import CompositeProx, Tangent
from cadmm_cvx.local.routes import Route
from cadmm_cvx.local.splitting import Splitting
from cadmm_cvx.scale.frame import Frame
from cadmm_cvx.split.model import Model

FAMILY = "copies"


class Copies(Splitting):
    """The copies lie end to end. A block moves its owners' copies along its own rows."""

    def __init__(self, routes: list[Route], frame: Frame, model: Model) -> None:
        super().__init__(routes, frame, model)
        self.count = sum(len(route.group.agents) for route in routes)
        length = self._lay_out()
        self.families = {FAMILY: slice(0, length)}
        self.weight, self.alpha = np.ones(length), np.zeros(length)
        self.moved()
        self.linear = np.zeros(self.size)
        homes = ((k, self.homes[k]) for k in self.with_active)
        self.with_active = [k for k, home in homes if home.group.role != "agents" or home.models]
        self.found: list[Array] = []
        self.batched = sum(isinstance(block, BatchedBlock) for block in self.blocks)

    def _lay_out(self) -> int:
        """Find where each route's `copies` lie. Returns the length of them all."""
        sizes = [len(route.group.agents) * self.size for route in self.routes]
        self.copies = dict(zip(map(id, self.routes), spans(sizes), strict=True))
        self.ones = np.ones(self.count)
        return sum(sizes)

    def _lifted(self, B: Matrix, owner: Array, route: Route) -> Matrix:
        """Rows on y, as rows on their owners' copies."""
        return matching.lift(B, owner + self.copies[id(route)].start // self.size, self.count)

    def _lift(self, block: Block, route: Route) -> tuple[Matrix, Array]:
        """The same for a block, with the rows' squared lengths."""
        return self._lifted(block.B, block.owner, route), block.squares

    def moved(self) -> None:
        self.lifts, self._places = [], []  # the second has an entry of its copy for each row
        self._mu: tuple[Any, list[Array]] = None, []  # the last prox's, and each block's own
        for lifted, squares in map(self._lift, self.blocks, self.homes):
            shares = 1 / np.where(squares > 0, squares, 1.0)
            back = matrices.scale(lifted, shares).T
            self.lifts.append((matrices.tidy(lifted), matrices.tidy(back), shares))
            self._places.append(matrices.leading(lifted))
        self.shift = np.zeros(len(self.weight))
        for route in (r for r in self.routes if r.closed and id(r) in self.copies):
            slopes = [m.added @ m.J for m in route.models if isinstance(m, CompositeProx)]
            for B in (route.group.objective.B, *slopes):
                if B is not None:
                    rows = self._lifted(B, np.arange(B.shape[0]), route)
                    self.shift += np.bincount(rows.indices, rows.data, len(self.shift))
        self.shifted = bool(self.shift.any())

    def _nodes(self) -> list[Route]:
        """The routes whose agents each copy all shared variables."""
        return [route for route in self.routes if route.group.role != "coupling"]

    def numbers(self) -> Array:
        """Of those agents. It is −1 for the regulariser and the constraints."""
        groups = (route.group for route in self._nodes())
        each = (np.where(group.role == "agents", group.agents, -1) for group in groups)
        return np.concatenate([np.zeros(0, int), *each])

    def shared_rows(self) -> Array:
        """For each of them, where its copy of the shared variables lies."""
        return np.arange(len(self.weight)).reshape(-1, self.size)

    def holders_of_rows(self) -> Array:
        """For each entry of the copies, the position of its agent among them; or −1."""
        return np.arange(self.count).repeat(self.size)

    def moduli(self) -> Array:
        """For each entry, the α of the agent that holds it."""
        return np.append(join([r.group.moduli[0] for r in self._nodes()]), 0.0)[
            self.holders_of_rows()
        ]

    def rows(self, y: Array) -> Array:
        return y[None].repeat(self.count, axis=0).ravel()

    def adjoint(self, r: Array) -> Array:
        return self.ones @ r.reshape(-1, self.size)

    def _by_row(self, mu: Array) -> list[Array]:
        if mu is not self._mu[0]:
            lifts = zip(self._places, self.lifts, strict=True)
            self._mu = mu, [mu[at] * shares for at, (_, _, shares) in lifts]
        return self._mu[1]

    def requests(self, v: Array, mu: Array) -> list[Request]:
        """What `prox` will ask of the blocks that are solved together."""
        each = zip(self.blocks, self.lifts, self._by_row(mu), strict=True)
        return [(b, lift[0].dot(v), own) for b, lift, own in each if isinstance(b, BatchedBlock)]

    def prox(self, v: Array, mu: Array) -> Array:
        if self.batched > 1:
            solve_together(self.requests(v, mu))
        x = v = v - self.shift / mu if self.shifted else v
        self.found = []
        for block, (lifted, back, _), own in zip(
            self.blocks, self.lifts, self._by_row(mu), strict=True
        ):
            t = lifted.dot(v) + block.c
            self.found.append(u := t if isinstance(block, Tangent) else block.prox(t, own))
            x = x + back.dot(u - t)
        return x

    def _arguments(self, y: Array, By: Array) -> list[Array]:
        return [block.B @ y + block.c for block in self.blocks]

    def by_block(self, s: Array, linear: bool = True) -> list[Array]:
        s = s - self.shift if linear else s
        return [(lifted @ s) * shares for lifted, _, shares in self.lifts]

    def on(self, block: Block, s: Array) -> Array:
        lifted, _, shares = self.lifts[self.blocks.index(block)]
        return (lifted @ s) * shares

    def _family(self, block: Block) -> str:
        return FAMILY

    def factors(self) -> dict[str, list[Gram]]:
        eye = sp.eye_array(self.size, format="csr")
        return {FAMILY: [Gram(eye, self.adjoint(self.weight))]}

    def f_scales(self) -> dict[str, float]:
        pairs = zip(self.blocks, self.homes, strict=True)
        variations = sum(
            b.scaling @ b.length**2 for b, h in pairs if not b.indicator and not h.models
        )
        variations += sum(model.f_scale for model in self.models)
        return {FAMILY: variations + np.abs(self.slope) @ self.local.spans}

    def drift(self) -> dict[str, float]:
        return {FAMILY: sum(block.drift() / block.scaling.mean() for block in self.blocks)}

    def _solution(self, u: Array, k: int) -> Array:
        return self.found[k]

    def portable(self, lam: Array) -> dict[str, Array]:
        return {FAMILY: lam.reshape(-1, self.size)}

    def adopted(self, portable: dict[str, Array]) -> Array:
        lam = np.ravel(portable.get(FAMILY, ()))
        return lam if len(lam) == len(self.weight) else np.zeros(len(self.weight))

    def offsets(self, gap: Array, shared: int) -> Iterator[Array]:
        return (gap[self.copies[id(route)]].reshape(-1, self.size) for route in self.agent_routes)
