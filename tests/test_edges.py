"""Answers on the edge of an atom's domain, where its slope is infinite or it divides by 0."""

import cvxpy as cp
import numpy as np
import pytest
from catalogue import centralised

import cadmm_cvx as cadmm

pytestmark = [
    pytest.mark.filterwarnings("error::cadmm_cvx.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore:.*is being approximated"),
]
B = np.array([2, -1, 0.01])


@pytest.mark.parametrize("p", [0.1, 0.5, 0.8])
@pytest.mark.parametrize("nonneg", [False, True])
@pytest.mark.parametrize("place", ["regularizer", "agents"])
@pytest.mark.parametrize("start", [np.ones(3), np.array([1.0, 0, 0])], ids=["ones", "edge"])
def test_a_root_ends_exactly_on_its_edge(p, nonneg, place, start):
    x, grid = cp.Variable(3, nonneg=nonneg), np.linspace(0, 3, 300_001)
    fit, root = cp.square(x - B), 0.3 * cp.power(x, p)
    if place == "agents":
        result = cadmm.Problem(x, fit + root).solve(x0=start)
    else:
        result = cadmm.Problem(x, fit, regularizer=cp.sum(root)).solve(x0=start)
    assert result.value == pytest.approx(sum(((grid - b) ** 2 + 0.3 * grid**p).min() for b in B))
    assert not result.x[1:].any()


@pytest.mark.parametrize("solver", ["scs", "clarabel"])
@pytest.mark.parametrize("method", ["auto", "cadmm-prox"])
def test_a_root_on_every_route(method, solver):
    x = cp.Variable(3, nonneg=True)
    problem = cadmm.Problem(x, [cp.sum_squares(x - B)], regularizer=0.05 * cp.sum(cp.sqrt(x)))
    result = problem.solve(x0=np.ones(3), method=method, solver=solver)
    assert result.value == pytest.approx(1.0707324)


def test_a_mean_on_its_edge_pulls_no_other_entry():
    x = cp.Variable(3)
    result = cadmm.Problem(x, [cp.sum_squares(x - B), 0.05 * cp.geo_mean(x)]).solve(x0=np.ones(3))
    np.testing.assert_allclose(result.x, [2, 0, 0.01], atol=1e-6)


def test_a_pole_is_unbounded():
    x = cp.Variable(3)
    with pytest.warns(cadmm.ConvergenceWarning):
        assert (
            cadmm.Problem(x, [cp.sum_squares(x - B), cp.sum(cp.log(x))]).solve().status
            == "unbounded"
        )


@pytest.mark.parametrize("attribute", [False, True])
@pytest.mark.parametrize("atom", ["quad_over_lin", "rel_entr", "matrix_frac"])
def test_a_quotient_of_zeros(atom, attribute):
    x, y = cp.Variable(3), cp.Variable(3, nonneg=attribute)
    if atom == "matrix_frac":
        y = cp.Variable((3, 3), **{"PSD" if attribute else "symmetric": True})
        terms = [cp.matrix_frac(x, y) + cp.trace(y), cp.sum_squares(x - 2 * B)]
    elif atom == "rel_entr":
        terms = [cp.sum(cp.rel_entr(x, y)), cp.sum_squares(x + B) + cp.sum_squares(y + 2 * B)]
    else:
        terms = [sum(map(cp.quad_over_lin, x, y)), cp.sum(y), cp.sum_squares(x - 2 * B)]
    assert cadmm.Problem([x, y], terms).solve().value == pytest.approx(centralised(sum(terms)))


@pytest.mark.parametrize(
    ("point", "value"), [([1e6, 1e-9], 1e21), ([1e6, 0], np.inf), ([0, 0], 1e6)]
)
def test_only_a_quotient_of_zeros_is_mended(point, value):
    x, y = cp.Variable(), cp.Variable()
    problem = cadmm.Problem([x, y], [cp.quad_over_lin(x, y), cp.abs(x - 1e6)])
    assert problem.value(point) == pytest.approx(value)


def test_a_quotient_under_the_papers_method():
    x, y = cp.Variable(3), cp.Variable()
    terms = [cp.quad_over_lin(x, y), cp.sum_squares(x - B) + cp.square(y + 0.5)]
    result = cadmm.Problem([x, y], terms).solve(method="cadmm-prox")
    assert result.value == pytest.approx(centralised(sum(terms)))


@pytest.mark.parametrize("mean", [cp.geo_mean, cp.harmonic_mean])
@pytest.mark.parametrize("target", [[2, 1, -1], [2, 1.5, 1]])
@pytest.mark.parametrize("apart", [False, True])
def test_a_heavy_mean_gives_up_one_entry_only(mean, target, apart):
    x = cp.Variable(3)
    terms = [cp.sum_squares(x - np.array(target)), 100 * mean(x)]
    result = cadmm.Problem(x, terms if apart else [sum(terms)]).solve(x0=np.zeros(3))
    assert np.count_nonzero(result.x) == 2
    np.testing.assert_allclose(result.x, np.where(result.x, target, 0), atol=1e-5)


def test_a_private_root_ends_on_its_edge():
    x, y = cp.Variable(3), cp.Variable(3)
    agents = [cp.sum_squares(x - y) + cp.sum(cp.sqrt(y)), cp.sum_squares(x - B)]
    cadmm.Problem(x, agents).solve()
    assert not y.value[1:].any()


def test_a_constant_outside_the_domain_is_infeasible():
    x = cp.Variable(2)
    problem = cadmm.Problem(x, [cp.sum_squares(x), cp.sum(cp.kl_div(x, np.array([1.0, -1])))])
    with pytest.warns(cadmm.ConvergenceWarning):
        assert problem.solve().status == "infeasible"


@pytest.mark.parametrize("beyond", [0, 1e-8, 1e-7, 5e-7])
def test_the_value_just_outside_a_constraint_of_an_agent_with_private_variables(beyond):
    x, y = cp.Variable(), cp.Variable(bounds=[-1, 1])
    problem = cadmm.Problem(x, [cadmm.Agent(cp.square(x) + cp.square(y - 2), [x >= 0.5])])
    assert problem.value(0.5 - beyond) == pytest.approx(1.25)
    assert cadmm.Problem(x, [x**3 + cp.square(y - 2)]).value(-beyond) == pytest.approx(1)
