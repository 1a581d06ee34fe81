"""Agents with several rows, whose subproblems are solved together if all their terms have a prox.

An agent's cvxpy problem is then compiled only if the batch leaves that agent unsolved.
"""

from collections.abc import Iterable
from dataclasses import replace
from operator import attrgetter
from typing import Any

import cvxpy as cp
import numpy as np

from cadmm_cvx.certify.claim import Cut
from cadmm_cvx.common.clock import Clock
from cadmm_cvx.declare.space import Space
from cadmm_cvx.linalg import csr
from cadmm_cvx.linalg.matrices import Array, join, spans
from cadmm_cvx.local import matching
from cadmm_cvx.local.batched_newton import BatchedNewton, takes
from cadmm_cvx.local.conic import ConicBlock
from cadmm_cvx.local.regrouping import flattened, likeness
from cadmm_cvx.local.subproblem import Subproblem
from cadmm_cvx.scale.frame import Frame, changed
from cadmm_cvx.split.form import Form, side_by_side
from cadmm_cvx.split.group import Group

Request = tuple["BatchedBlock", Array, Array]  # a block, and the v and mu of its prox


def _without_tangents(group: Group) -> Form:
    """The objective, but for what step 1 linearises."""
    parts = group.split
    return parts.convex - parts.squares if parts.tangent.terms else group.objective


def has_operators(group: Group) -> bool:
    """Whether a batch can solve these agents' subproblems."""
    group = replace(group, objective=_without_tangents(group))
    return takes(matching.operators(flattened(group) if group.private.size else group))


class _Batch:
    """Like agents, each filled up to one size. `firsts` has where each one's (u, w) begins."""

    def __init__(self, subs: list[Subproblem], firsts: Array, clock: Clock) -> None:
        sizes = np.array([len(sub.unit) for sub in subs])
        tops = sizes.max() * np.arange(len(subs))
        self.firsts, self.width = firsts, int(sizes.max()) * len(subs)
        self.places, self.columns = csr.runs(firsts, sizes), csr.runs(tops, sizes)

        placed = list(zip(subs, tops.tolist(), strict=True))
        objective, constraints = (
            side_by_side(((changed(part(s.agent), s.change), top) for s, top in placed), self.width)
            for part in (_without_tangents, attrgetter("constraints"))
        )
        space = Space([cp.Variable(self.width)])
        operators = matching.operators(Group("agents", firsts, objective, constraints, space)) or []
        unit = self._spread(join([sub.unit for sub in subs]), 1.0)
        frame = Frame(0 * unit, None, self._spread(join([sub.centre for sub in subs])), unit)
        for operator in operators:
            operator.settle(frame)
        self.slope = 0 * unit if objective.B is None else np.ones(len(subs)) @ objective.B
        held = np.arange(sizes.max()) < np.array([[sub.rank] for sub in subs])
        self.newton = BatchedNewton(operators, frame, held, clock)

    def _spread(self, values: Array, fill: float = 0.0) -> Array:
        result = np.full(self.width, fill)
        result[self.columns] = values
        return result

    def solve(self, v: Array, mu: Array, tangents: Array, found: Array) -> None:
        """Write its agents' answers to their places in `found`, and NaN for those unsolved."""
        v, tangents = self._spread(v[self.places]), self._spread(tangents[self.places])
        z, solved = self.newton.solve(v, mu[self.firsts], self.slope - tangents)
        found[self.places] = np.where(solved.repeat(self.newton.size), z, np.nan)[self.columns]


class Batches:
    """All agents of some blocks. Those in one batch differ in size by a factor of 4 at most."""

    def __init__(self, blocks: tuple["BatchedBlock", ...]) -> None:
        self.blocks, top = blocks, 0
        kinds: dict[Any, tuple[list[Subproblem], list[int]]] = {}
        for block in blocks:
            kind = likeness(block.group.objective), likeness(block.group.constraints)
            for sub in block.subproblems:
                rows = sum(f.size for f in (*sub.agent.objective.walk(), *sub.constraints.walk()))
                key = kind, len(sub.unit).bit_length() // 2, rows.bit_length() // 2
                subs, firsts = kinds.setdefault(key, ([], []))
                subs.append(sub)
                firsts.append(top)
                top += len(sub.unit)
        self.each = [_Batch(subs, np.array(at), blocks[0].clock) for subs, at in kinds.values()]

    def solve(self, vs: Iterable[Array], mus: Iterable[Array], slopes: list[Array]) -> list[Array]:
        """Each block's (u, w)."""
        v, mu = (
            join([np.append(a, b.private) for a, b in zip(each, self.blocks, strict=True)])
            for each in (vs, mus)
        )
        found = np.empty(len(v))
        for batch in self.each:
            batch.solve(v, mu, join(slopes), found)
        return [found[place] for place in spans([len(block.last) for block in self.blocks])]


def solve_together(requests: list[Request]) -> None:
    """Solve each block's prox, for it to find when it is asked."""
    requests = [(block, v, mu) for block, v, mu in requests if not block.knows(v, mu)]
    if not requests:
        return
    blocks, vs, mus = zip(*requests, strict=True)
    if blocks not in (known := blocks[0].batches):
        known[blocks] = Batches(blocks)
    answers = known[blocks].solve(vs, mus, [block.slope for block in blocks])
    for (block, v, mu), found in zip(requests, answers, strict=True):
        block.complete(v, mu, found)


class BatchedBlock(ConicBlock):
    """It keeps the `batches` in which it comes first, and others for the certificate."""

    lazy = True

    def start(self, z: Array, private: Array) -> None:
        super().start(z, private)
        self.batches: dict[tuple[BatchedBlock, ...], Batches] = {}
        self._probes: Batches | None = None

    def _solved(self, v: Array, mu: Array) -> Array:
        solve_together([(self, v, mu)])
        return super()._solved(v, mu)

    def _probed(self, v: Array, mu: Array, slope: Array) -> Array | None:
        """In batches of their own, which leave the run's alone. None unless all are solved."""
        self._probes, self._checkers = self._probes or Batches((self,)), []
        (found,) = self._probes.solve([v], [mu], [slope])
        return found if np.isfinite(found).all() else None

    def _aside(self, v: Array, mu: Array, slope: Array, error: float) -> Array:
        found = self._probed(v, mu, slope) if np.isfinite(mu).all() else None
        return super()._aside(v, mu, slope, error) if found is None else found

    def cut(self, v: Array) -> Cut:
        """A prox in which the objective counts for next to nothing is the projection."""
        mu = self.scaling / self.accuracy
        found = self._probed(v, mu, self.slope)
        batches = self._probes.each if self._probes else []
        if found is None or any(batch.newton.has_domains for batch in batches):
            return super().cut(v)
        normal, slack, leak = np.zeros((3, len(found)))
        for batch in batches:
            reaction, slack[batch.firsts], leak[batch.firsts] = batch.newton.reaction()
            normal[batch.places] = reaction[batch.columns]
        return Cut(found[: len(v)], *(a[: len(v)] / mu for a in (normal, slack, leak)))

    def report(self, s: Array, duals: Array) -> None:
        if self._checkers or not self._probes:
            super().report(s, duals)
        else:
            for batch in self._probes.each:
                batch.newton.report(duals)
