"""One iteration of Algorithm 1 of the paper. With B = I, u is the agents' x_i."""

from collections.abc import Callable
from operator import mul

import numpy as np

from cadmm_cvx.loop import divergence, stationarity
from cadmm_cvx.loop.agents import Array
from cadmm_cvx.loop.metric import Metric
from cadmm_cvx.loop.state import FEASIBLE, State, Trial
from cadmm_cvx.loop.steering import Steering, Sums

Observer = Callable[[Array, Trial], Sums]  # adds to the second sum, given y⁺


def iterate(state: State, steering: Steering, observe: Observer) -> tuple[State, Trial, Sums]:
    """The next state. Two sums over all agents are all the communication there is."""
    metric, rho, gamma, mu = steering.metric, steering.rho, steering.gamma, steering.mu
    agents, team, new = metric.agents, metric.team, state.copy()

    # Step 1: u minimises φ(u) + γ/2‖u − Bz‖² + λᵀu + ρ/2‖u − By‖².
    force = state.lam + gamma * (state.seen - state.seen_z) if steering.proximal else state.lam
    centre = state.seen - force / mu
    u = team.attempt(centre, agents.solve, centre, mu)

    # Step 2: y solves H·y = Bᵀ(ρu + λ), which for B = I is the mean of x_i + λ_i/ρ.
    pull = agents.gather(rho * (u - state.seen) + state.lam) - agents.linear
    sums = team.sum({"pull": pull} | _about_u(steering, state, centre, u))
    plain = steering.inverse(sums["pull"])
    step = steering.step(state, plain, sums)
    new.t, new.y = state.t + 1, state.y + step
    new.seen = agents.see(new.y)

    # Step 3: λ ← λ + ρ(u − By).
    new.lam = state.lam + rho * (u - new.seen)

    # Step 4: z ← y if f(y) + γ/2‖B(y − z)‖² < f(z), with y first put on its kinks and bounds.
    trial = Trial(centre, u, step, new.seen, new.lam)
    new.proposal, seen = _pinned(metric, new, sums)
    own = _about_proposal(steering, state, trial, new.proposal, seen) | observe(new.y, trial)
    sums |= team.sum(own, _replicated(steering, state, sums, plain, new.proposal))
    accepted = steering.always_accept or _merit(sums) + sums["proximal"] < state.merit
    if accepted:
        new.k, new.merit = state.k + 1, _merit(sums)
    _record(metric, state, new, sums)
    if accepted or _test_is_blind(metric, state, sums):
        new.z, new.seen_z = new.proposal, seen
        team.attempt(None, agents.anchor, new.z)
    return new, trial, sums


def begin(metric: Metric, x0: Array, rho: Callable[[Array], Array]) -> State:
    """z = y = x0 and λ = 0. `rho` gives the families' ρ, from their natural one."""
    agents, seen = metric.agents, metric.agents.see(x0)
    natural, rise = metric.natural(x0, seen)
    value, violation = metric.team.attempt((0.0, 0.0), agents.measure, x0, seen)
    sums = metric.team.sum(
        {"value": value, "violation": violation, "floor": metric.listed(agents.floors())},
        {"reach": metric.diagonals @ (x0 * x0)},
    )
    merit = _merit(sums)
    floor, lam = np.sqrt(sums["floor"]) + 1e-6 * np.sqrt(sums["reach"]), np.zeros_like(seen)
    state = State(x0, x0, lam, seen, seen, rho(natural), natural, floor, merit, x0, merit, x0)
    state.tuned_lam, state.tuned_seen, state.looked_y = lam, seen, x0
    energy = max(rise, natural @ sums["reach"], natural.max(initial=0.0) * (not x0.any()))
    state.first_slope = np.sqrt(natural * energy)
    state.value, state.violation = sums["value"], sums["violation"]
    return state


def _merit(sums: Sums) -> float:
    feasible = sums["violation"] <= FEASIBLE and sums["value"] == sums["value"]
    return float(sums["value"]) if feasible else np.inf


def _about_u(steering: Steering, state: State, centre: Array, u: Array) -> Sums:
    """The rest of the first sum. `slope` is the squared norm of the subgradients."""
    metric, sums = steering.metric, steering.first_sums(state, centre, u)
    subgradients = steering.mu * (centre - u)
    sums["slope"] = metric.squares(subgradients, dual=True)
    sums["argument"] = metric.squares(u)
    if steering.proximal:
        sums["bias"] = metric.squares(steering.gamma * (u - state.seen_z), dual=True)
    if metric.traits.open:
        sums["focus"] = metric.agents.focus()
    if metric.traits.whole_agents:
        sums["tension"] = metric.agents.tension(subgradients)
    if metric.traits.pinning:
        sums["pins"] = metric.agents.pins(u, state.y)
    return sums


def _pinned(metric: Metric, new: State, sums: Sums) -> tuple[Array, Array]:
    """The proposal and B·proposal + c: y, with the coordinates that step 1 fixed exactly."""
    if "pins" not in sums or not sums["pins"][0].any():
        return new.y, new.seen
    counts, totals = sums["pins"]
    proposal = np.where(counts > 0, totals / np.maximum(counts, 1), new.y)
    return proposal, metric.agents.see(proposal)


def _about_proposal(
    steering: Steering, state: State, trial: Trial, proposal: Array, seen: Array
) -> Sums:
    """The second sum."""
    metric, move = steering.metric, seen - state.seen_z
    value, violation = metric.team.attempt((0.0, 0.0), metric.agents.measure, proposal, seen)
    move *= move
    return {
        "value": value,
        "violation": violation,
        "proximal": steering.gamma @ move / 2,
        "move": steering.rho @ move,
        "gap": metric.squares(trial.u - seen),
        "drift": metric.listed(metric.agents.drift()) if metric.traits.open else 0.0,
        **steering.second_sums(state, trial),
        **divergence.probes(steering, state, trial),
    }


def _replicated(
    steering: Steering, state: State, first: Sums, plain: Array, proposal: Array
) -> Sums:
    """What every rank could compute from the shared vectors. Rank 0's version counts."""
    work, outer = first["pull"] @ plain, proposal - state.z
    sizes = stationarity.sizes(steering.metric, state, proposal, first)
    dual = stationarity.dual(steering, state, sizes["extent"], first, work)
    return {"work": work, "dual": dual, "outer": (outer @ outer) ** 0.5, **sizes}


def _record(metric: Metric, state: State, new: State, sums: Sums) -> None:
    merit, accepted = _merit(sums), new.k > state.k
    new.primal = new.disagreement = stationarity.primal(metric, sums, sums["gap"])
    if metric.traits.open and sums["drift"].any():  # tangents must have been taken here, too
        new.primal = stationarity.primal(metric, sums, sums["gap"] + sums["drift"])
    new.dual = float(sums["dual"])
    new.value, new.violation = float(sums["value"]), float(sums["violation"])
    new.outer_step = float(sums["outer"]) if accepted else np.inf
    if state.best_value == np.inf or (accepted and merit <= state.best_value):
        new.best, new.best_value = new.proposal, merit
    excess = merit - state.merit - 1e-6 * abs(merit)
    polishing = state.damping and metric.traits.nonconvex
    new.strayed = bool(polishing and excess > 0 and excess > 1e3 * _rounding(metric, sums))


def _rounding(metric: Metric, sums: Sums) -> float:
    """How far two values of f can differ through rounding and tolerated violations alone."""
    blur = metric.traits.accuracy * sums["extent"] + metric.traits.constrained * FEASIBLE
    return float(1e-15 * abs(sums["value"]) + (np.sqrt(sums["slope"]) * blur).sum())


def _dot(a: list[float], b: Array) -> float:
    """Unlike BLAS, this rounds alike on every machine, so all ranks decide alike."""
    return sum(map(mul, a, b.tolist()))


def _test_is_blind(metric: Metric, state: State, sums: Sums) -> bool:
    """Whether z should move although the descent test did not pass.

    The inner problem's exact solution would pass it. So z moves when that problem is solved to
    rounding; or nearly solved, while the test cannot tell, because the proposal is not yet
    feasible or the two values differ by rounding alone. No outer step is logged.
    """
    rho, extent = state.rho.tolist(), sums["extent"]
    error = abs(sums["work"]) + _dot(rho, sums["gap"])
    if error <= _dot(rho, extent * extent) * metric.traits.accuracy**2:
        return True
    if error > 0.01 * (sums["move"] + (_dot(rho, sums["drift"]) if metric.traits.open else 0.0)):
        return False
    excess = _merit(sums) + sums["proximal"] - state.merit
    return bool(_merit(sums) == np.inf or excess <= _rounding(metric, sums))
