"""This process's agents as ADMM sees them: one vector u = B·y + c, and one prox on it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cadmm_cvx.certify.claim import Measure
from cadmm_cvx.linalg.grams import Gram
from cadmm_cvx.linalg.matrices import Array, spans
from cadmm_cvx.local.block import Block
from cadmm_cvx.local.composite_prox import CompositeProx
from cadmm_cvx.local.linearisation import Linearisation
from cadmm_cvx.local.routes import Route
from cadmm_cvx.scale.frame import Frame
from cadmm_cvx.scale.units import Settled
from cadmm_cvx.split import algebra
from cadmm_cvx.split.model import Model


class Traits(NamedTuple):
    """Facts about some agents. Over several ranks, the largest value of each holds."""

    accuracy: float
    precision: float
    constrained: bool
    may_fall: bool  # the objective is not a sum of terms with a lower bound
    may_be_negative: bool
    conic: bool  # some agent has no closed form
    first_order: bool  # some block has no `hessian`
    linearised: bool
    nonconvex: bool
    has_active: bool
    private: bool  # some block keeps private variables of its own
    composite: bool  # some maps are linearised
    moving: bool  # and rows move with them
    elastic: bool  # some constraint sees one


class Splitting(ABC):
    """The blocks of all routes, ordered by family. A subclass says what u is: `Terms` or `Copies`.

    `linear` is the gradient of what no row holds. `weight` is each row's share of its family's ρ,
    and `alpha` its modulus.
    """

    families: dict[str, slice]
    weight: Array
    alpha: Array
    linear: Array

    def __init__(self, routes: list[Route], frame: Frame, model: Model) -> None:
        self.routes, self.frame, self.size = routes, frame, len(frame.unit)
        self.model = model
        pairs = sorted(((b, r) for r in routes for b in r.blocks), key=lambda p: p[0].family)
        self.blocks: list[Block] = [block for block, _ in pairs]
        self.homes = [route for _, route in pairs]
        closed = [route.group.objective for route in routes if route.closed]
        self.constant = float(sum(form.c.sum() for form in closed))
        self.slope = sum((f.B.sum(axis=0) for f in closed if f.B is not None), np.zeros(self.size))
        self.models = [model for route in routes for model in route.models]
        self.closed_models = [model for model in self.models if isinstance(model, CompositeProx)]
        self.local = frame  # if any maps are linearised, it follows them
        has_active = (k for k, block in enumerate(self.blocks) if block.has_active)
        self.with_active = sorted(has_active, key=lambda k: not self.blocks[k].exactly_active)

    def traits(self) -> Traits:
        groups, blocks = [route.group for route in self.routes], self.blocks
        bounded = all(
            not g.custom and algebra.is_nonneg(g.objective - g.objective.c) for g in groups
        )
        return Traits(
            accuracy=max([Block.accuracy] + [block.accuracy for block in blocks]),
            precision=max([Block.precision] + [block.precision for block in blocks]),
            constrained=any(block.constrained for block in blocks),
            may_fall=not bounded,
            may_be_negative=not bounded or any(g.objective.c.sum() < 0 for g in groups),
            conic=not all(route.closed for route in self.routes),
            first_order=not all(block.second_order for block in blocks),
            linearised=any(block.linearised for block in blocks),
            nonconvex=not all(block.convex for block in blocks),
            has_active=bool(self.with_active),
            private=bool(self.holders),
            composite=bool(self.models),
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

    @abstractmethod
    def rows(self, y: Array) -> Array:
        """B·y + c."""

    @abstractmethod
    def adjoint(self, r: Array) -> Array:
        """Bᵀr."""

    @abstractmethod
    def prox(self, v: Array, mu: Array) -> Array:
        """argmin φ(u) + Σ mu/2·(u − v)²."""

    @abstractmethod
    def by_block(self, s: Array, linear: bool = True) -> list[Array]:
        """Multipliers on each block's own rows. Without `linear`, s is a direction."""

    @abstractmethod
    def on(self, block: Block, s: Array) -> Array:
        """The same for one block of constraints."""

    @abstractmethod
    def factors(self) -> dict[str, list[Gram]]:
        """For each family, the parts of Bᵀ·diag(weight)·B."""

    @abstractmethod
    def f_scales(self) -> dict[str, float]:
        """What each family's objectives rise by in a typical move."""

    @abstractmethod
    def drift(self) -> dict[str, float]:
        """Each family's squared distance from the last prox to where its tangents were taken."""

    @abstractmethod
    def portable(self, lam: Array) -> dict[str, Array]:
        """The multipliers in the user's units."""

    @abstractmethod
    def adopted(self, portable: dict[str, Array]) -> Array:
        """The reverse of `portable`, with 0 for whatever does not fit."""

    @abstractmethod
    def offsets(self, gap: Array, shared: int) -> Iterator[Array]:
        """The shared part of the user's x_i − y for batches of agents. gap = u − (B·y + c)."""

    @abstractmethod
    def _family(self, block: Block) -> str: ...

    @abstractmethod
    def _arguments(self, y: Array, By: Array) -> list[Array]:
        """Each block's own rows at y."""

    @abstractmethod
    def _solution(self, u: Array, k: int) -> Array:
        """Those of block k at the last prox, which gave u."""

    def own_offsets(self, gap: Array) -> Array:
        """As `offsets`, for each holder of a column that is not shared."""
        return np.zeros(self.size)

    def moved(self) -> None:  # noqa: B027
        """The blocks have new rows."""

    def measure(self, y: Array, By: Array) -> Measure:
        value, violation, relative = self.constant + float(self.slope @ y), 0.0, 0.0
        pieces = zip(self.blocks, self.homes, self._arguments(y, By), strict=True)
        plain = [block.measure(y, t) for block, home, t in pieces if not home.models]
        for more in plain + [model.measure(y) for model in self.models]:
            value, violation, relative = value + more[0], violation + more[1], relative + more[2]
        return Measure(value, violation, relative)

    def by_family(self, pieces: Any) -> dict[str, Any]:
        """Add up a value for each block within its family."""
        sums: dict[str, Any] = {}
        for block, piece in zip(self.blocks, pieces, strict=True):
            name = self._family(block)
            sums[name] = sums[name] + piece if name in sums else piece
        return sums

    def active_set(self, u: Array, y: Array, sets: bool = True) -> Array:
        """For each coordinate, how many terms hold it, and the sum of their values for it.

        Without `sets`, projections on round sets do not count.
        """
        sums = np.zeros((2, self.size))
        for k in self.with_active:  # kinks and bounds come first
            if not (sets or self.blocks[k].exactly_active):
                break
            columns, values = self.blocks[k].active_set(self._solution(u, k), y)
            if not self.blocks[k].exactly_active:
                free = sums[0, columns] == 0
                columns, values = columns[free], values[free]
            sums += (np.bincount(columns, None, self.size), np.bincount(columns, values, self.size))
        return sums

    @cached_property
    def holders(self) -> list[tuple[Block, Settled, slice]]:
        """The blocks with private variables, and where those lie among all of this rank's."""
        pairs = zip(self.blocks, self.homes, strict=True)
        found = [(block, home.settled) for block, home in pairs if home.group.private.size]
        places = spans([settled.group.private.size for _, settled in found])
        return [(*pair, place) for pair, place in zip(found, places, strict=True)]

    def private(self) -> Array:
        own = [block.private for block, _, _ in self.holders]
        return np.concatenate(own) if own else Block.private

    def set_private(self, private: Array) -> None:
        for block, _, place in self.holders:
            block.private[:] = private[place]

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

    def memory(self) -> dict[str, Array]:
        pieces = enumerate[Block | Linearisation]([*self.blocks, *self.models])
        return {f"{k}.{key}": a for k, block in pieces for key, a in block.memory().items()}
