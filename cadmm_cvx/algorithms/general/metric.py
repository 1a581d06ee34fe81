"""The penalty Σ ρ_f·weight·(u − B·y − c)² over families f of rows, and its matrix H."""

from contextlib import nullcontext
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cadmm_cvx.algorithms.state import Iterate
from cadmm_cvx.certify.claim import Measure
from cadmm_cvx.common.communicator import Communicator
from cadmm_cvx.linalg import grams, systems
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.local.linearised_maps import LinearisedMaps
from cadmm_cvx.local.shares import Shares
from cadmm_cvx.local.splitting import Splitting, Traits
from cadmm_cvx.local.terms import Terms

RANGE = 1e12  # of ρ around the natural one; beyond it, u or the subgradients drown in rounding
LOPSIDED = 1e3  # one residual over the other, at which another ρ would help


class Weights(NamedTuple):
    """Each row's ρ, γ and μ = ρ + γ; whether any γ is above 0; and r ↦ H⁻¹r."""

    rho: Array
    gamma: Array
    mu: Array
    proximal: bool
    solve: systems.Solver


class Metric:
    """What all ranks agree on before the first iteration, and sums by family.

    `natural` is the ρ at which a family's penalty rises like its objective, or for constraints
    like the whole objective. `alpha` is the ρ at which it outweighs the family's modulus, and
    `scale` turns a ρ into the user's units.
    """

    def __init__(
        self,
        agents: Splitting,
        comm: Communicator,
        tol: float,
        system: systems.System | None = None,
    ) -> None:
        """An earlier solve's `system` lends its orderings."""
        self.maps, self.tol = LinearisedMaps(agents), tol
        self.agents, self.comm, self.size, self.frame = agents, comm, agents.size, agents.frame
        self.system = system.among(comm, self.size) if system else systems.System(comm)
        self.width = comm.dot(*np.ones((2, self.size)))  # the unknowns of all ranks
        reports = comm.gather((list(agents.families), agents.traits()))
        self.names = sorted({name for names, _ in reports for name in names})
        self.traits = Traits(*map(max, zip(*(traits for _, traits in reports), strict=True)))
        self.spans = [agents.families.get(name, slice(0, 0)) for name in self.names]
        self._counts = [span.stop - span.start for span in self.spans]
        with comm.alongside():
            damped = self.listed(agents.by_family(block.damped for block in agents.blocks))
            self.damped = comm.sum(damped) > 0
        self.damping = 0.0  # the γ of a linearisation, over the natural ρ
        self.scaled_at = np.zeros((2, 0))  # y where the sizes were taken, and the shrinkage there
        self._weigh()

    @property
    def terms(self) -> Terms:
        """The agents, under "auto"."""
        assert isinstance(self.agents, Terms)
        return self.agents

    def _weigh(self, products: bool = True) -> None:
        agents, comm, frame = self.agents, self.comm, self.agents.local
        if isinstance(agents, Terms):
            agents.weigh(0.0)
        own = self.listed(agents.f_scales()), comm.columns(agents.linear), len(agents.weight)
        f_scales, linear, self.height = comm.sum(own)
        self.f_scale = float(f_scales.sum() + comm.dot(np.abs(linear), frame.spans)) or 1.0
        if isinstance(agents, Terms):
            agents.weigh(self.f_scale / max(self.height, 1))
        if products:
            self._multiply()
        self._weight = None if (agents.weight == 1).all() else agents.weight
        ratio = agents.alpha / agents.weight
        logs = np.array([np.log(agents.weight[span]).sum() for span in self.spans])
        bilinear = self.listed(agents.by_family(block.bilinear for block in agents.blocks))
        priced = self.listed(agents.f_scales()), bilinear, logs, np.array(self._counts, float)
        with comm.alongside() if products else nullcontext():
            f_scales, bilinear, logs, counts = comm.sum(priced)
        with comm.alongside():
            self.alpha = comm.largest(np.array([ratio[s].max(initial=0.0) for s in self.spans]))
        self.bilinear = bilinear > 0
        traces = comm.dot(self.diagonals, frame.spans**2)
        if self.traits.composite and isinstance(agents, Terms):
            traces = comm.sum(self.listed(agents.traces()))
        natural = np.where(
            f_scales * traces > 0, f_scales / traces, self.f_scale / np.maximum(traces, 1)
        )
        self.natural = comm.alike(natural)
        self.scale = np.exp(logs / counts) if isinstance(agents, Terms) else np.ones(1)
        # The sizes of y are |y − anchors| + floors: from the data's centre, and from the user's 0.
        self.anchors = np.array([frame.centre, 0 * frame.centre])
        self.floors = np.array([frame.spans, np.abs(frame.origin)])

    def _multiply(self) -> None:
        factors = self.agents.factors()
        self._factors = [factors.get(name, []) for name in self.names]
        own = np.zeros((len(self.names), self.size))
        for diagonal, parts in zip(own, self._factors, strict=True):
            for part in parts:
                diagonal += part.diagonal()
        self.diagonals = self.comm.sum(self.comm.columns(own))
        self._factorised: tuple[bytes, systems.Solver] | None = None
        vars(self).pop("_grams", None)

    @cached_property
    def _grams(self) -> list[Any]:
        with self.comm.alongside():  # their diagonals
            return [grams.total(parts, self.size, self.comm, whole=True) for parts in self._factors]

    def rescale(self, y: Array, products: bool = True) -> None:
        """Linearise the maps at y, and take all sizes there."""
        self.scaled_at = np.array([y, self.maps.shrinkage(y, self.comm)])
        self.comm.together(lambda: self.maps.rescale(*self.scaled_at))
        self._weigh(products)

    def recall(self, scaled_at: Array) -> None:
        """After the agents' memory has been written to."""
        self.scaled_at = scaled_at
        for model in self.agents.models:
            model.recall(scaled_at[1])
        self.maps.settle(*scaled_at)
        self._weigh()

    def relinearise(self, y: Array) -> None:
        """Linearise the maps at y. A `refresh` must follow."""
        self._outgrown, self._anchor = self.comm.attempt(False, self.maps.linearise, y), y

    def refresh(self, state: Iterate, products: bool = True) -> None:
        """Bring the sizes, the state's rows and perhaps H's `products` up to date."""
        rows = isinstance(self.agents, Terms)  # or copies, whose H and ρ no map changes
        if self.comm.sum(float(self._outgrown)):
            natural = self.natural
            self.rescale(self._anchor, products)
            state.rho = state.rho * self.natural / natural if rows else state.rho
        elif products and rows and self.traits.moving:
            self._multiply()
        if rows:
            state.By = self.agents.rows(state.y)
            state.Bz = state.By if state.z is state.y else self.agents.rows(state.z)

    @cached_property
    def _penalties(self) -> float:
        return self.comm.sum(float(sum(len(model.weights) for model in self.agents.models)))

    @property
    def price(self) -> float:
        """For violating a non-convex constraint by its own size: its share of f's scale."""
        return self.f_scale / max(self._penalties, 1)

    @property
    def fits_newton(self) -> bool:
        """Newton's matrix must be small enough to send, or in one process."""
        return not self.comm.apart or self.comm.shared <= grams.DENSE_LIMIT

    @cached_property
    def effort(self) -> int:
        """The size of a dense matrix that takes as long to factorise as H does."""
        if not self.comm.has_private and (self.size <= grams.FEW or self.comm.apart):
            return self.size
        parts = [part for own in self._factors for part in own]
        cost = self.system.cost(grams.Sum([], parts, self.size, self.comm))
        with self.comm.alongside():
            return round(self.comm.largest(3 * cost) ** (1 / 3))

    def natural_from(self, y: Array, f_scale: float) -> float:
        """The natural ρ of the copies, or less if f rises slowly on the way from the data to y."""
        agents, comm, frame = self.agents, self.comm, self.agents.local
        ends = (
            comm.attempt(Measure(), agents.measure, x, agents.rows(x)) for x in (y, frame.centre)
        )
        there, here = comm.sum(tuple(end.value for end in ends))
        way = comm.dot(self.diagonals[0], (y - frame.centre) ** 2 + frame.spans**2)
        natural = self.natural[0] * f_scale / self.f_scale
        return float(comm.alike(np.fmin(natural, (abs(there - here) + f_scale) / way)))

    def listed(self, by_name: dict[str, Any]) -> Array:
        return np.array([by_name.get(name, 0.0) for name in self.names])

    def rows(self, per_family: Array) -> Array:
        """Each row's weight, times its family's value."""
        return np.repeat(per_family, self._counts) * self.agents.weight

    def squares(self, a: Array, dual: bool = False) -> Array:
        """Σ weight·a² in each family; for a gradient or a multiplier, Σ a²/weight."""
        b = a if self._weight is None else a / self._weight if dual else a * self._weight
        if len(self.spans) == 1:
            return np.array([a @ b])
        return np.array([a[span] @ b[span] for span in self.spans])

    def matrix(self, rho: Array) -> Any:
        """H = Σ ρ_f·B_fᵀ·diag(weight)·B_f."""
        parts = [gram * r for gram, r in zip(self._grams, rho, strict=True)]
        return sum(parts[1:], parts[0]) if parts else grams.total([], self.size, self.comm)

    @cached_property
    def _is_diagonal(self) -> bool:
        """Then the holders of a column need nobody else for step 2."""
        agents = self.agents
        return isinstance(agents, Shares) and not self.comm.ranks.sum(float(agents.has_totals))

    def solver(self, rho: Array) -> systems.Solver:
        """r ↦ H⁻¹r. A common factor of all ρ needs no new factorisation."""
        common = rho[0] if len(rho) else 1.0
        if self._is_diagonal:
            inverse = np.where(self.diagonals[0] > 0, 1 / (common * self.diagonals[0]), 0.0)
            return inverse.__mul__
        shape = np.exp2(np.log2(rho / common).astype(np.float32).astype(float))
        if self._factorised is None or self._factorised[0] != shape.tobytes():
            self._factorised = shape.tobytes(), self.system.solver(self.matrix(shape))
        solve = self._factorised[1]
        return lambda r: solve(r) / common
