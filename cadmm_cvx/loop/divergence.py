"""Evidence that a run will never converge: disjoint constraints, a falling ray, or no progress."""

import numpy as np

from cadmm_cvx.local.block import SubproblemFailure
from cadmm_cvx.loop.metric import Metric
from cadmm_cvx.loop.state import FEASIBLE, State, Trial
from cadmm_cvx.loop.status import Status
from cadmm_cvx.loop.steering import Steering, Sums
from cadmm_cvx.loop.team import Halt

FAR = np.array([1e4, 1e8, 1e12])  # distances along a ray, in units of the problem's size
PUSH = 1e10, 1e6  # how many gaps away closed forms, and conic solvers, can project from
STALL = 3000  # iterations without progress


def probes(steering: Steering, state: State, trial: Trial) -> Sums:
    """This rank's share of the probes, at iterations that lie ever further apart."""
    if state.t + 1 < state.look_at:
        return {}
    metric = steering.metric
    sums = {"size": np.abs(state.y + trial.step).max() * (metric.team.rank == 0)}
    if metric.traits.may_fall:
        sums["ray"] = metric.team.attempt(np.zeros((len(FAR), 2)), _ray, metric, state, trial)
    stuck = state.violation > max(FEASIBLE, 0.5 * state.looked_violation)
    if (
        metric.traits.constrained
        and not state.damping
        and (stuck or state.primal > 1e-3 > state.dual)
    ):
        sums["wall"] = _wall(steering, trial)
    return sums


def _ray(metric: Metric, state: State, trial: Trial) -> np.ndarray:
    """The objective, and the violation per distance, far along y's way since the last look."""
    y = state.y + trial.step
    way = y - state.looked_y
    length = np.abs(way).max()
    size = max(np.abs(state.y).max(), metric.traits.extent)
    found = np.full((len(FAR), 2), np.nan)
    for k, far in enumerate(FAR if length > 0 else ()):
        ahead = far * size / length
        point = y + ahead * np.where(np.abs(way) > 1e-7 * length, way, 0.0)
        value, violation = metric.agents.measure(point, metric.agents.see(point), ahead)
        found[k] = value, violation / (far * size)
    return found


def _wall(steering: Steering, trial: Trial) -> np.ndarray:
    """Project on the agents' sets from far across the gap.

    Step 2 leaves the gap orthogonal to every B·y. If the projection stays on its side, the gap is
    the normal of a plane that separates the sets from every point of consensus (Farkas's lemma).
    """
    gap, rho = trial.u - trial.seen, steering.rho
    push = PUSH[bool(steering.metric.traits.open)]
    try:
        nearest = steering.metric.agents.solve(trial.seen - push * gap, np.full_like(gap, np.inf))
    except SubproblemFailure:
        return np.full(4, np.nan)
    pairs = (gap, gap), (gap, nearest - trial.seen), (nearest - trial.u,) * 2, (trial.u,) * 2
    return np.array([(rho * a) @ b for a, b in pairs])


def judge(metric: Metric, state: State, trial: Trial, sums: Sums, patient: bool) -> None:
    """Raise `Halt` if the evidence is in. A `patient` run never counts as stalled."""
    if "ray" in sums and (state.merit < np.inf or state.violation <= 1e-4 * metric.traits.extent):
        fall, violation = state.value - sums["ray"][:, 0], sums["ray"][:, 1]
        near, far = np.diff(fall)  # equal for a logarithm, and shrinking if there is a bound
        if fall[0] > 0 and far >= 0.9 * near > 0.5 * fall[0] and violation.max() <= 1e-8:
            raise Halt(
                Status.unbounded,
                "The objective has no lower bound: it keeps falling along a feasible ray. "
                "Check the signs, or add a constraint or a regulariser.",
            )
    if "wall" in sums and state.violation > FEASIBLE:
        gap, across, slide, size = sums["wall"]
        if gap > 1e-12 * size and across > 0.5 * gap and slide <= 100 * gap + 1e-4 * size:
            raise Halt(
                Status.infeasible,
                f"No point meets all the constraints. In conflict: {_culprits(metric, trial)}.",
            )
    if state.t >= state.look_at:
        state.look_at, state.looked_violation = state.t + max(2, state.t // 2), state.violation
        if sums["size"] <= 1e3 * metric.traits.extent:  # from farther out, the whole way is truer
            state.looked_y = state.y
            metric.agents.mark()
    residual = max(state.primal, state.dual)
    if residual < 0.9 * state.least_residual:
        state.least_residual, state.progress_at = residual, state.t
    if state.best_value < state.least_value - 1e-8 * abs(state.best_value):
        state.least_value, state.progress_at = state.best_value, state.t
    if not patient and state.t - state.progress_at > max(STALL, state.progress_at):
        raise Halt(
            Status.stalled,
            f"Neither the objective nor the residuals (at best {state.least_residual:.1e}) have "
            f"improved since iteration {state.progress_at}. Try another rho or solver, or a "
            "larger tol.",
        )


def _culprits(metric: Metric, trial: Trial) -> str:
    team, own = metric.team, metric.agents.farthest(trial.u - trial.seen)
    found = [
        (distance, team.where(rank) + label)
        for rank, reports in enumerate(team.gather(own))
        for distance, label in reports
    ]
    found.sort(key=lambda item: -item[0])
    return ", ".join(sorted({label for d, label in found[:4] if d >= 1e-4 * found[0][0]}))
