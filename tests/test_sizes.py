"""Models whose data has a size s, and whose least value does not depend on it.

None is a fit to data: their sizes come from budgets, barriers, epigraphs and initial states.
"""

import cvxpy as cp
import numpy as np
import pytest

import cadmm_cvx as cadmm

GAINS = np.array([1.0, 2.0, 3.0])
POINTS = np.random.default_rng(0).standard_normal((5, 3))


def unstable_plant(s):
    x, u = cp.Variable(16), cp.Variable(15)
    limits = [x[0] == 1.2 * s, x[1:] == 1.8 * x[:-1] + u, cp.abs(u) <= 1.3 * s]
    return [x, u], [cp.sum_squares(x / s), cp.norm(u / s, 3)], limits


def least_fuel(s):
    x, u = cp.Variable(21), cp.Variable(20)
    limits = [x[0] == s, x[1:] == 1.2 * x[:-1] + u, cp.abs(u) <= 0.4 * s]
    return [x, u], [cp.norm1(x) / s, 2 * cp.norm1(u) / s], limits


def decaying_response(s):
    x = cp.Variable(20)
    squares = 1e3 * cp.square(x[0] - s) + cp.sum_squares(x[1:] - 0.9 * x[:-1])
    return x, [squares / s**2, cp.sum(cp.abs(x) ** 1.5) / s**1.5], [x >= 0]


def spike(s):
    x = cp.Variable(20)
    return x, [cp.norm(x - s * np.eye(20)[7]) / s, 0.2 * cp.norm(cp.diff(x), 3) / s], []


def budget(utility):
    def model(s):
        x = cp.Variable(3)
        return x, [-utility(x, s)], [GAINS[::-1] @ x <= s, x >= 1e-7 * s]

    return model


def utility_less_cost(s):
    x = cp.Variable(3)
    return x, [-GAINS @ (cp.log(x) - np.log(s)), cp.sum_squares(x) / s**2], []


def greatest_entropy(s):
    x = cp.Variable(3)
    return x, [-cp.sum(cp.entr(x) + np.log(s) * x) / s, GAINS @ x / s], [cp.sum(x) == s]


def precision_matrix(s):
    X = cp.Variable((3, 3), PSD=True)
    return X, [3 * np.log(s) - cp.log_det(X), cp.trace(POINTS.T @ POINTS @ X) / s], []


def enclosing_ball(s):
    x, t = cp.Variable(3), cp.Variable()
    covers = [cadmm.Agent(0 * t, [cp.sum_squares(x - s * p) <= t]) for p in POINTS]
    return [x, t], [t / s**2, *covers], []


def parabola(s):
    x = cp.Variable(2)
    return x, [(x[1] / s - 2 * x[0]) / s], [cp.square(x[0]) <= x[1]]


def fairest_share(s):
    x, t = cp.Variable(3), cp.Variable()
    return [x, t], [np.log(s) - t], [t <= cp.log(x), GAINS @ x <= s]


def hyperbolic_cosine(s):
    x = cp.Variable()
    return x, [s * cp.exp(x - np.log(s)), s * cp.exp(-x - np.log(s))], []


def exponential_at_a_bound(s):
    x = cp.Variable()
    return x, [s * cp.exp(x)], [x >= -np.log(s)]


def hermitian_projection(s):
    X = cp.Variable((2, 2), hermitian=True)
    return X, [cp.sum_squares(X / s - np.array([[1, 2j], [-2j, 0]]))], [X >> 0]


MODELS = {
    **{f.__name__: f for f in (unstable_plant, least_fuel, decaying_response, spike)},
    "root utility": budget(lambda x, s: GAINS @ cp.sqrt(x) / s**0.5),
    "log utility": budget(lambda x, s: GAINS @ (cp.log(x) - np.log(s))),
    "delay": budget(lambda x, s: -s * GAINS @ cp.inv_pos(x)),
    "geometric mean": budget(lambda x, s: cp.geo_mean(x) / s),
    **{f.__name__: f for f in (utility_less_cost, greatest_entropy, precision_matrix)},
    **{f.__name__: f for f in (enclosing_ball, parabola, fairest_share)},
    **{f.__name__: f for f in (hyperbolic_cosine, hermitian_projection)},
}


def check(model, s):
    _, agents, limits = model(1.0)
    costs = [getattr(agent, "objective", agent) for agent in agents]
    limits += [limit for a in agents if isinstance(a, cadmm.Agent) for limit in a.constraints]
    least = cp.Problem(cp.Minimize(sum(costs)), limits).solve(solver="CLARABEL")
    shared, agents, limits = model(s)
    result = cadmm.Problem(shared, agents, constraints=limits).solve(max_iter=1000)
    assert (result.status, result.value) == ("converged", pytest.approx(least, rel=2e-6))


@pytest.mark.parametrize("s", [1e-7, 1e7])
@pytest.mark.parametrize("name", MODELS)
def test_the_least_value_is_found_at_any_size(name, s):
    check(MODELS[name], s)


def test_a_term_that_is_far_steeper_at_the_centre_does_not_loosen_the_certificate():
    check(exponential_at_a_bound, 1e9)


def test_a_bilinear_saddle_in_a_tiny_box_is_left():
    x = cp.Variable(2)
    problem = cadmm.Problem(x, [1e12 * x[0] * x[1]], constraints=[cp.abs(x) <= 1e-6])
    assert problem.solve(x0=np.zeros(2)).value == pytest.approx(-1)


@pytest.mark.filterwarnings("ignore::cadmm_cvx.ConvergenceWarning")
def test_1e20_is_no_bound_on_a_falling_ray():
    x = cp.Variable(2, bounds=[0, 1e20])
    problem = cadmm.Problem(x, [x[0] - 1.01 * x[1]], constraints=[x[1] <= x[0]])
    assert problem.solve().status == "unbounded"


@pytest.mark.filterwarnings("ignore::cadmm_cvx.ConvergenceWarning")
def test_iterates_that_overshoot_far_do_not_prove_a_small_set_empty():
    x = cp.Variable(3, nonneg=True)
    rates = cp.sum(cp.log(1 + cp.multiply(GAINS, x)))
    problem = cadmm.Problem(x, [-rates], constraints=[cp.sum(x) <= 1e-8])
    assert problem.solve(max_iter=50).status != "infeasible"
