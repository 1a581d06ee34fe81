"""`perspective`, `suppfunc` and `indicator`, in each place of a declaration."""

import cvxpy as cp
import numpy as np
import pytest
from catalogue import centralised
from cvxpy.transforms import indicator
from cvxpy.transforms.partial_optimize import partial_optimize

import cadmm_cvx as cadmm

pytestmark = pytest.mark.filterwarnings("error")
B = np.array([2, -1, 0.01])
LENGTH = np.linalg.norm(B)


def ball():
    """Its support function is the norm."""
    return cp.suppfunc(y := cp.Variable(3), [cp.norm(y) <= 1])


@pytest.mark.parametrize("place", ["regularizer", "twice", "hstack", "vector", "abs"])
def test_a_perspective_in_each_place(place):
    x, s = cp.Variable(3), cp.Variable(nonneg=True)
    f, near = cp.perspective(cp.sum(cp.square(x)), s), cp.sum_squares(x - B) + cp.square(s - 0.3)
    agents, regularizer = {
        "regularizer": ([near], f),
        "twice": ([near + f / 4 + f / 4, f / 2], None),
        "hstack": (cp.hstack([near, f / 2, f / 2]), None),
        "vector": (np.array([0.5, 0.2, 0.3]) * f + near / 3, None),
        "abs": ([near, cp.abs(f)], None),
    }[place]
    result = cadmm.Problem([x, s], agents, regularizer=regularizer).solve()
    assert result.value == pytest.approx(centralised(cp.quad_over_lin(x, s) + near))


def test_a_perspective_at_zero_needs_no_recession_function():
    x, s = cp.Variable(3), cp.Variable(nonneg=True)
    agents = [cp.perspective(cp.sum_squares(x), s) + s, cp.sum_squares(x - B / 10)]
    result = (problem := cadmm.Problem([x, s], agents)).solve()
    assert [result.value, problem.value(result.x)] == pytest.approx([B @ B / 100] * 2)


def test_a_perspective_follows_its_parameters():
    x, s, centre = cp.Variable(3), cp.Variable(nonneg=True), cp.Parameter(3, value=0 * B)
    near = cp.sum_squares(x - B) + cp.square(s - 0.3)
    f = cp.Parameter(value=2.0) * cp.perspective(cp.sum_squares(x - centre), s)
    problem = cadmm.Problem([x, s], [near, f])
    problem.solve()
    centre.value = B
    least = centralised(2 * cp.quad_over_lin(x - s * B, s) + near)
    assert problem.solve(warm_start=True).value == pytest.approx(least)
    assert problem.value([B, 1.0]) == pytest.approx(0.49)


@pytest.mark.parametrize("method", ["auto", "cadmm-prox"])
@pytest.mark.parametrize("place", ["indicator", "suppfunc", "semidefinite"])
def test_a_constraint_in_disguise_has_its_multiplier(place, method):
    x = cp.Variable(3)
    inside = ball()(x) <= 1 if place == "suppfunc" else cp.norm(x) <= 1
    cones = [inside] + [cp.diag(x + 5) >> 0] * (place == "semidefinite")
    given = {"constraints": cones} if place == "suppfunc" else {"regularizer": indicator(cones)}
    result = cadmm.Problem(x, cp.square(x - B), **given).solve(method=method)
    np.testing.assert_allclose(result.x, B / LENGTH, atol=1e-5)
    assert inside.dual_value == pytest.approx(2 * (LENGTH - 1), rel=1e-4)


def test_a_support_function_that_is_not_only_added():
    x = cp.Variable(3)
    for term, least in ((-ball()(x), -LENGTH - 0.25), (cp.abs(ball()(x) - 1), LENGTH - 1.25)):
        result = cadmm.Problem(x, [cp.sum_squares(x - B), term]).solve(x0=B)
        assert result.value == pytest.approx(least)


def test_an_indicator_under_a_minimum_is_no_constraint():
    x = cp.Variable(3, name="x")
    with pytest.raises(cadmm.ModelError, match=r"indicator\(\[x >= 0\]\) can only be added"):
        cadmm.Problem(x, [cp.minimum(cp.norm(x), indicator([x >= 0]))])


def test_a_checkpoint_resumes_with_the_variables_that_the_user_never_saw(tmp_path):
    def problem():
        x = cp.Variable(3)
        agents = [cp.sum_squares(x - B) - ball()(x) / 2]
        return cadmm.Problem(x, agents, regularizer=ball()(x))

    with pytest.warns(cadmm.ConvergenceWarning):
        problem().solve(x0=B, max_iter=3, checkpoint=tmp_path / "run.npz")
    result = problem().solve(x0=B, checkpoint=tmp_path / "run.npz")
    np.testing.assert_allclose(result.x, B * (1 - 0.25 / LENGTH), atol=1e-5)


@pytest.mark.parametrize(("weights", "answer"), [([1], 3), ([0.5, 0.5], 3), ([-1], 6)])
def test_a_partial_minimum_inside_another(weights, answer):
    x, y, z = (cp.Variable() for _ in range(3))
    inner = partial_optimize(cp.Problem(cp.Minimize((z - y) ** 2 + y**2)), [y])
    third = partial_optimize(cp.Problem(cp.Minimize(inner + (x - z) ** 2)), [z])  # x²/3
    agents = [(x - 4) ** 2, *(weight * third for weight in weights)]
    assert cadmm.Problem(x, agents).solve().x == pytest.approx(answer)
