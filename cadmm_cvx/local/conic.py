"""The routes that take one agent at a time: cvxpy subproblems, and the user's own prox."""

import numpy as np
import scipy.sparse as sp

from cadmm_cvx.declare.custom import FlatTerm
from cadmm_cvx.local.block import Block, Pins, SubproblemFailure
from cadmm_cvx.local.live import LiveSubproblem
from cadmm_cvx.local.subproblem import Subproblem
from cadmm_cvx.local.workspaces import Workspace
from cadmm_cvx.split import matrices
from cadmm_cvx.split.matrices import Array
from cadmm_cvx.split.model import Group


class ConicBlock(Block):
    """A group of agents, each solved through its own cvxpy problem."""

    def __init__(self, group: Group, subproblems: list[Subproblem], kind: type[Workspace]) -> None:
        self.group, self.subproblems, self.kind = group, subproblems, kind
        self.accuracy = kind.accuracy
        limit = not group.objective.terms and group.objective.B is None
        self.family = f"{'limit' if limit else 'loss'}: cvxpy {group.role}"
        ranks = [sub.rank for sub in subproblems]
        tops = np.cumsum([0, *ranks])
        self.rows = [slice(*ends) for ends in zip(tops, tops[1:], strict=False)]
        self.B = matrices.stack([sub.view.V for sub in subproblems], ranks)
        self.c = np.zeros(tops[-1])
        self.owner = np.repeat(np.arange(len(ranks)), ranks)
        self.weight = np.array([sub.view.weight for sub in subproblems])[self.owner]
        self.alpha = np.array([sub.alpha for sub in subproblems])[self.owner]
        self.linearised = bool(group.split.tangent.terms)
        # A group with private variables is a single agent, so they can follow the rows.
        self.extended = [slice(r.start, r.stop + group.private.size) for r in self.rows]

    def start(self, z: Array, rng: np.random.Generator) -> None:
        self.live = [LiveSubproblem(sub, self.kind) for sub in self.subproblems]
        self.last = np.append(self.B @ z, rng.standard_normal(self.group.private.size))
        self.base, self.slope = np.zeros_like(self.last), np.zeros_like(self.last)
        self.marked = self.private.copy()

    @property
    def private(self) -> Array:
        return self.last[len(self.c) :]

    def prox(self, v: Array, mu: Array) -> Array:
        pieces = zip(self.live, self.rows, self.extended, strict=True)
        found = np.concatenate([s.solve(v[r], mu[r.start], self.slope[e]) for s, r, e in pieces])
        if np.isfinite(mu[0]):
            self.last[:] = found
        return found[: len(v)]

    def measure(self, x: Array, seen: Array, ahead: float = 0.0) -> tuple[float, float]:
        if self.group.private.size:
            x = np.append(x, self.private + ahead * (self.private - self.marked))
        return float(self.group.objective.value(x).sum()), float(self.group.limits.value(x).sum())

    def stiffness(self, x: Array, seen: Array) -> tuple[float, float]:
        x = x if seen.any() else np.ones_like(x)
        objective = self.group.objective
        leaves = [form for form in objective.nonlinear.walk() if form.B is not None]
        kinks = np.concatenate([[0.0], *(f.c / np.sqrt(matrices.row_squares(f.B)) for f in leaves)])
        x = x * max(1.0, matrices.typical(kinks[np.isfinite(kinks)]) / np.sqrt(x @ x))  # as far out
        point = np.append(x, self.private)
        for far, near in ((point, 0 * point), (2 * np.abs(point), np.abs(point))):
            rise = float(np.abs(objective.value(far) - objective.value(near)).sum())
            if np.isfinite(rise):
                return rise, float(self.weight @ (self.B @ x) ** 2)
        return 0.0, 0.0

    def floor(self) -> float:
        return float(sum(sub.view.weight * sub.unit**2 for sub in self.subproblems))

    def pins(self, u: Array, y: Array) -> Pins | None:
        if self.group.role != "constraints":
            return None
        seen = self.subproblems[0].view
        columns = np.flatnonzero(matrices.row_squares(seen.inverse))
        return columns, (y + seen.inverse @ (u - seen.V @ y))[columns]

    def anchor(self, z: Array) -> None:
        if not self.linearised:
            return
        base = np.append(self.B @ z, self.private)
        for sub, own in zip(self.subproblems, self.extended, strict=True):
            if sub.concave is None:
                continue
            # Where z lies outside the domain, the agent's own solution is the next best point.
            for point in (base[own], self.last[own], self.base[own]):
                slope = sub.concave.gradient(point, np.ones(1))
                if np.isfinite(slope).all():
                    self.base[own], self.slope[own] = point, slope
                    break
            else:
                self.base[own] = np.abs(base[own]) + 1.0
                self.slope[own] = np.nan_to_num(sub.concave.gradient(self.base[own], np.ones(1)))

    def focus(self) -> tuple[float, float]:
        return sum(live.local for live in self.live), sum(live.size for live in self.live)

    def mark(self) -> None:
        self.marked[:] = self.private

    def drift(self) -> float:
        if not self.linearised:
            return 0.0
        apart = self.last - self.base
        weight = np.append(self.weight, np.full(self.group.private.size, self.weight[0]))
        return float(weight @ (apart * apart))

    def memory(self) -> dict[str, Array]:
        return {"last": self.last, "marked": self.marked, "base": self.base, "slope": self.slope}


class CustomBlock(Block):
    """A term that the user gave as numpy functions."""

    accuracy, pins_exactly = 1e-12, True

    def __init__(self, group: Group, term: FlatTerm) -> None:
        self.group, self.term, size = group, term, group.shared
        self.family = f"loss: numpy {group.role}"
        self.B = matrices.tidy(sp.eye_array(size, format="csr"))
        self.c, self.weight, self.owner = np.zeros(size), np.ones(size), np.zeros(size, int)
        self.alpha = np.full(size, float(term.term.alpha))

    def start(self, z: Array, rng: np.random.Generator) -> None:
        self.last = z.copy()

    def _failure(self, error: Exception) -> SubproblemFailure:
        message = f"{self.group.label(0)}: its function raised {type(error).__name__}: {error}"
        return SubproblemFailure("solver_error", message)

    def _value(self, x: Array) -> float:
        try:
            return self.term.value(x)
        except Exception as error:
            raise self._failure(error) from error

    def prox(self, v: Array, mu: Array) -> Array:
        try:
            u = self.term.prox(v, max(1 / mu[0], 1e-100))
        except Exception as error:
            raise self._failure(error) from error
        if np.isfinite(mu[0]):
            self.last[:] = u
        return u

    def measure(self, x: Array, seen: Array, ahead: float = 0.0) -> tuple[float, float]:
        """Outside the term's domain, the violation is the distance to the last prox."""
        if (value := self._value(x)) < np.inf:
            return value, 0.0
        value = self._value(self.last)
        return 0.0 if value == np.inf else value, float(np.abs(x - self.last).max())

    def stiffness(self, x: Array, seen: Array) -> tuple[float, float]:
        x = x if x.any() else np.ones_like(x)
        rise = abs(self._value(x) - self._value(0 * x))
        return (rise, float(x @ x)) if np.isfinite(rise) else (0.0, 0.0)

    def pins(self, u: Array, y: Array) -> Pins | None:
        return (np.arange(len(u)), u) if self.group.role == "regularizer" else None

    def memory(self) -> dict[str, Array]:
        return {"last": self.last}
