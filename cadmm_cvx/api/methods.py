"""From `method=`, `gamma=` and `rho=` to the `Method` that the driver runs."""

from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from cadmm_cvx.algorithms import Agents, Algorithm, CoupledAgents, Net
from cadmm_cvx.algorithms.auto.policy import Auto
from cadmm_cvx.algorithms.general.anderson import WARM_UP, Anderson
from cadmm_cvx.algorithms.general.balancing import Balancing
from cadmm_cvx.algorithms.general.edge_form import EdgeAdmm
from cadmm_cvx.algorithms.general.edge_variables import EdgeVariables
from cadmm_cvx.algorithms.general.iteration import Gamma, GeneralAdmm
from cadmm_cvx.algorithms.general.outer_steps import Damping, always, descent
from cadmm_cvx.algorithms.general.quantised_admm import QuantisedAdmm
from cadmm_cvx.algorithms.method import Method
from cadmm_cvx.algorithms.state import Iterate
from cadmm_cvx.api.plan import MARGIN, Plan
from cadmm_cvx.common.communicator import Communicator
from cadmm_cvx.driver.algorithm_method import AlgorithmMethod
from cadmm_cvx.driver.paper_method import PaperMethod, RecordingAgents
from cadmm_cvx.driver.price_method import PriceMethod
from cadmm_cvx.driver.user_method import UserMethod
from cadmm_cvx.interface.algorithm import settings_of, with_settings
from cadmm_cvx.interface.regularizer import Regularizer
from cadmm_cvx.linalg.matrices import Array
from cadmm_cvx.local.copies import FAMILY, Copies
from cadmm_cvx.local.objectives import Objectives
from cadmm_cvx.local.routes import Route, Router
from cadmm_cvx.local.shares import Shares
from cadmm_cvx.scale.units import Settled, Units, settle

RHO_OVER_GAMMA = 20  # about the paper's ratio
EDGE_OVER_GAMMA = 2  # the same on an edge, where many rounds come to each test
CONSTRAINED = 3.0  # on ρ. Constraints have multipliers that the objective's slope does not show.
CONVEX_GAMMA = 1e-2  # times ρ, where α is 0 and the paper still wants γ above it
LEAST_GAMMA = 1e-6  # the same for "auto", which only needs the inner problem to have one solution


def method_for(plan: Plan, state: Iterate, locally: bool = False) -> Method:
    """It may change the state that it starts from. `locally` is as for `Auto.init`."""
    metric, traits, options = plan.metric, plan.metric.traits, plan.options
    if isinstance(options.method, Algorithm):
        return _users(plan, options.method, state)
    proximal, gamma = options.method != "admm", _gamma(plan)
    extended = traits.constrained or traits.linearised or traits.composite or traits.has_active
    if plan.copies and not (extended or traits.private or plan.coupled or plan.comm.pooled):
        agents = RecordingAgents(
            _objectives(plan, plan.agents.routes), _none(plan), plan.comm, None
        )
        return PaperMethod(
            metric, agents, Net(plan.channel, *_sizes(agents)), gamma if proximal else None
        )

    # No one ρ suits a γ that is found, or agents whose variables are of different kinds.
    varied = options.rho is None and (traits.composite or (plan.coupled and not plan.least_rho))
    balancing = Balancing(metric, state.t) if varied or not plan.copies else None
    damping = Damping(metric) if traits.composite else None
    anderson = None if plan.copies else Anderson(metric, state.t + WARM_UP)
    parts = metric, gamma, descent if proximal else always, balancing, damping, anderson
    if plan.wiring:
        return EdgeAdmm(*parts, EdgeVariables(plan.wiring), plan.clock, lambda: plan.max_rounds)
    if plan.copies and not plan.coupled and (sums := QuantisedAdmm.sums_for(metric)):
        return QuantisedAdmm(*parts, sums)
    if plan.copies:
        return GeneralAdmm(*parts)
    auto = Auto(metric, GeneralAdmm(*parts), state.t)
    auto.init(state, locally)
    return auto


def _gamma(plan: Plan) -> Gamma:
    given, alpha = plan.options.gamma, plan.alpha
    if plan.options.method == "admm":
        return Gamma(MARGIN * alpha * plan.metric.traits.composite)
    if not plan.copies:
        return Gamma(0.0, given / alpha if given and alpha else MARGIN, LEAST_GAMMA)
    if plan.wiring and alpha and not given:
        return Gamma(over_alpha=MARGIN)
    return Gamma(given or MARGIN * alpha, over_rho=CONVEX_GAMMA * (not given and not alpha))


def first_rho(plan: Plan, y: Array) -> Array:
    """The families' ρ at a start y. A given ρ is that of the last family."""
    metric, given = plan.metric, plan.options.rho
    if not isinstance(plan.agents, Copies):
        natural = metric.natural
        return natural * (given / metric.scale[-1] / natural[-1] if given and len(natural) else 1.0)
    if isinstance(plan.options.method, Algorithm):
        own = settings_of(plan.options.method)
        if isinstance(own.get("rho"), Real) or not _open_settings(own):
            return np.array([own["rho"] if isinstance(own.get("rho"), Real) else np.nan], float)
    if given:
        return np.array([given])
    least = (EDGE_OVER_GAMMA if plan.wiring else RHO_OVER_GAMMA) * MARGIN * plan.alpha
    if plan.wiring:
        return np.array([max(least, plan.wiring.gain * metric.natural_from(y, metric.f_scale))])
    if metric.traits.composite:
        return np.array([max(least, metric.natural[0])])
    firmness = CONSTRAINED if metric.traits.constrained else 1.0
    return np.array([max(least, firmness * metric.natural_from(y, _f_scale(plan)))])


def _f_scale(plan: Plan) -> float:
    """As it is with closed forms, so that the choice of a solver does not change the iterates."""
    agents = plan.agents
    if plan.options.solver == "auto":
        return plan.metric.f_scale
    units = Units(agents.frame, [route.settled for route in agents.routes])
    routes = plan.comm.together(lambda: plan.router.routes(units, "auto", True, plan.clock))
    with plan.comm.alongside():
        own = type(agents)(routes, agents.frame, plan.model).f_scales()[FAMILY]
        return float(plan.comm.sum(own)) or 1.0


def _open_settings(settings: dict[str, Any]) -> list[str]:
    return [key for key in ("gamma", "rho") if settings.get(key, 0) is None]


def settings_used(plan: Plan, rho: float) -> dict[str, Any]:
    """For a start that began with this ρ. Where agents have a γ each, it is the largest."""
    method = plan.options.method
    usual = {"gamma": float(_gamma(plan).at(plan.alpha, rho)), "rho": rho}
    if isinstance(method, Algorithm):
        own = settings_of(method) | (plan.defaults or {})
        return own | {key: usual[key] for key in _open_settings(own)}
    if method == "admm" or (method == "auto" and plan.options.gamma is None):
        del usual["gamma"]
    return usual


def _objectives(plan: Plan, routes: list[Route]) -> list[Objectives]:
    whole = plan.agents

    def route_of(settled: Settled) -> Route:
        units = Units(whole.frame, [settled])
        return Router(plan.model).routes(units, plan.options.solver, True, plan.clock)[0]

    if isinstance(whole, Copies) and len(routes) == 1 and routes == whole.routes:
        return [Objectives(whole, route_of)]
    return [Objectives(Copies([route], whole.frame, plan.model), route_of) for route in routes]


def _none(plan: Plan) -> Regularizer:
    return Regularizer([], plan.model.space, 0, plan.comm)


def _sizes(agents: Agents) -> tuple[int, int, int]:
    return agents._rows, agents.count, agents._entries


def _users(plan: Plan, algorithm: Algorithm, state: Iterate) -> AlgorithmMethod:
    """The first start chooses the defaults, as an observer whose messages are not counted."""
    copies, tree = plan.agents, getattr(plan.channel, "tree", None)
    if isinstance(copies, Shares):
        agents: Any = CoupledAgents(copies, plan.metric.natural[0], type(algorithm).__name__)
        sizes, x0 = (agents.count, agents.count, agents.resources), copies.frame.to_user(state.y)
        make: Any = PriceMethod
    else:
        agents, order = _in_order(plan, algorithm.regularizer_as_agent)
        sizes, x0 = _sizes(agents), plan.model.space.entries(state.y)
        make = partial(UserMethod, order=order)
    unset = [key for key, value in settings_of(algorithm).items() if value is None]
    if plan.defaults is None and unset:
        found = algorithm.defaults(agents, Net(plan.comm, *sizes, tree), x0.copy())
        plan.defaults = {key: found[key] for key in unset if key in found}
    used = settings_used(plan, float(state.rho[0]))
    algorithm = with_settings(algorithm, {key: used[key] for key in unset})
    method = make(plan.metric, algorithm, agents, Net(plan.channel, *sizes, tree), plan.clock)
    method.keeps_states = plan.options.checkpoint is not None
    return method


def _in_order(plan: Plan, regularizer_as_agent: bool) -> tuple[Agents, list[int]]:
    """As declared, and then any regulariser and constraints; with their rows of the copies."""
    copies = plan.agents
    assert isinstance(copies, Copies)
    routes = copies.routes if regularizer_as_agent else copies.agent_routes
    numbers = copies.numbers()
    rows = np.flatnonzero((numbers >= 0) | regularizer_as_agent)
    order = np.argsort(np.where(numbers < 0, np.inf, numbers)[rows], kind="stable")
    parts = [] if regularizer_as_agent else plan.comm.together(lambda: _common(plan))
    regularizer = Regularizer(parts, plan.model.space, len(rows), plan.comm)
    return Agents(_objectives(plan, routes), regularizer, plan.comm, order), rows[order].tolist()


def _common(plan: Plan) -> list[Objectives]:
    """The regulariser and the shared constraints. Every rank needs them, and only rank 0 has."""
    frame, routes = plan.agents.frame, [r for r in plan.agents.routes if r.group.role != "agents"]
    if plan.comm.rank:
        groups = [
            settle([g], g.shared, Communicator()).kept().groups[0]
            if g.private.size
            else Settled.of(g, frame)
            for g in plan.model.common
        ]
        routes = plan.router.routes(Units(frame, groups), "auto", True, plan.clock)
    parts = _objectives(plan, routes)
    for part in parts if plan.comm.rank else ():
        part.copies.start(frame.centre, np.zeros(part.group.private.size))
    return parts
