"""The route that takes one agent at a time, through its cvxpy subproblem."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from cvxpy import SolverError

from cadmm_cvx.certify.claim import Cut, Gradients, Local, Measure, Probe
from cadmm_cvx.common.clock import Clock
from cadmm_cvx.common.status import Halt, Status
from cadmm_cvx.declare.errors import ModelError
from cadmm_cvx.linalg import matrices
from cadmm_cvx.linalg.matrices import Array, Matrix
from cadmm_cvx.local.block import ActiveSet, Block
from cadmm_cvx.local.live import LiveSubproblem
from cadmm_cvx.local.sensitivity import Sensitivity
from cadmm_cvx.local.subproblem import Subproblem
from cadmm_cvx.local.workspaces import ACCURATE, USABLE, Workspace
from cadmm_cvx.scale.frame import Frame
from cadmm_cvx.scale.normal import f_scales, normalised
from cadmm_cvx.scale.perturbation import perturbed
from cadmm_cvx.split.foreign import Foreign
from cadmm_cvx.split.form import Form, side_by_side
from cadmm_cvx.split.group import Group

ROUGH = 100.0  # what a few moves may understate an objective's scale by


class ConicBlock(Block):
    """A group of agents, each solved through its own cvxpy problem."""

    lazy = False  # whether all but the first are compiled only when they are needed

    def __init__(
        self,
        group: Group,
        frame: Frame,
        subs: list[Subproblem],
        kind: type[Workspace],
        clock: Clock,
    ) -> None:
        self.group, self.subproblems, self.kind, self.clock = group, subs, kind, clock
        self.kind = kind = kind.suited(self._cones(subs[0]))
        self.frame, self.accuracy = frame.head(group.shared), kind.accuracy
        forms = *group.objective.walk(), *group.constraints.walk()
        powers = any(term.fn.name == "power" for form in forms for term in form.terms)
        compiled = clock.each(subs[:1] if self.lazy else subs)
        self.precision = max(kind.precision(self._cones(sub), powers) for sub in compiled)
        self._whole, self._variations = frame, f_scales(group.objective, frame)
        self.indicator = not self._variations.any()
        self.constrained = bool(group.constraints.terms)
        self.has_active = group.role == "constraints" or any(
            s.edges and s.edges.has_active for s in subs
        )
        self.family = f"{'limit' if self.indicator else 'loss'}: cvxpy {group.role}"
        self._objective = normalised(group.objective, frame)
        self._constraints = normalised(group.constraints, frame).terms
        ranks = [sub.rank for sub in subs]
        tops = np.cumsum([0, *ranks])
        self.rows = [slice(*ends) for ends in zip(tops, tops[1:], strict=False)]
        self.B = matrices.stack([sub.view.V for sub in subs], ranks)
        self.c = np.zeros(tops[-1])
        self.owner = np.repeat(np.arange(len(ranks)), ranks)
        self.alpha = np.array([sub.alpha for sub in subs])[self.owner]
        self.length = np.array([sub.unit[: sub.rank].max() for sub in subs])[self.owner]
        f_scale = np.array([sub.round.scaling for sub in subs]) * (
            (self._variations > 0) | self.indicator
        )
        self._f_scale = np.where(f_scale > 0, f_scale, matrices.typical(f_scale))
        self.scaling = np.maximum(self._f_scale[self.owner] / self.length**2, self.alpha)
        self.convex, self.linearised = group.convex, bool(group.split.tangent.terms)
        # A group with private variables is a single agent, so they can follow the rows.
        self.extended = [slice(r.start, r.stop + group.private.size) for r in self.rows]
        if not (subs[0].composite or self.lazy):
            self._sensitivity = Sensitivity(subs, kind.dialect)
            self.second_order = self._sensitivity.affordable

    def _cones(self, sub: Subproblem) -> Any:
        with suppress(SolverError):
            if self.kind.supports(cone := sub.compiled(self.kind.dialect).cone):
                return cone
        raise ModelError(
            f"{sub.label}: {self.kind.name} lacks a cone that it needs; try solver='clarabel'"
        )

    def _fresh(self) -> list[LiveSubproblem]:
        return [LiveSubproblem(sub, self.kind, self.clock) for sub in self.subproblems]

    def start(self, z: Array, private: Array) -> None:
        self.live = self._fresh()
        self.last = np.append(self.B @ z, private)
        self.private = self.last[len(self.c) :]
        self.base, self.slope = np.zeros_like(self.last), np.zeros_like(self.last)
        self._gradient = np.zeros(len(self.c))
        self._known: tuple[Array, Array, Array] | None = None  # what the workspaces last solved

    def _sweep(self, solvers: list[LiveSubproblem], v: Array, mu: Array, slope: Array) -> Array:
        def work() -> Any:
            pieces = zip(solvers, self.rows, self.extended, strict=True)
            return np.concatenate([s.solve(v[r], mu[r.start], slope[e]) for s, r, e in pieces])

        return self.clock.guarded(work) if self.kind.takes_signals else work()

    def knows(self, v: Array, mu: Array) -> bool:
        """Whether it has been solved there already but for rounding, as by a line search."""
        if not (known := self._known) or (known[1] != mu).any():
            return False
        return bool((np.abs(v - known[0]) <= Block.precision * (self.length + np.abs(v))).all())

    def complete(self, v: Array, mu: Array, found: Array) -> None:
        """Take these (u, w) for the answer. The agents that have NaN there are solved now."""
        self._known = None
        if np.isnan(found).any():
            for live, rows, own in zip(self.live, self.rows, self.extended, strict=True):
                if np.isnan(found[own]).any():
                    found[own] = live.solve(v[rows], mu[rows.start], self.slope[own])
        self._known = v, mu, found

    def _solved(self, v: Array, mu: Array) -> Array:
        """(u, w)."""
        if not self.knows(v, mu):
            self._known = None
            self._known = v, mu, self._sweep(self.live, v, mu, self.slope)
        assert self._known
        return self._known[2].copy()

    def trial(self, v: Array, mu: Array) -> Array:
        """If a solve fails, the last prox stands in, as it does in the plain step 2."""
        try:
            return self._solved(v, mu)[: len(v)]
        except Halt:  # if the cause lasts, `prox` raises it, where all ranks hear of it
            return self.last[: len(v)].copy()

    def hessian(self, v: Array, u: Array, mu: Array, move: Array) -> Matrix:
        self.trial(v, mu)
        held = self.B
        if self._known:
            held = held - self._sensitivity.derivative([s.solution() for s in self.live]) @ held
        total = self.transpose @ matrices.scale(held, mu)
        return sp.csr_array(total) if sp.issparse(total) else total

    def prox(self, v: Array, mu: Array) -> Array:
        self.last[:] = found = self._solved(v, mu)
        if len(self.private) and (edges := self.subproblems[0].edges):
            columns, places = edges.active_set(found)
            own = columns >= self.group.shared
            self.private[columns[own] - self.group.shared] = places[own]
        self._gradient = mu * (v - found[: len(v)])
        return found[: len(v)]

    def measure(self, x: Array, t: Array) -> Measure:
        x = np.append(x, self.private) if len(self.private) else x
        violation = relative = 0.0
        for declared, term in zip(self.group.constraints.terms, self._constraints, strict=True):
            pieces = term.fn.value(term.argument(x), *term.params)
            relative += pieces.sum()
            if term.fn.name == "psd" and pieces.any():  # its rows have scales of their own
                term, pieces = declared, declared.fn.value(declared.argument(x), *declared.params)
            violation += term.weight @ pieces
        return Measure(float(self._objective.value(x).sum()), violation, relative)

    def locally(self, x: Array) -> Local:
        point = np.append(x, self.private)
        frame = replace(self._whole, centre=point)
        constraints = normalised(self.group.constraints, frame).terms
        violation = sum(t.fn.value(t.argument(point), *t.params).sum() for t in constraints)
        if self.indicator:
            return Local(1.0, violation)
        softening = (
            min(f_scales(self.group.objective, frame).sum() / self._variations.sum(), 1.0) or 1.0
        )
        terms = (term for form in self.group.objective.walk() for term in form.terms)
        if any(isinstance(term.fn, Foreign) and term.fn.bounded for term in terms):
            return Local(softening, violation)  # a move may leave the domain, and show nothing
        # A far constant or an idle hinge makes an objective large, and no steeper.
        change = ROUGH * perturbed(self.group.objective, point, frame.spans)[1] / self._variations
        return Local(np.fmin(change, softening)[self.owner], violation)

    def _aside(self, v: Array, mu: Array, slope: Array, error: float) -> Array:
        """A sweep in workspaces of its own, and NaN if a solve has a larger `error`."""
        self._checkers = self._fresh()
        try:
            found = self._sweep(self._checkers, v, mu, slope)
        except Halt as halt:
            if halt.status is not Status.solver_error:
                raise
            return np.full(len(self.last), np.nan)
        finally:
            for solver in self._checkers:
                solver.release()
        return found if max(s.error for s in self._checkers) <= error else found * np.nan

    def probe(self, x: Array, t: Array, v: Array, mu: Array) -> Probe:
        point, own = np.append(x, self.private), np.append(t, self.private)
        slope = self._tangents(own, mu * (v - t)) if self.linearised else self.slope
        found = self._aside(v, mu, slope, ACCURATE) if np.isfinite(slope).all() else own * np.nan
        pieces = zip(self.subproblems, self.extended, strict=True)
        values = np.array([sub.values(point, own[e], found[e], slope[e]) for sub, e in pieces])
        return Probe(found[: len(t)], *values.T)

    def cut(self, v: Array) -> Cut:
        u = self._aside(v, np.full(len(v), np.inf), self.slope, USABLE)[: len(v)]
        if np.isnan(u).any():
            return Cut(u, u)
        normals, slacks, leaks = zip(*(solver.cut() for solver in self._checkers), strict=True)
        spread = np.array([slacks, leaks]) / np.bincount(self.owner)
        return Cut(u, np.concatenate(normals), *spread[:, self.owner])

    @cached_property
    def _round(self) -> tuple[Matrix, Array]:
        """The rows of the agents' round views, and their owners."""
        views = [sub.round.V for sub in self.subproblems]
        ranks = [V.shape[0] for V in views]
        return matrices.stack(views, ranks), np.repeat(np.arange(len(ranks)), ranks)

    def gradients(self, s: Array) -> Gradients:
        subs = self.subproblems
        if subs[0].view is subs[0].round:
            return Gradients(self.B, s, self.scaling, self.length)
        gradients = (
            self.frame.unmixed((s[r] @ a.view.V)[None])[0]
            for a, r in zip(subs, self.rows, strict=True)
        )
        s = np.concatenate([g @ sub.round.inverse for g, sub in zip(gradients, subs, strict=True)])
        B, owner = self._round
        return Gradients(B, s, self._f_scale[owner], np.ones(len(s)))

    def report(self, s: Array, duals: Array) -> None:
        if self.constrained:
            for solver in self._checkers:
                solver.report(duals)

    def _each(self, change: Callable[[Subproblem, Any], Array], parts: Any) -> list[Array]:
        return [change(sub, part) for sub, part in zip(self.subproblems, parts, strict=True)]

    def portable(self, s: Array) -> Array:
        """A row for each agent: its subgradient in the user's x."""
        gradients = np.array(self._each(lambda sub, rows: s[rows] @ sub.view.V, self.rows))
        return gradients if self.frame.change is None else gradients @ self.frame.inverse

    def adopted(self, portable: Array) -> Array | None:
        if portable.shape != (len(self.rows), self.B.shape[1]):
            return None
        gradients = portable if self.frame.change is None else portable @ self.frame.change
        return np.concatenate(
            self._each(lambda sub, gradient: gradient @ sub.view.inverse, gradients)
        )

    def active_set(self, u: Array, y: Array) -> ActiveSet:
        if self.linearised:
            point = np.append(u, self.private)
            subs = zip(self.subproblems, self.extended, strict=True)
            found = [sub.edges.active_set(point[own]) for sub, own in subs if sub.edges]
            columns, places = (np.concatenate(arrays) for arrays in zip(*found, strict=True))
            return columns[columns < len(y)], places[columns < len(y)]
        return self._projected(u, y)

    def _projected(self, u: Array, y: Array) -> ActiveSet:
        view = self.subproblems[0].view
        columns = np.flatnonzero(matrices.row_squares(view.inverse))
        return columns, (y + view.inverse @ (u - view.V @ y))[columns]

    def _tangents(self, point: Array, gradient: Array) -> Array:
        """The slopes of the concave parts. They are NaN where one has no value."""
        slope = self._concave.gradient(point, np.ones(self._concave.size))
        for sub, rows, own in zip(self.subproblems, self.rows, self.extended, strict=True):
            if sub.edges and sub.edges.in_corner(point[own]):
                slope[own] = sub.tangent_beside(point[own], gradient[rows])
        return slope

    @cached_property
    def _concave(self) -> Form:
        """Those parts, on all agents' (u, w)."""
        pairs = zip(self.subproblems, self.extended, strict=True)
        forms = [(sub.concave, own.start) for sub, own in pairs if sub.concave is not None]
        return side_by_side(forms, len(self.last))

    def anchor(self, z: Array) -> None:
        if self.linearised:
            self.anchor_rows(self.B @ z)

    def anchor_rows(self, u: Array) -> None:
        """Take each agent's tangents at its own rows of u."""
        point = np.append(u, self.private)
        slope = self._tangents(point, self._gradient)
        if np.isfinite(slope).all():  # else the last ones stand
            self.base[:], self.slope[:], self._known = point, slope, None

    def drift(self) -> float:
        if not self.linearised:
            return 0.0
        apart, rows = self.last - self.base, len(self.c)
        private = apart[rows:] / self.subproblems[0].unit[self.subproblems[0].rank :]
        return float(self.scaling @ apart[:rows] ** 2 + self._f_scale[0] * (private @ private))

    def memory(self) -> dict[str, Array]:
        return {"last": self.last, "base": self.base, "slope": self.slope}
