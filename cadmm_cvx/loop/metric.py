"""The penalty Σ ρ_f·weight·(u − B·y − c)² over families f of rows, and its matrix H."""

from types import SimpleNamespace
from typing import Any

import numpy as np

from cadmm_cvx.loop import linalg
from cadmm_cvx.loop.agents import Agents, Array
from cadmm_cvx.loop.team import Team

DEFAULT_TOL = 1e-7


class Metric:
    """What all ranks agree on before the first iteration, and sums by family."""

    def __init__(self, agents: Agents, team: Team, tol: float) -> None:
        self.agents, self.team, self.size = agents, team, agents.size
        reports = team.gather((list(agents.spans), agents.traits()))
        self.names = sorted({name for names, _ in reports for name in names})
        self.traits = SimpleNamespace(**{k: max(r[k] for _, r in reports) for k in reports[0][1]})
        self.tol = max(tol, DEFAULT_TOL)  # what a residual of pure rounding reads as
        self.spans = [agents.spans.get(name, slice(0, 0)) for name in self.names]
        factors = agents.factors()
        self.grams = [
            team.total(linalg.metric(factors.get(name, []), self.size, team.size == 1))
            for name in self.names
        ]
        self.linear = team.total(agents.linear)
        self.diagonals = np.reshape([gram.diagonal() for gram in self.grams], (-1, self.size))
        self.columns = np.sqrt(self.diagonals)
        self.weight = None if (agents.weight == 1).all() else agents.weight
        ratio = agents.alpha / agents.weight
        self.alpha = np.max(team.gather([ratio[s].max(initial=0.0) for s in self.spans]), axis=0)

    def listed(self, by_name: dict[str, Any], missing: Any = 0.0) -> Array:
        return np.array([by_name.get(name, missing) for name in self.names])

    def rows(self, per_family: Array) -> Array:
        """Each row's weight, times its family's value."""
        counts = [span.stop - span.start for span in self.spans]
        return np.repeat(per_family, counts) * self.agents.weight

    def squares(self, a: Array, dual: bool = False) -> Array:
        """Σ weight·a² in each family; for a gradient or a multiplier, Σ a²/weight."""
        b = a if self.weight is None else a / self.weight if dual else a * self.weight
        if len(self.spans) == 1:
            return np.array([a @ b])
        return np.array([a[span] @ b[span] for span in self.spans])

    def solver(self, rho: Array) -> linalg.Solver:
        """r ↦ H⁻¹r, for H = Σ ρ_f·B_fᵀ·diag(weight)·B_f."""
        parts = [gram * r for gram, r in zip(self.grams, rho, strict=True)]
        for ridge in (linalg.RIDGE, 1e-10, 1e-7):
            if solver := linalg.factorise(parts, self.size, ridge):
                return solver
        return lambda r: r * np.nan

    def natural(self, y: Array, seen: Array) -> tuple[Array, float]:
        """A first ρ for each family, slope over distance; and how much f changes over that."""
        own = self.listed(self.agents.stiffness(y, seen), np.zeros(2)).reshape(-1, 2)
        rise, length = self.team.sum({"sums": own})["sums"].T
        known = (rise > 0) & (length > 0) & np.isfinite(rise)
        rho = np.maximum(np.where(known, rise / length, 0.0), self.alpha)
        return np.where(rho > 0, rho, self.matched(rho, y)), float(rise[known].sum())

    def matched(self, rho: Array, y: Array) -> Array:
        """The ρ at which each family would weigh as much in H as all the others together."""
        traces = self.diagonals.sum(axis=1)
        weights = rho * traces
        slope = np.abs(self.linear).sum() / (np.abs(y).mean() or 1.0)
        others = np.array([np.delete(weights, f).sum() for f in range(len(rho))])
        return np.where(others > 0, others, slope or 1.0) / np.where(traces > 0, traces, 1.0)
