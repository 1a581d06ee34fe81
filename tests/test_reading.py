"""Models are read exactly: quadratic forms, constants, bounds that are none, and coupled atoms."""

import shutil
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from catalogue import build, centralised, distance, target
from scipy.sparse.linalg import spsolve
from stored import cases_2

import cadmm_cvx as cadmm
from cadmm_cvx.split import lowering, squares

pytestmark = pytest.mark.filterwarnings("error::cadmm_cvx.ConvergenceWarning")


@pytest.mark.parametrize(("size", "assumed"), [(300, False), (2200, True)])
def test_a_large_singular_form_has_the_minimum_of_its_linear_system(size, assumed):
    rng, x = np.random.default_rng(3), cp.Variable(size)
    B = sp.random_array((size // 2, size), density=2.5 / size, rng=rng, format="csc")
    P, t = B.T @ B, rng.standard_normal(size)
    form = cp.quad_form(x, P if assumed else P.toarray(), assume_PSD=assumed)
    result = cadmm.Problem(x, [form, cp.sum_squares(x - t)]).solve()
    np.testing.assert_allclose(
        result.x, spsolve(sp.csc_array(P + sp.eye_array(size)), t), atol=1e-5
    )


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", [np.array, sp.csr_array])
def test_no_factor_joins_independent_blocks_or_sees_an_empty_row(seed, kind):
    rng = np.random.default_rng(seed)
    blocks, B = rng.permutation(np.arange(12) % 4), rng.standard_normal((2, 12))
    P = (B.T * [1, (-1) ** seed]) @ B * (blocks[:, None] == blocks) * (blocks > 0)
    weights, rows = squares.factorised(kind(P), np.ones(12))
    rows = sp.csr_array(rows).toarray()
    np.testing.assert_allclose(rows.T * weights @ rows, P, atol=1e-13)
    assert sorted(tuple(set(blocks[row != 0])) for row in rows) == sorted([(1,), (2,), (3,)] * 2)


def test_an_equality_holds_on_an_entry_that_a_form_does_not_see():
    rng, x = np.random.default_rng(0), cp.Variable(6, nonneg=True)
    B = rng.standard_normal((4, 6)) * [1, 0, 1, 1, 0, 1]
    cost, limits = cp.quad_form(x, B.T @ B) + cp.sum(x[2:]), [x[1] == 2, x[4] >= 3 - x[0]]
    result = cadmm.Problem(x, [cost], constraints=limits).solve()
    assert (result.value, result.x[1]) == pytest.approx((centralised(cost, limits), 2))


def test_a_wrong_factor_is_refused(monkeypatch):
    eigh, x = np.linalg.eigh, cp.Variable(2)
    monkeypatch.setattr(np.linalg, "eigh", lambda P: (eigh(P)[0] * (1 + 1e-8), eigh(P)[1]))
    with pytest.raises(cadmm.ModelError, match="agent 0: .* could not be factorised"):
        cadmm.Problem(x, [cp.quad_form(x, np.array([[2.0, 1], [1, 3]]))])


def test_a_constant_has_the_shape_of_its_node():
    x, data = cp.Variable((3, 1)), np.arange(9.0).reshape(3, 3)
    weighted = cp.multiply(
        np.array([[2.0], [3], [5]]), cp.upper_tri(cp.Parameter((3, 3), value=data))
    )
    result = cadmm.Problem(x, [cp.sum_squares(x - weighted)]).solve()
    np.testing.assert_allclose(result.x, [[2], [6], [25]], atol=1e-6)


def test_a_constant_stack_may_hold_a_sparse_matrix():
    x, stack = cp.Variable((2, 3)), cp.hstack([cp.Constant(sp.eye_array(2)), np.ones((2, 1))])
    result = cadmm.Problem(x, [cp.sum_squares(x - stack)]).solve()
    np.testing.assert_allclose(result.x, [[1, 0, 1], [0, 1, 1]], atol=1e-6)


def test_a_constant_with_a_value_of_another_shape_is_refused(monkeypatch):
    x = cp.Variable((2, 3))
    monkeypatch.setattr(cp.exp, "numeric", lambda self, values: np.exp(values[0]).T)
    with pytest.raises(cadmm.ModelError, match=r"shape \(2, 3\), but .* shape \(3, 2\)"):
        cadmm.Problem(x, [cp.sum_squares(x - cp.exp(np.ones((2, 3))))])


@pytest.mark.parametrize("place", ["objective", "constraint", "private", "coupled"])
def test_the_audit_finds_a_fault_in_one_agents_data(place, monkeypatch):
    right, x = lowering.RULES[cp.huber], cp.Variable()

    def wrong(node, forms):
        return right(node, forms) * (1.001 if node.M.value == 17 else 1.0)

    def agent(k):
        loss = cp.huber(k + (x if place in ("objective", "constraint") else cp.Variable()), k)
        return cadmm.Agent(0, [loss <= 1]) if place == "constraint" else loss

    monkeypatch.setitem(lowering.RULES, cp.huber, wrong)
    with pytest.raises(cadmm.ModelError, match="agent 17: huber.* would be misread"):
        cadmm.Problem(None if place == "coupled" else x, [agent(k) for k in range(20)])


def test_the_audit_lets_the_rounding_of_many_singular_forms_pass():
    x, angles = cp.Variable(2), np.linspace(0.1, 3, 100)
    forms = [np.outer(v, v).round(7) for v in np.column_stack([np.cos(angles), np.sin(angles)])]
    problem = cadmm.Problem(x, [cp.quad_form(x, P, assume_PSD=True) for P in forms])
    assert problem.value([1, 2]) == pytest.approx(sum(forms) @ [1, 2] @ [1, 2], rel=1e-5)


def test_the_audit_evaluates_once_what_many_agents_share(monkeypatch):
    x, numeric, calls = cp.Variable(), cp.abs.numeric, []
    monkeypatch.setattr(cp.abs, "numeric", lambda *args: calls.append(0) or numeric(*args))
    cadmm.Problem(x, list(cp.abs(x - np.arange(50))))
    assert len(calls) == 3


@pytest.mark.parametrize(
    "formula",
    [
        *("cummax(v)", "cummax(M, axis=1)", "cummax(T, axis=2)", "lambda_max(B)", "sigma_max(M)"),
        *("log_sum_exp(T, axis=-1, keepdims=True)", "geo_mean(T, axis=(2, 1))"),
        *("quad_over_lin(M, s, axis=0)", "quad_over_lin(Z, s, axis=0)"),
    ],
)
def test_an_atom_with_an_axis_among_coupled_agents(formula):
    rng, (e, _, variables), y = np.random.default_rng(0), build(formula), cp.Variable()
    twin = cp.quad_over_lin(*e.args) if "Z" in formula else e  # cvxpy needs its sum
    rest = [distance(variables, [target(v, rng, True) for v in variables]), cp.square(y)]
    sign, tie = 1 if e.is_convex() else -1, [cp.sum(variables[0]) + y == 1]
    result = cadmm.Problem(None, [sign * cp.sum(e) + rest[0], rest[1]], coupling=tie).solve()
    assert result.value == pytest.approx(centralised(sign * cp.sum(twin) + sum(rest), tie), 1e-6)


def test_each_row_of_a_running_maximum_can_be_an_agent():
    x = cp.Variable((3, 4))
    costs = cp.sum(cp.cummax(x, axis=1) + cp.square(x - np.arange(4) % 3), axis=1)
    result = cadmm.Problem(None, costs, coupling=(tie := [cp.sum(x, axis=0) == 1])).solve()
    assert result.value == pytest.approx(centralised(cp.sum(costs), tie))
    assert list(result.allocation["agent"]) == [0] * 4 + [1] * 4 + [2] * 4


def test_a_running_maximum_of_a_matrix_needs_an_axis():
    x = cp.Variable((2, 2))
    with pytest.raises(cadmm.ModelError, match="needs an axis"):
        cadmm.Problem(x, [cp.sum(cp.cummax(x, axis=None))])


@pytest.mark.parametrize("huge", [1e19, 1e30, sys.float_info.max])
@pytest.mark.parametrize("role", ["constraints", "coupling"])
def test_a_huge_bound_is_none(huge, role):
    x, t = cp.Variable(3, bounds=[-huge, huge]), np.array([1.0, -2, 3])
    idle = [1e6 * x <= huge, x / 8 >= -huge, cp.sum_squares(x) <= cp.Parameter(value=huge)]
    idle += [cp.SOC(cp.Constant(huge), x), cp.diag(x) << huge * np.eye(3)]
    limits = [x <= [0, huge, huge], cp.max(x - np.array([huge, huge, 2])) <= 0, *idle]
    costs = cp.square(x - t) + cp.pos(x - huge)
    result = cadmm.Problem(None if role == "coupling" else x, costs, **{role: limits}).solve()
    np.testing.assert_allclose(result.x, [0, -2, 2], atol=1e-6)
    np.testing.assert_allclose(limits[0].dual_value, [2, 0, 0], atol=1e-5)
    assert not any(np.any(dual.value) for each in idle for dual in each.dual_variables)


def test_a_row_in_huge_units_is_a_bound():
    x = cp.Variable()
    problem = cadmm.Problem(x, [cp.square(x - 7)], constraints=[1e19 * x <= 3e19])
    assert problem.solve().x == pytest.approx(3)


@pytest.mark.parametrize("name", cases_2.SAMPLES)
def test_a_checkpoint_of_a_model_that_was_read_differently_resumes(name, tmp_path):
    (problem, options, central), times = cases_2.SAMPLES[name](), []
    file = shutil.copy(Path(cases_2.__file__).with_name(name), tmp_path)
    result = problem.solve(checkpoint=file, callback=lambda row: times.append(row["t"]), **options)
    assert times[0] == cases_2.STOP + 1
    assert result.value == pytest.approx(centralised(*central))


def test_such_a_checkpoint_is_refused_for_other_data(tmp_path, monkeypatch):
    file = shutil.copy(Path(cases_2.__file__).with_name("checkpoint-2-singular-form.npz"), tmp_path)
    monkeypatch.setattr(cases_2, "TARGETS", cases_2.TARGETS + 1)
    with pytest.raises(cadmm.CheckpointError, match="its problem differs"):
        cases_2.singular_form()[0].solve(checkpoint=file)
