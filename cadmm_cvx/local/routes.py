"""Choose each group's route, and keep compiled subproblems for later solves."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from cadmm_cvx.common.clock import MESSAGES, Clock
from cadmm_cvx.common.communicator import Communicator
from cadmm_cvx.common.status import Halt
from cadmm_cvx.linalg.grams import DENSE_LIMIT
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.local import matching
from cadmm_cvx.local.batches import BatchedBlock, has_operators
from cadmm_cvx.local.block import Block
from cadmm_cvx.local.closed_forms import ClosedForm, closed_form, composite_form, has_closed_form
from cadmm_cvx.local.composite_conic import CompositeAgent
from cadmm_cvx.local.composite_prox import CompositeProx
from cadmm_cvx.local.composite_subproblem import CompositeSubproblem
from cadmm_cvx.local.conic import ConicBlock
from cadmm_cvx.local.custom_block import CustomBlock
from cadmm_cvx.local.linearisation import Linearisation
from cadmm_cvx.local.prox import ProxOperator
from cadmm_cvx.local.regrouping import divided, joined, merged
from cadmm_cvx.local.subproblem import Subproblem
from cadmm_cvx.local.unbuilt import Unbuilt
from cadmm_cvx.local.workspaces import Workspace, workspace_for
from cadmm_cvx.scale.frame import Frame
from cadmm_cvx.scale.sizes import HUGE
from cadmm_cvx.scale.survey import FAR
from cadmm_cvx.scale.units import Settled, Units, settle
from cadmm_cvx.split.fingerprint import hashed
from cadmm_cvx.split.group import Group
from cadmm_cvx.split.model import Model


@dataclass(frozen=True, eq=False)
class Route:
    """A group's blocks. Operators leave the group's affine part to the caller (`closed`).

    `group` is that of `settled`, unless its rows have been dealt out to several agents.
    """

    settled: Settled
    group: Group
    blocks: list[Block]
    closed: bool
    models: Sequence[Linearisation] = ()


class Router:
    """The units and routes of one model. `copies` asks for the paper's subproblem.

    For a `proof` that they conflict, convex constraints are never taken for maps.
    """

    def __init__(self, model: Model, proof: bool = False, earlier: "Router | None" = None) -> None:
        """An agent whose numbers have not changed keeps its subproblem of the `earlier` model."""
        self.model, self.proof = model, proof
        self._compiled: dict[Any, Subproblem] = {}  # by content
        self._earlier: dict[Any, Subproblem]
        self._earlier = (earlier._compiled or earlier._earlier) if earlier else {}
        self._units: dict[bool, Units] = {}
        self._kept: dict[Units, Units] = {}
        self._levelled: dict[Units, Units] = {}
        self._joined: dict[tuple[Units, str], Units] = {}
        self._parts: dict[Settled, tuple[Group, Settled] | None] = {}
        self._subproblems: dict[tuple[Settled, int], Subproblem] = {}

    def of(self, model: Model) -> "Router":
        """For a model that was made from this one's. Both keep their subproblems in one place."""
        if model is self.model:
            return self
        other = Router(model, self.proof)
        other._compiled, other._earlier = self._compiled, self._earlier
        return other

    def units(self, comm: Communicator) -> Units:
        """Other ranks' data may have changed."""
        alone, model = not comm.apart, self.model
        known = self._units.get(alone)
        if known is None or not alone:
            units = settle(
                model.on_rank(comm.rank), model.space.size, comm, model.columns.size, model.uses
            )
            if known is None or not all(comm.ranks.gather(known.alike(units))):
                self._units[alone] = units
        return self._units[alone]

    def kept(self, units: Units) -> Units:
        """For the paper's methods."""
        if units not in self._kept:
            self._kept[units] = units.kept()
        return self._kept[units]

    def levelled(self, units: Units, comm: Communicator) -> Units:
        """For the paper's methods on coupled agents, unless the user's γ or ρ fixes the units."""
        with comm.alongside():
            comm.lay_out(self.model.space.size, self.model.columns.size, self.model.uses)
        if units not in self._levelled:
            self._levelled[units] = units.levelled(comm)
        return self._levelled[units]

    def joined(self, units: Units, solver: str, comm: Communicator) -> Units:
        """With the private variables of closed forms as columns. Their border is sent whole."""
        if comm.apart and self.model.space.size > DENSE_LIMIT:
            return units
        if (units, solver) not in self._joined:
            closed = partial(has_closed_form, solver=solver)
            self._joined[units, solver] = merged(joined(units, closed), closed)
        return self._joined[units, solver]

    def _divided(self, settled: Settled, solver: str) -> tuple[list[ProxOperator], Settled]:
        """Operators for the bulk of a group, if that pays; and what is left for cvxpy."""
        if solver != "auto":
            return [], settled
        if settled not in self._parts:
            parts = divided(settled.group)
            self._parts[settled] = parts and (parts[0], replace(settled, group=parts[1]))
        if not (found := self._parts[settled]) or not (operators := matching.operators(found[0])):
            return [], settled
        for operator in operators:
            operator.settle(settled.frame)
        return operators, found[1]

    def subproblem(self, settled: Settled, k: int, copies: bool) -> Subproblem:
        agent = settled.group.take(np.array([k]))
        if agent.composite:
            x = settled.frame.general_position()
            model = Linearisation(agent.lifted, settled.frame, x)
            model.rescale(x)
            return self._composite_subproblem(settled, k, agent, copies, model)
        if (settled, k) not in self._subproblems:
            self._subproblems[settled, k] = self._kept_subproblem(agent, settled.frame, copies)
        return self._subproblems[settled, k]

    def _kept_subproblem(self, agent: Group, frame: Frame, copies: bool) -> Subproblem:
        if not self.model.has_parameters:
            return Subproblem(agent, frame, whiten=not copies)
        places = b"".join(term.places.tobytes() for term in agent.constraints.terms)
        forms = *agent.objective.walk(), *agent.constraints.walk()
        functions = tuple(term.fn for form in forms for term in form.terms)  # cvxpy's have data too
        key = hashed([agent], agent.shared), functions, agent.label(0), places, frame.digest, copies
        known = self._compiled.get(key) or self._earlier.get(key)
        self._compiled[key] = known or Subproblem(agent, frame, whiten=not copies)
        return self._compiled[key]

    def _composite_subproblem(
        self, settled: Settled, k: int, agent: Group, copies: bool, model: Linearisation
    ) -> CompositeSubproblem:
        known = self._subproblems.get((settled, k))
        if not isinstance(known, CompositeSubproblem) or (known.scaled_at != model.scaled_at).any():
            known = self._subproblems[settled, k] = CompositeSubproblem(agent, model, not copies)
        return known

    def routes(
        self,
        units: Units,
        solver: str,
        copies: bool,
        clock: Clock,
        known: Mapping[Settled, CompositeProx | ClosedForm | None] | None = None,
        near: Callable[[Settled], Array] | None = None,
        basic: bool = False,
    ) -> list[Route]:
        """Some groups' closed forms may be `known`. `near` gives a group's start, if known.

        A group on the cvxpy path is left `Unbuilt` if the clock runs out.
        """
        kind, routes = workspace_for(solver), []
        for settled in units.groups:
            group, frame = settled.group, settled.frame
            model = (known or {}).get(settled)
            if not model and group.composite:
                model = composite_form(group, frame, solver, copies)
            if isinstance(model, CompositeProx):
                routes.append(Route(settled, group, model.blocks, True, [model]))
            elif group.composite:
                x = _reference(settled, None if copies else near)
                routes.append(_in_time(self._composite, settled, x, copies, kind, clock))
            elif group.custom:
                routes.append(
                    Route(settled, group, [CustomBlock(group, frame, group.custom)], False)
                )
            elif closed := model or closed_form(group, solver, copies, basic):
                for operator in closed[1]:
                    operator.settle(frame)
                routes.append(Route(settled, closed[0], list(closed[1]), True))
            else:
                parts = ([], settled) if copies or basic else self._divided(settled, solver)
                routes.append(_in_time(self._conic, settled, *parts, copies, solver, clock))
        return routes

    def _composite(
        self, settled: Settled, x: Array, copies: bool, kind: type[Workspace], clock: Clock
    ) -> Route:
        group, agents = settled.group, []
        for k in clock.each(range(len(group.agents))):
            agent = group.take(np.array([k]))
            make = partial(self._composite_subproblem, settled, k, agent, copies)
            agents.append(CompositeAgent(agent, k, settled.frame, x, make, kind, clock))
        return Route(settled, group, [a.block for a in agents], False, agents)

    def _conic(
        self,
        settled: Settled,
        operators: list[ProxOperator],
        rest: Settled,
        copies: bool,
        solver: str,
        clock: Clock,
    ) -> Route:
        kind = workspace_for(solver)
        subs = [self.subproblem(rest, k, copies) for k in clock.each(range(len(rest.group.agents)))]
        batched = copies and solver == "auto" and has_operators(rest.group)
        block = (BatchedBlock if batched else ConicBlock)(
            rest.group, settled.frame, subs, kind, clock
        )
        return Route(settled, settled.group, [*operators, block], False)


def _in_time(build: Callable[..., Route], settled: Settled, *arguments: Any) -> Route:
    try:
        return build(settled, *arguments)
    except Halt as halt:
        if halt.status not in MESSAGES:  # a user's function has failed
            raise
        block = Unbuilt(settled.group, settled.frame, halt.status)
        return Route(settled, settled.group, [block], False)


def _reference(settled: Settled, near: Callable[[Settled], Array] | None) -> Array:
    """The point that composite subproblems are scaled for: the start, unless its maps are wild."""
    ordinary = settled.frame.general_position()
    if near is None:
        return ordinary
    start, maps = near(settled), settled.group.lifted.maps
    there, here = (np.abs(maps.value(x)).sum() for x in (start, ordinary))
    return start if there < HUGE and not there > FAR * here else ordinary
