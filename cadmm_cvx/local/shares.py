"""The paper's methods on coupled agents: each copies the shared x, and the entries it reads."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from cadmm_cvx.declare.losses import ZERO
from cadmm_cvx.linalg import csr, matrices
from cadmm_cvx.linalg.grams import Gram
from cadmm_cvx.linalg.matrices import Array, Matrix, spans
from cadmm_cvx.local.block import Block
from cadmm_cvx.local.composite_prox import Tangent
from cadmm_cvx.local.copies import FAMILY, Copies
from cadmm_cvx.local.prox import ProxOperator
from cadmm_cvx.local.routes import Route
from cadmm_cvx.split import sight
from cadmm_cvx.split.allocation import Columns

# An equality's total cannot move, so its row counts as so many times longer than a copy. Step 2
# is then within 0.1% of a projection on the equality; nearer, rounding would reach the prices.
FIRM = 30.0


def _is_total(route: Route) -> bool:
    """Whether the group's variable is the totals that its rows add up, and not a copy."""
    return route.group.role == "coupling" and route.closed and not route.models


class Shares(Copies):
    """The vector is E·y: the agents' copies, and then the totals, each over its row's length.

    `keys` has, for each route with copies, agent·size + column for each entry of them.
    """

    @property
    def _columns(self) -> Columns:
        assert isinstance(self.model.columns, Columns)
        return self.model.columns

    @property
    def has_totals(self) -> bool:
        """Without any, step 2 is a mean of each column's copies."""
        return bool(self._lengths)

    def _lay_out(self) -> int:
        size, self.keys, whole = self.size, dict[int, Array](), self._columns
        for route in (route for route in self.routes if not _is_total(route)):
            group, shared = route.group, self.model.space.size
            seen = [sight.of_form(group.objective), sight.of_form(group.constraints)]
            for block in (block for block in route.blocks if not isinstance(block, Tangent)):
                rows, columns = sight.of_matrix(block.B)
                seen.append(sight.Pairs(block.owner[rows], columns))
            if group.role != "coupling":
                seen.append(
                    sight.Pairs(*np.divmod(np.arange(len(group.agents) * shared), shared or 1))
                )
            if group.role == "agents" and whole.on_interface.any():  # an owner may not read it
                agents, columns = whole.holders
                own = whole.on_interface[columns] & np.isin(agents, group.agents)
                order = np.argsort(group.agents)
                seen.append(
                    sight.Pairs(order[group.agents[order].searchsorted(agents[own])], columns[own])
                )
            agents, columns = sight.joined(seen)
            self.keys[id(route)] = np.unique(agents * size + columns[: len(agents)])
        totals = [block for route in self.routes if _is_total(route) for block in route.blocks]
        places = spans([*map(len, self.keys.values()), *(len(block.c) for block in totals)])
        self.copies = dict(zip([*self.keys, *map(id, totals)], places, strict=True))
        self._lengths = {block: _lengths(block) for block in totals}
        columns = np.concatenate([np.zeros(0, int), *self.keys.values()]) % size
        picks = csr.made(np.ones(len(columns)), columns, np.arange(len(columns) + 1), size)
        self._parts = [picks, *(matrices.scale(b.B, 1 / own) for b, own in self._lengths.items())]
        self._transposes = [part.T for part in self._parts]
        self._spans = spans([part.shape[0] for part in self._parts])
        return self._spans[-1].stop

    def _lifted(self, B: Matrix, owner: Array, route: Route) -> Matrix:
        keys, (rows, columns) = self.keys[id(route)], sight.of_matrix(B)
        wanted = owner[rows] * self.size + columns
        places = keys.searchsorted(wanted)
        found = np.append(keys, -1)[places] == wanted  # a tangent's rows serve other agents too
        data = matrices.without_zeros(B.tocsr()).data if hasattr(B, "tocsr") else B[rows, columns]
        tops = np.append(0, np.bincount(rows[found], None, B.shape[0]).cumsum())
        places = places[found] + self.copies[id(route)].start
        return csr.made(data[found], places, tops, len(self.weight))

    def _lift(self, block: Block, route: Route) -> tuple[Matrix, Array]:
        if not _is_total(route):
            return super()._lift(block, route)
        own, lengths = self.copies[id(block)], self._lengths[block]
        picks = csr.selection(own.start, len(lengths), len(self.weight))
        return matrices.scale(picks, lengths), lengths**2

    def rows(self, y: Array) -> Array:
        return np.concatenate([part @ y for part in self._parts])

    def adjoint(self, r: Array) -> Array:
        pairs = zip(self._transposes, self._spans, strict=True)
        return sum((part @ r[rows] for part, rows in pairs), np.zeros(self.size))

    def factors(self) -> dict[str, list[Gram]]:
        pairs = zip(self._parts, self._spans, strict=True)
        return {FAMILY: [Gram(B, self.weight[rows]) for B, rows in pairs if B.shape[0]]}

    def matrix(self) -> sp.csr_array:
        """E."""
        return sp.vstack(list(map(sp.csr_array, self._parts)), format="csr")

    def copied_columns(self) -> Array:
        """The column of each entry that is a copy."""
        return self._parts[0].indices

    def holders_of_rows(self) -> Array:
        holders, top = np.full(len(self.weight), -1), 0
        for route in self._nodes():
            holders[self.copies[id(route)]] = top + self.keys[id(route)] // self.size
            top += len(route.group.agents)
        return holders

    def holders_of_columns(self) -> Array:
        numbers = self.numbers()
        positions = np.full(numbers.max(initial=0) + 2, -1)  # the last is for what no agent owns
        positions[numbers[numbers >= 0]] = np.flatnonzero(numbers >= 0)
        return positions[self._columns.owners]

    def shared_rows(self) -> Array:
        copies, shared = self.copied_columns(), self.model.space.size
        rows = np.flatnonzero((copies < shared) & (self.holders_of_rows()[: len(copies)] >= 0))
        return rows.reshape(len(self.numbers()), shared)

    def portable(self, lam: Array) -> dict[str, Array]:
        return {FAMILY: lam}

    def _agents(self, gap: Array) -> Iterator[tuple[Route, Array, Array, Array]]:
        """Each route with its copies' agents, columns and gaps, in the user's units."""
        scale = np.ones(self.size) if self.frame.change is None else self.frame.change.diagonal()
        for route in self.agent_routes:
            agents, columns = np.divmod(self.keys[id(route)], self.size)
            yield route, agents, columns, gap[self.copies[id(route)]] * scale[columns]

    def offsets(self, gap: Array, shared: int) -> Iterator[Array]:
        for route, _, columns, own in self._agents(gap):
            yield own[columns < shared].reshape(len(route.group.agents), shared)

    def own_offsets(self, gap: Array) -> Array:
        offsets = np.zeros(len(self._columns.holders.rows))
        for route, agents, columns, own in self._agents(gap):
            offsets[self._columns.places(route.group.agents[agents], columns)] = own
        return offsets


def _lengths(block: Block) -> Array:
    """The rows of one piece share theirs, since its prox has one step."""
    squares = np.bincount(block.piece, block.squares) / np.bincount(block.piece)
    lengths = np.sqrt(np.where(squares > 0, squares, 1.0))[block.piece]
    return lengths / FIRM if isinstance(block, ProxOperator) and block.loss is ZERO else lengths
