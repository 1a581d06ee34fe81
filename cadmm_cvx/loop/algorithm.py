"""One iteration of Algorithm 1 of the paper. With B = I, u is the agents' x_i."""

from collections.abc import Callable
from copy import copy

import numpy as np

from cadmm_cvx.loop import divergence, stationarity
from cadmm_cvx.loop.agents import Array
from cadmm_cvx.loop.metric import Metric
from cadmm_cvx.loop.state import FEASIBLE, State, Trial
from cadmm_cvx.loop.steering import Steering, Sums

Observer = Callable[[Array, Trial], Sums]  # adds to the second sum, given y⁺


def begin(metric: Metric, x0: Array, rho: Callable[[Array], Array]) -> State:
    """z = y = x0 and λ = 0. `rho` gives the families' ρ, from their natural one."""
    agents, seen = metric.agents, metric.agents.see(x0)
    natural = metric.natural(x0, seen)
    value, violation = metric.team.attempt((0.0, 0.0), agents.measure, x0, seen)
    sums = metric.team.sum(
        {"value": value, "violation": violation, "floor": metric.listed(agents.floors())},
        {"reach": metric.diagonals @ (x0 * x0)},
    )
    merit = _merit(sums)
    floor, lam = np.sqrt(sums["floor"]) + 1e-6 * np.sqrt(sums["reach"]), np.zeros_like(seen)
    state = State(x0, x0, lam, seen, seen, rho(natural), natural, floor, merit, x0, merit, x0)
    state.tuned_lam, state.tuned_seen, state.looked_y = lam, seen, x0
    state.value, state.violation = sums["value"], sums["violation"]
    return state


def _merit(sums: Sums) -> float:
    feasible = sums["violation"] <= FEASIBLE and sums["value"] == sums["value"]
    return float(sums["value"]) if feasible else np.inf


def iterate(state: State, steering: Steering, observe: Observer) -> tuple[State, Trial, Sums]:
    """The next state. Two sums over all agents are all the communication there is."""
    metric, rho, gamma, mu = steering.metric, steering.rho, steering.gamma, steering.mu
    agents, team = metric.agents, metric.team

    # Step 1: u minimises φ(u) + γ/2‖u − Bz‖² + λᵀu + ρ/2‖u − By‖².
    centre = state.seen + (gamma * (state.seen_z - state.seen) - state.lam) / mu
    u = team.attempt(centre, agents.solve, centre, mu)

    # Step 2: y solves H·y = Bᵀ(ρu + λ), which for B = I is the mean of x_i + λ_i/ρ.
    first = team.sum(
        {
            "pull": agents.gather(rho * (u - state.seen) + state.lam) - agents.linear,
            "slope": metric.squares(mu * (centre - u), dual=True),
            "bias": metric.squares(gamma * (u - state.seen_z), dual=True),
            "argument": metric.squares(u),
            **(
                {"pins": team.attempt(np.zeros((2, agents.size)), agents.pins, u, state.y)}
                if metric.traits.pinning
                else {}
            ),
            **steering.first_sums(state, centre, u),
        }
    )
    plain = steering.inverse(first["pull"])
    step = steering.step(state, plain, first)
    y = state.y + step
    seen = agents.see(y)

    # Step 3: the multipliers.
    trial = Trial(centre, u, first["pull"], step, seen, state.lam + rho * (u - seen))

    # Step 4: z ← y if f(y) + γ/2‖B(y − z)‖² < f(z), with y first put on its kinks and bounds.
    proposal, seen_p = y, seen
    if "pins" in first and (pinned := first["pins"][0] > 0).any():
        proposal = np.where(pinned, first["pins"][1] / np.maximum(first["pins"][0], 1), y) + 0.0
        seen_p = agents.see(proposal)
    value, violation = team.attempt((0.0, 0.0), agents.measure, proposal, seen_p)
    move = seen_p - state.seen_z
    sums = first | team.sum(
        {
            "value": value,
            "violation": violation,
            "proximal": (gamma * move) @ move / 2,
            "move": (rho * move) @ move,
            "gap": metric.squares(u - seen_p),
            "drift": metric.listed(agents.drift()) if metric.traits.open else 0.0,
            **steering.second_sums(state, trial),
            **divergence.probes(steering, state, trial),
            **observe(y, trial),
        },
        _replicated(steering, state, first, plain, proposal),
    )
    new = copy(state)
    new.t, new.y, new.seen, new.lam = state.t + 1, y, seen, trial.lam
    accepted = steering.always_accept or _merit(sums) + sums["proximal"] < state.merit
    if accepted:
        new.k, new.merit = state.k + 1, _merit(sums)
    if _record(metric, state, new, sums, proposal, accepted):
        new.z, new.seen_z = proposal, seen_p
        team.attempt(None, agents.anchor, proposal)
    return new, trial, sums


def _replicated(
    steering: Steering, state: State, first: Sums, plain: Array, proposal: Array
) -> Sums:
    """What every rank could compute from the shared vectors. Rank 0's version counts."""
    work = first["pull"] @ plain
    size = stationarity.scales(steering.metric, state, proposal, np.sqrt(first["slope"]))
    outer = proposal - state.z
    return {
        "work": work,
        "reach": size.reach,
        "extent": size.extent,
        "dual": stationarity.dual(steering, state, size, first, work),
        "outer": (outer @ outer) ** 0.5,
    }


def _record(
    metric: Metric, state: State, new: State, sums: Sums, proposal: Array, accepted: bool
) -> bool:
    """Enter the proposal into the new state, and say whether the proximal centre z moves to it.

    It moves when the proposal is accepted. It also moves when the descent test is blind, because
    the proposal is not yet feasible or the values differ by rounding alone, provided that the
    inner problem is nearly solved: its exact solution would pass the test.
    """
    size = stationarity.Scales(sums["reach"], sums["extent"])
    gap = np.sqrt(sums["gap"] + sums["drift"])
    leeway = abs(sums["value"]) / np.sqrt(sums["slope"])
    new.primal = stationarity.primal(metric, size, gap, np.sqrt(sums["argument"]), leeway)
    new.dual, new.proposal = float(sums["dual"]), proposal
    new.value, new.violation = float(sums["value"]), float(sums["violation"])
    new.outer_step = float(sums["outer"]) if accepted else np.inf
    merit = _merit(sums)
    if state.best_value == np.inf or (accepted and merit <= state.best_value):
        new.best, new.best_value = proposal, merit
    blur = metric.traits.accuracy * size.extent + metric.traits.constrained * FEASIBLE
    rounding = 1e-15 * abs(merit) + (np.sqrt(sums["slope"]) * blur).sum()
    sums["worse"] = bool(
        metric.traits.nonconvex
        and state.damping
        and merit > state.merit + 1e-6 * abs(merit) + 1e3 * rounding
    )
    if accepted:
        return True
    error = abs(sums["work"]) + (state.rho * sums["gap"]).sum()
    if error <= (state.rho * size.extent**2).sum() * metric.traits.accuracy**2:
        return True
    if merit + sums["proximal"] > state.merit + rounding and merit < np.inf:
        return False
    return bool(error <= 0.01 * (sums["move"] + (state.rho * sums["drift"]).sum()))
