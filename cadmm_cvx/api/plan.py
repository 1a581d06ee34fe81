"""Everything that is settled before the first iteration, alike on all ranks."""

import hashlib
from math import inf
from typing import Any

import numpy as np

from cadmm_cvx.algorithms import Algorithm
from cadmm_cvx.algorithms.general.edge_wiring import Wiring
from cadmm_cvx.algorithms.general.metric import Metric
from cadmm_cvx.api.options import Options
from cadmm_cvx.api.setup import Setup
from cadmm_cvx.certify.claim import Measure
from cadmm_cvx.common.clock import Clock
from cadmm_cvx.common.communicator import Communicator
from cadmm_cvx.declare.errors import ModelError
from cadmm_cvx.exchange.tree_communicator import TreeCommunicator
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.linalg.systems import System
from cadmm_cvx.local.closed_forms import is_linearised
from cadmm_cvx.local.copies import Copies
from cadmm_cvx.local.formulation import Formulation, formulated
from cadmm_cvx.local.routes import Router
from cadmm_cvx.local.shares import Shares
from cadmm_cvx.local.splitting import Splitting
from cadmm_cvx.local.terms import Terms
from cadmm_cvx.local.unbuilt import halt_of
from cadmm_cvx.local.unknowns import Unknowns
from cadmm_cvx.scale.units import Settled, Units
from cadmm_cvx.split.allocation import Columns
from cadmm_cvx.split.group import Group

MARGIN = 1.5  # γ over α, as in the paper's experiment


class Plan:
    """The agents, the points and the units of one call of `solve`.

    With `copies`, consensus is the paper's: on whole copies of x, in the user's coordinates. The
    method's messages go through `channel`. A user's algorithm leaves all other sums to an observer,
    so `comm` is then one that counts nothing.
    """

    def __init__(
        self,
        router: Router,
        options: Options,
        channel: Communicator,
        clock: Clock,
        derived: bool = False,
        setup: Setup | None = None,
    ) -> None:
        """The ranks' declarations are compared, unless the model was `derived` from another.

        With the `setup` of an earlier solve, it takes that one's units, route and orderings.
        """
        self.model, self.options, self.clock = router.model, options, clock
        self.proof = router.proof
        self.copies, self.users = options.method != "auto", isinstance(options.method, Algorithm)
        comm = channel if not self.users else channel.ranks if channel.size > 1 else Communicator()
        self.router, self.channel, self.comm = router, channel, comm
        self._edges: TreeCommunicator | None = None  # if the method runs in its edge form
        if self.copies and isinstance(comm, TreeCommunicator) and comm.tree.has_neighbours:
            self._edges = comm
        self.defaults: dict[str, Any] | None = None  # that an `Algorithm` has chosen
        space = self.model.columns
        self.coupled = isinstance(space, Columns)
        self.has_interface = channel.has_interface or (
            isinstance(space, Columns) and bool(space.on_interface.any())
        )
        self.max_rounds = inf if options.max_rounds is None else options.max_rounds
        self.x0, self.truth = comm.together(
            lambda: [
                None if given is None else space.pack(given, key)
                for key, given in (("x0", options.x0), ("truth", options.truth))
            ]
        )
        if not derived:
            self._agree()
        self.count = comm.ranks.total(self.model.count)
        if not self.count:
            raise ModelError("there are no agents")
        if setup:
            groups = self.model.on_rank(comm.rank)
            self.first = setup.first.of(groups)
            self.units = self.first if setup.units is setup.first else setup.units.of(groups)
        else:
            self.units = self.first = router.units(comm)
        self.is_derived, self.kept = derived, setup  # until the units are taken anew
        self.reformulate = setup.reformulate if setup else None  # until a run has changed its route
        self._build(router, setup.system if setup else None)
        self.settled_by = channel.effort

    def rescale(self, units: Units, reformulate: bool | None = None) -> None:
        """Build the agents again, in other units, and perhaps by the other route."""
        self.units = units
        self.reformulate = self.reformulate if reformulate is None else reformulate
        self._build(Router(self.model, self.proof))

    def retake(self) -> Units:
        """The units of the present data, in the place of those that were `kept`."""
        self.kept, self.reformulate, self.first = None, None, self.router.units(self.comm)
        self.settled_by = self.channel.effort
        return self.first

    def _build(self, router: Router, system: System | None = None) -> None:
        options, comm, clock, copies = self.options, self.comm, self.clock, self.copies
        free = copies and self.coupled and options.gamma is None and options.rho is None
        units = self.units
        if copies:
            units = router.levelled(units, comm) if free else router.kept(units)
        groups = [settled.group for settled in units.groups] if free else self.model.every
        self.alpha = self._check_penalties(groups) if copies or options.gamma is not None else 0.0
        groups = [settled.group for settled in units.groups]
        if copies:
            with comm.alongside():
                comm.lay_out(self.model.space.size, len(units.frame.unit), self.model.uses)
                way = Formulation(units, {}, bool(comm.sum(float(any(map(is_linearised, groups))))))
        else:
            way = formulated(router, units, options.solver, comm, self.reformulate)
        units, self.reformulated, self.has_other_route = way.units, way.reformulated, way.has_other
        near = self._near if options.warm_start or self.x0 is not None else None
        kind = Terms if not copies else Shares if self.coupled else Copies
        self.agents: Splitting = comm.together(
            lambda: kind(
                router.routes(units, options.solver, copies, clock, way.forms, near, way.basic),
                units.frame,
                self.model,
            )
        )
        columns = units.groups[0].group.space if units.groups else self.model.columns
        self.unknowns = Unknowns(self.agents, columns)
        self.unbuilt = halt_of(self.agents.blocks, comm)  # then no iteration is done or saved
        self.wiring = None
        if self._edges and isinstance(self.agents, Copies):
            self.wiring = Wiring(self.agents, self._edges)
        self.metric = Metric(self.agents, comm, options.tol, system)
        self.nonconvex = self.metric.traits.nonconvex
        if way.reformulated:  # maps may stand for convex functions
            self.nonconvex = any(comm.gather(not all(group.convex for group in groups)))
        self.probe = self._probe() if options.checkpoint is not None else np.zeros(0)
        self.least_rho = MARGIN * self.alpha if options.method == "admm" else 0.0

    def lay_out(self) -> None:
        """Tell the communicator of this plan's columns again, after another plan has used it."""
        with self.comm.alongside():
            self.comm.lay_out(self.unknowns.shared, self.agents.size, self.model.uses)

    def measure(self, y: Array, By: Array | None = None) -> Measure:
        """Of all agents, at the loop's point y with the rows By."""
        By = self.agents.rows(y) if By is None else By
        return self.comm.sum(self.comm.attempt(Measure(), self.agents.measure, y, By))

    def value_at(self, x: Array, private: Array) -> float:
        """The objective at the user's point. An iterate's epigraph variables may be slack."""
        return float(self.measure(self.unknowns.from_user(x, private)[0]).value)

    def _probe(self) -> Array:
        """Numbers that change with the loop's coordinates. A map may have none at its point."""
        agents = self.agents
        y = agents.frame.at(np.linspace(1, 2, agents.size))
        ramp = np.linspace(1, 2, len(agents.weight))
        sums = np.nan_to_num([ramp @ agents.weight, ramp @ agents.rows(y)])
        return np.append(agents.frame.to_user(y), sums)

    def _near(self, settled: Settled) -> Array:
        """What the user has said of a group's start."""
        frame, group = settled.frame, settled.group
        x, private = np.split(frame.to_user(frame.at(0.5 + 0 * frame.unit)), [group.shared])
        if self.options.warm_start:
            x = group.space.current(x)
            private = group.private.current(private) if len(private) else private
        if self.x0 is not None:
            x[: len(self.x0)] = np.where(np.isnan(self.x0), x[: len(self.x0)], self.x0)
        return frame.from_user(np.append(x, private))

    def _agree(self) -> None:
        """Refuse ranks that differ in what must be common, and take rank 0's points."""
        if self.comm.size == 1:
            return
        space = self.model.space
        own: dict[str, Any] = {
            "the shape of shared": [(v.shape, v.is_complex()) for v in space.variables],
            **self.options.plain(),
            "the method's settings": self.options.settings_digest(),
            "iterates and metrics": (self.options.iterates, list(self.options.metrics)),
            "checkpoint": self.options.checkpoint is not None,
            "warm_start": bool(self.options.warm_start),
            "x0": None if self.x0 is None else self.x0[: space.size],
            "truth": None if self.truth is None else self.truth[: space.size],
        }
        for role in ("regularizer", "constraints"):
            forms = [(g.objective + g.constraints, g) for g in self.model.common if g.role == role]
            own[f"the {role}"] = np.nan_to_num(
                [
                    form.value(size * np.cos(np.arange(g.shared + g.private.size)))
                    for form, g in forms
                    for size in (0.1, -1.0, 1e3)
                ]
            )
        first, *others = self.comm.ranks.gather(own)
        for rank, other in enumerate(others, 1):
            for key, a in first.items():
                if not _alike(a, other[key]):
                    shown = (
                        ""
                        if np.ndarray in map(type, (a, other[key]))
                        else f": {a} and {other[key]}"
                    )
                    raise ModelError(f"rank 0 and rank {rank} disagree on {key}{shown}")
        for key, point in (("x0", self.x0), ("truth", self.truth)):
            if point is not None:
                point[: space.size] = first[key]

    def _check_penalties(self, groups: list[Group]) -> float:
        """The largest α, once γ (or the baseline's ρ) is known to exceed it."""
        options = self.options
        comm, key = self.comm, "rho" if options.method == "admm" else "gamma"
        factors, times = [np.ones(len(group.agents)) for group in groups], ""
        if self._edges and key == "rho" and self.model.space.size:
            factors, times = self._edges.degrees(groups), ", times an agent's degree,"
        own = [(0.0, 0.0, "")]
        for group, factor in zip(groups, factors, strict=True):
            k = int((needed := group.moduli[0] / factor).argmax())
            own.append((needed[k], group.moduli[0][k], group.label(k)))
        tops = comm.gather((max(own), max((g.moduli[0].max() for g in groups), default=0.0)))
        rank = int(np.argmax([needed for (needed, *_), _ in tops]))
        needed, alpha, label = tops[rank][0]
        if (given := getattr(options, key)) is not None and given <= needed:
            raise ModelError(
                f"{key}={given:g}{times} must exceed every weak-convexity modulus alpha, for the "
                f"subproblems to be strongly convex; {comm.where(rank)}{label} has "
                f"alpha={alpha:.6g}"
            )
        return float(max(alpha for _, alpha in tops))

    def identity(self, fingerprint: str) -> dict[str, Any]:
        """What shapes the iterates or the tables. Limits and tolerances may change on resuming."""
        plain = self.options.plain()
        points = {"x0": self.x0, "truth": self.truth}
        return {
            "problem": fingerprint,
            **{key: plain[key] for key in ("method", "solver", "seed", "starts", "gamma", "rho")},
            "network": plain.get("network"),
            "choice of settings": self.options.settings_digest(),
            **{
                k: a if a is None else hashlib.sha256(a.data).hexdigest() for k, a in points.items()
            },
        }


def _alike(a: Any, b: Any) -> bool:
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        size = np.nanmax(np.abs(a), initial=0.0)
        return a.shape == b.shape and np.allclose(a, b, 1e-9, 1e-12 * size, equal_nan=True)
    return type(a) is type(b) and a == b
