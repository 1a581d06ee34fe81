"""Keep a declaration's model up to date with its parameters, and deal it to ranks and networks."""

import warnings
from typing import Any

import numpy as np

from cadmm_cvx.api.options import Options
from cadmm_cvx.api.part import Part
from cadmm_cvx.common.communicator import Communicator
from cadmm_cvx.declare.coupling import CoupledDeclaration
from cadmm_cvx.declare.declaration import Declaration
from cadmm_cvx.declare.errors import ModelError
from cadmm_cvx.declare.prox_term import ProxTerm
from cadmm_cvx.exchange.counting import Coordinator, Counting
from cadmm_cvx.exchange.tree_communicator import TreeCommunicator
from cadmm_cvx.linalg import matrices
from cadmm_cvx.linalg.matrices import Array, dense
from cadmm_cvx.local.routes import Router
from cadmm_cvx.split import sharing, spanning
from cadmm_cvx.split.coupled import CoupledModel
from cadmm_cvx.split.model import Model, Readings
from cadmm_cvx.split.shifts import Freed, Mismatch, Shifts

TRIES = 3  # to find the `Shifts`. A special value, such as 0, can spoil one.


def _share(model: Model, part: Part, released: bool = False) -> Model:
    agents = part.rows(model.count)
    if isinstance(model, CoupledModel):
        return sharing.share(model, agents, not part.rank, released)
    return model if part.size == 1 else model.only(agents)


class Models:
    """`values` has each parameter's, by its id, as the present model has it.

    When some change, it takes the cheapest way: the forms' constants follow `Shifts`, or else the
    members that have those parameters are read again.
    """

    def __init__(self, declaration: Declaration, part: Part) -> None:
        self.declaration, self.part = declaration, part
        self.values: dict[int, Array] = {}
        self._router: Router | None = None
        self._readings: dict[Any, Any] = {}
        self._shifts: Shifts | None = None
        self._freed: Freed | None = None
        self._shifted, self._failures = False, 0

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy reads the declaration anew. The model holds solvers, and relies on identities."""
        return Models, (self.declaration, self.part)

    def shared_out(self, part: Part) -> "Models":
        other = Models(self.declaration, part)
        if self._router:
            other.values, other._shifted = self.values, self._shifted
            other._router = Router(_share(self._router.model, part))
        return other

    def router(self, exact: bool = False) -> Router:
        """This rank's. An `exact` model has the very bits that a fresh declaration would give."""
        given = zip(self.declaration.parameters, self.declaration.parameter_values(), strict=True)
        changed = {
            key: value.copy()
            for key, value in ((key, dense(value)) for key, value in given)
            if key not in self.values or not np.array_equal(value, self.values[key])
        }
        if self._router is None or changed or (exact and self._shifted):
            shifts = None if exact else self._shifts
            model = shifts.present() if shifts and shifts.freed.fixed.isdisjoint(changed) else None
            whole = model or self._read(set(changed))
            if not model and self._router and not exact:
                self._find_shifts(whole, set(changed))
            own = whole if self.part.size == 1 else _share(whole, self.part)
            self._router, self._shifted = Router(own, earlier=self._router), model is not None
            self.values = self.values | changed
        return self._router

    def _read(self, changed: set[int]) -> Model:
        given: Any = self.declaration
        steady = set() if self._shifted else given.parameters.keys() - changed
        known = Readings(self._readings, {}, steady) if given.parameters else None
        model = (CoupledModel if isinstance(given, CoupledDeclaration) else Model)(given, 0, known)
        self._readings, self._shifts = known.new if known else {}, None
        return model

    def _find_shifts(self, model: Model, changed: set[int]) -> None:
        if self._failures < TRIES and self._is_worth_shifting(model):
            self._freed = self._freed or Freed(self.declaration)
            try:
                if self._freed.fixed.isdisjoint(changed):
                    self._shifts = Shifts(model, self._freed)
            except Mismatch:
                self._failures += 1

    def _is_worth_shifting(self, model: Model) -> bool:
        """Large data is read as it is, and would have to be copied beside the further columns."""
        given = self.declaration
        members = [*given.agents, *filter(None, [given.regularizer])]
        if any(isinstance(member.objective, ProxTerm) for member in members):
            return False
        forms = (f for g in model.every for f in (*g.objective.walk(), *g.constraints.walk()))
        entries = sum(matrices.stored(form.B).size for form in forms if form.B is not None)
        return entries <= matrices.SMALL * sum(1 + len(m.constraints) for m in given.members)

    def on(self, options: Options, ranks: Communicator, released: bool) -> tuple[Counting, Router]:
        """With this rank's agents. If all ranks have the whole network, it is dealt out.

        `released` is as for `sharing.share`.
        """
        router = ranks.together(lambda: self.router(exact=options.checkpoint is not None))
        if released and self.part.size > 1 and isinstance(self.declaration, CoupledDeclaration):
            router = Router(_share(CoupledModel(self.declaration), self.part, released))
        model, network = router.model, options.network
        facts = network and network._facts()
        everyones, counts = zip(*ranks.gather((facts, model.count)), strict=True)
        for rank in (rank for rank, other in enumerate(everyones) if other != everyones[0]):
            raise ModelError(f"rank 0 and rank {rank} disagree on the network")
        if not (network and facts):
            held = model.held_counts if isinstance(model, CoupledModel) else np.zeros(0, int)
            return Coordinator(ranks, list(counts), held), router
        sets_prices = getattr(options.method, "coupled", False)  # it needs the coupling as it is
        if not (model.is_share or sets_prices) and _is_whole(model, counts, facts, ranks):
            own = _share(model, Part(ranks.rank, ranks.size), released)
            router, counts = router.of(own), tuple(ranks.gather(own.count))
        return TreeCommunicator(network, ranks, list(counts)), router


def _is_whole(model: Model, counts: Any, facts: dict[str, Any], ranks: Communicator) -> bool:
    """Whether every rank has declared all agents. A graph's size tells; else their data must."""
    if set(counts) != {facts.get("nodes", counts[0])}:
        return False
    alike = ranks.size == 1 or len(set(ranks.gather(model.fingerprint))) == 1
    if "nodes" in facts and not alike:
        raise ModelError(
            "each rank has as many agents as the network has nodes, but their data "
            "differs. Declare the same problem on all, or on each its own agents alone"
        )
    if "nodes" not in facts and alike and ranks.size > 1:
        warnings.warn(
            f"all ranks declare the same {counts[0]:,} agents, so these are taken for the whole "
            "problem, and dealt out. To say so, solve problem.share(rank, size)",
            stacklevel=2,
        )
    return alike


def connected(router: Router, comm: Counting) -> None:
    """Let the ranks find who holds which columns with them."""
    model = router.model
    if not comm.apart:
        return
    if len(set(comm.ranks.gather(isinstance(model, CoupledModel)))) > 1:
        raise ModelError(
            "on some ranks the agents have coupling or read one variable together, and on "
            "others they do not"
        )
    if len(set(comm.ranks.gather(model.is_share))) > 1 and isinstance(model, CoupledModel):
        raise ModelError("some ranks have a share of a problem, and others a problem of their own")
    own = (
        isinstance(model, CoupledModel) and not model.is_share and model.columns.on_interface.any()
    )
    if comm.pooled and any(comm.ranks.gather(own)):
        raise ModelError(
            "on a network, agents that read each other's entries must be declared whole on "
            "every rank, and not rank by rank"
        )
    comm.connect(model.interface)


def among(router: Router, comm: Communicator, released: bool) -> Router:
    """With a column for this rank's use of each resource that several touch."""
    if comm.apart and isinstance(router.model, CoupledModel):
        return router.of(spanning.across(router.model, comm, released))
    return router
