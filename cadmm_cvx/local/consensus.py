"""This process's agents as the loop sees them: one vector u = B·y + c, and one prox on it.

`Terms` asks for consensus on what each term sees. `Copies` is the paper's choice, B = I.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from cadmm_cvx.local import matching
from cadmm_cvx.local.block import Block, Pins
from cadmm_cvx.local.kernels import Kernel
from cadmm_cvx.local.routes import Route
from cadmm_cvx.split import algebra, matrices
from cadmm_cvx.split.matrices import Array, Matrix


def _join(pieces: list[Array]) -> Array:
    return pieces[0] if len(pieces) == 1 else np.concatenate([np.zeros(0), *pieces])


class Terms:
    """Blocks side by side, ordered by family. `linear` is the gradient of what no block holds."""

    def __init__(self, routes: list[Route], size: int) -> None:
        self.routes, self.size = routes, size
        pairs = sorted(((b, r) for r in routes for b in r.blocks), key=lambda p: p[0].family)
        self.blocks: list[Block] = [block for block, _ in pairs]
        self.homes = [route for _, route in pairs]
        tops = np.cumsum([0] + [len(block.c) for block in self.blocks]).tolist()
        self.rows = [slice(*ends) for ends in zip(tops, tops[1:], strict=False)]
        self.parts = list(zip(self.blocks, self.rows, strict=True))
        self.spans: dict[str, slice] = {}
        for block, rows in self.parts:
            self.spans[block.family] = slice(self.spans.get(block.family, rows).start, rows.stop)
        self.weight = _join([block.weight for block in self.blocks])
        self.alpha = _join([block.alpha for block in self.blocks])
        closed = [route.group.objective for route in routes if route.closed]
        self.constant = float(sum(form.c.sum() for form in closed))
        self.slope = sum((f.B.sum(axis=0) for f in closed if f.B is not None), np.zeros(size))
        self.linear = self.slope
        self.pinning = sorted(range(len(pairs)), key=lambda k: not self.blocks[k].pins_exactly)

    def traits(self) -> dict[str, float]:
        """Facts about these agents. Over several ranks, the largest value of each holds."""
        groups = [route.group for route in self.routes]
        forms = [f for g in groups for top in (g.objective, g.limits) for f in top.walk()]
        closed = all(route.closed for route in self.routes)
        return {
            "accuracy": max([Block.accuracy] + [block.accuracy for block in self.blocks]),
            "constrained": any(g.limits.terms or g.custom for g in groups),
            "may_fall": any(
                g.custom or not algebra.is_nonneg(g.objective - g.objective.c) for g in groups
            ),
            "open": not closed,
            "whole_agents": isinstance(self, Copies) or not closed,
            "nonconvex": any(block.alpha.any() for block in self.blocks),
            "pinning": any(self._may_pin(k) for k in self.pinning),
            "rows": max(1, len(self.weight)),
            "extent": max([1.0] + [float(np.abs(form.c).max()) for form in forms]),
        }

    def _may_pin(self, k: int) -> bool:
        block = self.blocks[k]
        if isinstance(block, Kernel):
            return block.selects is not None and not block.loss.smooth
        return self.homes[k].group.role != "agents"

    def see(self, y: Array) -> Array:
        return _join([block.B @ y + block.c for block in self.blocks])

    def gather(self, r: Array) -> Array:
        """Bᵀr."""
        return sum([r[rows] @ block.B for block, rows in self.parts], np.zeros(self.size))

    def tension(self, s: Array) -> Array:
        return sum((block.tension(s[rows]) for block, rows in self.parts), np.abs(self.linear))

    def solve(self, v: Array, mu: Array) -> Array:
        """Step 1: argmin φ(u) + Σ mu/2·(u − v)²."""
        return _join([b.prox(v[r], mu[r]) for b, r in self.parts])

    def _each(self, y: Array, seen: Array) -> Iterator[tuple[Block, Array]]:
        return ((block, seen[rows]) for block, rows in self.parts)

    def measure(self, y: Array, seen: Array, ahead: float = 0.0) -> tuple[float, float]:
        """The objective and the constraints' violation at y."""
        value, violation = self.constant + float(self.slope @ y), 0.0
        for block, own in self._each(y, seen):
            more = block.measure(y, own, ahead)
            value, violation = value + more[0], violation + more[1]
        return value, violation

    def _family(self, block: Block) -> str:
        return block.family

    def by_family(self, pieces: Any) -> dict[str, Any]:
        """Add up a value for each block within its family."""
        sums: dict[str, Any] = {}
        for block, piece in zip(self.blocks, pieces, strict=True):
            name = self._family(block)
            sums[name] = sums[name] + piece if name in sums else piece
        return sums

    def factors(self) -> dict[str, list[tuple[Matrix, Array]]]:
        """For each family, the pairs (B, weight) whose Bᵀ·diag(weight)·B add up to its metric."""
        return self.by_family([(block.B, block.weight)] for block in self.blocks)

    def stiffness(self, y: Array, seen: Array) -> dict[str, Array]:
        return self.by_family(np.array(b.stiffness(y, own)) for b, own in self._each(y, seen))

    def floors(self) -> dict[str, float]:
        return self.by_family(block.floor() for block in self.blocks)

    def drift(self) -> dict[str, float]:
        return self.by_family(block.drift() for block in self.blocks)

    def _solution(self, u: Array, k: int) -> Array:
        return u[self.rows[k]]

    def pins(self, u: Array, y: Array) -> Array:
        """For each coordinate, how many terms pin it, and the sum of the values they pin it to."""
        sums = np.zeros((2, self.size))
        for k in self.pinning:  # the exact pins come first
            found: Pins | None = self.blocks[k].pins(self._solution(u, k), y)
            if found is not None:
                columns, values = found
                if not self.blocks[k].pins_exactly:
                    free = sums[0, columns] == 0
                    columns, values = columns[free], values[free]
                sums += (
                    np.bincount(columns, None, self.size),
                    np.bincount(columns, values, self.size),
                )
        return sums

    def hessian(self, v: Array, u: Array, mu: Array, move: Array) -> list[Matrix]:
        """The pieces of the second derivative of the terms' Moreau envelopes. Kernels only."""
        return [
            b.hessian(v[r], u[r], mu[r], move[r]) for b, r in self.parts if isinstance(b, Kernel)
        ]

    def start(self, z: Array, rng: np.random.Generator) -> None:
        for block in self.blocks:
            block.start(z, rng)
        self.anchor(z)

    def anchor(self, z: Array) -> None:
        for block in self.blocks:
            block.anchor(z)

    def focus(self) -> Array:
        return sum((np.array(block.focus()) for block in self.blocks), np.zeros(2))

    def mark(self) -> None:
        for block in self.blocks:
            block.mark()

    def memory(self) -> dict[str, Array]:
        pieces = enumerate(self.blocks)
        return {f"{k}.{key}": a for k, block in pieces for key, a in block.memory().items()}

    def _gaps(self, route: Route, gap: Array) -> Iterator[tuple[Block, Array]]:
        pieces = zip(self.blocks, self.rows, self.homes, strict=True)
        return ((block, gap[rows]) for block, rows, home in pieces if home is route)

    def offsets(self, gap: Array) -> Iterator[Array]:
        """x_i − y for batches of agents, given gap = u − (B·y + c).

        Each row moves y to the nearest point that agrees with it, and an agent takes the mean
        of its terms' moves.
        """
        batch = max(1, 500_000 // self.size)
        for route in (route for route in self.routes if route.group.role == "agents"):
            for top in range(0, len(route.group.agents), batch):
                count = min(batch, len(route.group.agents) - top)
                moves, terms = np.zeros((count, self.size)), np.zeros(count)
                for block, own in self._gaps(route, gap):
                    rows = block.rows_of(top, top + count)
                    owner, lengths = (
                        block.owner[rows] - top,
                        np.maximum(block.lengths[rows], 1e-300),
                    )
                    pieces = matrices.collect(block.B[rows], owner, count, own[rows] / lengths)
                    moves += matrices.dense(pieces)
                    terms += np.bincount(owner, minlength=count) / block.width
                yield moves / np.maximum(terms, 1.0)[:, None]

    def _distances(self, route: Route, gap: Array) -> Array:
        count = len(route.group.agents)
        pieces = (np.bincount(b.owner, b.weight * g * g, count) for b, g in self._gaps(route, gap))
        return sum(pieces, np.zeros(count))

    def farthest(self, gap: Array) -> list[tuple[float, str]]:
        """The squared distances and labels of the agents that disagree most with y."""
        found = []
        for route in self.routes:
            distances = self._distances(route, gap)
            found += [(distances[k], route.group.label(k)) for k in np.argsort(-distances)[:3]]
        return found


class Copies(Terms):
    """Every agent holds a copy of x. A block moves its owners' copies along its own rows."""

    FAMILY = "copies"

    def __init__(self, routes: list[Route], size: int) -> None:
        super().__init__(routes, size)
        counts = [len(route.group.agents) for route in routes]
        tops = dict(zip(map(id, routes), np.cumsum([0, *counts]).tolist(), strict=False))
        self.count = sum(counts)
        self.copies = {
            id(r): slice(tops[id(r)] * size, (tops[id(r)] + n) * size)
            for r, n in zip(routes, counts, strict=True)
        }
        self.lifts = []
        for block, route in zip(self.blocks, self.homes, strict=True):
            lifted = matching.lift(block.B, block.owner + tops[id(route)], self.count)
            lengths = np.maximum(block.lengths, 1e-30)
            back = matrices.scale(lifted, 1 / lengths).T
            self.lifts.append((matrices.tidy(lifted), matrices.tidy(back), 1 / lengths))
        self.shift = np.zeros(self.count * size)
        for route in routes:
            if route.closed and route.group.objective.B is not None:
                self.shift[self.copies[id(route)]] = matrices.dense(route.group.objective.B).ravel()
        self.ones = np.ones(self.count)
        self.shifted = bool(self.shift.any())
        self.spans = {self.FAMILY: slice(0, self.count * size)}
        self.weight, self.alpha = np.ones(self.count * size), np.zeros(self.count * size)
        self.linear = np.zeros(size)
        self.pinning = [k for k in self.pinning if self.homes[k].group.role != "agents"]
        self.found: list[Array] = []

    def see(self, y: Array) -> Array:
        return y[None].repeat(self.count, axis=0).ravel()

    def gather(self, r: Array) -> Array:
        return self.ones @ r.reshape(-1, self.size)

    def tension(self, s: Array) -> Array:
        return self.gather(np.abs(s))

    def solve(self, v: Array, mu: Array) -> Array:
        x = v = v - self.shift / mu if self.shifted else v
        self.found = []
        for block, (lifted, back, stiffening) in zip(self.blocks, self.lifts, strict=True):
            t = lifted @ v + block.c
            self.found.append(block.prox(t, mu[0] * stiffening))
            x = x + back @ (self.found[-1] - t)
        return x

    def _each(self, y: Array, seen: Array) -> Iterator[tuple[Block, Array]]:
        return ((block, block.B @ y + block.c) for block in self.blocks)

    def _family(self, block: Block) -> str:
        return self.FAMILY

    def factors(self) -> dict[str, list[tuple[Matrix, Array]]]:
        eye = sp.eye_array(self.size, format="csr")
        return {self.FAMILY: [(eye, np.full(self.size, float(self.count)))]}

    def stiffness(self, y: Array, seen: Array) -> dict[str, Array]:
        parts = [block.stiffness(y, own) for block, own in self._each(y, seen)]
        y = y if y.any() else np.ones_like(y)
        rise = sum(rise for rise, _ in parts) + np.abs(self.slope) @ np.abs(y)
        length = max(self._in_x(length for _, length in parts), self.count * y @ y)
        return {self.FAMILY: np.array([rise, length])}

    def _in_x(self, squares: Iterable[float]) -> float:
        """The sum of a squared length for each block, in the units of x, not of its rows."""
        pairs = zip(self.blocks, squares, strict=True)
        return float(sum(a / ((b.weight * b.lengths).mean() or np.inf) for b, a in pairs if a))

    def floors(self) -> dict[str, float]:
        return {self.FAMILY: self._in_x(block.floor() for block in self.blocks)}

    def drift(self) -> dict[str, float]:
        return {self.FAMILY: self._in_x(block.drift() for block in self.blocks)}

    def _solution(self, u: Array, k: int) -> Array:
        return self.found[k]

    def offsets(self, gap: Array) -> Iterator[Array]:
        agents = (route for route in self.routes if route.group.role == "agents")
        return (gap[self.copies[id(route)]].reshape(-1, self.size) for route in agents)

    def _distances(self, route: Route, gap: Array) -> Array:
        return matrices.row_squares(gap[self.copies[id(route)]].reshape(-1, self.size))
