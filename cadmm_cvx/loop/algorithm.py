"""One iteration of Algorithm 1 of the paper. With B = I, u is the agents' x_i."""

from cadmm_cvx.loop.method import Method
from cadmm_cvx.loop.state import LocalStep, Report, State, Trial


def iterate(state: State, method: Method) -> tuple[State, Trial, Report]:
    """Steps 2 and 4 each take one sum over all agents, which is all the communication there is.

    With a coordinator there is one round. Along the edges of a graph there are many to each test.
    """
    penalty, rounds = method.penalty(state.rho), method.rounds(state)
    z, lam, By = state.z, state.lam, state.By

    for Bz in rounds:
        # Step 1: u minimises φ(u) + γ/2‖u − Bz‖² + λᵀu + ρ/2‖u − By‖².
        centre = By - (lam + penalty.gamma * (By - Bz) if penalty.proximal else lam) / penalty.mu
        local = LocalStep(penalty, centre, method.prox(centre, penalty.mu))

        # Step 2: y solves H·y = Bᵀ(ρu + λ), which for B = I is the mean of x_i + λ_i/ρ.
        coordinated = method.coordinate(state, local, By, lam)
        By = coordinated.By

        # Step 3: λ ← λ + ρ(u − By).
        lam = lam + penalty.rho * (local.u - By)

    # Step 4: z ← y if f(y) + γ/2‖B(y − z)‖² < f(z).
    trial = Trial(state, local, coordinated, By, lam, method.proposed(coordinated))
    report = method.survey(trial)
    accepted, moves = method.test(state, report)
    z, Bz = (coordinated.proposal, trial.Bp) if moves else (z, state.Bz)
    if moves:
        method.team.attempt(None, method.agents.anchor, z)

    merit = report.merit if accepted else state.merit
    after = State(coordinated.y, z, lam, state.rho, By, Bz, merit, state.t + 1, state.k + accepted)
    return after, trial, report
