"""Each closed form, against a grid search on its defining objective and against cvxpy."""

import cvxpy as cp
import numpy as np
import pytest

import cadmm_cvx as cadmm
from cadmm_cvx.common.clock import Clock
from cadmm_cvx.common.communicator import Communicator
from cadmm_cvx.declare.losses import SQUARE
from cadmm_cvx.declare.penalties import Enveloped, PenaltyAtom
from cadmm_cvx.linalg.grams import added
from cadmm_cvx.local.copies import Copies

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # `solve` silences these

# Each takes x of length 2, and gives an objective and constraints.
CASES = {
    "abs": lambda x: (3 * cp.abs(x[0] - 0.4), []),
    "square": lambda x: (cp.square(x[0] - 2 * x[1] - 1), []),
    "huber": lambda x: (cp.huber(x[0] + x[1], 0.6), []),
    "hinge": lambda x: (cp.pos(1 - x[0] + x[1]), []),
    "quantile": lambda x: (cp.maximum(0.3 * (x[0] - 1), -0.7 * (x[0] - 1)), []),
    "quantile by abs": lambda x: (cp.abs(x[0] - x[1]) / 2 + 0.2 * (x[0] - x[1]), []),
    "quantile by pos and neg": lambda x: (cp.scalene(x[0] - 2 * x[1] - 1, 0.3, 0.7), []),
    "logistic": lambda x: (9 * cp.logistic(x[0] - 3 * x[1]), []),
    "phase": lambda x: (cp.abs(cp.square(x[0] + x[1] / 2) - 1.5), []),
    "phase below zero": lambda x: (cp.abs(-1.5 - cp.square(x[0])), []),
    "complex phase": lambda x: (cp.abs(cp.abs((1 + 1j) * (x[0] + 1j * x[1])) ** 2 - 2), []),
    "range": lambda x: (cp.abs(cp.sum_squares(x - [1, 0.5]) - 2), []),
    "product": lambda x: (cp.abs(x[0] * (2 * x[1] + 1) - 1), []),
    "squared product": lambda x: (cp.square(x[0] * x[1] - 1) / 9, []),
    "huber of a product": lambda x: (cp.huber(x[0] * x[1] - 1, 1.5) / 20, []),
    "squared intensity": lambda x: (cp.square(cp.square(x[0] - x[1]) - 1), []),
    "huber of an intensity": lambda x: (cp.huber(cp.sum_squares(x) - 1, 0.5), []),
    "norm": lambda x: (2 * cp.norm(x - [0.3, 0.1]), []),
    "mcp": lambda x: (cp.sum(cadmm.mcp(x, 0.8, 2.0)), []),
    "group mcp": lambda x: (cadmm.mcp(cp.norm(x), 0.8, 2.0), []),
    "scad": lambda x: (cp.sum(cadmm.scad(x, 0.6, 3.0)), []),
    "log_sum": lambda x: (cp.sum(cadmm.log_sum(x, 0.7)), []),
    "cauchy": lambda x: (5 * cadmm.cauchy(x[0] - x[1], 0.5), []),
    "welsch": lambda x: (3 * cadmm.welsch(x[0] - 1, 0.8), []),
    "half-plane": lambda x: (0, [x[0] + 2 * x[1] <= 0.5]),
    "line": lambda x: (0, [x[0] - x[1] == 1]),
    "ball": lambda x: (0, [cp.norm(x - 0.5) <= 1]),
    "ball by squares": lambda x: (0, [cp.sum_squares(x) <= 2]),
    "box": lambda x: (0, [cp.abs(x) <= 0.7]),
}


def declare(name):
    x = cp.Variable(2)
    objective, constraints = CASES[name](x)
    return cadmm.Problem(x, [cadmm.Agent(objective, constraints)])


def routes(problem, solver, copies):
    router = problem._router()
    units = router.kept(router.units(Communicator())) if copies else router.units(Communicator())
    return router.routes(units, solver, copies, Clock()), units.frame, router.model


def first_step(problem, solver, v, mu):
    agents = Copies(*routes(problem, solver, copies=True))
    agents.start(v, np.zeros(0))
    u = agents.prox(v, np.full(2, mu))
    for _ in range(120 * (solver != "auto" and "split: tangent" in problem.explain())):
        agents.anchor(u)
        u = agents.prox(v, np.full(2, mu))
    return u


@pytest.mark.parametrize("name", CASES)
def test_a_kernel_minimises_its_subproblem(name):
    problem, rng = declare(name), np.random.default_rng(0)
    assert "cvxpy" not in problem.explain()
    slack = 1e-4 if "constraints" in problem.explain() else 1e-12  # value() forgives 1e-6
    for trial in range(6):
        v, mu = (
            rng.standard_normal(2) * rng.choice([0.4, 2]),
            1.5 * np.nan_to_num(problem.alpha[0], posinf=1) + rng.uniform(1, 5),
        )

        def cost(x, v=v, mu=mu):
            return problem.value(x) + mu / 2 * ((x - v) ** 2).sum()

        u = first_step(problem, "auto", v, mu)
        for width in (3, 0.1, 1e-3):
            grid = u + width * (rng.random((40, 2)) - 0.5)
            assert cost(u) <= min(map(cost, grid)) + slack
        if trial < 3:
            np.testing.assert_allclose(u, first_step(problem, "clarabel", v, mu), atol=2e-6)


@pytest.mark.parametrize("name", CASES)
def test_a_kernels_curvature_is_the_derivative_of_its_prox(name):
    rng = np.random.default_rng(1)
    for kernel in routes(declare(name), "auto", copies=False)[0][0].blocks:
        mu = 2 * kernel.alpha + 3

        def gradient(x, kernel=kernel, mu=mu):
            v = kernel.B @ x + kernel.c
            return (mu * (v - kernel.prox(v, mu))) @ kernel.B

        for x, d in rng.standard_normal((10, 2, 2)):
            v = kernel.B @ x + kernel.c
            with np.errstate(divide="ignore"):
                hessian = kernel.hessian(v, kernel.prox(v, mu), mu, 0 * v)
            expected = (gradient(x + 1e-7 * d) - gradient(x - 1e-7 * d)) / 2e-7
            np.testing.assert_allclose(
                added([hessian], len(d), Communicator()) @ d, expected, atol=1e-5
            )


class GemanMcClure(Enveloped):
    """All that a new loss needs: t²/(2(1 + (t/c)²))."""

    name, floors, envelope, smooth = "geman_mcclure", {"c": 0.0}, SQUARE, True

    def value(self, t, c):
        return t * t / 2 / (1 + (t / c) ** 2)

    def slope(self, t, c):
        return t / (1 + (t / c) ** 2) ** 2

    def curvature(self, t, c):
        return (1 - 3 * (t / c) ** 2) / (1 + (t / c) ** 2) ** 3

    def modulus(self, *params):
        return 0.25


@pytest.mark.parametrize("method", ["auto", "cadmm-prox", cadmm.algorithms.Admm(3.0)])
@pytest.mark.parametrize("solver", ["auto", "clarabel"])
def test_one_class_is_a_whole_new_loss(method, solver):
    loss, data, x = GemanMcClure(), np.array([0.1, -0.3, 0.4, 0.2, 9.0]), cp.Variable()
    grid = np.linspace(-1, 1, 20001)
    least = loss.value(grid[:, None] - data, 1.5).sum(axis=1).min()
    problem = cadmm.Problem(x, PenaltyAtom(x - data, 1.5, loss))
    result = problem.solve(method=method, solver=solver, x0=0.5)
    assert (result.status, result.value) == ("converged", pytest.approx(least, abs=1e-6))
    assert "closed-form" in problem.explain()


def test_a_penalty_of_a_norm_is_certified_where_it_has_levelled_off():
    X, target = cp.Variable((3, 2)), np.array([[3e4, 4e4], [0.03, 0.04], [0.9, 1.2]])
    penalty = cp.sum(cadmm.mcp(cp.norm(X, axis=1), 1.0, 3.0))
    result = cadmm.Problem(X, [cp.sum_squares(X - target) / 2], regularizer=penalty).solve()
    firm = target * np.array([[1], [0], [0.5]])  # (1.5 − 1)/(1 − 1/3) is half of 1.5
    assert result.status == "converged" and result.x == pytest.approx(firm, abs=1e-3)
