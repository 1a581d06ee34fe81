"""The kernels of cvxpy's atoms: against cvxpy's own solvers, and against differences."""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.atoms.affine.wraps import nonneg_wrap, symmetric_wrap
from reference import centralised

import cadmm_cvx as cadmm
from cadmm_cvx.common.clock import Clock
from cadmm_cvx.common.communicator import Communicator
from cadmm_cvx.declare import exponentials
from cadmm_cvx.linalg.grams import added
from cadmm_cvx.local.copies import Copies

pytestmark = [
    pytest.mark.filterwarnings("ignore::RuntimeWarning"),  # `solve` silences these
    pytest.mark.filterwarnings("ignore::UserWarning"),  # cvxpy's, of the reference solves
]

SIZE = 6
PAIR = np.array([[0, 1], [1, 2]])
COUNTS = np.array([3.0, 0.0, 1.0, 0.5, 0.0, 7.0])


def shaped(t):
    return cp.reshape(t, (2, 3), "C")


def symmetric(t):
    places, stretch = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]]), 2 - np.eye(3)
    return symmetric_wrap(cp.multiply(t[places], stretch**-0.5))


# Each takes a vector t of length SIZE, and gives an objective and constraints.
CASES = {
    "exp": lambda t: (COUNTS[[0, 2]] @ cp.exp(t[:2]), []),
    "xexp": lambda t: (cp.sum(cp.xexp(nonneg_wrap(t))), []),
    "log": lambda t: (-cp.sum(cp.log(t)), []),
    "log, some weights 0": lambda t: (-cp.sum(cp.multiply(COUNTS, cp.log(t))), []),
    "log1p": lambda t: (-2 * cp.sum(cp.log1p(t)), []),
    "entr": lambda t: (-cp.sum(cp.entr(t)), []),
    "cube": lambda t: (cp.sum(t**3), []),
    "fourth power": lambda t: (cp.sum(t**4), []),
    "power of abs": lambda t: (cp.sum(cp.abs(t) ** 1.5), []),
    "power of a norm": lambda t: (cp.norm(t) ** 3, []),
    "inv_pos": lambda t: (cp.sum(cp.inv_pos(t)), []),
    "negative power": lambda t: (cp.sum(t**-2.5), []),
    "sqrt": lambda t: (-cp.sum(cp.sqrt(t)), []),
    "root": lambda t: (-cp.sum(t**0.8), []),
    "kl_div from a constant": lambda t: (cp.sum(cp.kl_div(t, COUNTS + 1)), []),
    "kl_div of counts": lambda t: (cp.sum(cp.kl_div(COUNTS, t)), []),
    "rel_entr from a constant": lambda t: (cp.sum(cp.rel_entr(t, COUNTS + 1)), []),
    "rel_entr of counts": lambda t: (cp.sum(cp.rel_entr(COUNTS, t)), []),
    "squared hinge": lambda t: (cp.sum(cp.square(2 * cp.pos(1 - t))), []),
    "log_sum_exp": lambda t: (3 * cp.log_sum_exp(t) - t[0], []),
    "log_sum_exp by columns": lambda t: (COUNTS[:3] @ cp.log_sum_exp(shaped(t), axis=0), []),
    "log_sum_exp by rows": lambda t: (cp.sum(cp.log_sum_exp(shaped(t), axis=1)), []),
    "log_sum_exp of one": lambda t: (cp.log_sum_exp(t[:1]), []),
    "max": lambda t: (4 * cp.max(t), []),
    "norm_inf": lambda t: (4 * cp.norm_inf(t), []),
    "maximum": lambda t: (cp.sum(cp.maximum(t[:2], t[2:4], t[4:])), []),
    "insensitive loss": lambda t: (cp.sum(cp.pos(cp.abs(t) - 0.5)), []),
    "sum_largest": lambda t: (3 * cp.sum_largest(t, 3), []),
    "sum_largest, a fraction": lambda t: (3 * cp.sum_largest(t, 1.5) + cp.sum(t) / 2, []),
    "sum_largest, below 1": lambda t: (9 * cp.sum_largest(t, 0.5), []),
    "sum_largest of all": lambda t: (cp.sum_largest(t, SIZE), []),
    "sum_largest by rows": lambda t: (3 * cp.sum(cp.sum_largest(shaped(t), 2, axis=1)), []),
    "sum_largest of moduli": lambda t: (3 * cp.sum_largest(cp.abs(t), 2), []),
    "max below": lambda t: (0, [cp.max(t[1:]) <= t[0] - 2]),
    "abs below": lambda t: (0, [3 * cp.abs(t[:3]) <= t[3:]]),
    "pos below": lambda t: (0, [cp.pos(t[:3]) <= t[3:] - 1]),
    "norm_inf below": lambda t: (0, [cp.norm_inf(t) <= 0.3]),
    "norm below": lambda t: (0, [cp.norm(t[1:]) <= t[0] + 0.5]),
    "norms below": lambda t: (0, [2 * cp.norm(shaped(t)[:, 1:], axis=1) <= shaped(t)[:, 0]]),
    "l1 ball": lambda t: (0, [cp.norm1(t) <= 1.5]),
    "l1 cone": lambda t: (0, [cp.norm1(t[1:]) <= t[0]]),
    "SOC": lambda t: (0, [cp.SOC(t[0], t[1:])]),
    "SOC by columns": lambda t: (0, [cp.SOC(t[:2], cp.reshape(t[2:], (2, 2), "C"))]),
    "SOC by rows": lambda t: (0, [cp.SOC(t[:2], cp.reshape(t[2:], (2, 2), "C"), axis=1)]),
    "squares below": lambda t: (0, [cp.sum_squares(t[1:]) <= 5 * t[0] + 1]),
    "each square below": lambda t: (0, [cp.square(t[:3]) <= t[3:]]),
    "quad_form below": lambda t: (0, [cp.quad_form(t, np.eye(SIZE) + 1) <= t[1] + 0.5]),
    "normNuc, wide": lambda t: (2 * cp.normNuc(shaped(t)), []),
    "normNuc, tall": lambda t: (2 * cp.normNuc(shaped(t).T), []),
    "normNuc, square": lambda t: (2 * cp.normNuc(shaped(t)[:, 1:]), []),
    "sigma_max": lambda t: (3 * cp.sigma_max(shaped(t)), []),
    "sigma_max, heavy": lambda t: (9 * cp.sigma_max(shaped(t)[:, 1:]), []),
    "lambda_max": lambda t: (4 * cp.lambda_max(symmetric(t)), []),
    "lambda_min": lambda t: (-4 * cp.lambda_min(symmetric(t)), []),
    "lambda_max, not symmetric": lambda t: (4 * cp.lambda_max(shaped(t)[:, 1:]), []),
    "lambda_sum_largest": lambda t: (4 * cp.lambda_sum_largest(symmetric(t), 2), []),
    "log_det": lambda t: (-2 * cp.log_det(symmetric(t)), []),
    "log_det, uneven": lambda t: (-cp.log_det(symmetric(t) + np.diag([0, 30, 0])), []),
    "log_det, not symmetric": lambda t: (-cp.log_det(shaped(t)[:, 1:]), []),
    "tr_inv": lambda t: (cp.tr_inv(symmetric(t)), []),
    "von_neumann_entr": lambda t: (-cp.von_neumann_entr(symmetric(t)), []),
    "PSD": lambda t: (0, [symmetric(t) >> 0]),
    "PSD, uneven": lambda t: (0, [symmetric(t) << np.diag([-1, 30, 0])]),
    "PSD, not symmetric": lambda t: (0, [shaped(t)[:, 1:] >> np.eye(2)]),
    "PSD, two": lambda t: (0, [t[PAIR] >> 0, t[PAIR + 3] >> np.eye(2)]),
}
# An agent whose rows are not orthogonal has no closed form in the paper's distance.
OVERLAPPING = {
    *("norm_inf", "insensitive loss", "sum_largest of moduli", "norms below", "l1 ball"),
    *("max below", "abs below", "pos below", "norm_inf below"),
    *("squares below", "each square below", "quad_form below"),
    *("lambda_max, not symmetric", "PSD, two"),
}


def kernels(objective, constraints, x):
    router = cadmm.Problem(x, [cadmm.Agent(objective, constraints)])._router()
    (route,) = router.routes(router.kept(router.units(Communicator())), "auto", False, Clock())
    assert route.closed
    return route.blocks


def envelope(blocks, mus, x):
    """The gradient of the kernels' Moreau envelopes."""
    rows = [(k, mu, k.B @ x + k.c) for k, mu in zip(blocks, mus, strict=True)]
    return sum((mu * (v - k.prox(v, mu))) @ k.B for k, mu, v in rows)


def multipliers(constraints):
    return np.hstack([[], *(np.ravel(d.value) for c in constraints for d in c.dual_variables)])


def mixed(name):
    """The case, of rows that see every coordinate; a point to stay near; and the variable."""
    rng, x = np.random.default_rng(0), cp.Variable(SIZE)
    A = np.eye(SIZE) + rng.standard_normal((SIZE, SIZE)) / 4
    return *CASES[name](A @ x + rng.standard_normal(SIZE) / 4), 1.5 * rng.standard_normal(SIZE), x


@pytest.mark.parametrize("name", CASES)
def test_the_papers_first_step_is_the_prox_that_cvxpy_finds(name):
    x, v = cp.Variable(SIZE), np.random.default_rng(1).standard_normal(SIZE)
    objective, constraints = CASES[name](x)
    router = cadmm.Problem(x, [cadmm.Agent(objective, constraints)])._router()
    units = router.kept(router.units(Communicator()))
    agents = Copies(router.routes(units, "auto", True, Clock()), units.frame, router.model)
    assert agents.routes[0].closed == (name not in OVERLAPPING)
    agents.start(v, np.zeros(0))
    centralised(objective + 1.7 / 2 * cp.sum_squares(x - v), constraints)
    np.testing.assert_allclose(agents.prox(v, np.full(SIZE, 1.7)), x.value, atol=1e-4)


@pytest.mark.parametrize("name", CASES)
def test_the_hessian_is_the_derivative_of_the_prox(name):
    objective, constraints, _, x = mixed(name)
    blocks, rng = kernels(objective, constraints, x), np.random.default_rng(2)
    mus = [k.scaling * 2 / k.scaling.mean() for k in blocks]
    for point, d in rng.standard_normal((8, 2, SIZE)):
        rows = [(k, mu, k.B @ point + k.c) for k, mu in zip(blocks, mus, strict=True)]
        found = sum(
            added([k.hessian(v, k.prox(v, mu), mu, 0 * v)], len(d), Communicator()) @ d
            for k, mu, v in rows
        )
        ahead, behind = (envelope(blocks, mus, point + h * d) for h in (1e-6, -1e-6))
        np.testing.assert_allclose(found, (ahead - behind) / 2e-6, atol=1e-6)


@pytest.mark.parametrize("name", CASES)
def test_a_solve_has_cvxpys_answer_and_multipliers(name):
    objective, constraints, near, x = mixed(name)
    agents = [cadmm.Agent(objective, constraints), cp.sum_squares(x - near)]
    value = centralised(objective + agents[1], constraints)
    point, duals = x.value, multipliers(constraints)
    problem = cadmm.Problem(x, agents)
    assert "route: cvxpy" not in problem.explain()
    for solver in ("auto", "clarabel"):
        found = problem.solve(solver=solver)
        assert found.status == "converged"
        assert found.value == pytest.approx(value, rel=2e-6)
        np.testing.assert_allclose(found.x, point, atol=5e-4)
        np.testing.assert_allclose(multipliers(constraints), duals, atol=1e-3)


@pytest.mark.parametrize(
    "loss",
    [
        *exponentials.OF_ATOMS.values(),
        *map(exponentials.Power, (-8, -1, -0.01, 0.01, 0.5, 0.99, 1.01, 1.5, 3, 20)),
    ],
    ids=lambda loss: f"{loss.name} {getattr(loss, 'p', '')}",
)
def test_a_scalar_prox_keeps_its_digits_at_any_size(loss):
    sizes = 10.0 ** np.arange(-12, 13, 2)
    v, step = (a.ravel() for a in np.meshgrid(np.r_[-sizes, 0, sizes], sizes))
    u = loss.prox(v, step)
    assert np.isfinite(u).all()
    margin = 1e-11 * (np.abs(u) + ("exp" in loss.name)) + 1e-300
    below, above = (t - v + step * loss.slope(t) for t in (u - margin, u + margin))
    assert (above >= 0).all() and (below[(u > margin) | (not loss.positive)] <= 0).all()


@pytest.mark.parametrize("name", ["log_det", "PSD"])
def test_a_congruent_loss_has_its_prox_in_the_distance_of_any_congruence(name):
    x, near = cp.Variable(SIZE), np.random.default_rng(3).standard_normal(SIZE)
    objective, constraints = CASES[name](x)
    (kernel,) = kernels(objective, constraints, x)
    mu, v = np.outer([0.3, 1, 4], [0.3, 1, 4])[np.triu_indices(3)], kernel.B @ near + kernel.c
    centralised(objective + mu @ cp.square(kernel.B @ x + kernel.c - v) / 2, constraints)
    np.testing.assert_allclose(kernel.prox(v, mu), kernel.B @ x.value + kernel.c, atol=1e-4)


@pytest.mark.parametrize(
    "name", ["exp", "entr", "cube", "log_sum_exp", "max", "SOC", "normNuc, wide", "log_det", "PSD"]
)
def test_the_papers_method_has_cvxpys_answer_and_multipliers(name):
    x, near = cp.Variable(SIZE), np.random.default_rng(4).standard_normal(SIZE)
    objective, constraints = CASES[name](x)
    agents = [cadmm.Agent(objective, constraints), cp.sum_squares(x - near)]
    value = centralised(objective + agents[1], constraints)
    duals = multipliers(constraints)
    found = cadmm.Problem(x, agents).solve(method="cadmm-prox")
    assert found.status == "converged" and found.value == pytest.approx(value, rel=2e-6)
    np.testing.assert_allclose(multipliers(constraints), duals, atol=1e-3)


@pytest.mark.parametrize(
    ("name", "rows"), [("log", 6), ("log1p", 6), ("log_det", 6), ("log, some weights 0", 4 + 2)]
)
def test_a_domain_adds_no_rows_unless_its_term_is_gone(name, rows):
    objective, constraints, _, x = mixed(name)
    assert sum(len(kernel.c) for kernel in kernels(objective, constraints, x)) == rows


def test_a_curved_problem_keeps_to_the_kernels_that_have_a_barrier():
    x = cp.Variable(SIZE)
    fit = cp.sum_squares(cp.multiply(x[:3], cp.exp(x[3:])) - 1)
    problem = cadmm.Problem(x, [fit, cp.normNuc(shaped(x))])
    assert "cvxpy subproblem" in problem.explain().split("agent 1")[1]
    assert problem.solve(tol=1e-4).status == "converged"
