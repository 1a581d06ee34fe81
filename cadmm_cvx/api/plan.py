"""Everything that is settled before the first iteration, alike on all ranks."""

import hashlib
from typing import Any

import numpy as np

from cadmm_cvx.api.options import Options
from cadmm_cvx.declare.errors import ModelError
from cadmm_cvx.local.consensus import Copies, Terms
from cadmm_cvx.local.routes import Router
from cadmm_cvx.loop import algorithm, polish
from cadmm_cvx.loop.anderson import Accelerating
from cadmm_cvx.loop.metric import Metric
from cadmm_cvx.loop.state import State
from cadmm_cvx.loop.steering import Steering
from cadmm_cvx.loop.team import Team
from cadmm_cvx.split.matrices import Array

MARGIN = 1.5  # γ over α, as in the paper's experiment
RHO_OVER_GAMMA = 20  # about the paper's ratio


class Plan:
    """The agents, the points and the penalties of one call of `solve`."""

    def __init__(self, router: Router, options: Options, team: Team) -> None:
        self.model, self.options, self.team = router.model, options, team
        space = self.model.space
        self.x0, self.truth = team.together(
            lambda: [
                None if given is None else space.pack(given, key)
                for key, given in (("x0", options.x0), ("truth", options.truth))
            ]
        )
        self._agree()
        self.count = team.total(self.model.count)
        if not self.count:
            raise ModelError("there are no agents")
        copies = options.method != "auto"
        self.alpha = self._check_penalties() if copies or options.gamma is not None else 0.0
        self.agents: Terms = team.together(
            lambda: (Copies if copies else Terms)(
                router.routes(options.solver, copies, common=team.rank == 0), space.size
            )
        )
        self.metric = Metric(self.agents, team, options.tol)

    def _agree(self) -> None:
        """Refuse ranks that differ in what must be common, and take rank 0's points."""
        if self.team.size == 1:
            return
        space = self.model.space
        own: dict[str, Any] = {
            "the shape of shared": [(v.shape, v.is_complex()) for v in space.variables],
            **self.options.plain(),
            "checkpoint": self.options.checkpoint is not None,
            "x0": self.x0,
            "truth": self.truth,
        }
        probes = np.outer([0.1, -1.0, 1e3], np.cos(np.arange(space.size)))
        for role in ("regularizer", "constraints"):
            forms = [g.objective + g.limits for g in self.model.common if g.role == role]
            own[f"the {role}"] = np.nan_to_num([f.value(p) for f in forms for p in probes])
        first, *others = self.team.gather(own)
        for rank, other in enumerate(others, 1):
            for key, a in first.items():
                if not _alike(a, other[key]):
                    shown = (
                        ""
                        if np.ndarray in map(type, (a, other[key]))
                        else f": {a} and {other[key]}"
                    )
                    raise ModelError(f"rank 0 and rank {rank} disagree on {key}{shown}")
        self.x0, self.truth = first["x0"], first["truth"]

    def _check_penalties(self) -> float:
        """The largest α, once γ (or the baseline's ρ) is known to exceed it."""
        groups, options = self.model.groups + self.model.common, self.options
        own = [(g.moduli[0].max(), g.label(int(g.moduli[0].argmax()))) for g in groups]
        tops = self.team.gather(max(own, default=(0.0, "")))
        rank = int(np.argmax([alpha for alpha, _ in tops]))
        alpha, label = tops[rank]
        key = "rho" if options.method == "admm" else "gamma"
        if (given := getattr(options, key)) is not None and given <= alpha:
            raise ModelError(
                f"{key}={given:g} must exceed every weak-convexity modulus alpha, for the "
                f"subproblems to be strongly convex; {self.team.where(rank)}{label} has "
                f"alpha={alpha:.6g}"
            )
        return float(alpha)

    def start(self, number: int) -> State:
        """The state before start `number`. Only the first start is x0; the rest are random."""
        rng = np.random.default_rng([self.options.seed, number, 0xADDA])
        x0 = rng.standard_normal(self.model.space.size)
        if self.x0 is not None:
            x0 = x0 * (np.sqrt(np.mean(self.x0**2)) or 1.0) if number else self.x0
        self.team.together(lambda: self.agents.start(x0, rng))
        if self.x0 is None and self.options.method == "auto" and number % 2 == 0:
            x0 = self._rescaled(x0)
        return algorithm.begin(self.metric, x0, self._rho)

    def _rescaled(self, x0: Array) -> Array:
        """The longest multiple of a random start that is nearly the best, if starts matter.

        A start in the wrong units is far out, and there a folded penalty such as MCP is flat.
        """
        groups = self.model.groups + self.model.common
        bent = any(
            g.split.squares.terms or g.split.tangent.terms or g.moduli[0].any() for g in groups
        )
        if not self.team.total(int(bent)):
            return x0
        # The objective alone says little about where the constraints lie, so then it only shrinks.
        scales = np.logspace(0, -2, 3) if self.metric.traits.constrained else np.logspace(6, -6, 13)
        origin, step = self.agents.see(0 * x0), self.agents.see(x0)
        step = step - origin
        own = self.team.together(
            lambda: [self.agents.measure(s * x0, origin + s * step)[0] for s in scales]
        )
        values = self.team.sum({"values": np.array(own)})["values"]
        if not np.isfinite(least := values.min()) or values[0] == least:
            return x0
        x0 = x0 * scales[np.argmax(values <= least + 0.05 * abs(least))]
        self.team.together(lambda: self.agents.anchor(x0))
        return x0

    def _rho(self, natural: Array) -> Array:
        if self.options.rho is not None:
            return (
                natural * (self.options.rho / natural[-1])
                if len(natural) > 1
                else np.full_like(natural, self.options.rho)
            )
        if self.options.method == "auto":
            return natural
        return np.maximum(natural, RHO_OVER_GAMMA * MARGIN * self.alpha)

    def steering(self, state: State) -> Steering:
        method, gamma = self.options.method, self.options.gamma
        if method == "admm":
            return Steering(self.metric, 0.0)
        if method == "cadmm-prox":
            return Steering(self.metric, gamma or MARGIN * self.alpha or state.rho[0] / 100)
        kind = polish.Polishing if polish.can_polish(self.metric) else Accelerating
        return kind(self.metric, gamma / self.alpha if gamma and self.alpha else MARGIN)

    def identity(self, fingerprint: str) -> dict[str, Any]:
        """What shapes the iterates or the tables. Limits and tolerances may change on resuming."""
        plain = self.options.plain()
        points = {"x0": self.x0, "truth": self.truth}
        return {
            "problem": fingerprint,
            **{key: plain[key] for key in ("method", "solver", "seed", "starts", "gamma", "rho")},
            **{
                k: a if a is None else hashlib.sha256(a.data).hexdigest() for k, a in points.items()
            },
        }


def _alike(a: Any, b: Any) -> bool:
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        size = np.abs(a).max(initial=0.0)
        return a.shape == b.shape and np.allclose(a, b, rtol=1e-9, atol=1e-12 * size)
    return type(a) is type(b) and a == b
