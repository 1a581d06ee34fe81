"""A copy of a problem gives the same answer, in this process or in another."""

import copy
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor

import cvxpy as cp
import joblib
import numpy as np
import pandas as pd
import pytest
from catalogue import centralised, least, support
from cvxpy.lin_ops.lin_utils import ID_COUNTER

import cadmm_cvx as cadmm

pytestmark = pytest.mark.filterwarnings("error::cadmm_cvx.ConvergenceWarning")
T = np.array([1.0, -2.0, 4.0])
STARTS = sorted({"fork", "spawn"} & set(multiprocessing.get_all_start_methods()))


def pickled(item):
    return pickle.loads(pickle.dumps(item))


def shrunk(v, step):
    return np.sign(v) * np.maximum(np.abs(v) - step, 0)


def length(v):
    return np.abs(v).sum()


# Each of these returns a problem, and its least value from another source.


def private_variables():
    x, t, weight = cp.Variable(3), cp.Variable(3, nonneg=True), cp.Parameter(value=2.0, nonneg=True)
    own, limits = weight * cp.sum(t) + cp.pnorm(x, 3), [t >= T - x]
    fit = cp.sum(cp.huber(3 * x + T, 0.5))
    return cadmm.Problem(x, [cadmm.Agent(own, limits), fit]), centralised(own + fit, limits)


def coupled():
    """The agents name their variables in another order than that in which they were made."""
    a, b, c = cp.Variable(3, bounds=[-1, 1]), cp.Variable(2), cp.Variable(name="c")
    agents = [cp.square(c), cp.sum_squares(a - T), cp.norm(b - 1) + cp.sum_squares(b)]
    tie = [cp.sum(a) + cp.sum(b) + c == cp.Parameter(value=5.0)]
    return cadmm.Problem(None, agents, coupling=tie), centralised(sum(agents), tie)


def prox_term():
    x = cp.Variable(3)
    return cadmm.Problem(x, cp.square(x - T), regularizer=cadmm.ProxTerm(length, shrunk)), 6.25


def own_atoms():
    x, grid = cp.Variable(), np.linspace(-1, 3, 40_001)

    def terms(x):
        penalties = [f(x, 1.0) for f in (cadmm.mcp, cadmm.scad, cadmm.log_sum, cadmm.welsch)]
        return [*penalties, 4 * cp.square(x - 2)]

    problem = cadmm.Problem(x, [*terms(x), cadmm.smooth(np.sin, np.cos, x)])
    return problem, np.min(sum(terms(cp.Constant(grid))).value + np.sin(grid))


def hidden_variables():
    x, u = cp.Variable(3), cp.Variable(3)
    agents = [support(x, lambda y: [cp.norm(y) <= 1]), least(lambda y: (cp.norm1(x - y), [y >= T]))]
    return cadmm.Problem(x, agents), centralised(cp.norm(x) + cp.norm1(x - u), [u >= T])


BUILDS = [private_variables, coupled, prox_term, own_atoms, hidden_variables]


def check_same(result, other):
    np.testing.assert_equal([other.x, other.prices], [result.x, result.prices])
    assert (other.names, other.options) == (result.names, result.options)
    pd.testing.assert_frame_equal(other.allocation, result.allocation)


@pytest.mark.parametrize("build", BUILDS)
def test_a_copy_has_the_same_answer_before_and_after_a_solve(build):
    (problem, right), ways = build(), (copy.copy, copy.deepcopy, pickled)
    before = [way(problem) for way in ways]
    result = problem.solve()
    assert result.value == pytest.approx(right, rel=1e-6)
    for other in (*before, pickled(problem), copy.deepcopy(copy.deepcopy(problem))):
        check_same(result, other.solve())
    check_same(result, pickled(result))


@pytest.mark.parametrize("way", [copy.deepcopy, pickled])
def test_variables_and_parameters_that_are_copied_along_are_the_copys(way):
    x, budget = cp.Variable(3), cp.Parameter()
    limit = cp.sum(x) <= budget
    problem = cadmm.Problem(x, cp.square(x - T), constraints=[limit])
    its_x, other, its_budget, its_limit = way((x, problem, budget, limit))
    its_budget.value = 0.0
    other.solve()
    np.testing.assert_allclose([*its_x.value, its_limit.dual_value], [*(T - 1), 2], atol=1e-6)
    assert x.value is None and budget.value is None


@pytest.mark.parametrize("way", [copy.deepcopy, pickled])
def test_a_copy_keeps_the_warm_start(way):
    problem = coupled()[0]
    cold = problem.solve()
    assert way(problem).solve(warm_start=True).iterations < cold.iterations


@pytest.mark.parametrize("way", [copy.deepcopy, pickled])
def test_a_deep_expression_and_a_share_can_be_copied(way):
    x = e = cp.Variable()
    for _ in range(48):
        e = cp.abs(e - 1)
    share = cadmm.Problem(x, [cp.square(x), e]).share(1, 2)
    assert way(share).value(50.5) == pytest.approx(2.5)


def test_a_new_process_makes_no_id_that_a_copy_has(monkeypatch):
    x = cp.Variable(3)
    stored = pickle.dumps((x, cadmm.Problem(x, cp.square(x))))
    monkeypatch.setattr(ID_COUNTER, "count", x.id)
    assert pickle.loads(stored)[0].id < cp.Variable().id


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("start", STARTS)
def test_workers_solve_problems_and_send_back_results(start):
    problems, right = zip(*(build() for build in BUILDS[:2]), strict=True)
    with ProcessPoolExecutor(1, multiprocessing.get_context(start)) as pool:
        results = list(pool.map(cadmm.Problem.solve, problems))
    assert [result.value for result in results] == pytest.approx(right, rel=1e-6)


def test_joblib_takes_lambdas_and_networks():
    x = cp.Variable(3)
    term = cadmm.ProxTerm(lambda v: v @ v, lambda v, step: v / (1 + 2 * step))
    problem, network = cadmm.Problem(x, [cp.sum_squares(x - T), term]), cadmm.Network(1 - np.eye(2))
    (result,) = joblib.Parallel(2)([joblib.delayed(problem.solve)(network=network)])
    np.testing.assert_allclose(result.x, T / 2, atol=1e-5)
