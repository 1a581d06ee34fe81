"""One agent's convexified subproblem: a DPP cvxpy problem, compiled once and reused."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cadmm_cvx.common.text import printable
from cadmm_cvx.linalg import matrices
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.local import statement, view
from cadmm_cvx.local.compiled import Compiled
from cadmm_cvx.local.convexified import convexified
from cadmm_cvx.local.domain_edges import Edges
from cadmm_cvx.scale.frame import Frame, changed
from cadmm_cvx.scale.normal import congruence, normalised
from cadmm_cvx.split import calculus
from cadmm_cvx.split.foreign import Foreign
from cadmm_cvx.split.form import Form, stack
from cadmm_cvx.split.group import Group
from cadmm_cvx.split.slopes import MARGIN
from cadmm_cvx.split.wording import calls, formula

BESIDE = MARGIN / 100  # units: still on the edge, and clear of a solver's last digits


class Formula(cp.Problem):
    """A problem that prints as its formula, and not as the matrices in it."""

    text = ""

    def __str__(self) -> str:
        return printable(self.text)


class Subproblem:
    """minimise step·(g + ½uᵀ(αI − Q)u) + ½‖u‖² + qᵀ(u, w), over u and the private w.

    With f = g − ½uᵀQu, step = 1/(μ − α) and q = −μ·v·step, the minimiser is that of
    f + μ/2‖u − v‖². Dividing by μ − α keeps the solver's data near 1, whatever the units of f.
    `centre` and `unit` are those of (u, w).
    """

    composite = False

    def __init__(self, agent: Group, frame: Frame, whiten: bool) -> None:
        self.agent, self.frame, self.label, n = agent, frame, agent.label(0), agent.shared
        parts, shared = agent.split, frame.head(n)
        self._convex = normalised(parts.convex, frame)
        self.constraints = normalised(agent.constraints, frame)
        squares, concave = normalised(parts.squares, frame), normalised(parts.tangent, frame)
        whole, self._kept = self._convex + squares + concave, self._convex - squares
        self.round = self._round(whole, frame)
        self.view = self.round if whiten else view.orthonormal(self.round, shared)
        self.rank, self.change = self.view.V.shape[0], self.view.inverse
        if agent.private.size:
            eye = sp.eye_array(agent.private.size)
            self.change = matrices.tidy(sp.block_diag([self.change, eye], format="csr"))
        self.centre = np.append(self.view.V @ shared.centre, frame.centre[n:])
        lengths = np.ones(self.rank) if whiten else shared.lengths(self.view.V)
        self.unit = np.append(lengths, frame.spans[n:])
        self._tangent = concave
        self.concave = changed(concave, self.change) if concave.terms else None
        self.edges = Edges(self.concave, concave) if self.concave else None
        self._squares, self.alpha = None, 0.0
        if terms := changed(parts.squares, self.change).terms:
            self._squares = stack([t.arg * np.sqrt(2 * t.weight) for t in terms])
            self.alpha = calculus.top_curvature(self._squares.matrix[:, : self.rank])
        self._compiled: dict[str, Compiled] = {}

    def _round(self, whole: Form, frame: Frame) -> view.View:
        return view.whitened(whole, self.constraints, frame, self.agent.shared)

    def _more(self, x: cp.Variable) -> tuple[Any, list[cp.Constraint]]:
        """What a subclass adds to the objective and to the constraints."""
        return 0.0, []

    def tangent_beside(self, own: Array, gradient: Array) -> Array:
        """A slope of the concave part just beside a corner, on the side that all else would go to.

        The corner is at (u, w), where the other agents have this `gradient` in u.
        """
        assert self.concave is not None
        one, n = np.ones(1), self.agent.shared
        descent = -self._kept.gradient(self.change @ own, one)
        descent[:n] += gradient @ self.view.V
        way = descent * self.frame.spans**2
        way *= BESIDE / (np.abs(way / self.frame.spans).max() or 1.0)
        return self.concave.gradient(own + np.append(self.view.V @ way[:n], way[n:]), one)

    def values(self, x: Array, own: Array, found: Array, slope: Array) -> tuple[float, float]:
        """The objective at (x, w), whose (u, w) is `own`, and the convexified one at `found`."""
        concave = self._tangent.value(x)[0]
        here = self._kept.value(x)[0] - concave
        there = self._kept.value(x + self.change @ (found - own))[0] - concave
        if self.edges:
            there -= slope @ (found - own) + self.edges.gain(own)
        return here, there

    @cached_property
    def _statement(self) -> tuple[Any, list[cp.Constraint]]:
        """The objective without q, and the constraints."""
        size = len(self.unit)
        self.variable = x = cp.Variable(size, name="u")
        step = cp.Parameter(nonneg=True, name="step", value=1.0)
        convex = changed(self._convex - self._convex.c, self.change)
        g, constraints = statement.stated(convex, changed(self.constraints, self.change), x)
        on_u = (np.arange(size) < self.rank).astype(float)
        if self._squares is not None:
            rest, links = convexified(self._squares, self.alpha * on_u, x)
            g, constraints = g + rest, constraints + links
        square = cp.quad_form(x, sp.diags_array(on_u / 2, format="csr"), assume_PSD=True)
        objective, (more, ties) = step * g + square, self._more(x)
        return objective + more if self.composite else objective, constraints + ties

    @cached_property
    def problem(self) -> cp.Problem:
        (objective, constraints), size = self._statement, len(self.unit)
        q = cp.Parameter(size, name="q", value=np.zeros(size))
        problem = Formula(cp.Minimize(objective + q @ self.variable), constraints)
        problem.text = "\n".join(self._lines())
        return problem

    def _lines(self) -> Iterator[str]:
        agent, parts = self.agent, self.agent.split
        inside = "(g + ½uᵀ(αI − Q)u)" if parts.squares.terms else "g"
        yield f"minimise    step·{inside} + ½‖u‖² + qᵀ{'(u, w)' if agent.private.size else 'u'}"
        if agent.constraints.terms:
            yield f"subject to  {calls(agent.constraints)}"
        yield f"where       g = {formula(parts.convex)}"
        if parts.squares.terms:
            yield f"            ½uᵀQu = {formula(parts.squares)}, and α = {self.alpha:.6g}"
        yield f"            u is {self.label}'s {self.rank} of the {agent.shared} directions of x"
        if agent.private.size:
            yield f"            w is its {agent.private.size} private unknowns, which follow u"
        tangent = f", less step times the slope of {formula(parts.tangent)} at z"
        yield f"parameters  step = 1/(μ − α),  q = −step·μ·v{tangent * bool(parts.tangent.terms)}"

    def compiled(self, dialect: str) -> Compiled:
        """Raises `SolverError` if the dialect lacks a cone."""
        if dialect not in self._compiled:
            # cvxpy makes a dense table of its unknowns by its parameters. q only adds to the
            # solver's costs, which needs no compiling, so a large problem goes without it.
            forms = *self._convex.walk(), *self.constraints.walk()
            table = len(self.unit) * (len(self.unit) + sum(form.size for form in forms))
            objective, constraints = self._statement
            small = table <= matrices.SMALL
            problem = self.problem if small else cp.Problem(cp.Minimize(objective), constraints)
            backend = statement.backend(problem) or (
                cp.COO_CANON_BACKEND if self.composite else None
            )
            self._compiled[dialect] = Compiled(problem, dialect, backend)
        return self._compiled[dialect]

    def report(self, dialect: str, x: Array, y: Array, duals: Array) -> None:
        """Write a solver's multipliers y, divided by the step already, to their places."""
        found = self._compiled[dialect].multipliers(x, y)
        terms = self.agent.constraints.terms, self.constraints.terms, self._statement[1]
        for declared, term, constraint in zip(*terms, strict=False):
            places, values = term.places, np.zeros(len(term.owner))
            if constraint.id in found:
                constraint.save_dual_value(found[constraint.id])
                values = np.hstack([np.ravel(dual.value) for dual in constraint.dual_variables])
                for dual in constraint.dual_variables:
                    dual.save_value(None)
            if term.fn.name == "psd" and (slot := term.fn.slots[0]).complex:
                (a, b), (c, d) = values.reshape(2, slot.shape[0], 2, -1).swapaxes(1, 2)
                values = np.ravel(a + d + 1j * (c - b))
            if term.fn.name == "psd":
                values = values * congruence(declared, self.frame)[: len(values)]
            if isinstance(term.fn, Foreign):  # a cone is one piece, with many multipliers
                places = np.where(places < 0, -1, places + np.arange(len(values)))
            duals[places[places >= 0]] = (values / term.weight)[places >= 0]
